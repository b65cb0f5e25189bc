//! The size limits of `/translate`.

use super::*;
use crate::policies::query_as_search_parses_it;

const MAX_REPLY_BYTES: usize = 8 << 20;

/// Returns a JSON object of exactly `size` bytes, with a query under `key`.
fn reply_of(key: &str, size: usize) -> String {
    let with = |padding: &str| format!(r#"{{"{key}":{{"term":{{"a":"{padding}"}}}}}}"#);
    with(&"x".repeat(size - with("").len()))
}

#[test]
fn a_query_for_5000_groups_is_filtered_for_many_callers_at_once() {
    let pod = FilteringPod::start();
    let group =
        |number| format!("data.field-{number}-subsurface.viewers@opendes.dataservices.example.com");
    let groups: Vec<_> = (0..2000).map(group).collect();
    let query = json!({"bool": {"should": [{"terms": {"acl.viewers": groups}}, {"terms": {"acl.owners": groups}}]}});
    pod.upstream
        .respond_with(200, json!({"query": query}).to_string());
    let request = json!({"input": {"groups": groups}}).to_string();
    let translate = || {
        pod.call("POST", TRANSLATE_PATH)
            .partition(PARTITION)
            .body(&request)
            .send()
    };
    assert_eq!(
        query_as_search_parses_it(&translate().expect(200).text())["bool"]["must"],
        json!([query])
    );
    assert_eq!(pod.upstream.mock.requests()[0].body(), &request);

    let expected = filtered(&query.to_string(), &[PARTITION]);
    std::thread::scope(|threads| {
        for _ in 0..50 {
            threads.spawn(|| assert!(translate().expect(200).body == expected));
        }
    });
}

#[test]
fn a_reply_is_at_most_8_mib_and_a_clause_1_mib() {
    let pod = FilteringPod::start();
    pod.opa.respond_with(200, reply_of("result", 1 << 20));
    pod.translate().expect(200);
    pod.opa.respond_with(200, reply_of("result", (1 << 20) + 1));
    pod.assert_fails(503, "over the limit of 1048576 bytes");

    pod.opa.respond_with(200, reply_of("result", 100));
    pod.upstream
        .respond_with(200, reply_of("query", MAX_REPLY_BYTES));
    pod.translate().expect(200);
    pod.upstream
        .respond_with(200, reply_of("query", MAX_REPLY_BYTES + 1));
    pod.assert_fails(502, "over 8 MiB");
}

#[test]
fn a_chunked_reply_has_the_same_limit() {
    let upstream = Upstream::listen(None);
    let pod = FilteringPod::start_with(&[("SIDECAR_UPSTREAM_URL", &upstream.url)]);
    for (size, status) in [(MAX_REPLY_BYTES, 200), (MAX_REPLY_BYTES + 1, 502)] {
        std::thread::scope(|threads| {
            threads.spawn(|| pod.translate().expect(status));
            let mut policy_service = upstream.accept();
            policy_service.message();
            policy_service
                .send("HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n");
            let _ = policy_service.try_send([chunk(reply_of("query", size)), chunk("")].concat());
            policy_service.read_until_closed();
        });
    }
}
