//! Tests the proxy when its upstream server is down, slow, untrusted, unset or the sidecar itself.

use rcgen::{BasicConstraints, IsCa, date_time_ymd};

use super::*;

#[test]
fn an_unreachable_upstream_is_502_until_it_returns() {
    let upstream = Mock::start(None, |_| json_response(200, &"ok".into()));
    let sidecar = proxy_only(&upstream.url).start();
    upstream.stop();
    let refused = sidecar
        .call("GET", "/a")
        .header("correlation-id", "mine")
        .send()
        .expect(502);
    assert_eq!(refused.header("correlation-id"), "mine");
    assert_eq!(
        sidecar.status()["dependencies"]["upstream"]["state"],
        "down"
    );
    sidecar.ops_page("/readyz").expect(200);
    upstream.resume();
    sidecar.call("GET", "/a").send().expect(200);
}

#[test]
fn an_upstream_with_an_untrusted_certificate_is_502_and_is_sent_nothing() {
    let upstream = Mock::start(Some(&CertificateAuthority::new().issue()), |_| {
        json_response(200, &"ok".into())
    });
    let other = CertificateAuthority::new();
    let sidecar = proxy_only(&upstream.url)
        .set("SIDECAR_CA_FILE", &other.file)
        .start();
    sidecar.call("GET", "/a").send().expect(502);
    let cause = sidecar.status()["dependencies"]["upstream"]["error"].to_string();
    assert!(cause.contains("certificate"), "{cause}");
    assert!(upstream.requests().is_empty());
}

#[test]
fn a_tls_error_is_described_in_plain_words() {
    let authority = CertificateAuthority::new();
    let as_a_ca = authority.issue_with(|it| it.is_ca = IsCa::Ca(BasicConstraints::Unconstrained));
    let expired = authority.issue_with(|it| it.not_after = date_time_ymd(2020, 1, 1));
    let for_another = authority.issue_with(|it| drop(it.subject_alt_names.pop()));
    for (certificate, message) in [
        (
            Some(CertificateAuthority::new().issue()),
            "certificate: no trusted CA signed it",
        ),
        (
            Some(as_a_ca),
            "certificate: it is a CA's own certificate, not a server's",
        ),
        (Some(expired), "certificate: it has expired"),
        (
            Some(for_another),
            "certificate: it is only valid for localhost",
        ),
        (None, "the server does not speak TLS on this port"),
    ] {
        let upstream = Mock::start(certificate.as_ref(), |_| json_response(200, &"ok".into()));
        let settings = proxy_only(&upstream.url.replace("http:", "https:"));
        let (_, output) = settings
            .set("SIDECAR_CA_FILE", &authority.file)
            .run("check", &[]);
        assert!(
            output.lines().any(|line| line.ends_with(message)),
            "{output}"
        );
        assert_eq!(output.contains("CA:FALSE"), message.contains("CA's own"));
    }
}

#[test]
fn a_reply_that_is_not_http_is_502() {
    let proxy = Proxied::with_timeout("5m");
    for reply in [
        "-ERR unknown command\r\n\r\n".into(),
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab".into(),
        format!("HTTP/1.1 200 OK\r\n{}\r\n", "a: b\r\n".repeat(101)),
    ] {
        assert!(
            proxy
                .relayed(reply)
                .expect(502)
                .detail()
                .contains("Policy Service")
        );
    }
}

#[test]
fn a_silent_upstream_is_504_and_its_connection_is_closed() {
    let proxy = Proxied::with_timeout("2s");
    for request in [get(), post(2) + "{}"] {
        let (mut client, mut upstream) = proxy.begin(request);
        upstream.message();
        assert!(client.message().expect(504).detail().contains("in time"));
        assert_eq!(upstream.read_until_closed(), "");
    }
    proxy.upstream.assert_no_connection();
}

#[test]
fn a_stalled_upload_is_408_and_does_not_mark_upstream_down() {
    let proxy = Proxied::with_timeout("2s");
    let (mut client, mut upstream) = proxy.begin(post(100) + "part");
    upstream.head();
    assert_eq!(client.message().expect(408).header("connection"), "close");
    assert_eq!(upstream.read_until_closed(), "part");
    assert_eq!(
        proxy.sidecar.status()["dependencies"]["upstream"]["state"],
        "untried"
    );
}

#[test]
fn an_idle_connection_that_upstream_closed_fails_no_request() {
    over_http_and_https(|proxy| {
        for request in [get(), post(2) + "{}", post(0), get()] {
            let (mut client, mut upstream) = proxy.begin(request);
            upstream.message();
            upstream.send("HTTP/1.1 204 No Content\r\n\r\n");
            client.message().expect(204);
            upstream.shut_down_and_read();
        }
    });
}

#[test]
fn a_read_that_upstream_drops_is_sent_once_more() {
    over_http_and_https(|proxy| {
        for (second_reply, status) in [(OK_AND_CLOSE, 200), ("", 502)] {
            let mut client = proxy.answered(get(), "");
            let mut upstream = proxy.upstream.accept();
            upstream.message();
            upstream.send(second_reply);
            drop(upstream);
            client.message().expect(status);
        }
        proxy.upstream.assert_no_connection();
    });
}

#[test]
fn a_request_that_may_change_something_is_never_sent_twice() {
    over_http_and_https(|proxy| {
        let without_body =
            ["POST /a", "PATCH /a", "PUT /a", "DELETE /a"].map(|line| request_head(line, &[]));
        for request in without_body.into_iter().chain([post(2) + "{}"]) {
            proxy.answered(request, "").message().expect(502);
            proxy.upstream.assert_no_connection();
        }
    });
}

#[test]
fn a_loop_is_508() {
    let address = format!("127.0.0.1:{}", free_port());
    let sidecar = proxy_only(&format!("http://{address}"))
        .set("SIDECAR_SERVICE_ADDR", address)
        .start();
    let reply = sidecar.call("GET", "/a").send().expect(508);
    assert!(reply.text().contains("SIDECAR_UPSTREAM_URL"));
}

#[test]
fn two_sidecars_in_a_row_are_not_a_loop() {
    let upstream = Mock::start(None, |_| json_response(200, &"ok".into()));
    let inner = proxy_only(&upstream.url).start();
    let outer = proxy_only(&format!("http://{}", inner.local)).start();
    let reply = outer.call("GET", "/a").send().expect(200);
    assert_eq!(reply.header("via").matches("policy-sidecar").count(), 2);
}

#[test]
fn without_an_upstream_other_paths_are_404_and_say_why() {
    let reply = proxy_only("").start().call("GET", "/a").send().expect(404);
    assert!(reply.text().contains("SIDECAR_UPSTREAM_URL"));
}

#[test]
fn with_the_user_api_off_its_routes_are_404_and_are_not_forwarded() {
    let proxy = Proxied::with_timeout("1s");
    let calls = ["GET", "PUT", "DELETE", "POST"].map(|method| proxy.sidecar.call_on(method, "a"));
    for call in calls
        .into_iter()
        .chain([proxy.sidecar.call("GET", USER_PATH)])
    {
        let reply = call.send().expect(404);
        assert!(reply.text().contains("ENABLE_USER_API_SUPPORT"));
        assert_eq!(reply.json().get("code"), None);
    }
    proxy.upstream.assert_no_connection();
}

#[test]
fn a_client_that_keeps_upstream_waiting_does_not_mark_it_down() {
    let upstream = Upstream::listen(None);
    let sidecar = Settings::new("")
        .set("ENABLE_USER_API_SUPPORT", "false")
        .set("SIDECAR_UPSTREAM_URL", &upstream.url)
        .start();
    let mut client = RawConnection::connect(sidecar.local);
    client.send(request_head("PUT /a", &["Content-Length: 2"]) + "a");
    let mut connection = upstream.accept();
    connection.head();
    connection.take(1);
    connection.close();
    client.message().expect(502);
    assert_ne!(
        sidecar.status()["dependencies"]["upstream"]["state"],
        "down"
    );
}
