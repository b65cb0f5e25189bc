"""Builds each kind of request, together with the response that it must get."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from harness import users
from harness.users import PARTITION, RECORD_SECONDS, User, compact

UPSTREAM_REPLY = {"policies": ["dataauthz.rego", "search.rego"]}


@dataclass(frozen=True)
class Exchange:
    request: bytes
    status: int = 200
    fields: Mapping[str, object] = field(default_factory=dict)


def fixed_detail() -> dict[str, object]:
    """Returns the attributes that the peers without a store serve for every user."""
    return users.first()[0].detail


def request(line: str, headers: Mapping[str, str], document: object = None) -> bytes:
    body = "" if document is None else compact(document)
    framing = {"Content-Type": "application/json", "Content-Length": len(body)} if body else {}
    head = "".join(f"{name}: {value}\r\n" for name, value in {**framing, **headers}.items())
    return f"{line} HTTP/1.1\r\nHost: 127.0.0.1\r\n{head}\r\n{body}".encode()


def credentials(user: User) -> dict[str, str]:
    return {"Authorization": f"Bearer {user.token}", "data-partition-id": PARTITION}


def self_read(user: User, detail: object = None, *, close: bool = False) -> Exchange:
    headers = credentials(user) | ({"Connection": "close"} if close else {})
    expected = {"user_detail": detail or user.detail}
    return Exchange(request("GET /api/policy/v1/user", headers), fields=expected)


def forged_read() -> Exchange:
    return Exchange(self_read(users.with_forged_token()).request, 401)


def write(user: User, detail: object) -> Exchange:
    admin = credentials(users.first()[0])
    document = {"user_detail": detail, "ttl": RECORD_SECONDS}
    return Exchange(request(f"PUT /api/policy/v1/user/{user.id}", admin, document), 201)


def override(user: User, name: str, detail: object) -> Exchange:
    line = f"PUT /api/policy/v1/user/{user.id}/overrides/{name}"
    document = {"user_detail": detail, "ttl": RECORD_SECONDS, "reason": "Approved in ticket 4711"}
    return Exchange(request(line, credentials(users.first()[0]), document), 201)


def entry(user: User) -> dict[str, object]:
    return {"user_id": user.id, "user_detail": user.detail, "ttl": RECORD_SECONDS}


def batch(people: Sequence[User]) -> Exchange:
    admin, document = credentials(users.first()[0]), {"users": list(map(entry, people))}
    written = {"written": len(people)}
    return Exchange(request("POST /api/policy/v1/users", admin, document), fields=written)


def proxied(user: User) -> Exchange:
    listing = request("GET /api/policy/v1/policies", credentials(user))
    return Exchange(listing, fields=UPSTREAM_REPLY)


def decision(user: User, detail: Mapping[str, object]) -> Exchange:
    line = "POST /v1/data/osdu/partition/osdu/locationrestriction/allow"
    given = {"token": user.token, "datapartitionid": PARTITION, "xuserid": user.id}
    allowed = detail["country_code"] == "US"
    return Exchange(request(line, {}, {"input": given}), fields={"result": allowed})
