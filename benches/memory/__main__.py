"""Runs each load, and compares the sidecar's resident memory with its targets."""

import argparse
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

from harness import options
from harness.lab import LOAD_CORE, BenchError, Lab
from harness.options import ROOT, Options
from memory.loads import LOADS, Load

STREAM_TARGET_MIB = 16
# This is longer than the sidecar keeps an idle connection to another service.
SETTLE_SECONDS = 5
ROW = "{:<52}{:>8}{:>9}{:>8}{:>9}{:>9}  {}"


def manifest_limit_mib() -> int:
    pod = (ROOT / "k8s/opa/injected.yaml").read_text().partition("initContainers:")[2]
    return int(re.findall(r"limits:\s+memory: \"?(\d+)Mi", pod)[0])


def build() -> Path:
    command = ["cargo", "build", "--release", "--locked", "--target-dir", "target"]
    if subprocess.run(command, cwd=ROOT).returncode != 0:
        raise BenchError("the release build failed")
    return ROOT / "target/release/policy-sidecar"


def measure(load: Load) -> bool:
    process = load.sidecar.process

    def resident_mib() -> float:
        pages = Path(f"/proc/{process.child.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGESIZE") / 2**20

    before, started = resident_mib(), time.monotonic()
    load.halves[0]()
    halfway = resident_mib()
    load.halves[1]()
    seconds = time.monotonic() - started
    time.sleep(SETTLE_SECONDS)
    settled, peak = resident_mib(), process.peak_mib()

    if load.is_stream:
        met = peak - before < STREAM_TARGET_MIB
        target = f"adds {peak - before:.1f} of {STREAM_TARGET_MIB}"
    else:
        met, target = peak < manifest_limit_mib(), f"under {manifest_limit_mib()}"
    figures = (f"{figure:.1f}" for figure in (before, halfway, peak, settled, seconds))
    print(ROW.format(load.name, *figures, f"{target}: {'met' if met else 'MISSED'}"), flush=True)
    return met


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="scripts/measure-memory",
        description="Measures resident memory. The exit status is 1 if a target is missed.",
    )
    add = parser.add_argument
    add("binary", nargs="?", type=options.executable, help="default: a new release build")
    add("--scale", type=float, default=1, help="multiplies every load, such as 0.01; default: 1")
    given = parser.parse_args()
    if not 0 < given.scale <= 10:
        parser.error("--scale must be above 0 and at most 10")
    # Exiting through an exception lets each Lab stop its servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    binary = given.binary or build()
    os.sched_setaffinity(0, {LOAD_CORE})
    print(ROW.format("Resident MiB", "before", "halfway", "peak", "settled", "seconds", "target"))
    met = []
    for load in LOADS:
        with Lab(Options([], [], 1, 1, binary, None, {}, False), binary) as lab:
            met.append(measure(load(lab, given.scale)))
    sys.exit(0 if all(met) else 1)


try:
    main()
except (BenchError, OSError) as error:
    sys.exit(f"scripts/measure-memory: {error}")
