"""Measures decisions in real OPA, with realistic network latency to every dependency."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from random import Random
from statistics import quantiles

from harness import arrivals, client, latency, opa, peers, stores, traffic, users
from harness.arrivals import BURST, CALLS_PER_SECOND, PAUSE, Caller
from harness.lab import Lab, Server
from harness.report import Result, Table, figure
from harness.sidecar import ENTITLEMENTS_WAITS, STORE_WAITS, Sidecar

USERS = 10
# This is longer than any cache TTL, so that every row includes an expiry.
SECONDS = 70


@dataclass(frozen=True)
class SetUp:
    label: str
    peer: str
    helper: opa.Helper
    start: Callable[[Lab], Server]


SET_UPS = [
    SetUp("No lookup", "nginx", opa.no_lookup, peers.nginx_fixed),
    SetUp("policy-sidecar, Redis", "sidecar", opa.ours, latency.on_redis),
    SetUp(
        "policy-sidecar, Redis and Entitlements",
        "sidecar",
        opa.ours,
        partial(latency.with_entitlements, cache_seconds=30),
    ),
    SetUp("policy-sidecar, DynamoDB", "sidecar", opa.ours, latency.on_dynamodb),
    SetUp("The guide's helper, FastAPI, Redis", "fastapi", opa.guide, latency.policy_service),
]


def measure(lab: Lab) -> Result:
    rows = [
        {"OPA": version, "Lookup": each.label, **run(lab, variable, each)}
        for variable, version in opa.versions().items()
        for each in SET_UPS
        if each.peer in lab.options.peers
    ]
    caption = (
        f"{USERS} users for {SECONDS} s a row, after one decision each. A user calls at random,"
        f" {CALLS_PER_SECOND} times a second, for {BURST[0]} to {BURST[1]} s, and then rests for"
        f" {PAUSE[0]} to {PAUSE[1]} s. Redis is {latency.REDIS_MS} ms away, DynamoDB"
        f" {latency.DYNAMODB_MS}, Entitlements {latency.ENTITLEMENTS_MS} and FastAPI"
        f" {latency.POLICY_SERVICE_MS}. No record is written meanwhile."
    )
    return Result([Table(rows, caption)])


def run(lab: Lab, variable: str, set_up: SetUp) -> dict[str, str]:
    server, people = set_up.start(lab), users.first()[:USERS]
    engine = opa.start(lab, variable, set_up.helper, server)
    decisions = [
        traffic.decision(user, user.detail if server.store else traffic.fixed_detail())
        for user in people
    ]
    client.check(engine, decisions, width=1)
    before = waits(lab, server)
    callers = [
        Caller(engine, decision, arrivals.in_bursts(SECONDS, Random(seed)))
        for seed, decision in enumerate(decisions)
    ]
    times = [took * 1e3 for calls in arrivals.play(callers) for _, took in calls]
    waited, percentiles = waits(lab, server) - before, quantiles(times, n=100)
    for each in (engine, server):
        each.process.stop()
    return {
        "p50 ms": figure(percentiles[49]),
        "p99 ms": figure(percentiles[98]),
        "Waits in 100 decisions": f"{waited / len(times) * 100:.1f}",
    }


def waits(lab: Lab, server: Server) -> float:
    if isinstance(server, Sidecar):
        return server.count(STORE_WAITS) + server.count(ENTITLEMENTS_WAITS)
    # FastAPI reads Redis once for each lookup that misses OPA's own cache.
    return stores.reads_of_redis(lab.shared(stores.redis))
