//! Tests how the proxy forwards, rewrites or refuses request lines, status lines and headers.

use super::*;

#[test]
fn the_target_is_forwarded_byte_for_byte() {
    over_http_and_https(|proxy| {
        for target in [
            "/",
            "/count?",
            "//a///b/",
            "/vhosts/%2F/%2f/data%3Aabc",
            "/a/./../b;c=d",
            "/a?x=1;y=2&&x=%zz+%20?",
            "/a?input={%22b%22:[1]}|^",
            "/100%",
            "/bokmål?ø",
            "/a?next=/api/policy/v1/user",
        ] {
            let line = format!("GET {target}");
            assert_eq!(
                proxy.forwarded(request_head(&line, &[])).line,
                line + " HTTP/1.1"
            );
        }
    });
}

#[test]
fn a_character_that_no_url_may_contain_is_refused_with_the_fix() {
    let proxy = Proxied::with_timeout("1s");
    for line in ["GET /a?input=\"b\"", "GET /a?<", "GET /a>", "GET /a b"] {
        let reply = proxy.client(request_head(line, &[])).message().expect(400);
        assert!(reply.detail().contains("percent-encoded"), "{line}");
    }
    proxy.upstream.assert_no_connection();
}

#[test]
fn a_request_cannot_choose_its_host() {
    let proxy = Proxied::with_timeout("5m");
    let other = Upstream::listen(None);
    for (rest, line) in [("/a?b", "GET /a?b HTTP/1.1"), ("?b", "GET /?b HTTP/1.1")] {
        let received = proxy.forwarded(request_head(&format!("GET {}{rest}", other.url), &[]));
        assert_eq!(received.line, line);
        assert_eq!(
            format!("http://{}", received.header("host")),
            proxy.upstream.url
        );
    }
    other.assert_no_connection();
}

#[test]
fn a_host_that_is_missing_doubled_or_malformed_is_refused() {
    let proxy = Proxied::with_timeout("1s");
    for rest in [
        "1.1",
        "1.1\r\nHost: a\r\nHost: b",
        "1.1\r\nHost: a\r\nhost: a",
        "1.0\r\nHost: a\r\nHost: b",
        "1.1\r\nHost: a,b",
        "1.1\r\nHost: a b",
        "1.1\r\nHost: user@a",
        "1.1\r\nHost: a/b",
    ] {
        let reply = proxy
            .client(format!("GET /a HTTP/{rest}\r\n\r\n"))
            .message();
        assert!(reply.expect(400).detail().contains("Host"), "{rest}");
    }
    proxy.upstream.assert_no_connection();

    let proxy = Proxied::with_timeout("5m");
    for host in ["[::1]:8191", "policy_sidecar.osdu.svc.:80", ""] {
        let received = proxy.forwarded(format!("GET /a HTTP/1.1\r\nHost: {host}\r\n\r\n"));
        assert_eq!(received.all("x-forwarded-host"), [host]);
    }
}

#[test]
fn a_tunnel_or_a_target_that_is_not_a_path_is_refused() {
    let proxy = Proxied::with_timeout("1s");
    for line in ["CONNECT 127.0.0.1:1", "CONNECT /a", "OPTIONS *", "GET a"] {
        let reply = proxy.client(request_head(line, &[])).message().expect(400);
        assert!(reply.detail().contains("path"), "{line}");
    }
    proxy.upstream.assert_no_connection();
}

#[test]
fn a_minimal_request_gains_only_the_forwarding_headers() {
    over_http_and_https(|proxy| {
        let received = proxy.forwarded(get());
        let mut names: Vec<_> = received.headers.iter().map(|(name, _)| name).collect();
        names.sort();
        assert_eq!(
            names,
            [
                "correlation-id",
                "host",
                "via",
                "x-forwarded-for",
                "x-forwarded-host",
                "x-forwarded-proto"
            ]
        );
        assert!(
            proxy
                .upstream
                .url
                .ends_with(&format!("//{}", received.header("host")))
        );
        assert_eq!(received.header("x-forwarded-for"), "127.0.0.1");
    });
}

#[test]
fn earlier_hops_are_listed_but_cannot_set_the_host_or_scheme() {
    let received = Proxied::with_timeout("5m").forwarded(request_head(
        "GET /a",
        &[
            "X-Forwarded-For: 192.0.2.1",
            "X-Forwarded-For: 192.0.2.2",
            "X-Forwarded-Host: forged.example",
            "X-Forwarded-Proto: https",
            "Via: 1.1 gateway",
        ],
    ));
    assert_eq!(
        received.all("x-forwarded-for"),
        ["192.0.2.1, 192.0.2.2, 127.0.0.1"]
    );
    assert_eq!(received.all("x-forwarded-host"), ["sidecar"]);
    assert_eq!(received.all("x-forwarded-proto"), ["http"]);
    assert!(received.all("via")[0].starts_with("1.1 gateway, 1.1 policy-sidecar-"));
}

#[test]
fn hop_by_hop_headers_are_dropped_and_the_rest_kept_in_order_both_ways() {
    let hop_by_hop = [
        "Connection: close, X-Private",
        "Connection: x-other",
        "X-Private: 1",
        "X-Other: 1",
        "Keep-Alive: timeout=5",
        "Proxy-Connection: keep-alive",
        "Proxy-Authenticate: Basic",
        "Proxy-Authorization: Basic eDp5",
        "TE: trailers",
        "Trailer: x-sum",
        "Upgrade: h2c",
    ];
    let headers = hop_by_hop.join("\r\n")
        + "\r\nSet-Cookie: b=2\r\nAuthorization: Bearer t\r\nSet-Cookie: a=1\r\n\
           x_name: Åse\r\nX-Empty:\r\ncorrelation-id: mine\r\nContent-Length: 0";
    over_http_and_https(|proxy| {
        for received in [
            proxy.forwarded(request_head("POST /a", &[&headers])),
            proxy.relayed(format!("HTTP/1.1 200 OK\r\n{headers}\r\n\r\n")),
        ] {
            for line in hop_by_hop {
                let name = line.split(':').next().unwrap().to_lowercase();
                assert!(received.all(&name).is_empty(), "{name} in {received:?}");
            }
            assert_eq!(received.all("set-cookie"), ["b=2", "a=1"]);
            assert_eq!(received.all("authorization"), ["Bearer t"]);
            assert_eq!(received.all("x_name"), ["Åse"]);
            assert_eq!(received.all("x-empty"), [""]);
            assert_eq!(received.all("correlation-id"), ["mine"]);
            assert_eq!(received.all("content-length"), ["0"]);
            assert!(received.header("via").starts_with("1.1 policy-sidecar-"));
        }
    });
}

#[test]
fn a_large_token_and_a_large_cookie_pass() {
    let proxy = Proxied::with_timeout("5m");
    let large = "x".repeat(60_000);
    let received = proxy.forwarded(request_head(
        "GET /a",
        &[&format!("Authorization: {large}")],
    ));
    assert!(received.header("authorization") == large);
    let reply = proxy.relayed(format!(
        "HTTP/1.1 204 No Content\r\nSet-Cookie: {large}\r\n\r\n"
    ));
    assert!(reply.header("set-cookie") == large);
}

#[test]
fn any_status_passes_with_its_reason_and_body() {
    over_http_and_https(|proxy| {
        for status in [
            "206 Partial Content",
            "401 Who",
            "503 Service Unavailable",
            "599 Odd",
        ] {
            let reply = proxy.relayed(format!("HTTP/1.1 {status}\r\nContent-Length: 3\r\n\r\nwhy"));
            assert_eq!(
                (reply.text(), reply.line),
                ("why".into(), format!("HTTP/1.1 {status}"))
            );
        }
        assert_eq!(
            proxy.sidecar.status()["dependencies"]["upstream"]["state"],
            "up"
        );
    });
}

#[test]
fn interim_replies_are_skipped() {
    let interim = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n";
    let reply = Proxied::with_timeout("5m").relayed(interim.repeat(2) + OK_AND_CLOSE);
    assert_eq!(reply.expect(200).text(), "ok");
}

#[test]
fn a_redirect_to_upstream_becomes_a_path_and_is_not_followed() {
    over_http_and_https(|proxy| {
        let own = &proxy.upstream.url;
        for (sent, received) in [
            (format!("{own}/policies/?a=%2F"), "/policies/?a=%2F"),
            (format!("{own}/bokmål"), "/bokmål"),
            ("https://login.example/a".into(), "https://login.example/a"),
            ("../a".into(), "../a"),
        ] {
            let reply =
                format!("HTTP/1.1 307 Moved\r\nLocation: {sent}\r\nContent-Length: 0\r\n\r\n");
            assert_eq!(
                proxy.relayed(reply).expect(307).header("location"),
                received
            );
        }
        proxy.upstream.assert_no_connection();
    });
}
