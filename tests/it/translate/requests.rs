//! Which requests to `/translate` are filtered, and which never reach the Policy Service.

use super::*;

#[test]
fn each_partition_is_asked_about_and_adds_its_clause() {
    let pod = FilteringPod::start();
    let call = pod
        .call("POST", &format!("{TRANSLATE_PATH}?a=b"))
        .partition("North-Sea , common");
    let reply = call.header("x-user-id", "ana").send().expect(200);
    assert_eq!(reply.text(), filtered(QUERY, &["north-sea", "common"]));

    let forwarded = &pod.upstream.mock.requests()[0];
    assert_eq!(forwarded.uri().query(), Some("a=b"));
    assert_eq!(
        (forwarded.body(), &forwarded.headers()["x-user-id"]),
        (&"{}".into(), &"ana".parse().unwrap())
    );
    let asked = pod.opa.mock.requests();
    assert_eq!(asked.len(), 2);
    for (asked, partition) in asked.iter().zip(["north-sea", "common"]) {
        assert_eq!(
            asked.uri().path(),
            format!("/v1/data/osdu/partition/{partition}/searchfilter/clause")
        );
        let input = json!({"input": {"token": pod.token, "datapartitionid": partition}});
        assert_eq!(
            serde_json::from_slice::<Value>(asked.body()).unwrap(),
            input
        );
    }
    assert_eq!(pod.requests("ok"), Some(1.0));
    assert_eq!(
        pod.sidecar
            .metric(r#"search_clauses_total{clause="other"}"#),
        Some(2.0)
    );
}

#[test]
fn the_partitions_are_one_header_of_one_to_eight_ids() {
    let pod = FilteringPod::start();
    let call = || pod.call("POST", TRANSLATE_PATH);
    for ids in ["", "a,", ",a", "a b", "a/../b", "ø", "a,b,c,d,e,f,g,h,i"] {
        call().partition(ids).send().expect(400);
    }
    call().send().expect(400);
    call().partition("a").partition("b").send().expect(400);
    assert_eq!((pod.upstream.calls(), pod.opa.calls()), (0, 0));
    call().partition("a,b,c,d,e,f,g,h").send().expect(200);
}

#[test]
fn an_unauthorized_request_reaches_neither_upstream_nor_opa() {
    let pod = FilteringPod::start_with(&[("SIDECAR_READER_GROUPS", "readers")]);
    let call = || {
        pod.sidecar
            .call("POST", TRANSLATE_PATH)
            .partition("osdu,common")
    };
    call().send().expect(401);
    call().bearer("not.a.token").send().expect(401);
    pod.platform
        .add_member(&pod.token, PARTITION, "ana", &["users"]);
    pod.platform
        .add_member(&pod.token, "common", "ana", &["readers"]);
    call().bearer(&pod.token).send().expect(403);
    assert_eq!((pod.upstream.calls(), pod.opa.calls()), (0, 0));
    pod.call("POST", TRANSLATE_PATH)
        .partition("common,osdu")
        .send()
        .expect(200);
}

#[test]
fn no_other_spelling_or_method_reaches_upstream() {
    let pod = FilteringPod::start();
    for path in [
        "/api/policy/v1/translate/",
        "/api/policy/v1//translate",
        "//api/policy/v1/translate",
        "/api/policy/v1/%74ranslate",
        "/api/policy/v1/%2574ranslate",
        "/api/policy/v1%2Ftranslate",
        "/api/policy/v1/TRANSLATE",
        "/api/policy/v1/./translate",
        "/api/policy/v1/info/../translate",
        "/api/policy/v1/translate/x/..",
        "/api/policy/v1/translate;a=b",
        "/api/policy/v1/translate%0A",
        "/api/policy/v1/translate%3Fa",
        "/api/policy/v1\\translate",
    ] {
        let reply = pod
            .call("POST", path)
            .partition(PARTITION)
            .send()
            .expect(400);
        assert!(reply.text().contains("irregular spelling"), "{path}");
    }
    for method in ["GET", "PUT", "HEAD", "OPTIONS"] {
        let reply = pod.call(method, TRANSLATE_PATH).partition(PARTITION).send();
        assert_eq!(reply.expect(405).header("allow"), "POST");
    }
    assert_eq!(pod.upstream.calls(), 0);

    for target in [
        format!("http://policy{TRANSLATE_PATH}"),
        format!("{TRANSLATE_PATH}#a"),
    ] {
        let request = request_head(&format!("POST {target}"), &[&credentials(&pod.token)]);
        let reply = RawConnection::connect(pod.sidecar.local)
            .send(request)
            .message();
        assert_eq!(reply.text(), filtered(QUERY, &[PARTITION]));
    }
    for neighbour in [
        "/api/policy/v1/translates",
        "/api/policy/v1/policies/translate",
    ] {
        pod.sidecar.call("GET", neighbour).send().expect(200);
    }
}

#[test]
fn with_no_rule_it_is_proxied_byte_for_byte() {
    let upstream = Upstream::listen(None);
    let pod = FilteringPod::start_with(&[
        ("SIDECAR_SEARCH_RULE", ""),
        ("SIDECAR_UPSTREAM_URL", &upstream.url),
    ]);
    for line in [
        "POST /api/policy/v1/translate",
        "GET /api/policy/v1//%74ranslate/?a",
    ] {
        let mut search = RawConnection::connect(pod.sidecar.local);
        search.send(request_head(line, &["Accept-Encoding: gzip", "Content-Length: 4"]) + "{ }\n");
        let mut policy_service = upstream.accept();
        let asked = policy_service.message();
        assert_eq!(asked.line, format!("{line} HTTP/1.1"));
        assert_eq!(
            (asked.header("accept-encoding"), asked.text()),
            ("gzip".into(), "{ }\n".into())
        );

        policy_service.send("HTTP/1.1 201 Created\r\nConnection: close\r\nContent-Encoding: gzip\r\nContent-Length: 3\r\n\r\n");
        policy_service.send(b"\x1f\x8b\xff");
        let reply = search.message().expect(201);
        assert_eq!(
            (reply.header("content-encoding"), reply.body),
            ("gzip".into(), b"\x1f\x8b\xff".into())
        );
    }
    assert_eq!((pod.opa.calls(), pod.requests("ok")), (0, Some(0.0)));
}

#[test]
fn a_setting_that_cannot_work_stops_the_start_and_says_why() {
    let settings = (Platform::start().settings())
        .set("SIDECAR_UPSTREAM_URL", "http://127.0.0.1:1")
        .set("SIDECAR_SEARCH_RULE", "searchfilter.clause");
    for (variable, value, cause) in [
        ("SIDECAR_UPSTREAM_URL", "", "needs SIDECAR_UPSTREAM_URL"),
        (
            "ENABLE_USER_API_SUPPORT",
            "false",
            "needs ENABLE_USER_API_SUPPORT",
        ),
        (
            "SIDECAR_SEARCH_RULE",
            "data.osdu.partition.osdu.searchfilter.clause",
            "only the names after",
        ),
        (
            "SIDECAR_SEARCH_RULE",
            "searchfilter/clause",
            "joined by dots",
        ),
        (
            "SIDECAR_SEARCH_RULE",
            "\"searchfilter.clause\"",
            "joined by dots",
        ),
        (
            "SIDECAR_SEARCH_RULE",
            "searchfilter..clause",
            "joined by dots",
        ),
        ("SIDECAR_SEARCH_RULE", "off", "leave it empty"),
        ("SIDECAR_OPA_URL", "http://opa:8181", "loopback"),
        (
            "SIDECAR_OPA_URL",
            "http://127.0.0.1.example.com",
            "loopback",
        ),
        (
            "SIDECAR_OPA_URL",
            "http://127.0.0.1:8181/v1/data",
            "no path",
        ),
    ] {
        let (code, output) = settings.clone().set(variable, value).run("serve", &[]);
        assert!(code == 1 && output.contains(cause), "{value}: {output}");
    }
}
