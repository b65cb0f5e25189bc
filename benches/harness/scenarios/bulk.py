"""Measures `users import` and `users export`, and their effect on concurrent self-reads."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from select import select
from statistics import median, quantiles
from typing import Any

from harness import client, sidecar, stores, traffic, users
from harness.lab import LOAD_CORE, BenchError, Lab, Server
from harness.report import Result, Table, Target, figure
from harness.users import PARTITION, User, compact

FEW, MANY = 50_000, 500_000
READS_PER_SECOND = 1_000
MAX_CONNECTIONS = 256
JOBS = ("import", "export")


@dataclass(frozen=True)
class Run:
    seconds: float
    added_mib: float
    read_ms: list[float]
    # The latencies of the same reads just before the job.
    quiet_ms: list[float]


def measure(lab: Lab) -> Result:
    if "sidecar" not in lab.options.peers:
        return Result([])
    files = {count: entries_file(lab, count) for count in (FEW, MANY)}
    runs: dict[tuple[str, int], list[Run]] = defaultdict(list)
    for count in lab.interleaved([FEW, MANY]):
        redis = stores.redis(lab)
        for job in JOBS:
            runs[job, count].append(run(lab, redis, job, files[count], count))
        redis.process.stop()
    rows = [row(job, count, runs[job, count]) for job in JOBS for count in (FEW, MANY)]
    caption = (
        f"Medians of {lab.options.rounds} runs, each on a new sidecar; memory is their highest."
        f" {READS_PER_SECOND:,} self-reads a second run beside each, all checked, and timed from"
        " when they were due."
    )
    targets = [each for job in JOBS for each in targets_of(job, runs[job, FEW], runs[job, MANY])]
    return Result([Table(rows, caption)], targets)


def entries_file(lab: Lab, count: int) -> Path:
    """The file includes the readers' records, so importing it invalidates their cache entries."""
    path = lab.directory() / "users.jsonl"
    path.write_text("".join(f"{compact(traffic.entry(User(n, '')))}\n" for n in range(count)))
    return path


def run(lab: Lab, redis: Server, job: str, file: Path, count: int) -> Run:
    server, token = sidecar.on_redis(lab, redis), lab.directory() / "token"
    token.write_text(users.first()[0].token)
    reads = [traffic.self_read(user) for user in users.first()]
    client.check(server, reads)
    quiet_until = time.monotonic() + lab.options.duration
    quiet_ms = paced(server, reads, lambda: time.monotonic() < quiet_until)
    before = server.process.peak_mib()

    # A real admin uses another machine, so idle priority keeps the command from delaying the reads.
    command: list[str | Path] = ["chrt", "--idle", "0", lab.binary, "users", job]
    command += [file] if job == "import" else []
    command += ["--url", server.service.url, "--partition", PARTITION, "--token-file", token]
    started = time.monotonic()
    admin = lab.start(f"users {job}", command, core=LOAD_CORE)
    read_ms = paced(server, reads, lambda: admin.child.poll() is None)
    seconds, added_mib = time.monotonic() - started, server.process.peak_mib() - before

    printed = admin.log.read_text()
    if admin.child.returncode != 0 or records_in(job, printed) != count:
        raise BenchError(f"users {job} did not cover {count:,} users: {printed[-500:]}")
    server.process.stop()
    for log in (admin.log, server.process.log):
        log.unlink()
    return Run(seconds, added_mib, read_ms, quiet_ms)


def records_in(job: str, printed: str) -> int:
    documents = [line for line in printed.splitlines() if line.startswith("{")]
    return int(json.loads(documents[-1])["written"]) if job == "import" else len(set(documents))


def paced(
    server: Server, reads: Sequence[traffic.Exchange], keep_going: Callable[[], bool]
) -> list[float]:
    """Sends reads at a fixed rate. Each is timed from when it was due, so stalls are counted."""
    times, due, upcoming = [], time.perf_counter(), cycle(reads)
    idle: list[client.Connection] = []
    busy: dict[Any, tuple[client.Connection, traffic.Exchange, float]] = {}
    while (is_running := keep_going()) or busy:
        if is_running and time.perf_counter() >= due and len(busy) < MAX_CONNECTIONS:
            connection = idle.pop() if idle else client.Connection("the sidecar", server.port)
            connection.send((read := next(upcoming)).request)
            busy[connection.socket] = (connection, read, due)
            due += 1 / READS_PER_SECOND
        for ready in select(list(busy), [], [], max(0, due - time.perf_counter()))[0]:
            connection, read, was_due = busy.pop(ready)
            connection.expect(read, connection.receive())
            times.append((time.perf_counter() - was_due) * 1e3)
            idle.append(connection)
    for connection in idle:
        connection.close()
    return times


def seconds(runs: Sequence[Run]) -> float:
    return median(each.seconds for each in runs)


def added_mib(runs: Sequence[Run]) -> float:
    return max(each.added_mib for each in runs)


def p99s(runs: Sequence[Run]) -> tuple[float, float]:
    """Returns the reads' p99 latency during the job, and without it."""
    beside = median(quantiles(each.read_ms, n=100)[-1] for each in runs)
    return beside, median(quantiles(each.quiet_ms, n=100)[-1] for each in runs)


def row(job: str, count: int, runs: Sequence[Run]) -> dict[str, str]:
    beside, without = p99s(runs)
    return {
        "Command": f"users {job}",
        "Records": f"{count:,}",
        "Seconds": figure(seconds(runs)),
        "Added MiB": f"{added_mib(runs):.1f}",
        "Reads' p99 ms": figure(beside),
        "Without it": figure(without),
    }


def targets_of(job: str, few: Sequence[Run], many: Sequence[Run]) -> list[Target]:
    beside, without = p99s(many)
    return [
        Target(f"{job}: time, {MANY:,} ÷ {FEW:,}", seconds(many) / seconds(few), "at most", 12),
        Target(f"{job}: MiB added", added_mib(many), "at most", 32),
        Target(f"{job}: ms added to the reads' p99", beside - without, "at most", 5),
    ]
