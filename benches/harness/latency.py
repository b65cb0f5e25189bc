"""Starts servers whose dependencies have the network latency of a real platform."""

from harness import peers, sidecar, stores
from harness.lab import Lab, Server
from harness.sidecar import Sidecar

REDIS_MS, DYNAMODB_MS, ENTITLEMENTS_MS, POLICY_SERVICE_MS = 1, 5, 50, 1


def delayed_redis(lab: Lab) -> Server:
    return peers.delayed(lab, lab.shared(stores.redis), REDIS_MS)


def on_redis(lab: Lab) -> Sidecar:
    return sidecar.on_redis(lab, delayed_redis(lab))


def on_dynamodb(lab: Lab) -> Sidecar:
    return sidecar.on_dynamodb(lab, peers.delayed(lab, lab.shared(stores.dynamodb), DYNAMODB_MS))


def with_entitlements(lab: Lab, cache_seconds: int) -> Sidecar:
    """Starts a sidecar on Redis that checks every reader's groups with Entitlements."""
    redis = delayed_redis(lab)
    settings = {
        **stores.redis_settings(redis),
        "ENTITLEMENTS_BASE_URL": peers.delayed(
            lab, lab.shared(peers.platform), ENTITLEMENTS_MS
        ).url,
        "SIDECAR_READER_GROUPS": "users",
        "SIDECAR_ENTITLEMENTS_CACHE_TIME": f"{cache_seconds}s",
    }
    return sidecar.in_mode("tracking", sidecar.start(lab, redis, settings))


def policy_service(lab: Lab) -> Server:
    return peers.delayed(lab, peers.fastapi(lab, delayed_redis(lab)), POLICY_SERVICE_MS)
