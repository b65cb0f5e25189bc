"""Parses the command line of benches/run."""

import argparse
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PEERS = ("sidecar", "uncached", "baseline", "nginx", "envoy", "lua", "fastapi")

EXAMPLES = """
examples:
  benches/run --write --baseline ./build-without-overrides
  benches/run --scenarios reads --peers nginx,sidecar --rounds 9
  benches/run --scenarios reads,proxy --peers sidecar,baseline --baseline ./previous-build

The exit status is 1 if a server fails or responds wrongly. A missed target is only reported.
"""


@dataclass(frozen=True)
class Options:
    scenarios: list[str]
    peers: list[str]
    rounds: int
    duration: int
    binary: Path | None
    baseline: Path | None
    settings: dict[str, str]
    write: bool


def parse(scenarios: Mapping[str, str]) -> Options:
    listing = "".join(f"  {name:<12}{summary}\n" for name, summary in scenarios.items())
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description="Benchmarks the sidecar against other servers on loopback.",
        epilog=f"scenarios:\n{listing}{EXAMPLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--scenarios", type=names_from(scenarios), metavar="A,B", help="default: all")
    add("--peers", type=names_from(PEERS), metavar="A,B", help=f"rows to keep: {', '.join(PEERS)}")
    add("--rounds", type=positive, default=5, metavar="N", help="default: 5")
    add("--duration", type=positive, default=2, metavar="SECONDS", help="per round; default: 2")
    add("--binary", type=executable, metavar="PATH", help="measure this instead of a new build")
    add("--baseline", type=executable, metavar="PATH", help="a second build to compare with")
    add("--set", type=setting, action="append", metavar="NAME=VALUE", help="a sidecar setting")
    add("--write", action="store_true", help="update docs/performance.md and its chart")
    given = parser.parse_args()

    if given.write and (given.peers or given.set):
        parser.error("--write needs all peers on defaults: remove --peers and --set")
    if "baseline" in (given.peers or []) and not given.baseline:
        parser.error("the peer baseline needs --baseline PATH")
    # The page shows a baseline only in the overrides scenario, which adds that row itself.
    with_baseline = given.baseline and not given.write
    return Options(
        scenarios=[name for name in scenarios if name in (given.scenarios or scenarios)],
        peers=given.peers or [peer for peer in PEERS if peer != "baseline" or with_baseline],
        rounds=given.rounds,
        duration=given.duration,
        binary=given.binary,
        baseline=given.baseline,
        settings=dict(given.set or []),
        write=given.write,
    )


def names_from(known: Collection[str]) -> Callable[[str], list[str]]:
    def names(text: str) -> list[str]:
        for name in text.split(","):
            if name not in known:
                raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(known)}")
        return text.split(",")

    return names


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def executable(text: str) -> Path:
    path = Path(text).resolve()
    if not path.is_file() or not os.access(path, os.X_OK):
        raise argparse.ArgumentTypeError(f"{path} is not an executable file")
    return path


def setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value
