"""Generates the benchmark's users, their records and their RS256 tokens."""

import json
import sys
import time
import uuid
from dataclasses import dataclass
from functools import cache
from typing import cast

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm

from harness.options import ROOT

ISSUER = "https://issuer.invalid/realms/osdu"
AUDIENCE = "osdu"
PARTITION = "osdu"
USUAL_COUNT = 5_000
RECORD_SECONDS = 3600

KEY_ID = "bench"
TOKEN_SECONDS = 10 * 365 * 86_400
SAVED = ROOT / "target/bench"


@dataclass(frozen=True)
class User:
    number: int
    token: str

    @property
    def id(self) -> str:
        return user_id(self.number)

    @property
    def key(self) -> str:
        return f"user-details:{PARTITION}:{self.id}"

    @property
    def detail(self) -> dict[str, object]:
        """Each user's attributes are unique, so a response for the wrong user is detected."""
        return {"country_code": "CA" if self.number % 10 == 9 else "US", "badge": self.number}


def user_id(number: int) -> str:
    return f"user{number:05}@example.com"


def compact(document: object) -> str:
    return json.dumps(document, separators=(",", ":"))


@cache
def signing_key() -> rsa.RSAPrivateKey:
    saved = SAVED / "key.json"
    if not saved.exists():
        SAVED.mkdir(parents=True, exist_ok=True)
        saved.write_text(RSAAlgorithm.to_jwk(rsa.generate_private_key(65537, 2048)))
    return cast(rsa.RSAPrivateKey, RSAAlgorithm.from_jwk(saved.read_text()))


def key_set() -> str:
    key = RSAAlgorithm.to_jwk(signing_key().public_key(), as_dict=True)
    del key["key_ops"]
    return compact({"keys": [{**key, "kid": KEY_ID, "alg": "RS256", "use": "sig"}]})


def sign(number: int) -> str:
    """Returns a token with the claims of a typical Keycloak access token."""
    now = int(time.time())
    claims = {
        "exp": now + TOKEN_SECONDS,
        "iat": now,
        "jti": str(uuid.uuid4()),
        "iss": ISSUER,
        "aud": AUDIENCE,
        "sub": str(uuid.uuid4()),
        "typ": "Bearer",
        "azp": "osdu-login",
        "scope": "openid email profile",
        "email": user_id(number),
        "email_verified": True,
    }
    return jwt.encode(claims, signing_key(), "RS256", {"kid": KEY_ID})


@cache
def first(count: int = USUAL_COUNT) -> list[User]:
    """Signing is slow, so tokens are kept between runs, in a file named after their key."""
    saved = SAVED / f"tokens-{signing_key().public_key().public_numbers().n % 2**64:x}"
    tokens = saved.read_text().split() if saved.exists() else []
    if len(tokens) < count:
        print(f"Signing {count - len(tokens):,} tokens, once", file=sys.stderr)
        tokens += map(sign, range(len(tokens), count))
        unfinished = saved.with_suffix(".new")
        unfinished.write_text("\n".join(tokens))
        unfinished.replace(saved)
    return [User(number, token) for number, token in enumerate(tokens[:count])]


def with_forged_token() -> User:
    """Returns a user whose token has the signature of another user's token."""
    victim, other = first()[:2]
    return User(victim.number, f"{victim.token.rsplit('.', 1)[0]}.{other.token.rsplit('.', 1)[1]}")
