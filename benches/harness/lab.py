"""Starts a scenario's processes, each pinned to a core, and stops them when it ends."""

import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from harness.options import ROOT, Options

T = TypeVar("T")

TOOLS = ROOT / "target/tools"
CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE, LOAD_CORE = CORES[0], CORES[-1]
BOTH_CORES = f"{SERVER_CORE},{LOAD_CORE}"


class BenchError(Exception):
    """A failure that invalidates the measurements."""


@dataclass(frozen=True)
class Process:
    name: str
    child: subprocess.Popen[bytes]
    log: Path

    def cpu_seconds(self) -> float:
        # This computes clock_getcpuclockid(3), which Python lacks. /proc has only 10 ms resolution.
        return time.clock_gettime(~self.child.pid << 3 | 2)

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s+(\d+) kB", status)[0]) / 1024

    def wait_for(self, what: str, probe: Callable[[], T | None]) -> T:
        deadline = time.monotonic() + 60
        while self.child.poll() is None and time.monotonic() < deadline:
            if result := probe():
                return result
            time.sleep(0.0005)
        raise BenchError(f"{self.name} did not {what}. Its log:\n{self.log.read_text()[-2000:]}")

    def stop(self) -> None:
        self.child.kill()
        self.child.wait()


@dataclass(frozen=True)
class Server:
    process: Process
    port: int
    store: "Server | None" = None

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"


class Lab(ExitStack):
    """Owns one scenario's processes and temporary files."""

    def __init__(self, options: Options, binary: Path) -> None:
        super().__init__()
        self.options = options
        self.binary = binary
        self.scratch = self.enter_context(tempfile.TemporaryDirectory(prefix="bench-"))
        self.services: dict[object, Any] = {}

    def directory(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def start(
        self,
        name: str,
        command: Sequence[str | Path],
        env: Mapping[str, str] | None = None,
        core: int | str = SERVER_CORE,
    ) -> Process:
        """The process inherits only PATH, because a stray setting or proxy would skew the run."""
        log = self.directory() / "log"
        with log.open("wb") as output:
            child = subprocess.Popen(
                ["taskset", "--cpu-list", str(core), *command],
                env={"PATH": os.environ["PATH"], **(env or {})},
                cwd=log.parent,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        process = Process(name, child, log)
        self.callback(process.stop)
        return process

    def shared(self, start: Callable[["Lab"], T]) -> T:
        """Starts a service when it is first needed, once for the scenario."""
        if start not in self.services:
            self.services[start] = start(self)
        service: T = self.services[start]
        return service

    def interleaved(self, contenders: Sequence[T]) -> Iterator[T]:
        """Rotates the order in each round, so that drift in the machine's speed evens out."""
        for round_number in range(self.options.rounds):
            for position in range(len(contenders)):
                yield contenders[(round_number + position) % len(contenders)]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def listening(process: Process, port: int, store: Server | None = None) -> Server:
    def accepts() -> bool:
        with socket.socket() as probe:
            # The kernel can pick a closed port as the probe's source, and connect it to itself.
            return probe.connect_ex(("127.0.0.1", port)) == 0 and probe.getsockname()[1] != port

    process.wait_for(f"listen on port {port}", accepts)
    return Server(process, port, store)
