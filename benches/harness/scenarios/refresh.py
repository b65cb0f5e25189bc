"""Measures background refresh: how many cache misses it prevents, and how much load it adds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from random import Random

from harness import arrivals, latency, traffic, users
from harness.arrivals import CALLS_PER_SECOND, Caller
from harness.lab import Lab
from harness.report import Result, Table, Target, figure
from harness.sidecar import ENTITLEMENTS_WAITS, STORE_WAITS, Sidecar

USERS = 10
# This covers five refreshes of the longest-lived entry, which take as long as four of its TTLs.
SECONDS = 245
PATTERNS = {"evenly": arrivals.evenly, "at random": arrivals.at_random}


@dataclass(frozen=True)
class Cache:
    label: str
    ttl: int
    start: Callable[[Lab], Sidecar]
    dependency: str = "store"

    def counts(self, server: Sidecar) -> tuple[float, float]:
        """Returns the number of cache misses, and of calls to the dependency."""
        waits = STORE_WAITS if self.dependency == "store" else ENTITLEMENTS_WAITS
        calls = f'dependency_calls_total{{dependency="{self.dependency}",outcome="ok"}}'
        return server.count(waits), server.count(calls)


CACHES = [
    Cache("Redis", 60, latency.on_redis),
    Cache("DynamoDB", 1, latency.on_dynamodb),
    *(
        Cache(
            "Entitlements",
            ttl,
            partial(latency.with_entitlements, cache_seconds=ttl),
            "entitlements",
        )
        for ttl in (30, 2)
    ),
]


def measure(lab: Lab) -> Result:
    if "sidecar" not in lab.options.peers:
        return Result([])
    trials = [(cache, pattern, cache.start(lab)) for cache in CACHES for pattern in PATTERNS]
    callers = [
        Caller(server, traffic.self_read(user), PATTERNS[pattern](SECONDS, Random(user.number)))
        for _, pattern, server in trials
        for user in users.first()[:USERS]
    ]
    played = iter(arrivals.play(callers))
    rows, shares, loads = [], [], []
    for cache, pattern, server in trials:
        sent = [[at for at, _ in next(played)] for _ in range(USERS)]
        # Each user's first request always misses, so it is not counted.
        waits, calls = (count - USERS for count in cache.counts(server))
        lookups = sum(map(len, sent)) - USERS
        without_refresh = sum(misses(times, cache.ttl) for times in sent) - USERS
        shares.append(waits / lookups)
        loads.append(calls / without_refresh)
        rows.append(
            {
                "Dependency": cache.label,
                "TTL, s": str(cache.ttl),
                "Arrivals": pattern,
                "Lookups that wait": f"{shares[-1]:.2%}",
                "Without refresh": f"{without_refresh / lookups:.2%}",
                "Reads ÷ without": figure(loads[-1]),
            }
        )
    caption = (
        f"{USERS} users who each call {CALLS_PER_SECOND} times a second for {SECONDS} s."
        " First calls are not counted. The figures without refresh are calculated from the same"
        " calls' times."
    )
    targets = [
        Target("Highest waits per 200 lookups", max(shares) * 200, "at most", 1),
        Target("Highest load ÷ that without refresh", max(loads), "at most", 1.5),
    ]
    return Result([Table(rows, caption)], targets)


def misses(times: Sequence[float], ttl: float) -> int:
    count, expiry = 0, -inf
    for time in times:
        if time >= expiry:
            count, expiry = count + 1, time + ttl
    return count
