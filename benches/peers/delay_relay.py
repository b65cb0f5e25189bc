"""Relays one loopback port to another, and delays each reply: delay_relay.py PORT TARGET SECONDS

It uses threads, since an event loop's timers are no finer than a millisecond.
"""

import socket
import sys
import time
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread

# Each item is a delivery time and the bytes to deliver. Empty bytes end the stream.
ChunkQueue = SimpleQueue[tuple[float, bytes]]


def receive(source: socket.socket, chunks: ChunkQueue, delay: float) -> None:
    with suppress(OSError):
        while data := source.recv(65_536):
            chunks.put((time.perf_counter() + delay, data))
    chunks.put((0, b""))


def deliver(chunks: ChunkQueue, sink: socket.socket) -> None:
    with suppress(OSError):
        while (chunk := chunks.get())[1]:
            time.sleep(max(0, chunk[0] - time.perf_counter()))
            sink.sendall(chunk[1])
        sink.shutdown(socket.SHUT_WR)


def relay(client: socket.socket, target: int, delay: float) -> None:
    with client, socket.create_connection(("127.0.0.1", target)) as server:
        for end in (client, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        replies: ChunkQueue = SimpleQueue()
        helpers = [
            Thread(target=receive, args=(server, replies, delay)),
            Thread(target=deliver, args=(replies, client)),
        ]
        for helper in helpers:
            helper.start()
        with suppress(OSError):
            while data := client.recv(65_536):
                server.sendall(data)
            server.shutdown(socket.SHUT_WR)
        for helper in helpers:
            helper.join()


def main(port: int, target: int, delay: float) -> None:
    with socket.create_server(("127.0.0.1", port)) as listener:
        while True:
            Thread(target=relay, args=(listener.accept()[0], target, delay)).start()


main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
