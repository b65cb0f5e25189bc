//! Tests proxied bodies: their framing, their size, and what happens if either side stalls or
//! disconnects.

use std::{thread, time::Duration};

use super::*;

/// This is more than the kernel can buffer between the client and upstream.
const LARGE: usize = 48 << 20;
const PIECE: usize = 1 << 20;
const CHUNKED_OK: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

fn ok_with_length(length: usize) -> String {
    format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n")
}

fn chunked_post() -> String {
    request_head("POST /a", &["Transfer-Encoding: chunked"])
}

#[test]
fn any_method_may_have_a_body() {
    over_http_and_https(|proxy| {
        for method in [
            "GET", "HEAD", "DELETE", "OPTIONS", "POST", "PUT", "PATCH", "REPORT",
        ] {
            for (framing, body, content) in [
                ("Content-Length: 5", "hello", "hello"),
                ("Content-Length: 0", "", ""),
                (
                    "Transfer-Encoding: chunked",
                    "2;a=b\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n",
                    "hello",
                ),
                ("Transfer-Encoding: chunked", "0\r\n\r\n", ""),
            ] {
                let line = format!("{method} /a");
                let received = proxy.forwarded(request_head(&line, &[framing]) + body);
                let (name, value) = framing.split_once(": ").unwrap();
                assert_eq!(received.header(&name.to_lowercase()), value, "{method}");
                assert_eq!(
                    (received.text(), received.line),
                    (content.into(), line + " HTTP/1.1")
                );
            }
        }
    });
}

#[test]
fn a_chunked_body_keeps_its_other_codings_and_loses_any_length() {
    let proxy = Proxied::with_timeout("5m");
    for (framing, codings) in [
        ("Transfer-Encoding: chunked", "chunked"),
        ("Transfer-Encoding: gzip, chunked", "gzip, chunked"),
        (
            "Transfer-Encoding: gzip\r\nTransfer-Encoding: chunked",
            "gzip, chunked",
        ),
    ] {
        let headers = format!("Content-Length: 2\r\n{framing}\r\nTrailer: x-sum");
        let body = "5\r\nhello\r\n0\r\nx-sum: 1\r\n\r\n";
        for received in [
            proxy.forwarded(request_head("POST /a", &[&headers]) + body),
            proxy.relayed(format!("HTTP/1.1 200 OK\r\n{headers}\r\n\r\n{body}")),
        ] {
            assert_eq!(received.header("transfer-encoding"), codings);
            assert_eq!(received.header("content-length"), "");
            assert_eq!(received.text(), "hello");
        }
    }
}

#[test]
fn a_reply_that_has_no_body_gains_none_and_the_connection_stays_open() {
    over_http_and_https(|proxy| {
        let mut client = proxy.client("");
        for (method, status, framing, length) in [
            ("HEAD", 200, "Content-Length: 1234\r\n", "1234"),
            ("HEAD", 404, "Transfer-Encoding: chunked\r\n", ""),
            ("HEAD", 200, "", ""),
            ("DELETE", 204, "", ""),
            ("GET", 304, "", ""),
            ("GET", 304, "Transfer-Encoding: chunked\r\n", ""),
            ("GET", 200, "Content-Length: 0\r\n", "0"),
        ] {
            client.send(request_head(&format!("{method} /a"), &[]));
            let mut upstream = proxy.upstream.accept();
            upstream.message();
            upstream.send(format!(
                "HTTP/1.1 {status} X\r\nConnection: close\r\n{framing}\r\n"
            ));
            let reply = client.head().expect(status);
            assert_eq!(reply.header("content-length"), length, "{method} {status}");
            assert_eq!(reply.header("transfer-encoding"), "", "{method} {status}");
        }
    });
}

#[test]
fn either_side_may_speak_http_1_0() {
    let proxy = Proxied::with_timeout("5m");
    let reply = proxy.relayed("HTTP/1.0 200 OK\r\n\r\nended by closing");
    assert_eq!(
        (&*reply.line, &*reply.text()),
        ("HTTP/1.1 200 OK", "ended by closing")
    );

    let chunked = format!("{CHUNKED_OK}2\r\nok\r\n0\r\n\r\n");
    let mut client = proxy.answered("GET /a HTTP/1.0\r\n\r\n", chunked);
    assert_eq!(client.head().expect(200).header("transfer-encoding"), "");
    assert_eq!(client.read_until_closed(), "ok");
}

#[test]
fn a_client_that_expects_100_is_told_to_continue() {
    over_http_and_https(|proxy| {
        let head = request_head("PUT /a", &["Expect: 100-continue", "Content-Length: 5"]);
        let (mut client, mut upstream) = proxy.begin(head);
        assert_eq!(upstream.head().header("expect"), "");
        client.head().expect(100);
        client.send("hello");
        assert_eq!(upstream.take(5), b"hello");
        upstream.send(OK_AND_CLOSE);
        client.message().expect(200);
    });
}

/// Each piece must arrive before the next is sent, which a proxy that buffers would never allow.
fn stream(from: &mut RawConnection, to: &mut RawConnection) {
    let mut piece = vec![0; PIECE];
    fastrand::Rng::with_seed(1).fill(&mut piece);
    for _ in 0..LARGE / PIECE {
        piece.rotate_left(1);
        thread::scope(|scope| {
            scope.spawn(|| from.send(&piece));
            assert!(to.take(PIECE) == piece);
        });
    }
}

#[test]
fn large_bodies_stream_both_ways() {
    over_http_and_https(|proxy| {
        let (mut client, mut upstream) = proxy.begin(post(LARGE));
        upstream.head();
        stream(&mut client, &mut upstream);
        upstream.send(ok_with_length(LARGE));
        client.head().expect(200);
        stream(&mut upstream, &mut client);
    });
}

#[test]
fn an_upload_may_outlast_the_timeout_while_it_makes_progress() {
    let proxy = Proxied::with_timeout("3s");
    let (mut client, mut upstream) = proxy.begin(post(40));
    for _ in 0..40 {
        thread::sleep(Duration::from_millis(100));
        client.send("x");
    }
    assert_eq!(upstream.message().text(), "x".repeat(40));
    upstream.send(OK_AND_CLOSE);
    client.message().expect(200);
}

/// Sends one byte every 100 ms, and checks that each arrives.
fn trickle(from: &mut RawConnection, to: &mut RawConnection, bytes: usize) {
    for _ in 0..bytes {
        thread::sleep(Duration::from_millis(100));
        from.send("x");
        assert_eq!(to.take(1), b"x");
    }
}

#[test]
fn an_upload_may_continue_after_an_early_2xx_for_longer_than_the_head_timeout() {
    let proxy = Proxied::with_timeout("5m");
    let (mut client, mut upstream) = proxy.begin(post(120));
    upstream.head();
    upstream.send(ok_with_length(0));
    client.message().expect(200);
    trickle(&mut client, &mut upstream, 120);
}

#[test]
fn an_upload_that_stalls_after_an_early_2xx_closes_both_connections() {
    let proxy = Proxied::with_timeout("2s");
    let (mut client, mut upstream) = proxy.begin(post(9));
    upstream.head();
    upstream.send(ok_with_length(0));
    client.message().expect(200);
    assert_eq!(
        (client.read_until_closed(), upstream.read_until_closed()),
        Default::default()
    );
}

#[test]
fn a_reply_that_has_begun_may_wait_for_an_upload_that_makes_progress() {
    let proxy = Proxied::with_timeout("3s");
    let (mut client, mut upstream) = proxy.begin(post(40));
    upstream.head();
    upstream.send(ok_with_length(2));
    client.head().expect(200);
    trickle(&mut client, &mut upstream, 40);
    upstream.send("ok");
    assert_eq!(client.take(2), b"ok");
}

const TOO_LARGE: &str = "HTTP/1.1 413 Too Large\r\nContent-Length: 7\r\n\r\ntoo big";

#[test]
fn an_early_413_reaches_a_client_that_reads_only_after_sending_everything() {
    let body = vec![b'x'; LARGE];
    over_http_and_https(|proxy| {
        for _ in 0..5 {
            let (mut client, mut upstream) = proxy.begin(post(LARGE));
            thread::scope(|scope| {
                scope.spawn(|| client.send(&body));
                upstream.head();
                upstream.take(PIECE);
                upstream.send(TOO_LARGE);
                drop(upstream);
            });
            let reply = client.message().expect(413);
            assert_eq!(
                (&*reply.text(), &*reply.header("connection")),
                ("too big", "close")
            );
        }
    });
}

#[test]
fn a_refused_upload_does_not_keep_its_connection_to_upstream() {
    over_http_and_https(|proxy| {
        let (mut client, mut upstream) = proxy.begin(post(100) + "part");
        upstream.head();
        upstream.take(4);
        upstream.send(TOO_LARGE);
        client.message().expect(413);
        assert_eq!(upstream.read_until_closed(), "");
    });
}

#[test]
fn a_client_that_disconnects_midway_closes_the_upstream_connection() {
    over_http_and_https(|proxy| {
        let (mut client, mut upstream) = proxy.begin(chunked_post());
        upstream.head();
        client.send(chunk("part"));
        assert_eq!(upstream.take(9), chunk("part"));
        drop(client);
        assert_eq!(
            upstream.read_until_closed(),
            "",
            "a partial body must not be terminated as a complete one"
        );

        let (client, mut upstream) = proxy.begin(get());
        upstream.message();
        drop(client);
        assert_eq!(upstream.read_until_closed(), "");

        let (mut client, mut upstream) = proxy.begin(get());
        upstream.message();
        upstream.send(CHUNKED_OK);
        client.head();
        drop(client);
        assert_eq!(upstream.read_until_closed(), "");
        assert_eq!(
            proxy.sidecar.status()["dependencies"]["upstream"]["state"],
            "up"
        );
    });
}

#[test]
fn a_malformed_upload_is_400_and_does_not_mark_upstream_down() {
    let proxy = Proxied::with_timeout("5m");
    let (mut client, mut upstream) = proxy.begin(chunked_post());
    upstream.head();
    client.send("zz\r\n").message().expect(400);
    assert_eq!(upstream.read_until_closed(), "");
    assert_eq!(
        proxy.sidecar.status()["dependencies"]["upstream"]["state"],
        "untried"
    );
}

#[test]
fn a_reply_that_upstream_cuts_short_is_cut_short_for_the_client() {
    over_http_and_https(|proxy| {
        for (head, part) in [
            (CHUNKED_OK.into(), chunk("part")),
            (ok_with_length(9), b"part".into()),
        ] {
            let (mut client, mut upstream) = proxy.begin(get());
            upstream.message();
            upstream.send(head).send(&part);
            client.head().expect(200);
            assert_eq!(client.take(part.len()), part);
            drop(upstream);
            assert_eq!(client.read_until_closed(), "");
        }
    });
}

#[test]
fn a_reply_that_stalls_closes_both_connections() {
    let proxy = Proxied::with_timeout("3s");
    let (mut client, mut upstream) = proxy.begin(get());
    upstream.message();
    upstream.send(CHUNKED_OK);
    client.head().expect(200);
    assert_eq!(
        (client.read_until_closed(), upstream.read_until_closed()),
        Default::default()
    );
}

#[test]
fn a_slow_reply_delays_no_other_call_and_survives_eviction_from_the_pool() {
    let proxy = Proxied::with_timeout("5m");
    let (mut client, mut upstream) = proxy.begin(get());
    upstream.message();
    upstream.send("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n");
    client.head().expect(200);
    // The pool keeps 64 connections, so these evict the slow one.
    for _ in 0..70 {
        proxy.forwarded(get());
    }
    upstream.send("ok");
    assert_eq!(client.take(2), b"ok");
}

#[test]
fn consecutive_requests_share_one_connection_to_upstream() {
    over_http_and_https(|proxy| {
        let (mut client, mut upstream) = proxy.begin(get());
        for next in [post(2) + "{}", get(), String::new()] {
            upstream.message();
            upstream.send("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok");
            assert_eq!(client.message().expect(200).text(), "ok");
            client.send(next);
        }
        proxy.upstream.assert_no_connection();
    });
}
