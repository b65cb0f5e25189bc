"""Calls the sidecar through real Envoy. scripts/check-openapi runs this.

Istio is not run. The functions here turn the shipped routes into Envoy's, as Istio does.
"""

import json
import os
import socket
import subprocess
import time
import unittest
from contextlib import contextmanager
from pathlib import Path

import httpx
from ruamel.yaml import YAML

K8S = Path(__file__).parents[2] / "k8s"
RECORD = "/api/policy/v1/user/envoy@example.com"
TYPES = "type.googleapis.com/envoy.extensions."
# This is the part of Istio's default before 1.24 that applies to a 503.
RETRIES = {"retry_on": "retriable-status-codes", "retriable_status_codes": [503], "num_retries": 2}
# A 503 may follow a write that applied. This makes every successful PATCH such a write.
FAIL_AFTER_WRITE = """
function envoy_on_response(reply)
  if reply:headers():get(":status") == "200" then reply:headers():replace(":status", "503") end
end
"""


def route(match, *, retries=True, headers=()):
    action = {"cluster": "next", "timeout": "0s"} | ({"retry_policy": RETRIES} if retries else {})
    added = [{"header": {"key": it["name"], "value": it["value"]}} for it in headers]
    return {"match": match, "route": action, "request_headers_to_add": added}


def spec(path):
    return YAML(typ="safe").load(K8S / path)["spec"]


def from_virtual_service(path):
    for rule in spec(path)["http"]:
        for match in rule.get("match", [{"uri": {"prefix": "/"}}]):
            [(kind, value)] = match["uri"].items()
            retries = rule.get("retries") != {"attempts": 0}
            yield route({"path" if kind == "exact" else kind: value}, retries=retries)


def from_http_route(path):
    for rule in spec(path)["rules"]:
        headers = [h for it in rule.get("filters", []) for h in it["requestHeaderModifier"]["set"]]
        for match in rule["matches"]:
            yield route({"path_separated_prefix": match["path"]["value"]}, headers=headers)


def extension(kind, **config):
    return {"name": kind, "typed_config": {"@type": TYPES + kind, **config}}


def loopback(port):
    return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}


@contextmanager
def envoy(next_port, routes, *filters):
    """Runs an Envoy in front of next_port, and yields its own port."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    manager = extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="test",
        route_config={"virtual_hosts": [{"name": "any", "domains": ["*"], "routes": routes}]},
        http_filters=[*filters, extension("filters.http.router.v3.Router")],
    )
    endpoints = [{"lb_endpoints": [{"endpoint": loopback(next_port)}]}]
    resources = {
        "listeners": [loopback(port) | {"filter_chains": [{"filters": [manager]}]}],
        "clusters": [
            {"name": "next", "load_assignment": {"cluster_name": "next", "endpoints": endpoints}}
        ],
    }
    flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]
    config = json.dumps({"static_resources": resources})
    with subprocess.Popen(["envoy", "--config-yaml", config, *flags]) as process:
        try:
            while not is_listening(port):
                assert process.poll() is None, "Envoy exited"
                time.sleep(0.05)
            yield port
        finally:
            process.kill()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def call(port, method, path=RECORD, *, tag=None, **attributes):
    headers = {"authorization": f"Bearer {os.environ['ADMIN_TOKEN']}", "data-partition-id": "osdu"}
    return httpx.request(
        method,
        f"http://127.0.0.1:{port}{path}",
        headers=headers | ({"if-match": tag} if tag else {}),
        json={"user_detail": attributes} if attributes else None,
        timeout=60,
    )


class ThroughEnvoy(unittest.TestCase):
    sidecar = int(os.environ["SIDECAR"].rpartition(":")[2])
    plain = (route({"prefix": "/"}, retries=False),)

    def test_read_modify_write_works_through_the_compressor(self):
        for hides_accept_encoding in [False, True]:
            compressor = extension(
                "filters.http.compressor.v3.Compressor",
                compressor_library=extension("compression.gzip.compressor.v3.Gzip"),
                response_direction_config={"remove_accept_encoding_header": hides_accept_encoding},
            )
            with (
                self.subTest(hides_accept_encoding=hides_accept_encoding),
                envoy(self.sidecar, self.plain, compressor) as port,
            ):
                first = call(port, "PUT", step=1).headers["etag"]
                self.assertEqual(call(port, "GET").headers["etag"], first)
                second = call(port, "PATCH", tag=first, step=2).headers["etag"]
                listing = call(port, "GET", "/api/policy/v1/users")
                self.assertEqual(listing.headers["content-encoding"], "gzip")
                self.assertEqual(call(port, "DELETE", tag=first).status_code, 412)
                self.assertEqual(call(port, "DELETE", tag=second).status_code, 200)

    def test_no_shipped_route_resends_a_write(self):
        lua = {"inline_string": FAIL_AFTER_WRITE}
        fault = extension("filters.http.lua.v3.Lua", default_source_code=lua)
        cases = [
            # With no rule, the PATCH is resent, and is refused because of its own change.
            ("no rule", [route({"prefix": "/"})], 412),
            ("mesh", from_virtual_service("istio-mesh/virtual-service.yaml"), 503),
            ("Istio gateway", from_virtual_service("istio/virtual-service.yaml"), 503),
            ("Gateway API", from_http_route("gateway-api/route.yaml"), 503),
        ]
        with envoy(self.sidecar, self.plain, fault) as failing:
            for name, routes, status in cases:
                with self.subTest(name), envoy(failing, list(routes)) as port:
                    tag = call(self.sidecar, "PUT", step=1).headers["etag"]
                    self.assertEqual(call(port, "PATCH", tag=tag, step=2).status_code, status)
                    self.assertEqual(call(self.sidecar, "GET").json()["user_detail"], {"step": 2})

    def test_both_gateways_carry_overrides(self):
        trip = f"{RECORD}/overrides/trip"
        # The last rule of Istio's leads to the Policy Service, so it is left out.
        *istio, _ = from_virtual_service("istio/virtual-service.yaml")
        for routes in [istio, list(from_http_route("gateway-api/route.yaml"))]:
            with envoy(self.sidecar, routes) as port:
                self.assertEqual(call(port, "PUT", trip, site="Oslo").status_code, 201)
                for path in [f"{RECORD}/overrides", "/api/policy/v1/users/overrides"]:
                    self.assertIn("Oslo", call(port, "GET", path).text)
                self.assertIn("no schema", call(port, "GET", "/api/policy/v1/users/schema").text)
                self.assertEqual(call(port, "DELETE", trip).status_code, 200)
