"""How often an active user waits for a dependency, and what sparing them that costs it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from random import Random

from harness import arrivals, platforms, traffic, users
from harness.arrivals import CALLS_PER_SECOND, Caller
from harness.lab import Lab
from harness.report import Result, Table, Target, figure
from harness.sidecar import ENTITLEMENTS_WAITS, STORE_WAITS, Sidecar

USERS = 10
# Five renewals take as long as four lives of the longest-lived entry.
SECONDS = 245
PATTERNS = {"evenly": arrivals.evenly, "at random": arrivals.at_random}


@dataclass(frozen=True)
class Cache:
    label: str
    life: int
    start: Callable[[Lab], Sidecar]
    dependency: str = "store"

    def counts(self, server: Sidecar) -> tuple[float, float]:
        """Of waits, and of calls to the dependency."""
        waits = STORE_WAITS if self.dependency == "store" else ENTITLEMENTS_WAITS
        calls = f'dependency_calls_total{{dependency="{self.dependency}",outcome="ok"}}'
        return server.count(waits), server.count(calls)


CACHES = [
    Cache("Redis", 60, platforms.on_redis),
    Cache("DynamoDB", 1, platforms.on_dynamodb),
    *(
        Cache(
            "Entitlements",
            life,
            partial(platforms.asking_entitlements, cache_seconds=life),
            "entitlements",
        )
        for life in (30, 2)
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
        # Less each user's first.
        waits, calls = (count - USERS for count in cache.counts(server))
        lookups = sum(map(len, sent)) - USERS
        unrenewed = sum(misses(times, cache.life) for times in sent) - USERS
        shares.append(waits / lookups)
        loads.append(calls / unrenewed)
        rows.append(
            {
                "Dependency": cache.label,
                "Kept for, s": str(cache.life),
                "Calls come": pattern,
                "Lookups that wait": f"{shares[-1]:.2%}",
                "With no renewal": f"{unrenewed / lookups:.2%}",
                "Reads ÷ with none": figure(loads[-1]),
            }
        )
    caption = (
        f"{USERS} users who each call {CALLS_PER_SECOND} times a second for {SECONDS} s, less their"
        " first calls. The figures with no renewal are worked out from the same calls' times."
    )
    targets = [
        Target("Most waits in 200 lookups", max(shares) * 200, "at most", 1),
        Target("Most load ÷ that with no renewal", max(loads), "at most", 1.5),
    ]
    return Result([Table(rows, caption)], targets)


def misses(times: Sequence[float], life: float) -> int:
    count, ends = 0, -inf
    for time in times:
        if time >= ends:
            count, ends = count + 1, time + life
    return count
