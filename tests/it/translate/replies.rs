//! How `/translate` treats each kind of reply from the Policy Service.

use super::*;

#[test]
fn upstreams_query_is_kept_byte_for_byte_and_nothing_else_of_its_reply() {
    let pod = FilteringPod::start();
    let query = r#"{ "range": {"v": {"gte": 12345678901234567890123.10, "ø": "\u00f8\/"}} }"#;
    pod.upstream.respond_with(
        202,
        format!(" {{\"took\": {{\"query\": 1}},\n \"query\" : {query} }}\n"),
    );
    let reply = pod.translate().expect(200);
    assert_eq!(reply.text(), filtered(query, &[PARTITION]));
    assert_eq!(reply.header("content-type"), "application/json");
}

#[test]
fn a_caller_that_accepts_gzip_gets_plain_json() {
    let pod = FilteringPod::start();
    let call = pod.call("POST", TRANSLATE_PATH).partition(PARTITION);
    let call = call
        .header("accept-encoding", "gzip,deflate")
        .header("accept-encoding", "br");
    let reply = call.send().expect(200);
    assert_eq!(reply.text(), filtered(QUERY, &[PARTITION]));
    assert_eq!(reply.header("content-encoding"), "");
}

#[test]
fn a_refusal_is_passed_on_and_opa_is_not_asked() {
    let pod = FilteringPod::start();
    for status in [300, 307, 401, 406, 500] {
        pod.upstream.respond_with(status, "as upstream put it");
        assert_eq!(pod.translate().expect(status).text(), "as upstream put it");
    }
    assert_eq!(pod.opa.calls(), 0);
}

#[test]
fn a_reply_with_no_query_object_is_502() {
    let pod = FilteringPod::start();
    let malformed: [&[u8]; 10] = [
        b"",
        b"<html>",
        b"{}",
        br#"{"query": null}"#,
        br#"{"query": "{}"}"#,
        br#"{"query": [{"match_all": {}}]}"#,
        br#"[{"match_all": {}}]"#,
        br#"{"query": {"match_none": {}}, "query": {"match_all": {}}}"#,
        br#"{"query": {"match_all": {}}}],"should":[{"match_all": {}}"#,
        b"{\"query\": {\"term\": {\"a\": \"\xff\"}}}",
    ];
    for body in malformed {
        pod.upstream.respond_with(200, body);
        pod.assert_fails(502, "Policy Service's reply is not a JSON object");
    }
    assert_eq!(
        (pod.opa.calls(), pod.requests("upstream_error")),
        (0, Some(10.0))
    );
    let logged = pod.sidecar.process.logged("route", "translate");
    assert!(
        logged[0]["reason"]
            .as_str()
            .unwrap()
            .contains("not a JSON object")
    );
}

#[test]
fn a_reply_that_is_cut_short_compressed_or_missing_is_502() {
    let upstream = Upstream::listen(None);
    let pod = FilteringPod::start_with(&[("SIDECAR_UPSTREAM_URL", &upstream.url)]);
    let whole = format!(r#"{{"query":{QUERY}}}"#);
    for (reply, cause) in [
        (
            format!("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{whole}"),
            "broke off",
        ),
        (
            format!("HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n{whole}"),
            "compressed",
        ),
        (String::new(), "unreachable"),
    ] {
        std::thread::scope(|threads| {
            threads.spawn(|| pod.assert_fails(502, cause));
            let mut policy_service = upstream.accept();
            policy_service.message();
            policy_service.send(reply);
            policy_service.close();
        });
    }
}

#[test]
fn a_relayed_server_error_is_counted_as_the_outcome_that_the_alerts_watch() {
    let pod = FilteringPod::start();
    for status in [500, 503, 422] {
        pod.upstream.respond_with(status, "{}");
        pod.translate().expect(status);
        pod.call("GET", "/api/policy/v1/policies")
            .send()
            .expect(status);
    }
    assert_eq!(
        (pod.requests("upstream_error"), pod.requests("ok")),
        (Some(2.0), Some(1.0))
    );
    let proxied = r#"requests_total{route="proxy",outcome="upstream_error"}"#;
    assert_eq!(pod.sidecar.metric(proxied), Some(2.0));
}
