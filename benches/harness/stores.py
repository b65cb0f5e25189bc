"""Starts Redis and the DynamoDB emulator, and fills them with records in stored format 1."""

import time
from collections.abc import Sequence
from typing import Any

from redis import Redis

from harness import client, users
from harness.lab import Lab, Server, free_port, listening
from harness.traffic import Exchange, request
from harness.users import RECORD_SECONDS, User, compact

TABLE = "user-details"
ITEMS_PER_BATCH = 25


def empty_redis(lab: Lab) -> Server:
    port = free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    return listening(lab.start("Redis", command), port)


def redis(lab: Lab) -> Server:
    server = empty_redis(lab)
    fill_redis(server, users.first())
    return server


def redis_client(server: Server) -> Redis:
    return Redis(host="127.0.0.1", port=server.port)


def fill_redis(server: Server, people: Sequence[User]) -> None:
    with redis_client(server) as connection:
        batch = connection.pipeline(transaction=False)
        for user in people:
            batch.set(user.key, compact({"v": 1, "user_detail": user.detail}), ex=RECORD_SECONDS)
        batch.execute()


def reads_of_redis(server: Server) -> int:
    with redis_client(server) as connection:
        statistics: Any = connection.info("commandstats")
    return int(statistics.get("cmdstat_get", {"calls": 0})["calls"])


def redis_settings(server: Server) -> dict[str, str]:
    return {"SIDECAR_STORE_URL": f"redis://127.0.0.1:{server.port}"}


def empty_dynamodb(lab: Lab) -> Server:
    port = free_port()
    command = ["dynoxide", "--host", "127.0.0.1", "--port", str(port)]
    server = listening(lab.start("the DynamoDB emulator", command), port)
    table = {
        "TableName": TABLE,
        "KeySchema": [{"AttributeName": "id", "KeyType": "HASH"}],
        "AttributeDefinitions": [{"AttributeName": "id", "AttributeType": "S"}],
        "BillingMode": "PAY_PER_REQUEST",
    }
    client.check(server, [dynamodb_call("CreateTable", table)])
    return server


def dynamodb(lab: Lab) -> Server:
    server = empty_dynamodb(lab)
    puts = [{"PutRequest": {"Item": dynamodb_item(user)}} for user in users.first()]
    batches = [puts[at : at + ITEMS_PER_BATCH] for at in range(0, len(puts), ITEMS_PER_BATCH)]
    calls = [dynamodb_call("BatchWriteItem", {"RequestItems": {TABLE: each}}) for each in batches]
    client.check(server, calls, width=1)
    return server


def dynamodb_item(user: User) -> dict[str, dict[str, str]]:
    expiry = int(time.time()) + RECORD_SECONDS
    return {
        "id": {"S": user.key},
        "v": {"N": "1"},
        "user_detail": {"S": compact(user.detail)},
        "expires_at_ms": {"N": str(expiry * 1000)},
        "expires_at": {"N": str(expiry)},
    }


def dynamodb_call(action: str, document: object) -> Exchange:
    # The emulator requires a signature, but does not verify it.
    headers = {
        "Authorization": "AWS4-HMAC-SHA256 Credential=dummy, SignedHeaders=host, Signature=0",
        "Content-Type": "application/x-amz-json-1.0",
        "X-Amz-Date": time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()),
        "X-Amz-Target": f"DynamoDB_20120810.{action}",
    }
    return Exchange(request("POST /", headers, document))


def dynamodb_settings(server: Server) -> dict[str, str]:
    return {"SIDECAR_STORE_URL": f"dynamodb://{TABLE}", "AWS_ENDPOINT_URL": server.url}
