"""Generates the times at which users send requests, and replays them with one thread per user."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from random import Random

from harness import client
from harness.lab import Server
from harness.traffic import Exchange

CALLS_PER_SECOND = 10
# The minimum and maximum length, in seconds, of a burst of requests and of the pause after it.
BURST, PAUSE = (1, 9), (1, 5)


def evenly(seconds: float, random: Random) -> list[float]:
    start = random.random()
    return [start + n / CALLS_PER_SECOND for n in range(int((seconds - 1) * CALLS_PER_SECOND))]


def at_random(seconds: float, random: Random) -> list[float]:
    times, now = [], 0.0
    while (now := now + random.expovariate(CALLS_PER_SECOND)) < seconds:
        times.append(now)
    return times


def in_bursts(seconds: float, random: Random) -> list[float]:
    times: list[float] = []
    start = random.uniform(0, PAUSE[1])
    while start < seconds:
        length = min(random.uniform(*BURST), seconds - start)
        times += [start + offset for offset in at_random(length, random)]
        start += length + random.uniform(*PAUSE)
    return times


@dataclass(frozen=True)
class Caller:
    server: Server
    exchange: Exchange
    times: Sequence[float]


def play(callers: Sequence[Caller]) -> list[list[tuple[float, float]]]:
    """Returns, for each caller, the send time and the duration in seconds of each request."""
    began = time.perf_counter()

    def call(caller: Caller) -> list[tuple[float, float]]:
        made = []
        with client.connect(caller.server) as connection:
            for due in caller.times:
                time.sleep(max(0, began + due - time.perf_counter()))
                made.append((time.perf_counter(), connection.timed(caller.exchange)))
        return made

    with ThreadPoolExecutor(len(callers)) as threads:
        return list(threads.map(call, callers))
