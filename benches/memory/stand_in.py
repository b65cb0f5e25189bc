"""Serves the key set, Entitlements and a Policy Service that streams bodies of any size.

Usage: stand_in.py PORT KEY_SET ADMIN_TOKEN
"""

import json
import re
import sys
from socketserver import StreamRequestHandler, ThreadingTCPServer

PIECE = memoryview(bytes(1 << 20))
ADMIN = {"memberEmail": "admin@example.com", "groups": [{"name": "service.policy.admin"}]}


class Handler(StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self) -> None:
        while head := b"".join(iter(lambda: self.rfile.readline().rstrip(b"\r\n") + b"\n", b"\n")):
            self.route(head.decode())

    def route(self, head: str) -> None:
        _, _, keys, admin_token = sys.argv
        match head.split()[1].split("/")[1:]:
            case ["keys"]:
                self.reply(200, keys)
            case ["api", "entitlements", *_] if f"Bearer {admin_token}\n" in head:
                self.reply(200, json.dumps(ADMIN))
            case ["upload"]:
                length, taken = int(re.findall(r"content-length: (\d+)", head)[0]), 0
                while piece := self.rfile.read(min(length - taken, len(PIECE))):
                    taken += len(piece)
                self.reply(200, str(taken))
            case ["download", size]:
                self.wfile.write(f"HTTP/1.1 200 OK\r\nContent-Length: {size}\r\n\r\n".encode())
                for left in range(int(size), 0, -len(PIECE)):
                    self.wfile.write(PIECE[:left])
            case _:
                self.reply(401, "{}")

    def reply(self, status: int, body: str) -> None:
        head = f"HTTP/1.1 {status} \r\nContent-Length: {len(body)}\r\n\r\n"
        self.wfile.write((head + body).encode())


if __name__ == "__main__":
    ThreadingTCPServer.request_queue_size = 128
    ThreadingTCPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
