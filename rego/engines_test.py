"""Runs the shipped Rego on both generations of OPA, against a sidecar stand-in on loopback.

`opa test` mocks http.send, so it cannot see connections, transport errors or decision logs.
scripts/check-rego runs this file with the 1.x engine installed and $OPA set.
"""

import json
import os
import re
import socket
import subprocess
import tempfile
import threading
import time
import unittest
import urllib.request
from abc import ABC, abstractmethod
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from opa_bindings import OpaEngine

MODULES = sorted(Path(__file__).parent.glob("*.rego"))
POLICIES = [module for module in MODULES if not module.stem.endswith("_test")]
TOKEN = "token-of-a-user"


class Sidecar(ThreadingHTTPServer):
    """Gives every request the same reply, and records what it was asked."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), SidecarConnection)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.reply: tuple[int, object] | None = (200, {"user_detail": {"country_code": "US"}})
        self.connections = 0
        self.requests: list[tuple[str, str, str]] = []


class SidecarConnection(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Sidecar

    def setup(self) -> None:
        super().setup()
        self.server.connections += 1

    def do_GET(self) -> None:
        asked = (self.path, self.headers["Authorization"], self.headers["data-partition-id"])
        self.server.requests.append(asked)
        if self.server.reply is None:
            self.close_connection = True
            return
        status, document = self.server.reply
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


class OnEitherEngine(unittest.TestCase, ABC):
    def setUp(self) -> None:
        self.sidecar = self.enterContext(Sidecar())
        threading.Thread(target=self.sidecar.serve_forever, args=[0.01]).start()
        self.addCleanup(self.sidecar.shutdown)

    @abstractmethod
    def evaluate(self, path: str, given: dict[str, object]) -> Any: ...

    def ask(self, rule: str, **changes: object) -> Any:
        given = {"token": TOKEN, "datapartitionid": "osdu", **changes}
        return self.evaluate(f"osdu.partition.osdu.{rule}", given)

    def test_decisions_share_one_connection(self) -> None:
        for user in range(20):
            self.assertIs(self.ask("locationrestriction.allow", token=f"token-{user}"), True)
        self.assertEqual((len(self.sidecar.requests), self.sidecar.connections), (20, 1))

    def test_a_change_shows_in_the_next_decision(self) -> None:
        self.assertEqual(self.ask("userattributes.state"), "found")
        self.sidecar.reply = (404, {"detail": "none", "code": "no_record"})
        self.assertEqual(self.ask("userattributes.state"), "absent")

    def test_a_batch_of_records_costs_one_lookup(self) -> None:
        verdicts = self.ask("dataauthz.records", records=[{"id": "a"}, {"id": "b"}])
        self.assertEqual(verdicts, [{"id": "a", "errors": []}, {"id": "b", "errors": []}])
        asked = ("/api/policy/v1/user", f"Bearer {TOKEN}", "osdu")
        self.assertEqual(self.sidecar.requests, [asked])

    def test_a_dropped_connection_is_an_error_and_a_refusal(self) -> None:
        self.sidecar.reply = None
        self.assertEqual(self.ask("userattributes.attributes.status_code"), 0)
        self.assertEqual(self.ask("userattributes.state"), "error")
        self.assertIs(self.ask("blockedcountries.allow"), False)

    def test_a_token_cannot_add_a_header(self) -> None:
        self.assertEqual(self.ask("userattributes.state", token="a\r\nx-user-id: b"), "error")
        self.assertEqual(self.sidecar.requests, [])

    def test_the_package_does_not_show_the_token(self) -> None:
        helper = self.ask("userattributes")
        self.assertEqual(helper["state"], "found")
        self.assertNotIn(TOKEN, json.dumps(helper))


class OnTheServer(OnEitherEngine):
    def setUp(self) -> None:
        super().setUp()
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.log = Path(self.enterContext(tempfile.TemporaryDirectory())) / "opa.log"
        command = [os.environ["OPA"], "run", "--server", "--disable-telemetry"]
        command += [f"--addr=127.0.0.1:{self.port}", *map(str, POLICIES)]
        command += ["--set=decision_logs.console=true", "--set=nd_builtin_cache=true"]
        with self.log.open("w") as log:
            opa = subprocess.Popen(command, env={"POLICY_BASE_URL": self.sidecar.url}, stderr=log)
        self.addCleanup(opa.wait)
        self.addCleanup(opa.kill)
        deadline = time.monotonic() + 30
        while opa.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.02)
        self.fail(f"OPA did not start:\n{self.log.read_text()}")

    def evaluate(self, path: str, given: dict[str, object]) -> Any:
        rule = path.replace(".", "/")
        url = f"http://127.0.0.1:{self.port}/v1/data/{rule}?strict-builtin-errors=true"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(url, json.dumps({"input": given}).encode(), timeout=30) as reply:
            return json.load(reply)["result"]

    def test_the_decision_log_holds_no_token(self) -> None:
        self.assertIs(self.ask("locationrestriction.allow"), True)
        log = self.log.read_text()
        self.assertIn('"datapartitionid":"osdu"', log)
        self.assertNotIn(TOKEN, log)


class OnTheEmbeddedEngine(OnEitherEngine):
    def setUp(self) -> None:
        super().setUp()
        self.engine = self.enterContext(OpaEngine())
        for module in MODULES:
            self.engine.add_policy(module.name, module.read_text())

    def evaluate(self, path: str, given: dict[str, object]) -> Any:
        # An embedded engine has no environment of its own.
        runtime = json.dumps({"env": {"POLICY_BASE_URL": self.sidecar.url}})
        query = f"result := data.{path} with opa.runtime as {runtime}"
        return self.engine.eval_query(query, given)[0]["result"]

    def test_the_rego_tests_pass(self) -> None:
        for policy in POLICIES:
            source = policy.with_stem(f"{policy.stem}_test").read_text()
            [package] = re.findall(r"^package (\S+)", source, re.MULTILINE)
            tests = re.findall(r"^test_\w+", source, re.MULTILINE)
            self.assertTrue(tests, f"{policy.name} has no tests")
            for test in tests:
                with self.subTest(f"{package}.{test}"):
                    self.assertIs(self.engine.eval_document(f"{package}.{test}"), True)


if __name__ == "__main__":
    unittest.main(defaultTest=["OnTheServer", "OnTheEmbeddedEngine"])
