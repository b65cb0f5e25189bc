"""Tests that the harness detects a wrong response, a failing server and a missed target."""

import socket
import unittest

from harness import page
from harness.client import Connection, Response
from harness.lab import BenchError
from harness.report import Result, Target, figure
from harness.traffic import Exchange

READ = Exchange(b"GET / HTTP/1.1\r\n\r\n", fields={"user_detail": {"badge": 1}})


class Responses(unittest.TestCase):
    def receiving(self, response: bytes) -> Connection:
        connection = Connection("the peer", 0)
        connection.socket, server = socket.socketpair()
        self.addCleanup(connection.close)
        self.enterContext(server).sendall(response)
        server.shutdown(socket.SHUT_WR)
        return connection

    def test_other_fields_may_differ(self) -> None:
        self.assertTrue(Response(200, b'{"user_detail":{"badge":1},"ttl":7}').satisfies(READ))

    def test_another_status_or_record_is_wrong(self) -> None:
        self.assertFalse(Response(503, b'{"user_detail":{"badge":1}}').satisfies(READ))
        for body in [b'{"user_detail":{"badge":2}}', b"{}", b"[]", b"<html>"]:
            self.assertFalse(Response(200, body).satisfies(READ), body)

    def test_a_wrong_response_is_never_timed(self) -> None:
        connection = self.receiving(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}")
        with self.assertRaisesRegex(BenchError, "the peer returned 200"):
            connection.timed(READ)

    def test_half_a_response_is_never_timed(self) -> None:
        connection = self.receiving(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{}")
        with self.assertRaisesRegex(BenchError, "before the response was complete"):
            connection.timed(READ)

    def test_chunks_are_joined(self) -> None:
        head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
        connection = self.receiving(head + b"2\r\n[1\r\n1\r\n0\r\n2\r\n]\n\r\n0\r\n\r\n")
        self.assertEqual(connection.receive().body, b"[10]\n")


class Reports(unittest.TestCase):
    def test_rounding_does_not_turn_a_miss_into_a_pass(self) -> None:
        self.assertIn("missed", Result([], [Target("Rate", 0.8499, "at least", 0.85)]).markdown())
        self.assertNotIn("missed", Result([], [Target("Rate", 0.85, "at least", 0.85)]).markdown())

    def test_figures_keep_three_digits(self) -> None:
        values = [68_249, 99.96, 13.04, 0.5]
        self.assertEqual(list(map(figure, values)), ["68,200", "100", "13.0", "0.500"])

    def test_only_the_text_between_markers_changes(self) -> None:
        text = "a\n<!-- bench:opa -->{}<!-- /bench:opa -->\nb"
        filled = page.filled(text.format("old"), {"opa": r"new \1"})
        self.assertEqual(filled, text.format("\n\nnew \\1\n\n"))

    def test_a_missing_marker_is_named(self) -> None:
        with self.assertRaisesRegex(BenchError, "<!-- /bench:opa -->"):
            page.filled("<!-- bench:opa --> prose", {"opa": "new"})
