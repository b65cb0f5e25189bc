"""A minimal HTTP client, with little enough overhead to time single requests."""

import json
import re
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass

from harness.lab import BenchError, Server
from harness.traffic import Exchange, request

CONTENT_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)")


@dataclass(frozen=True)
class Response:
    status: int
    body: bytes

    def satisfies(self, exchange: Exchange) -> bool:
        if self.status != exchange.status:
            return False
        try:
            return not exchange.fields or exchange.fields.items() <= json.loads(self.body).items()
        except (ValueError, AttributeError):
            return False


class Connection:
    """Connects on the first request, and again after the server says that it will close."""

    def __init__(self, name: str, port: int) -> None:
        self.name = name
        self.port = port
        self.socket: socket.socket | None = None

    def send(self, request: bytes) -> None:
        try:
            self.socket = self.socket or socket.create_connection(("127.0.0.1", self.port), 30)
            self.socket.sendall(request)
        except OSError as error:
            raise BenchError(f"cannot send a request to {self.name}: {error}") from error

    def receive(self) -> Response:
        received = b""
        while b"\r\n\r\n" not in received:
            received += self.read()
        head, _, body = received.partition(b"\r\n\r\n")
        head = head.lower()
        if length := CONTENT_LENGTH.search(head):
            while len(body) < int(length[1]):
                body += self.read()
        elif b"\r\ntransfer-encoding: chunked" in head:
            # OPA sends long replies in chunks. Its JSON has no CRLF, so sizes and data alternate.
            while not body.endswith(b"\r\n0\r\n\r\n"):
                body += self.read()
            body = b"".join(body.split(b"\r\n")[1::2])
        else:
            raise BenchError(f"{self.name} responded without a Content-Length: {head!r}")
        if b"\r\nconnection: close" in head:
            self.close()
        return Response(int(head[9:12]), body)

    def read(self) -> bytes:
        try:
            if self.socket and (chunk := self.socket.recv(16_384)):
                return chunk
        except OSError as error:
            raise BenchError(f"cannot read a response from {self.name}: {error}") from error
        raise BenchError(f"{self.name} closed the connection before the response was complete")

    def expect(self, exchange: Exchange, response: Response) -> None:
        if not response.satisfies(exchange):
            raise BenchError(
                f"{self.name} returned {response.status} {response.body[:300]!r},"
                f" not {exchange.status} with {json.dumps(exchange.fields)}"
            )

    def timed(self, exchange: Exchange) -> float:
        """Returns the seconds until the whole response has arrived. Checking it is not timed."""
        started = time.perf_counter()
        self.send(exchange.request)
        response = self.receive()
        elapsed = time.perf_counter() - started
        self.expect(exchange, response)
        return elapsed

    def close(self) -> None:
        if self.socket:
            self.socket.close()
        self.socket = None


def connect(server: Server) -> closing[Connection]:
    return closing(Connection(server.process.name, server.port))


def check(server: Server, exchanges: Sequence[Exchange], width: int = 16) -> None:
    """Sends each request once, `width` at a time, and checks it. This also warms the caches."""
    with ExitStack() as stack:
        connections = [stack.enter_context(connect(server)) for _ in range(width)]
        for start in range(0, len(exchanges), width):
            batch = list(zip(connections, exchanges[start : start + width], strict=False))
            for connection, exchange in batch:
                connection.send(exchange.request)
            for connection, exchange in batch:
                connection.expect(exchange, connection.receive())


def get(server: Server, path: str) -> Response:
    with connect(server) as connection:
        connection.send(request(f"GET {path}", {}))
        return connection.receive()
