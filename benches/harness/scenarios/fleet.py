"""Measures how fast a write reaches many sidecars on one store, and their load on that store."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from math import exp
from statistics import median
from typing import Any

from redis import Redis

from harness import client, sidecar, stores, traffic, users
from harness.client import Connection
from harness.lab import BenchError, Lab, Server
from harness.report import Result, Table, figure
from harness.sidecar import Sidecar
from harness.traffic import Exchange

SIDECARS = 20
PODS = 1_000
# How long the near cache may keep an entry, on default settings.
REDIS_ENTRY_SECONDS, DYNAMODB_ENTRY_SECONDS = 60, 1
# Each pair is the decisions per second and the number of active users on one pod.
WORKLOADS = [(1, 100), (10, 100), (100, 100), (100, 10), (100, 5_000)]


def measure(lab: Lab) -> Result:
    if "sidecar" not in lab.options.peers:
        return Result([])
    rounds = lab.options.rounds
    redis = stores.empty_redis(lab)
    fleet = [sidecar.on_redis(lab, redis) for _ in range(SIDECARS)]
    rows = [{"Store": "Redis", **propagation(fleet, writes=40 * rounds)}]
    at_rest = idle_load(redis, seconds=rounds * lab.options.duration)
    for server in fleet:
        server.process.stop()

    table = stores.empty_dynamodb(lab)
    fleet = [sidecar.on_dynamodb(lab, table) for _ in range(SIDECARS)]
    rows.append({"Store": "DynamoDB emulator", **propagation(fleet, writes=rounds)})
    caption = (
        f"From sending a PUT to one sidecar until all {SIDECARS} serve it. They share one core,"
        " and each has just cached the old record. The times include polling them."
    )
    return Result([Table(rows, caption), at_rest, read_load()])


def propagation(fleet: Sequence[Sidecar], writes: int) -> dict[str, str]:
    user = users.first()[0]
    delays, polls = [], []
    with ExitStack() as stack:
        connections = [stack.enter_context(client.connect(server)) for server in fleet]
        for revision in range(writes + 1):
            detail = {**user.detail, "revision": revision}
            put, read = traffic.write(user, detail), traffic.self_read(user, detail)
            started = time.perf_counter()
            connections[0].timed(put)
            poll_until_all_serve(connections, read)
            reached = time.perf_counter()
            poll_until_all_serve(connections, read)
            # Skip the first write: it replaces no record, and its tokens are not cached yet.
            if revision > 0:
                delays.append((reached - started) * 1e3)
                polls.append((time.perf_counter() - reached) * 1e3)
    return {
        "Writes": str(len(delays)),
        "Median ms": figure(median(delays)),
        "Slowest ms": figure(max(delays)),
        "One poll of all, ms": figure(median(polls)),
    }


def poll_until_all_serve(behind: Sequence[Connection], read: Exchange) -> None:
    deadline = time.monotonic() + 10
    while behind:
        for connection in behind:
            connection.send(read.request)
        replies = {connection: connection.receive() for connection in behind}
        behind = [connection for connection in behind if not replies[connection].satisfies(read)]
        for connection in behind:
            if replies[connection].status != 200 or time.monotonic() > deadline:
                raise BenchError(f"a write did not reach a sidecar: {replies[connection]}")


def idle_load(redis: Server, seconds: int) -> Table:
    with stores.redis_client(redis) as connection:
        before, cpu, started = info(connection), redis.process.cpu_seconds(), time.monotonic()
        time.sleep(seconds)
        after, elapsed = info(connection), time.monotonic() - started
    # Subtract this function's own connection and its first INFO.
    commands = after["total_commands_processed"] - before["total_commands_processed"] - 1
    measured = {
        "Connections": after["connected_clients"] - 1,
        "Commands/s": commands / elapsed,
        "CPU, % of a core": (redis.process.cpu_seconds() - cpu) / elapsed * 100,
    }
    rows = [
        {
            "Redis, with no requests": name,
            f"{SIDECARS} sidecars, measured": figure(value),
            f"{PODS:,} pods, scaled": figure(value * PODS / SIDECARS),
        }
        for name, value in measured.items()
    ]
    return Table(rows, "Scaling overstates CPU: it multiplies Redis's own housekeeping too.")


def info(connection: Redis) -> Any:
    return connection.info()


def store_reads(decisions: float, active_users: int, ttl: float) -> float:
    """An entry is refreshed at four fifths of its TTL, or at its user's next request after that."""
    rate = decisions / active_users
    refresh_after = ttl * 0.8
    # A request shortly before that time schedules the refresh. This is the chance that none comes.
    unscheduled = exp(-rate * min(0.3, ttl / 3))
    return active_users / (refresh_after + unscheduled / rate)


def read_load() -> Table:
    rows = [
        {
            "Decisions/s a pod": f"{decisions:,}",
            "Active users a pod": f"{active:,}",
            "Redis reads/s": figure(PODS * store_reads(decisions, active, REDIS_ENTRY_SECONDS)),
            "DynamoDB reads/s": figure(
                PODS * store_reads(decisions, active, DYNAMODB_ENTRY_SECONDS)
            ),
        }
        for decisions, active in WORKLOADS
    ]
    caption = (
        f"Calculated for {PODS:,} pods, with decisions arriving at random, and with background"
        " refresh. A cache entry's TTL is"
        f" {REDIS_ENTRY_SECONDS} s on Redis and {DYNAMODB_ENTRY_SECONDS} s on DynamoDB."
        " On Redis, a write adds at most one read on each pod."
    )
    return Table(rows, caption)
