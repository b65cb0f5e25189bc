"""Measures Storage's calls to real OPA, one at a time. OPA shares a core with the sidecar."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from harness import client, opa, sidecar, traffic, users
from harness.lab import BenchError, Lab, Server
from harness.options import ROOT
from harness.peers import CONFIGS
from harness.report import Result, Table, Target, figure
from harness.users import PARTITION

SIZES = (1, 20, 500, 5_000)
TARGET_SIZE = 500
# The differences are small, so the policies take turns in slices of this length, or of one call.
SLICE_SECONDS = 0.04

INSTANCE, DATAAUTHZ = CONFIGS / "acl_only.rego", ROOT / "rego/dataauthz.rego"
RELEASED = ROOT / "tests/fixtures/released/d0b52a6"


@dataclass(frozen=True)
class Policy:
    label: str
    modules: tuple[Path, ...] = ()
    # Every call has the same records. User 0 is in the US, and user 9 is in Canada.
    user: int = 0


ALONE = Policy("The instance's alone")
ALLOW = Policy("Ours, allow only", (DATAAUTHZ, opa.RULE))
BY_RECORD = Policy("Ours by record", (DATAAUTHZ, CONFIGS / "by_country.rego"))
HALF_HIDDEN = Policy("Ours by record, half hidden", BY_RECORD.modules, user=9)
OLD_ALLOW = Policy("Released, allow only", (RELEASED / "rego/dataauthz.rego", opa.RULE))
OLD_BY_RECORD = Policy("Released by record", (RELEASED / "rego-by-record/dataauthz.rego",))
POLICIES = (ALONE, ALLOW, BY_RECORD, HALF_HIDDEN, OLD_ALLOW, OLD_BY_RECORD)

LIMITS = {
    "OPA": {ALLOW: 1.25, BY_RECORD: 1.45, HALF_HIDDEN: 1.45},
    "OPA_1": {ALLOW: 1.15, BY_RECORD: 1.25, HALF_HIDDEN: 1.25},
}


def countries(number: int) -> list[str]:
    """Every OSDU record names the US, and every second one names Canada."""
    return [("GB", "NO", "NL", "DK", "BR")[number % 5], "US", *["CA"] * (number % 2)]


def record(number: int) -> dict[str, object]:
    return {
        "id": f"{PARTITION}:master-data--Well:{number:08}",
        "kind": "osdu:wks:master-data--Well:1.0.0",
        "legal": {
            "legaltags": [f"{PARTITION}-contract-{number % 23}"],
            "otherRelevantDataCountries": countries(number),
        },
        "acls": {
            "viewers": ["data.default.viewers@osdu.example.com"],
            "owners": ["data.default.owners@osdu.example.com"],
        },
    }


class Trial:
    """One call to one OPA, and its times."""

    def __init__(self, policy: Policy, server: Server, size: int) -> None:
        user, records = users.first()[policy.user], list(map(record, range(size)))
        scope = f"partition/{PARTITION}" if policy.modules else "instance"
        caller = {"token": user.token, "datapartitionid": PARTITION}
        document = {"input": {"operation": "view", **caller, "records": records}}
        self.request = traffic.request(
            f"POST /v1/data/osdu/{scope}/dataauthz/records", {}, document
        )
        self.verdicts = [
            (each["id"], [] if user.detail["country_code"] in countries(number) else ["403"])
            for number, each in enumerate(records)
        ]
        self.connection = client.Connection(f"OPA ({policy.label})", server.port)
        self.ms: list[float] = []

    def run_slice(self) -> None:
        deadline = time.monotonic() + SLICE_SECONDS
        while time.monotonic() < deadline:
            started = time.perf_counter()
            self.connection.send(self.request)
            body = self.connection.receive().body
            self.ms.append((time.perf_counter() - started) * 1e3)
            if verdicts_in(body) != self.verdicts:
                raise BenchError(f"{self.connection.name} gave wrong verdicts: {body[:300]!r}")


def verdicts_in(body: bytes) -> list[tuple[str, list[str]]]:
    verdicts = json.loads(body).get("result", [])
    return sorted((each["id"], [error["code"] for error in each["errors"]]) for each in verdicts)


def compare(lab: Lab, servers: Mapping[Policy, Server], size: int) -> dict[Policy, float]:
    """Returns the median milliseconds of each policy. The sizes share a policy's time equally."""
    trials = {policy: Trial(policy, server, size) for policy, server in servers.items()}
    seconds = lab.options.rounds * lab.options.duration * len(trials) / len(SIZES)
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        for trial in trials.values():
            trial.run_slice()
    for trial in trials.values():
        trial.connection.close()
    return {policy: median(trial.ms) for policy, trial in trials.items()}


def measure(lab: Lab) -> Result:
    if "sidecar" not in lab.options.peers:
        return Result([])
    attributes = sidecar.on_redis(lab)
    rows: list[dict[str, str]] = []
    targets: list[Target] = []
    for variable, version in opa.versions().items():
        servers = {
            each: opa.start(
                lab, variable, opa.ours_without_url, attributes, [INSTANCE, *each.modules]
            )
            for each in POLICIES
        }
        ms = {size: compare(lab, servers, size) for size in SIZES}
        for policy, server in servers.items():
            server.process.stop()
            multiples = {size: ms[size][policy] / ms[size][ALONE] for size in SIZES}
            cells = {f"{n:,}": f"{figure(ms[n][policy])} ({multiples[n]:.2f}×)" for n in SIZES}
            rows.append({"OPA": version, "Policy": policy.label, **cells})
            if limit := LIMITS[variable].get(policy):
                name = f"{version}: {policy.label} ÷ the instance's, {TARGET_SIZE} records"
                targets.append(Target(name, multiples[TARGET_SIZE], "at most", limit))
    caption = (
        "Median milliseconds for one call with that many OSDU records, and the multiple of an"
        " instance policy that only checks ACLs. Every verdict is checked."
    )
    return Result([Table(rows, caption)], targets)
