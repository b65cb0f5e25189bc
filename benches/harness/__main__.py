"""Runs the chosen scenarios and reports them."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from harness import machine, options, page
from harness.lab import LOAD_CORE, SERVER_CORE, BenchError, Lab
from harness.options import ROOT, Options
from harness.report import Result, targets_table
from harness.scenarios import SCENARIOS


def build() -> Path:
    command = ["cargo", "build", "--release", "--locked", "--bin", "policy-sidecar"]
    command += ["--message-format=json-render-diagnostics"]
    cargo = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    if cargo.returncode != 0:
        raise BenchError("the release build failed")
    artifacts = (json.loads(line).get("executable") for line in cargo.stdout.splitlines())
    return Path(next(filter(None, artifacts)))


def run(chosen: Options) -> None:
    if SERVER_CORE == LOAD_CORE:
        raise BenchError("two cores are needed: one for the servers and one for the load")
    if chosen.write:
        # Check the page's markers first, so that a missing one does not waste a whole run.
        page.with_blocks(dict.fromkeys(["machine", *chosen.scenarios], ""))
    binary = chosen.binary or build()
    if b"SIDECAR_DEBUG_SAFEGUARD_OFF" in binary.read_bytes():
        raise BenchError(f"{binary} is not a release build: it has the tests' debug switches")
    os.sched_setaffinity(0, {LOAD_CORE})
    description = machine.describe(binary)
    print(description)

    results: dict[str, Result] = {}
    for name in chosen.scenarios:
        summary, measure = SCENARIOS[name]
        print(f"\n## {name}: {summary}\n", flush=True)
        with Lab(chosen, binary) as lab:
            results[name] = measure(lab)
        print(results[name].markdown() or "Skipped: --peers excludes all of its rows.", flush=True)

    targets = targets_table([target for result in results.values() for target in result.targets])
    if len(results) > 1 and targets.rows:
        print(f"\n## All targets\n\n{targets.markdown()}")
    if chosen.write:
        blocks = {name: result.figures() for name, result in results.items()}
        page.PAGE.write_text(page.with_blocks({"machine": description, **blocks}))
        for result in results.values():
            if result.chart:
                page.CHART.write_text(result.chart)


def main() -> None:
    chosen = options.parse({name: summary for name, (summary, _) in SCENARIOS.items()})
    # Exiting through an exception lets each Lab stop its servers.
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, lambda number, _: sys.exit(128 + number))
    started = time.monotonic()
    try:
        run(chosen)
    except BenchError as error:
        sys.exit(f"benches/run: {error}")
    print(f"\nDone in {time.monotonic() - started:.0f} s.")


main()
