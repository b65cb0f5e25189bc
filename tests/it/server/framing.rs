//! Tests HTTP parsing with requests that are large, malformed, pipelined, chunked or HTTP/1.0.

use serde_json::json;

use super::*;

const BODY: &str = r#"{"user_detail": {"country_code": "NO", "name": "Åse"}}"#;

fn with_headers(head: &str, lines: &str) -> String {
    head.replacen("\r\n", &format!("\r\n{lines}"), 1)
}

/// Adds a header that makes `head` exactly `size` bytes long.
fn padded(head: &str, size: usize) -> String {
    let padding = "x".repeat(size - head.len() - "p: \r\n".len());
    with_headers(head, &format!("p: {padding}\r\n"))
}

#[track_caller]
fn assert_refused(client: &mut RawConnection, status: u16, reason: &str) {
    let reply = client.message().expect(status);
    assert!(reply.detail().contains(reason), "{}", reply.text());
    assert_eq!(reply.header("cache-control"), "no-store");
    assert_eq!(reply.header("connection"), "close");
    assert_ne!(reply.header("correlation-id"), "");
    assert_eq!(client.read_until_closed(), "");
}

#[test]
fn a_head_may_be_64_kib_and_no_more() {
    let served = Served::start();
    for too_large in [65_537, 16 << 20] {
        let mut client = served.local();
        assert_is_the_record(client.send(padded(&served.self_read(), 65_536)).message());
        assert_refused(
            client.send(padded(&served.self_read(), too_large)),
            431,
            "64 KiB",
        );
    }
    let long_target = request_head(&format!("GET /{}", "x".repeat(65_536)), &[]);
    assert_refused(served.local().send(long_target), 431, "64 KiB");
}

#[test]
fn a_head_may_have_100_headers_and_no_more() {
    let served = Served::start();
    let with = |count: usize| with_headers(&served.self_read(), &"a: b\r\n".repeat(count - 3));
    assert_is_the_record(served.local().send(with(100)).message());
    assert_refused(served.local().send(with(101)), 431, "100 headers");
}

#[test]
fn malformed_http_is_a_json_400_and_is_not_forwarded() {
    let served = Served::start();
    let bad_headers = [
        "no colon",
        "Space : before",
        "Folded: a\r\n b",
        "Nul: a\0b",
        "Content-Length: -1",
        "Content-Length: 1\r\nContent-Length: 2",
        "Transfer-Encoding: chunked, gzip",
    ];
    let bad_lines = [
        "GET /a b HTTP/1.1",
        "GET / HTTP/3.0",
        "GET /",
        "\x16\x03\x01\x02\0\x01",
    ];
    let requests = bad_headers
        .map(|header| request_head("POST /a", &[header]))
        .into_iter();
    for request in requests.chain(bad_lines.map(|line| format!("{line}\r\n\r\n"))) {
        println!("{request:?}");
        assert_refused(served.local().send(request), 400, "well-formed");
    }
    served.upstream.assert_no_connection();
}

#[test]
fn pipelined_requests_are_answered_in_order_up_to_a_malformed_one() {
    let served = Served::start();
    let put = served.put_head("new", &format!("Content-Length: {}", BODY.len())) + BODY;
    let requests = [
        served.self_read(),
        put,
        request_head("GET /a", &[]),
        self_read_by("bad"),
    ];
    let mut client = open(served.service, requests.concat() + "not http\r\n\r\n");
    let mut upstream = served.upstream.accept();
    upstream.message();
    upstream.send(OK_AND_CLOSE);
    assert_is_the_record(client.message());
    client.message().expect(201);
    assert_eq!(client.message().text(), "ok");
    client.message().expect(401);
    assert_refused(&mut client, 400, "well-formed");
}

#[test]
fn http_1_0_closes_unless_it_asks_to_be_kept_alive() {
    let served = Served::start();
    let request = format!(
        "GET {USER_PATH} HTTP/1.0\r\n{}\r\n\r\n",
        credentials(&served.token)
    );
    let mut client = served.local();
    assert_is_the_record(
        client
            .send(with_headers(&request, "Connection: keep-alive\r\n"))
            .message(),
    );
    assert_is_the_record(client.send(request).message());
    assert_eq!(client.read_until_closed(), "");
}

#[test]
fn a_body_gives_the_same_record_however_it_is_framed() {
    let served = Served::start();
    let length = format!("Content-Length: {}", BODY.len());
    // With one byte in each chunk, the two-byte character `Å` is split.
    let bytewise: Vec<_> = BODY.as_bytes().chunks(1).flat_map(chunk).collect();
    let chunked = "Transfer-Encoding: chunked";
    let framings = [
        (&*length, BODY.as_bytes().to_vec()),
        (chunked, [chunk(BODY), chunk("")].concat()),
        (
            chunked,
            [&bytewise[..], b"0;last\r\nx-sum: 1\r\n\r\n"].concat(),
        ),
    ];
    let mut client = served.local();
    for (number, (framing, body)) in framings.iter().enumerate() {
        let users = [format!("plain{number}"), format!("expecting{number}")];
        client
            .send(served.put_head(&users[0], framing))
            .send(body)
            .message()
            .expect(201);

        let expecting = format!("{framing}\r\nExpect: 100-continue");
        client
            .send(served.put_head(&users[1], &expecting))
            .head()
            .expect(100);
        client.send(body).message().expect(201);
        for user in users {
            let record = served.sidecar.get(&user).expect(200).json();
            assert_eq!(
                record["user_detail"],
                json!({"country_code": "NO", "name": "Åse"})
            );
        }
    }
}

#[test]
fn a_body_that_is_cut_short_or_badly_chunked_changes_nothing() {
    let served = Served::start();
    let short = served.put_head("a", &format!("Content-Length: {}", BODY.len() + 1)) + BODY;
    assert!(
        served
            .local()
            .send(short)
            .shut_down_and_read()
            .starts_with("HTTP/1.1 400")
    );

    let mut client = open(
        served.service,
        served.put_head("a", "Transfer-Encoding: chunked"),
    );
    assert_refused(client.send(chunk(BODY)).send("zz\r\n"), 400, "malformed");
    served.sidecar.get("a").expect(404);
}

#[test]
fn a_413_reaches_a_client_that_is_still_sending() {
    let served = Served::start();
    let body = vec![b' '; 32 << 20];
    for (framing, body) in [
        (format!("Content-Length: {}", body.len()), &body),
        ("Transfer-Encoding: chunked".into(), &chunk(&body)),
    ] {
        let mut client = open(served.service, served.put_head("a", &framing));
        assert_refused(client.send(body), 413, "262144 bytes");
    }
}

#[test]
fn a_client_that_expects_100_is_refused_before_it_sends_the_body() {
    let served = Served::start();
    let head = served.put_head("a", "Expect: 100-continue\r\nContent-Length: 262145");
    assert_refused(served.local().send(head), 413, "262144 bytes");
}

#[test]
fn an_unread_body_is_never_parsed_as_a_request() {
    let served = Served::start();
    let inner = request_head("GET /a", &[]);
    let length = format!("Content-Length: {}", inner.len());
    let outer = request_head(&format!("PUT {USER_PATH}/a"), &[&length]);
    assert_refused(
        served.local().send(outer + &inner),
        400,
        "data-partition-id",
    );
    served.upstream.assert_no_connection();
}
