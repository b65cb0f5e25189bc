//! Tests that a request which is refused before it is routed is still counted and logged.

use serde_json::{Value, json};

use super::*;

#[test]
fn each_early_refusal_is_counted_and_logged_and_is_audited_on_an_admin_route() {
    let large = format!("p: {}", "x".repeat(70_000));
    let many = ["a: b"; 101].join("\r\n");
    let to_ana = |method, headers| request_head(&format!("{method} {USER_PATH}/Ana?a"), headers);
    let large = [&*large];
    let many = [&*many];
    // Each case has a request, its status, part of its reason, and the audited action and user.
    let cases = [
        (
            "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(),
            400,
            "HTTP/2",
            None,
        ),
        ("not http\r\n\r\n".into(), 400, "well-formed", None),
        (request_head("GET /a", &large), 431, "64 KiB", None),
        (
            to_ana("PUT", &large),
            431,
            "64 KiB",
            Some(json!(["write", "ana"])),
        ),
        (
            to_ana("DELETE", &many),
            431,
            "100 headers",
            Some(json!(["delete", "ana"])),
        ),
        (
            to_ana("POST", &[]),
            405,
            "GET, PUT, PATCH, DELETE",
            Some(json!(["other", "ana"])),
        ),
        (
            request_head(&format!("PUT {USER_PATH}"), &[]),
            405,
            "GET",
            None,
        ),
        (
            to_ana("GET", &["Host: other"]),
            400,
            "Host",
            Some(json!(["admin_read", "ana"])),
        ),
        (
            request_head(&format!("PUT {USER_PATH}/ana/"), &[]),
            400,
            "spelling",
            Some(json!(["write", null])),
        ),
    ];
    let served = Served::start();
    // Alternating between the listeners keeps each within its rate limit for log lines.
    let listeners = [("local", served.sidecar.local), ("service", served.service)];
    for (index, (request, status, reason, audited)) in cases.into_iter().enumerate() {
        let (listener, address) = listeners[index % 2];
        let reply = open(address, request).message().expect(status);
        assert!(reply.detail().contains(reason), "{}", reply.text());

        let series =
            format!(r#"requests_total{{route="other",outcome="invalid",listener="{listener}"}}"#);
        assert_eq!(served.sidecar.metric(&series), Some((index / 2 + 1) as f64));
        let id = reply.header("correlation-id");
        let (audit, log): (Vec<Value>, Vec<Value>) = served
            .sidecar
            .process
            .logged("correlation_id", &id)
            .into_iter()
            .inspect(|line| assert_eq!(line["status"], status))
            .partition(|line| line["target"] == "audit");
        assert_eq!(log[0]["reason"], reply.detail());
        let action_and_user = |line: &Value| json!([line["action"], line["user"]]);
        assert_eq!(audit.first().map(action_and_user), audited, "{reason}");
    }
}

#[test]
fn a_failed_handshake_is_logged_but_a_probe_that_only_connects_is_not() {
    let authority = CertificateAuthority::new();
    let certificate = authority.issue();
    let served = Served::start_with(|settings| {
        settings
            .set("SIDECAR_TLS_CERT", &certificate.chain)
            .set("SIDECAR_TLS_KEY", &certificate.key)
            .start()
    });
    RawConnection::connect(served.service).shut_down_and_read();
    open(served.service, served.self_read()).read_until_closed();
    let refusals = || served.sidecar.process.logged("message", "request refused");
    eventually("it is logged", || !refusals().is_empty());
    assert!(refusals()[0]["reason"].to_string().contains("plain HTTP"));
    let counted = served.sidecar.metric(r#"requests_total{route="other"}"#);
    assert_eq!(counted, Some(1.0));
}
