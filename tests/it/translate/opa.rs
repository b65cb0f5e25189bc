//! `/translate` when OPA is down, hangs, or returns something other than a decision.

use super::*;

#[test]
fn until_opa_starts_it_is_503_and_the_rest_works() {
    let pod = FilteringPod::start();
    pod.opa.mock.stop();
    let reply = pod.translate().expect(503);
    assert!(reply.text().contains("OPA does not answer") && reply.header("retry-after") == "1");
    pod.sidecar.ops_page("/readyz").expect(200);
    pod.sidecar.read_own(&pod.token).expect(404);
    assert_eq!(
        pod.sidecar.metric(r#"dependency_up{dependency="opa"}"#),
        Some(0.0)
    );

    pod.opa.mock.resume();
    pod.translate().expect(200);
    assert_eq!(
        pod.sidecar.metric(r#"dependency_up{dependency="opa"}"#),
        Some(1.0)
    );
    assert_eq!(pod.requests("unavailable"), Some(1.0));
}

#[test]
fn a_silent_opa_is_503() {
    let silent = Upstream::listen(None);
    let pod =
        FilteringPod::start_with(&[("SIDECAR_OPA_URL", &silent.url), ("SIDECAR_TIMEOUT", "1s")]);
    // On a slow machine, an earlier step may run out of time first.
    eventually("the call gets as far as OPA", || {
        let reply = pod.translate();
        assert_ne!(reply.status, 200);
        reply.status == 503
            && reply
                .text()
                .contains("OPA does not answer: no answer in 1.5s")
    });
    assert_eq!(pod.sidecar.status()["dependencies"]["opa"]["state"], "down");
}

#[test]
fn an_answer_that_is_no_decision_is_503_and_is_not_quoted() {
    let pod = FilteringPod::start();
    for (status, body, cause) in [
        (200, "<html>hush", "not OPA's JSON"),
        (200, r#"[{"match_all": {"hush": 1}}]"#, "not OPA's JSON"),
        (200, r#"{"status": "hush"}"#, "is undefined"),
        (
            401,
            r#"{"code": "unauthorized", "message": "hush"}"#,
            "answered 401",
        ),
        (
            500,
            r#"{"result": {"match_all": {}}, "message": "hush"}"#,
            "answered 500",
        ),
        (
            500,
            r#"{"errors": [{"code": "eval_builtin_error", "message": "hush"}]}"#,
            "eval_builtin_error",
        ),
    ] {
        pod.opa.respond_with(status, body);
        let detail = pod.translate().expect(503).text();
        assert!(
            detail.contains(cause) && !detail.contains("hush"),
            "{detail}"
        );
    }
    let log = pod.sidecar.process.output();
    assert!(!log.contains("hush") && !log.contains(&pod.token), "{log}");
}

#[test]
fn a_clause_is_sent_as_ascii_with_its_numbers_unchanged() {
    let pod = FilteringPod::start();
    let clause = |text: &str| {
        format!(r#"{{"terms":{{"{text}":["{text}","\\{text}",12345678901234567890123.10,1E2]}}}}"#)
    };
    let query = r#"{"term":{"a":"ø"}}"#;
    pod.upstream
        .respond_with(200, format!(r#"{{"query":{query}}}"#));
    pod.opa
        .respond_with(200, format!(r#"{{"result":{}}}"#, clause("aø🛢\\u00e5")));
    let escaped = clause(r"a\u00f8\ud83d\udee2\u00e5");
    assert_eq!(
        pod.translate().expect(200).text(),
        format!(r#"{{"query":{{"bool":{{"must":[{query}],"filter":[{escaped}]}}}}}}"#)
    );
}

#[test]
fn a_clause_that_is_too_deep_to_check_is_503() {
    let pod = FilteringPod::start();
    let (open, close) = (r#"{"bool":{"must":"#.repeat(9000), "}}".repeat(9000));
    pod.opa
        .respond_with(200, format!(r#"{{"result":{open}{QUERY}{close}}}"#));
    pod.assert_fails(503, "levels deep");
}

#[test]
fn an_undefined_rule_is_explained_by_its_own_package() {
    let pod = FilteringPod::start_with(&[("SIDECAR_SEARCH_RULE", "search.own.filter")]);
    pod.opa.respond_with(200, "{}");
    pod.assert_fails(503, "is undefined");
    assert_eq!(
        pod.opa.mock.requests().last().unwrap().uri().path(),
        "/v1/data/osdu/partition/osdu/search/own/visible_error"
    );
}
