//! During a migration, `check` says whether it is safe to switch OPA from the Policy Service to the
//! sidecar.

use super::*;

#[test]
fn it_compares_the_two_stores_for_one_user_and_shows_no_value() {
    let (platform, upstream, redis) = (Platform::start(), PolicyService::start(), Redis::start());
    let not_mirroring = platform.settings().on(&redis.url()).start();
    let settings = mirroring(&platform, &upstream.server.url).on(&redis.url());
    let token = platform.token("Ana");
    platform.add_member(&token, PARTITION, "ana", &[]);
    let check = |code, words| {
        let result = check_token(&settings, &token);
        assert!(!result.1.contains("secret"), "{}", result.1);
        assert_output(result, code, &[words, "keep OPA's policies as they are"]);
    };
    check(0, "neither store");
    upstream.hold("Ana", json!({"rank": "secret-1", "country_code": null}));
    check(1, "only the Policy Service");
    not_mirroring
        .put("ana", r#"{"user_detail": {"rank": "secret-2"}}"#)
        .expect(201);
    check(1, r#"differ for this user, in ["rank"]"#);
    not_mirroring
        .put("ana", r#"{"user_detail": {"rank": "secret-1"}}"#)
        .expect(201);
    check(0, "the same attributes");
    upstream.state.lock().records.clear();
    check(1, "only the sidecar's store");
    upstream.state.lock().status = Some(403);
    check(1, "refused the call with 403");
}

#[test]
fn it_detects_an_upstream_that_loops_back_is_down_or_has_no_user_api() {
    let (platform, upstream) = (Platform::start(), PolicyService::start());
    let sidecar = mirroring(&platform, &upstream.server.url).start();
    let gateway = Gateway::before(&format!("http://{}", sidecar.local));
    let check = |url| mirroring(&platform, url).run("check", &[]);
    assert_output(
        check(&gateway.server.url),
        1,
        &["leads back", "upstream-url"],
    );
    assert_output(check("http://127.0.0.1:1"), 1, &["FAULT  mirror"]);
    assert_output(
        check(&upstream.server.url),
        0,
        &["also go to the Policy Service, and expire after 900 s"],
    );
    upstream.state.lock().status = Some(404);
    assert_output(
        check(&upstream.server.url),
        0,
        &["ENABLE_USER_API_SUPPORT is true"],
    );
}
