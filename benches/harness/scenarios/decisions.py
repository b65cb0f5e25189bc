"""Measures decisions in real OPA, one at a time. OPA shares a core with the attribute server."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
from operator import attrgetter
from statistics import median, quantiles

from harness import client, opa, peers, sidecar, traffic, users
from harness.lab import Lab, Server
from harness.report import Result, Table, Target, figure, ratio
from harness.sidecar import Sidecar
from harness.users import User

# The differences are a few percent, so each round is split into short interleaved slices.
SLICES = 50
WARM_UP = 500


@dataclass(frozen=True)
class Pairing:
    label: str
    helper: opa.Helper
    peer: str
    start: Callable[[Lab], Server]


NO_LOOKUP = Pairing("No lookup", opa.no_lookup, "nginx", peers.nginx_fixed)
BARE = Pairing("A bare call, a fixed reply", opa.bare, "nginx", peers.nginx_fixed)
OURS = Pairing("Ours with --url, policy-sidecar", opa.ours, "sidecar", sidecar.on_redis)
NO_URL = Pairing("Ours without, policy-sidecar", opa.ours_without_url, "sidecar", sidecar.on_redis)
GUIDE_SIDECAR = Pairing("The guide's, policy-sidecar", opa.guide, "sidecar", sidecar.on_redis)
GUIDE = Pairing("The guide's, FastAPI + Redis", opa.guide, "fastapi", peers.fastapi)


class Trial:
    """One OPA, and what has been measured on it."""

    def __init__(self, lab: Lab, variable: str, pairing: Pairing, people: Sequence[User]) -> None:
        self.server = lab.shared(pairing.start)
        self.opa = opa.start(lab, variable, pairing.helper, self.server)
        self.reads = [traffic.self_read(user) for user in people]
        details = [user.detail if self.server.store else traffic.fixed_detail() for user in people]
        # All rounds share one cycle, so that short rounds still reach every user.
        self.decisions = cycle(map(traffic.decision, people, details))
        client.check(self.opa, [next(self.decisions) for _ in range(WARM_UP)], width=1)
        self.warm_mib = self.opa.process.peak_mib()
        self.rounds: list[list[float]] = []

    def begin_round(self) -> None:
        if isinstance(self.server, Sidecar):
            client.check(self.server, self.reads)
        self.rounds.append([])

    def run_slice(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        with client.connect(self.opa) as connection:
            while time.monotonic() < deadline:
                self.rounds[-1].append(connection.timed(next(self.decisions)) * 1e6)

    @property
    def median_us(self) -> float:
        return median(map(median, self.rounds))

    def row(self) -> dict[str, str]:
        medians = [median(times) for times in self.rounds]
        return {
            "Decision µs": figure(self.median_us),
            "Range": f"{figure(min(medians))}–{figure(max(medians))}",
            "p99 µs": figure(median(quantiles(times, n=100)[-1] for times in self.rounds)),
            "OPA MiB, warm": figure(self.warm_mib),
            "OPA MiB, end": figure(self.opa.process.peak_mib()),
        }


def compare(lab: Lab, variable: str, pairings: Sequence[Pairing]) -> dict[Pairing, Trial]:
    chosen = [each for each in pairings if each.peer in lab.options.peers]
    trials = {each: Trial(lab, variable, each, users.first()) for each in chosen}
    for _ in range(lab.options.rounds):
        for trial in trials.values():
            trial.begin_round()
        for trial in [*trials.values()] * SLICES:
            trial.run_slice(lab.options.duration / SLICES)
    return trials


def measure(lab: Lab) -> Result:
    rows: list[dict[str, str]] = []
    targets: list[Target | None] = []
    for variable, version in opa.versions().items():
        trials = compare(lab, variable, [NO_LOOKUP, BARE, OURS, NO_URL, GUIDE_SIDECAR, GUIDE])
        rows += [
            {"OPA": version, "Helper, server": pairing.label, **trial.row()}
            for pairing, trial in trials.items()
        ]
        ours, bare, guide = map(trials.get, [OURS, BARE, GUIDE])
        latency = attrgetter("median_us")
        targets += [
            ratio(f"{version}: time ÷ a bare call's", ours, bare, latency, "at most", 1.08),
            ratio(
                f"{version}: time ÷ the guide's with FastAPI", ours, guide, latency, "at most", 0.5
            ),
        ]
        for trial in trials.values():
            trial.opa.process.stop()
    caption = (
        f"Medians of {lab.options.rounds} × {lab.options.duration} s, one decision at a time, by"
        f" 5,000 users in turn. Memory is the peak after {WARM_UP} decisions, and after all."
    )
    return Result([Table(rows, caption)], targets)
