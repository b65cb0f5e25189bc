"""Measures `policy preview`. It may use both cores, as the sidecar is idle after the list."""

import json
import os
import shutil
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from harness import opa, sidecar, stores, users
from harness.lab import BOTH_CORES, BenchError, Lab, Server
from harness.peers import CONFIGS
from harness.report import Result, Table, Target, figure
from harness.users import PARTITION, User

FEW, MANY = 40_000, 400_000
PLAIN, AGAINST = "preview", "preview --against"
JOBS = ((PLAIN, FEW), (PLAIN, MANY), (AGAINST, FEW))
SAMPLE_SECONDS = 0.02

COUNTRIES = ["US"] * 7 + ["CA", "GB", "NO"]
# What each command must report for every ten users. "users" is the length of its list.
TENTHS = {
    PLAIN: {"allowed": 8, "refused": 2, "failed": 0, "users": 10},
    AGAINST: {"gains": 1, "loses": 1, "filter_changes": 7, "unchanged": 1, "users": 9},
}


class Employee(User):
    @property
    def detail(self) -> dict[str, object]:
        """No two users have the same attributes or filter, so no result can be reused."""
        return {
            "employee_number": self.number,
            "country_code": COUNTRIES[self.number % 10],
            "barred_tags": [f"{PARTITION}-export-controlled", f"{PARTITION}-deal-{self.number}"],
        }


@dataclass(frozen=True)
class Run:
    seconds: float
    mib: float


def measure(lab: Lab) -> Result:
    if "sidecar" not in lab.options.peers:
        return Result([])
    new, old = policy(lab, "by_country_and_tag.rego"), policy(lab, "by_country.rego")
    arguments = {PLAIN: [new], AGAINST: [new, "--against", old]}
    services = {count: service(lab, count) for count in (FEW, MANY)}
    rows: list[dict[str, str]] = []
    targets: list[Target] = []
    for variable, version in opa.versions().items():
        runs: dict[tuple[str, int], list[Run]] = defaultdict(list)
        for job, count in lab.interleaved(JOBS):
            expected = {name: tenths * count // 10 for name, tenths in TENTHS[job].items()}
            runs[job, count].append(run(lab, variable, services[count], arguments[job], expected))
        seconds = {key: median(each.seconds for each in runs[key]) for key in JOBS}
        rows += [
            {
                "OPA": version,
                "Command": f"policy {job}",
                "Users": f"{count:,}",
                "Seconds": figure(seconds[job, count]),
                "Peak MiB": figure(max(each.mib for each in runs[job, count])),
            }
            for job, count in JOBS
        ]
        few, many = seconds[PLAIN, FEW], seconds[PLAIN, MANY]
        targets += [
            Target(f"{version}: seconds to preview {FEW:,}", few, "at most", 5),
            Target(f"{version}: preview time, {MANY:,} ÷ {FEW:,}", many / few, "at most", 12),
        ]
    caption = (
        f"Medians of {lab.options.rounds} runs on two cores; memory is their highest, for the"
        " command and its OPA processes together. No two users have the same attributes."
    )
    return Result([Table(rows, caption)], targets)


def policy(lab: Lab, rule: str) -> str:
    directory = lab.directory() / "policy"
    command: list[str | Path] = [lab.binary, "policy", "init", directory, "--partition", PARTITION]
    init = lab.start("policy init", command, {"OPA": os.environ["OPA"]})
    if init.child.wait() != 0:
        raise BenchError(f"policy init failed: {init.log.read_text()[-500:]}")
    shutil.copyfile(CONFIGS / rule, directory / "locationrestriction.rego")
    return str(directory)


def service(lab: Lab, count: int) -> Server:
    redis = stores.empty_redis(lab)
    stores.fill_redis(redis, [Employee(number, "") for number in range(count)])
    return sidecar.on_redis(lab, redis).service


def run(
    lab: Lab, variable: str, server: Server, arguments: list[str], expected: dict[str, int]
) -> Run:
    token = lab.directory() / "token"
    token.write_text(users.first()[0].token)
    command: list[str | Path] = [lab.binary, "policy", "preview", *arguments]
    command += ["--url", server.url, "--partition", PARTITION, "--token-file", token]
    started, mib = time.monotonic(), 0.0
    admin = lab.start("policy preview", command, {"OPA": os.environ[variable]}, BOTH_CORES)
    while admin.child.poll() is None:
        mib = max(mib, tree_mib(admin.child.pid))
        time.sleep(SAMPLE_SECONDS)
    seconds = time.monotonic() - started

    printed = admin.log.read_text()
    admin.log.unlink()
    if admin.child.returncode != 0 or "{" not in printed:
        raise BenchError(f"policy preview failed: {printed[-500:]}")
    # The log also has the command's progress messages.
    report, _ = json.JSONDecoder().raw_decode(printed, printed.index("{"))
    report["users"] = len(report["users"])
    if not expected.items() <= report.items():
        raise BenchError(f"policy preview reported {report}, not {expected}")
    return Run(seconds, mib)


def tree_mib(pid: int) -> float:
    """Returns the resident memory of a process and its descendants, or 0 if it has just ended."""
    try:
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        lists = [path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")]
    except (FileNotFoundError, ProcessLookupError):
        return 0
    children = map(int, " ".join(lists).split())
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20 + sum(map(tree_mib, children))
