"""Measures two nights of `users sync`, and their effect on concurrent self-reads."""

import json
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from harness import client, sidecar, stores, traffic, users
from harness.lab import LOAD_CORE, BenchError, Lab, Server
from harness.report import Result, Table, Target, figure
from harness.scenarios.bulk import READS_PER_SECOND, paced
from harness.scenarios.preview import SAMPLE_SECONDS
from harness.sidecar import Sidecar
from harness.users import PARTITION, RECORD_SECONDS, USUAL_COUNT, User

FEW, MANY = 40_000, 400_000
FIRST, SECOND = "First load", "1% changed, 1% gone"
FLAGS = ["--source", "hr", "--id", "Work Email", "--where", "Status=Active", "--ttl", "3d"]
FLAGS += ["--map", "Country=country_code", "--map", "Clearance=clearance"]


@dataclass(frozen=True)
class Employee(User):
    country: str = "US"

    @property
    def detail(self) -> dict[str, object]:
        return {"country_code": self.country, "clearance": f"c{self.number}", "managed_by": "hr"}

    @property
    def row(self) -> str:
        cells = f"{self.id},Active,{self.country},{self.detail['clearance']}"
        return f'"Doe, Jo {self.number}",{cells},Subsurface,2019-03-04,{50_000 + self.number}\n'


@dataclass(frozen=True)
class Run:
    seconds: float
    mib: float
    p99_ms: float


def measure(lab: Lab) -> Result:
    if "sidecar" not in lab.options.peers:
        return Result([])
    readers = [Employee(user.number, user.token) for user in users.first()]
    runs: dict[tuple[str, int], list[Run]] = defaultdict(list)
    for count in lab.interleaved([FEW, MANY]):
        redis = stores.empty_redis(lab)
        stores.fill_redis(redis, readers)
        staff, share = [Employee(number, "") for number in range(count)], count // 100
        moved = [Employee(each.number, "", "NO") for each in staff[-2 * share : -share]]
        for night, people in ((FIRST, staff), (SECOND, staff[: -2 * share] + moved)):
            runs[night, count].append(run(lab, sidecar.on_redis(lab, redis), people, readers))
            check_store(redis, people, gone=staff[len(people) :])
        redis.process.stop()

    rows: list[dict[str, str]] = []
    targets: list[Target] = []
    for night in (FIRST, SECOND):
        few, many = (summary(runs[night, count]) for count in (FEW, MANY))
        rows += [
            {
                "Night": night,
                "Rows": f"{count:,}",
                "Seconds": figure(each.seconds),
                "Peak MiB": figure(each.mib),
                "Reads' p99 ms": figure(each.p99_ms),
            }
            for count, each in ((FEW, few), (MANY, many))
        ]
        targets += [
            Target(f"{night}: seconds for {FEW:,}", few.seconds, "at most", 10),
            Target(f"{night}: time, {MANY:,} ÷ {FEW:,}", many.seconds / few.seconds, "at most", 12),
            Target(f"{night}: the command's MiB", many.mib, "at most", 400),
            Target(f"{night}: the reads' p99 ms", max(few.p99_ms, many.p99_ms), "at most", 10),
        ]
    caption = (
        f"Medians of {lab.options.rounds} runs, plan included; memory is the command's highest."
        f" {READS_PER_SECOND:,} self-reads a second run beside each, by {USUAL_COUNT:,} of the"
        " file's users, whose records exist before the first load."
    )
    return Result([Table(rows, caption)], targets)


def run(lab: Lab, server: Sidecar, people: Sequence[Employee], readers: Sequence[User]) -> Run:
    file, token = lab.directory() / "hr.csv", lab.directory() / "token"
    head = "Name,Work Email,Status,Country,Clearance,Department,Hired,Salary\n"
    file.write_text(head + "".join(each.row for each in people))
    token.write_text(users.first()[0].token)
    reads = [traffic.self_read(user) for user in readers]
    client.check(server, reads)

    # A real job uses another machine, so idle priority keeps the command from delaying the reads.
    command: list[str | Path] = ["chrt", "--idle", "0", lab.binary, "users", "sync", file, *FLAGS]
    command += ["--url", server.service.url, "--partition", PARTITION, "--token-file", token]
    started = time.monotonic()
    admin = lab.start("users sync", command, core=LOAD_CORE)
    mib, sampled = 0.0, started

    def is_running() -> bool:
        nonlocal mib, sampled
        if admin.child.returncode is None and time.monotonic() > sampled + SAMPLE_SECONDS:
            sampled = time.monotonic()
            # A process that has just ended reports no memory.
            with suppress(IndexError):
                mib = admin.peak_mib()
        return admin.child.poll() is None

    read_ms = paced(server, reads, is_running)
    seconds = time.monotonic() - started
    if admin.child.returncode != 0:
        raise BenchError(f"users sync failed: {admin.log.read_text()[-500:]}")
    server.process.stop()
    for path in (file, admin.log, server.process.log):
        path.unlink()
    return Run(seconds, mib, quantiles(read_ms, n=100)[-1])


def check_store(redis: Server, people: Sequence[User], gone: Sequence[User]) -> None:
    with stores.redis_client(redis) as connection:
        values: Any = connection.mget([user.key for user in [*people, *gone]])
        ttl: Any = connection.ttl(people[0].key)
    expected = [user.detail for user in people] + [None] * len(gone)
    for value, detail in zip(values, expected, strict=True):
        if (value and json.loads(value)["user_detail"]) != detail:
            raise BenchError(f"after users sync, the store has {value!r} in place of {detail}")
    if ttl <= RECORD_SECONDS:
        raise BenchError("users sync did not renew the expiry of an unchanged record")


def summary(runs: Sequence[Run]) -> Run:
    seconds, p99_ms = median(each.seconds for each in runs), median(each.p99_ms for each in runs)
    return Run(seconds, max(each.mib for each in runs), p99_ms)
