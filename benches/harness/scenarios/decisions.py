"""Whole decisions in real OPA, one at a time, with OPA on the same core as what answers it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
from operator import attrgetter
from pathlib import Path
from statistics import median, quantiles

from harness import client, peers, sidecar, traffic, users
from harness.lab import Lab, Server
from harness.options import ROOT
from harness.report import Result, Table, Target, figure, ratio
from harness.sidecar import Sidecar
from harness.users import User

OUR_HELPER = ROOT / "rego/userattributes.rego"
GUIDE_HELPER = peers.CONFIGS / "guide_helper.rego"
WARM_UP = 500


@dataclass(frozen=True)
class Pairing:
    label: str
    helper: Path
    peer: str
    start: Callable[[Lab], Server]


NO_LOOKUP = Pairing("No lookup", peers.CONFIGS / "no_lookup.rego", "nginx", peers.nginx_fixed)
OURS_FIXED = Pairing("Our helper, a fixed reply", OUR_HELPER, "nginx", peers.nginx_fixed)
OURS = Pairing("Our helper, policy-sidecar", OUR_HELPER, "sidecar", sidecar.on_redis)
GUIDE_SIDECAR = Pairing("The guide's, policy-sidecar", GUIDE_HELPER, "sidecar", sidecar.on_redis)
GUIDE = Pairing("The guide's, FastAPI + Redis", GUIDE_HELPER, "fastapi", peers.fastapi)


class Trial:
    """One OPA, and what has been measured on it."""

    def __init__(self, lab: Lab, pairing: Pairing, people: Sequence[User]) -> None:
        self.server = lab.shared(pairing.start)
        self.opa = peers.opa(lab, pairing.helper, self.server)
        self.reads = [traffic.self_read(user) for user in people]
        details = [user.detail if self.server.store else traffic.fixed_detail() for user in people]
        # One cycle for all rounds, so that short rounds still reach every user.
        self.decisions = cycle(map(traffic.decision, people, details))
        client.check(self.opa, [next(self.decisions) for _ in range(WARM_UP)], width=1)
        self.warm_mib = self.opa.process.peak_mib()
        self.rounds: list[list[float]] = []
        self.opa_cpu_us: list[float] = []
        self.server_cpu_us: list[float] = []

    def run_round(self, seconds: int) -> None:
        if isinstance(self.server, Sidecar):
            client.check(self.server, self.reads)
        opa_cpu, server_cpu = self.opa.process.cpu_seconds(), self.server.process.cpu_seconds()
        times: list[float] = []
        deadline = time.monotonic() + seconds
        with client.connect(self.opa) as connection:
            while time.monotonic() < deadline:
                times.append(connection.timed(next(self.decisions)) * 1e6)
        self.rounds.append(times)
        per_decision = 1e6 / len(times)
        self.opa_cpu_us.append((self.opa.process.cpu_seconds() - opa_cpu) * per_decision)
        self.server_cpu_us.append((self.server.process.cpu_seconds() - server_cpu) * per_decision)

    @property
    def median_us(self) -> float:
        return median(map(median, self.rounds))

    def row(self) -> dict[str, str]:
        medians = [median(times) for times in self.rounds]
        return {
            "Decision µs": figure(self.median_us),
            "Range": f"{figure(min(medians))}–{figure(max(medians))}",
            "p99 µs": figure(median(quantiles(times, n=100)[-1] for times in self.rounds)),
            "OPA CPU µs": figure(median(self.opa_cpu_us)),
            "Server CPU µs": f"{median(self.server_cpu_us):,.1f}",
            "OPA MiB, warm": figure(self.warm_mib),
            "OPA MiB, end": figure(self.opa.process.peak_mib()),
        }


def compare(lab: Lab, pairings: Sequence[Pairing], people: Sequence[User]) -> dict[Pairing, Trial]:
    trials = {each: Trial(lab, each, people) for each in pairings if each.peer in lab.options.peers}
    for trial in lab.interleaved(list(trials.values())):
        trial.run_round(lab.options.duration)
    return trials


def table(lab: Lab, trials: dict[Pairing, Trial]) -> Table:
    rows = [{"Helper, server": pairing.label, **trial.row()} for pairing, trial in trials.items()]
    method = f"Medians of {lab.options.rounds} × {lab.options.duration} s, one decision at a time."
    return Table(rows, f"{method} Memory is the peak after {WARM_UP} decisions, and after all.")


def users_in_turn(lab: Lab) -> Result:
    trials = compare(lab, [NO_LOOKUP, OURS_FIXED, OURS, GUIDE_SIDECAR, GUIDE], users.first())
    ours, fixed, guide = map(trials.get, [OURS, OURS_FIXED, GUIDE])
    latency = attrgetter("median_us")
    targets = [
        ratio("Decision time ÷ the guide's with FastAPI", ours, guide, latency, "at most", 0.5),
        ratio("Decision time ÷ ours with a fixed reply", ours, fixed, latency, "at most", 1.1),
    ]
    if ours:
        growth = ours.opa.process.peak_mib() / ours.warm_mib
        targets.append(Target("OPA's peak memory, end ÷ warm", growth, "at most", 1.1))
    return Result([table(lab, trials)], targets)


def one_user(lab: Lab) -> Result:
    return Result([table(lab, compare(lab, [OURS, GUIDE], users.first()[:1]))])
