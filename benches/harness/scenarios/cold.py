"""Measures start-up time, and the cost of a token's first request."""

import time
from collections import defaultdict
from statistics import median

from harness import client, peers, sidecar, stores, traffic, users
from harness.lab import Lab, Server
from harness.report import Result, Table, figure
from harness.sidecar import Sidecar

NEW_TOKENS = 1_000


def measure(lab: Lab) -> Result:
    if "sidecar" not in lab.options.peers:
        return Result([])
    redis = lab.shared(stores.redis)
    # Start the mock platform first, so that its start-up is not timed.
    lab.shared(peers.platform)
    samples: dict[str, list[float]] = defaultdict(list)
    for _ in range(lab.options.rounds):
        server, start_up = timed_start(lab, redis)
        for name, value in (start_up | timed_tokens(sidecar.in_mode("tracking", server))).items():
            samples[name].append(value)
        server.process.stop()
    rows = [
        {
            "Measure": name,
            "Median": figure(median(values)),
            "Range": f"{figure(min(values))}–{figure(max(values))}",
        }
        for name, values in samples.items()
    ]
    method = f"{lab.options.rounds} new processes on Redis; each is shown {NEW_TOKENS:,} new tokens"
    return Result([Table(rows, f"{method}, one at a time. A first request also reads the store.")])


def timed_start(lab: Lab, redis: Server) -> tuple[Sidecar, dict[str, float]]:
    read = traffic.self_read(users.first()[0])
    started = time.perf_counter()
    server = sidecar.start(lab, redis, stores.redis_settings(redis))
    server.process.wait_for("get ready", lambda: client.get(server.ops, "/readyz").status == 200)
    ready = time.perf_counter()
    with client.connect(server) as connection:

        def serves_record() -> bool:
            connection.send(read.request)
            return connection.receive().satisfies(read)

        server.process.wait_for("serve a self-read", serves_record)
    return server, {
        "Start to ready, ms": (ready - started) * 1e3,
        "Start to the first record served, ms": (time.perf_counter() - started) * 1e3,
    }


def timed_tokens(server: Sidecar) -> dict[str, float]:
    reads = [traffic.self_read(user) for user in users.first()[1 : 1 + NEW_TOKENS]]
    figures = {}
    with client.connect(server) as connection:
        for name in ("A token's first request", "Its second request"):
            cpu = server.process.cpu_seconds()
            figures[f"{name}, µs"] = median(map(connection.timed, reads)) * 1e6
            figures[f"{name}, CPU µs"] = (server.process.cpu_seconds() - cpu) / len(reads) * 1e6
    return figures
