"""Starts the sidecar, on default settings unless a scenario or --set says otherwise."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from harness import client, peers, stores
from harness.lab import BenchError, Lab, Process, Server
from harness.users import AUDIENCE, ISSUER

STORE_WAITS = 'cache_lookups_total{result="miss"}'
ENTITLEMENTS_WAITS = 'entitlements_lookups_total{result="miss"}'

# These keep the AWS SDK from contacting any other machine.
OFFLINE_AWS = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_REGION": "us-east-1",
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_ENDPOINT_URL": "http://127.0.0.1:1",
}


@dataclass(frozen=True, kw_only=True)
class Sidecar(Server):
    service: Server
    ops: Server

    def cache_mode(self) -> str:
        return str(json.loads(client.get(self.ops, "/status").body)["cache"]["mode"])

    def count(self, series: str) -> float:
        for line in client.get(self.ops, "/metrics").body.decode().splitlines():
            if line.startswith(f"policy_sidecar_{series} "):
                return float(line.rpartition(" ")[2])
        raise BenchError(f"the sidecar's metrics have no {series}")

    def cache_misses(self) -> float:
        return 0 if self.cache_mode() == "off" else self.count(STORE_WAITS)


def start(
    lab: Lab, store: Server, settings: Mapping[str, str], binary: Path | None = None
) -> Sidecar:
    platform = lab.shared(peers.platform)
    env = {
        **OFFLINE_AWS,
        "ENTITLEMENTS_BASE_URL": platform.url,
        "SIDECAR_UPSTREAM_URL": platform.url,
        "SIDECAR_OIDC_ISSUERS": f"{ISSUER}={platform.url}/keys",
        "SIDECAR_OIDC_AUDIENCES": AUDIENCE,
        "SIDECAR_USER_ID_CLAIMS": "email",
        "SIDECAR_LOCAL_ADDR": "127.0.0.1:0",
        "SIDECAR_SERVICE_ADDR": "127.0.0.1:0",
        "SIDECAR_OPS_ADDR": "127.0.0.1:0",
        **lab.options.settings,
        **settings,
    }
    process = lab.start("the sidecar", [binary or lab.binary, "serve"], env)
    local, service, ops = process.wait_for("log its addresses", lambda: logged_ports(process))
    return Sidecar(
        process, local, store, service=Server(process, service), ops=Server(process, ops)
    )


def logged_ports(process: Process) -> list[int] | None:
    for line in process.log.read_text().splitlines(keepends=True):
        if '"message":"listening"' in line and line.endswith("\n"):
            event = json.loads(line)
            return [int(event[name].rpartition(":")[2]) for name in ("local", "service", "ops")]
    return None


def in_mode(mode: str, sidecar: Sidecar) -> Sidecar:
    """Waits for the cache mode, so that a fallback mode is not measured by mistake."""
    sidecar.process.wait_for(f"reach cache mode {mode}", lambda: sidecar.cache_mode() == mode)
    return sidecar


def on_redis(lab: Lab, redis: Server | None = None, binary: Path | None = None) -> Sidecar:
    redis = redis or lab.shared(stores.redis)
    return in_mode("tracking", start(lab, redis, stores.redis_settings(redis), binary))


def baseline(lab: Lab) -> Sidecar:
    return on_redis(lab, binary=lab.options.baseline)


def uncached(lab: Lab) -> Sidecar:
    redis = lab.shared(stores.redis)
    settings = {**stores.redis_settings(redis), "SIDECAR_MAX_STALENESS": "0s"}
    return in_mode("off", start(lab, redis, settings))


def on_dynamodb(lab: Lab, table: Server | None = None, binary: Path | None = None) -> Sidecar:
    table = table or lab.shared(stores.dynamodb)
    return in_mode("timed", start(lab, table, stores.dynamodb_settings(table), binary))


def baseline_on_dynamodb(lab: Lab) -> Sidecar:
    return on_dynamodb(lab, binary=lab.options.baseline)
