"""Loads servers with wrk in interleaved rounds."""

import json
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from statistics import median

from harness import client
from harness.lab import BenchError, Lab, Server
from harness.report import Table, figure
from harness.sidecar import Sidecar
from harness.traffic import Exchange

CONNECTIONS = 32
SATURATED = 0.9
SCRIPT = Path(__file__).with_name("round_robin.lua")


@dataclass(frozen=True, eq=False)
class Contender:
    peer: str
    label: str
    start: Callable[[Lab], Server]
    traffic: Sequence[Exchange]
    skips: str = ""
    # These requests are sent and checked once, before any load.
    probes: Sequence[Exchange] = ()
    # The number of requests that are checked before each round. None means all of them.
    checked: int | None = None
    connections: int = CONNECTIONS


@dataclass(frozen=True)
class Figures:
    rate: float
    p50_ms: float
    p99_ms: float
    cpu_us: float
    store_cpu_us: float
    busy: float
    missed: float
    peak_mib: float
    slowest: float
    fastest: float


def compare(lab: Lab, contenders: Sequence[Contender]) -> dict[Contender, Figures]:
    chosen = [contender for contender in contenders if contender.peer in lab.options.peers]
    servers = {contender: contender.start(lab) for contender in chosen}
    files = {contender: lab.directory() / "requests" for contender in chosen}
    for contender in chosen:
        files[contender].write_bytes(b"".join(each.request + b"\0" for each in contender.traffic))
        client.check(servers[contender], contender.probes)

    rounds: dict[Contender, list[Figures]] = {contender: [] for contender in chosen}
    for contender in lab.interleaved(chosen):
        # Warm the cache before every round, because entries expire while other servers run.
        client.check(servers[contender], contender.traffic[: contender.checked])
        server, requests = servers[contender], files[contender]
        rounds[contender].append(
            load(server, requests, contender.connections, lab.options.duration)
        )
    return {contender: summary(each) for contender, each in rounds.items()}


def load(server: Server, requests: Path, connections: int, seconds: int) -> Figures:
    command = ["wrk", "--threads=1", f"--connections={connections}", f"--duration={seconds}"]
    command += ["--timeout=10", f"--script={SCRIPT}", server.url, "--", str(requests)]
    before = counters(server)
    wrk = subprocess.run(command, capture_output=True, text=True)
    cpu, store_cpu, misses = (now - was for now, was in zip(counters(server), before, strict=True))
    if wrk.returncode != 0:
        raise BenchError(f"wrk failed on {server.process.name}: {wrk.stderr}")
    result = json.loads(wrk.stdout.splitlines()[-1])
    count, elapsed = result["requests"], result["micros"] / 1e6
    if count == 0 or any(result["errors"].values()):
        raise BenchError(f"{server.process.name} failed under load: {result}")
    return Figures(
        rate=count / elapsed,
        p50_ms=result["p50"] / 1e3,
        p99_ms=result["p99"] / 1e3,
        cpu_us=cpu / count * 1e6,
        store_cpu_us=store_cpu / count * 1e6,
        busy=(cpu + store_cpu) / elapsed,
        missed=misses / count,
        peak_mib=server.process.peak_mib(),
        slowest=count / elapsed,
        fastest=count / elapsed,
    )


def counters(server: Server) -> tuple[float, float, float]:
    misses = server.cache_misses() if isinstance(server, Sidecar) else 0
    store_cpu = server.store.process.cpu_seconds() if server.store else 0
    return server.process.cpu_seconds(), store_cpu, misses


def summary(rounds: Sequence[Figures]) -> Figures:
    medians = Figures(*map(median, zip(*map(astuple, rounds), strict=True)))
    rates = [each.rate for each in rounds]
    return replace(medians, peak_mib=rounds[-1].peak_mib, slowest=min(rates), fastest=max(rates))


def table(lab: Lab, results: dict[Contender, Figures], *, misses: bool = False) -> Table:
    rows = [
        {
            "Server": contender.label,
            **({"Skips": contender.skips} if contender.skips else {}),
            "Requests/s": figure(figures.rate),
            "Range": f"{figure(figures.slowest)}–{figure(figures.fastest)}",
            "p50 ms": figure(figures.p50_ms),
            "p99 ms": figure(figures.p99_ms),
            "CPU µs": figure(figures.cpu_us),
            "Store CPU µs": f"{figures.store_cpu_us:,.1f}",
            "Core busy": f"{figures.busy:.0%}",
            **({"Cache misses": f"{figures.missed:.1%}"} if misses else {}),
            "Peak MiB": figure(figures.peak_mib),
        }
        for contender, figures in results.items()
    ]
    method = f"Medians of {lab.options.rounds} × {lab.options.duration} s"
    caption = f"{method}, {CONNECTIONS} connections. CPU is per request."
    if any(figures.busy < SATURATED for figures in results.values()):
        caption += " Where the core is not busy, something else held the rate back: compare CPU."
    return Table(rows, caption)
