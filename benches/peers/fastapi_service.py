"""Serves a self-read with the Policy Service's stack: it verifies the token, then reads Redis."""

import json
import os
from typing import Annotated

import jwt
from fastapi import FastAPI, Header, HTTPException
from redis.asyncio import Redis

KEY = jwt.PyJWKSet.from_json(os.environ["KEYS"]).keys[0]
ISSUER = os.environ["ISSUER"]
AUDIENCE = os.environ["AUDIENCE"]

app = FastAPI()
redis = Redis(host="127.0.0.1", port=int(os.environ["REDIS_PORT"]))


@app.get("/api/policy/v1/user")
async def read_own_record(
    authorization: Annotated[str, Header()], data_partition_id: Annotated[str, Header()]
) -> dict[str, object]:
    token = authorization.removeprefix("Bearer ")
    try:
        claims = jwt.decode(token, KEY, ["RS256"], issuer=ISSUER, audience=AUDIENCE)
    except jwt.InvalidTokenError as error:
        raise HTTPException(401, str(error)) from error
    key = f"user-details:{data_partition_id}:{claims['email']}"
    both = redis.pipeline(transaction=False)
    both.get(key)
    both.ttl(key)
    record, ttl = await both.execute()
    if record is None:
        raise HTTPException(404, "No record")
    return {"user_detail": json.loads(record)["user_detail"], "ttl": ttl}
