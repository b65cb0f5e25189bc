"""Starts real OPA with a helper: the Rego module that looks up the user's attributes."""

import os
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path

from harness import machine, peers
from harness.lab import Lab, Server, free_port, listening
from harness.options import ROOT
from harness.users import PARTITION

# The variable that names each OPA binary, and the flag that turns off its online version check.
OFFLINE_FLAGS = {"OPA": "--disable-telemetry", "OPA_1": "--skip-version-check"}
RULE = ROOT / "rego/allow_country.rego"

Helper = Callable[[Lab, Server], str]


def versions() -> dict[str, str]:
    """Maps each variable in OFFLINE_FLAGS to its binary's version, such as 0.70."""
    return {
        variable: machine.printed_version(os.environ[variable], "version").rsplit(".", 1)[0]
        for variable in OFFLINE_FLAGS
    }


def ours(lab: Lab, attributes: Server) -> str:
    command = [str(lab.binary), "rego", "--partition", PARTITION, "--url", attributes.url]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def ours_without_url(_lab: Lab, _attributes: Server) -> str:
    return (ROOT / "rego/userattributes.rego").read_text()


def peer(template: str) -> Helper:
    return lambda _, attributes: peers.render(template, {"url": attributes.url})


guide, bare, no_lookup = map(peer, ["guide_helper.rego", "bare_helper.rego", "no_lookup.rego"])


def start(
    lab: Lab, variable: str, helper: Helper, attributes: Server, policy: Sequence[Path] = (RULE,)
) -> Server:
    port, module = free_port(), lab.directory() / "helper.rego"
    module.write_text(helper(lab, attributes))
    offline = OFFLINE_FLAGS[variable]
    command = [os.environ[variable], "run", "--server", offline, "--log-level=error"]
    command += [f"--addr=127.0.0.1:{port}", str(module), *map(str, policy)]
    return listening(lab.start("OPA", command, {"POLICY_BASE_URL": attributes.url}), port)
