"""The loads under which memory is measured. Each starts its own sidecar and checks responses."""

import json
import re
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from http.client import HTTPConnection

from harness import client, peers, sidecar, stores, traffic, users
from harness.lab import LOAD_CORE, BenchError, Lab, Server, free_port, listening
from harness.sidecar import Sidecar
from harness.users import PARTITION, RECORD_SECONDS, User, compact
from memory import stand_in
from memory.stand_in import PIECE

CONNECTIONS = 16
PIPELINED = 32
STATUS = re.compile(rb"HTTP/1\.1 (\d{3}) ")
RECORD = compact({"v": 1, "user_detail": {"country_code": "US", "note": "x" * 400}})
FILL = "for n = ARGV[1], ARGV[2] - 1 do redis.call('SET', ARGV[3] .. n, ARGV[4], 'EX', ARGV[5]) end"


@dataclass(frozen=True)
class Load:
    name: str
    sidecar: Sidecar
    # Memory is read between the two halves, to show whether it is still growing.
    halves: tuple[Callable[[], None], Callable[[], None]]
    is_stream: bool = False


def admin() -> User:
    return users.first(1)[0]


def start(lab: Lab, settings: dict[str, str]) -> Sidecar:
    port = free_port()
    command = [sys.executable, "-P", stand_in.__file__, str(port), users.key_set(), admin().token]
    process = lab.start("the stand-in", command, core=LOAD_CORE)
    lab.services[peers.platform] = listening(process, port)
    redis = lab.shared(stores.empty_redis)
    started = sidecar.start(lab, redis, stores.redis_settings(redis) | settings)
    return sidecar.in_mode("tracking", started)


def flood(server: Server, request: bytes, numbers: range, status: int) -> None:
    """Sends `request` once for each number, which takes the place of its %d."""
    with ExitStack() as stack:
        address = ("127.0.0.1", server.port)
        sockets = [
            stack.enter_context(socket.create_connection(address, 30)) for _ in range(CONNECTIONS)
        ]
        for at in range(0, len(numbers), CONNECTIONS * PIPELINED):
            batch = numbers[at : at + CONNECTIONS * PIPELINED]
            shares = [(each, batch[index::CONNECTIONS]) for index, each in enumerate(sockets)]
            for connection, share in shares:
                connection.sendall(b"".join(request % number for number in share))
            for connection, share in shares:
                expect(connection, len(share), status)


def expect(connection: socket.socket, count: int, status: int) -> None:
    received = b""
    while len(statuses := STATUS.findall(received)) < count:
        if not (piece := connection.recv(1 << 16)):
            raise BenchError("the sidecar closed a connection")
        received += piece
    if wrong := set(map(int, statuses)) - {status}:
        raise BenchError(f"the sidecar returned {wrong}, not {status}: {received[-300:]!r}")


def flooding(name: str, server: Sidecar, request: bytes, count: int, status: int) -> Load:
    return Load(
        f"{count:,} {name}",
        server,
        (
            lambda: flood(server, request, range(count // 2), status),
            lambda: flood(server, request, range(count // 2, count), status),
        ),
    )


def streams(lab: Lab, scale: float) -> Load:
    server, size = start(lab, {}), round(1e9 * scale)

    def connect() -> closing[HTTPConnection]:
        return closing(HTTPConnection("127.0.0.1", server.port, timeout=30))

    def upload() -> None:
        with connect() as connection:
            pieces = (bytes(PIECE[:left]) for left in range(size, 0, -len(PIECE)))
            connection.request("POST", "/upload", pieces, {"Content-Length": str(size)})
            if connection.getresponse().read() != str(size).encode():
                raise BenchError("upstream did not get the whole upload")

    def download() -> None:
        with connect() as connection:
            connection.request("GET", f"/download/{size}")
            reply = connection.getresponse()
            if sum(map(len, iter(lambda: reply.read(len(PIECE)), b""))) != size:
                raise BenchError("the client did not get the whole download")

    return Load(f"{size / 1e6:,.0f} MB up, then down", server, (upload, download), is_stream=True)


def bad_tokens(name: str, server: Sidecar, count: int) -> Load:
    """Only the signature is wrong, so each token costs a full verification."""
    token = admin().token
    client.check(server, [traffic.Exchange(traffic.self_read(admin()).request, 404)])
    forged = traffic.self_read(User(0, f"{token[:-20]}%010d{token[-10:]}"))
    return flooding(name, server, forged.request, count, 401)


def bad_tokens_verified_locally(lab: Lab, scale: float) -> Load:
    return bad_tokens("bad tokens, verified locally", start(lab, {}), round(1_000_000 * scale))


def bad_tokens_sent_to_entitlements(lab: Lab, scale: float) -> Load:
    unset = ["SIDECAR_OIDC_ISSUERS", "SIDECAR_OIDC_AUDIENCES", "SIDECAR_USER_ID_CLAIMS"]
    server = start(lab, dict.fromkeys(unset, ""))
    return bad_tokens("bad tokens, refused by Entitlements", server, round(100_000 * scale))


def records(lab: Lab, scale: float) -> Load:
    server = start(lab, {})
    read = traffic.request("GET /api/policy/v1/user/user%d", traffic.credentials(admin()))

    def store(count: int) -> None:
        prefix = f"user-details:{PARTITION}:user"
        with stores.redis_client(lab.shared(stores.empty_redis)) as redis:
            for at in range(0, count, 10_000):
                arguments = (at, at + 10_000, prefix, RECORD, RECORD_SECONDS)
                redis.eval(FILL, 0, *map(str, arguments))

    store(1)
    flood(server, read, range(1), 200)
    held = cache_size(lab) // json.loads(client.get(server.ops, "/status").body)["cache"]["bytes"]
    count = round(10 * held * scale)
    store(count)
    return flooding(f"records, where the cache holds {held:,}", server, read, count, 200)


def cache_size(lab: Lab) -> int:
    """Returns the default cache size in bytes, which it reads from the binary's --help."""
    usage = subprocess.check_output([lab.binary, "serve", "--help"], text=True)
    return int(re.findall(r"(?s)SIDECAR_CACHE_SIZE.*?default:\s+(\d+)MiB", usage)[0]) << 20


LOADS = (streams, bad_tokens_verified_locally, bad_tokens_sent_to_entitlements, records)
