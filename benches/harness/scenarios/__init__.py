"""Every scenario, in the order in which they run."""

from collections.abc import Callable

from harness.lab import Lab
from harness.report import Result
from harness.scenarios import (
    bulk,
    cold,
    decisions,
    distance,
    fleet,
    overrides,
    preview,
    rates,
    refresh,
    storage,
    sync,
)

SCENARIOS: dict[str, tuple[str, Callable[[Lab], Result]]] = {
    "distance": ("OPA decisions, with network latency to the dependencies", distance.measure),
    "renewal": ("background refresh: cache misses and dependency load", refresh.measure),
    "reads": ("self-reads by 5,000 users", rates.reads),
    "opa": ("OPA decisions, with no network latency", decisions.measure),
    "storage": ("Storage's calls to OPA, with 1 to 5,000 OSDU records", storage.measure),
    "proxy": ("small requests passed to the Policy Service", rates.proxy),
    "users": ("self-reads by 5,000 and by 50,000 users", rates.more_users),
    "overrides": ("self-reads and store reads, with and without overrides", overrides.measure),
    "writes": ("PUTs and batches to Redis", rates.writes),
    "bulk": ("imports and lists of 50,000 and 500,000, beside self-reads", bulk.measure),
    "sync": ("users sync of 40,000 and 400,000 rows, beside self-reads", sync.measure),
    "preview": ("policy preview of 40,000 and 400,000 users", preview.measure),
    "dynamodb": ("self-reads from the DynamoDB emulator", rates.dynamodb),
    "cold": ("start-up, and a token's first request", cold.measure),
    "fleet": ("write propagation to 20 sidecars, and the store load of 1,000", fleet.measure),
    # This runs last, because it leaves many sockets in TIME_WAIT for a minute.
    "connect": ("self-reads with a new connection each", rates.connect),
}
