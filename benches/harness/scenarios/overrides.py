"""Measures what overrides cost self-reads, and the store of a partition that has none."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import client, peers, sidecar, stores, traffic, users
from harness.lab import Lab, Server
from harness.report import Result, Table, Target, figure, ratio
from harness.scenarios.rates import BASELINE, OURS, own_reads, rate
from harness.throughput import Contender, compare, table

OVERRIDES = {"trip": {"country_code": "NO"}, "grant": {"clearance": "secret"}}
SECONDS = 10
# Each pair is the decisions per second and the number of users who take turns.
WORKLOADS = [(10, 10 * SECONDS), (100, 100 * SECONDS), (10, 3)]

# A sidecar, and a function that returns how many reads its store has had from it.
Counted = tuple[Server, Callable[[], int]]


def measure(lab: Lab) -> Result:
    if "sidecar" not in lab.options.peers:
        return Result([])
    applied = OVERRIDES["trip"] | OVERRIDES["grant"]
    overridden = [traffic.self_read(user, user.detail | applied) for user in users.first()]
    contenders = [
        Contender("sidecar", f"{OURS}, no overrides", sidecar.on_redis, own_reads()),
        Contender("sidecar", f"{OURS}, two for each user", with_overrides, overridden),
        # It counts as the peer "sidecar", so that --write keeps this one baseline row.
        Contender("sidecar", BASELINE, sidecar.baseline, own_reads()),
    ]
    results = compare(lab, contenders if lab.options.baseline else contenders[:-1])
    none, two, baseline = map(results.get, contenders)
    peak = max(results[contender].peak_mib for contender in contenders[:-1])
    targets = [
        ratio("Requests/s with no overrides ÷ baseline", none, baseline, rate, "at least", 0.95),
        ratio("Requests/s with two each ÷ baseline", two, baseline, rate, "at least", 0.9),
        Target("Peak MiB with 5,000 users", peak, "at most", 24),
    ]
    load = store_load(lab) if baseline else Result([])
    return Result([table(lab, results), *load.tables], [*targets, *load.targets])


def with_overrides(lab: Lab) -> Server:
    """They get a Redis of their own, because one override marks the whole partition."""
    redis = stores.redis(lab)
    writer = sidecar.on_redis(lab, redis)
    for name, detail in OVERRIDES.items():
        client.check(writer, [traffic.override(user, name, detail) for user in users.first()])
    writer.process.stop()
    return sidecar.on_redis(lab, redis)


def counted_redis(lab: Lab, binary: Path | None) -> Counted:
    redis = stores.redis(lab)
    return sidecar.on_redis(lab, redis, binary), lambda: stores.reads_of_redis(redis)


def counted_dynamodb(lab: Lab, binary: Path | None) -> Counted:
    """The emulator keeps no statistics, so a proxy in front of it logs each call."""
    log = lab.directory() / "actions"
    values = {"upstream_port": lab.shared(stores.dynamodb).port, "log": log}
    proxy = peers.nginx(lab, "counted.conf", values)
    return sidecar.on_dynamodb(lab, proxy, binary), lambda: log.read_text().count("GetItem")


def store_load(lab: Lab) -> Result:
    starts = {"Redis": counted_redis, "DynamoDB emulator": counted_dynamodb}
    cases = [(store, *workload) for store in starts for workload in WORKLOADS]
    trials = [
        (starts[store](lab, binary), decisions, people)
        for store, decisions, people in cases
        for binary in (lab.binary, lab.options.baseline)
    ]
    with ThreadPoolExecutor(len(trials)) as threads:
        counts = threads.map(lambda trial: store_reads(*trial), trials)
    rows, targets = [], []
    for store, decisions, people in cases:
        ours, theirs = next(counts), next(counts)
        rows.append(
            {
                "Store": store,
                "Decisions/s": str(decisions),
                "Users": f"{people:,}",
                "Store reads": f"{ours:,}",
                "The baseline's": f"{theirs:,}",
                "Ratio": figure(ours / theirs),
            }
        )
        name = f"{store} reads ÷ baseline, {decisions}/s by {people:,} users"
        targets.append(Target(name, ours / theirs, "at most", 1.1))
    caption = (
        f"{SECONDS} s of evenly spaced self-reads on a new sidecar, in a partition with no"
        " overrides. Every read that reaches the store is counted."
    )
    return Result([Table(rows, caption)], targets)


def store_reads(counted: Counted, decisions: int, people: int) -> int:
    (server, count), reads = counted, own_reads()
    before, began = count(), time.perf_counter()
    with client.connect(server) as connection:
        for number in range(decisions * SECONDS):
            connection.timed(reads[number % people])
            time.sleep(max(0, began + (number + 1) / decisions - time.perf_counter()))
    return count() - before
