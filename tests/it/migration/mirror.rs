//! What each call does while writes are mirrored.

use super::*;

struct Setup {
    platform: Platform,
    upstream: PolicyService,
    sidecar: Sidecar,
}

impl Setup {
    fn start() -> Self {
        Self::start_with(|settings| settings)
    }

    fn start_with(more: impl FnOnce(Settings) -> Settings) -> Self {
        let (platform, upstream) = (Platform::start(), PolicyService::start());
        let sidecar = more(mirroring(&platform, &upstream.server.url)).start();
        Self {
            platform,
            upstream,
            sidecar,
        }
    }

    fn call(&self, method: &str, user: &str) -> TestRequest {
        admin_call(
            &self.platform,
            &format!("http://{}", self.sidecar.local),
            method,
            user,
        )
    }

    fn put(&self, user: &str, country: &str) -> TestResponse {
        let body = json!({"user_detail": in_country(country)});
        self.call("PUT", user).body(body.to_string()).send()
    }

    fn ours(&self, user: &str) -> TestResponse {
        self.sidecar.read_own(&self.platform.token(user))
    }
}

#[test]
fn a_write_goes_upstream_with_its_id_as_sent_and_an_explicit_ttl() {
    let setup = Setup::start_with(|settings| settings.set("CACHE_EXPIRE_TIME", "77"));
    let put = setup
        .call("PUT", "Ana%2FB")
        .header("on-behalf-of", "eve")
        .header("correlation-id", "c1");
    let body = r#"{"user_detail": {"country_code": "us", "n": 1.10000000000000000001}}"#;
    put.body(body).send().expect(201);
    assert_eq!(setup.ours("ana/b").country(), "US");

    let [sent] = &setup.upstream.server.requests()[..] else {
        panic!("not one call")
    };
    assert_eq!(sent.uri(), "/api/policy/v1/user/Ana%2FB");
    assert_eq!(
        sent.body(),
        r#"{"user_detail":{"country_code":"US","n":1.10000000000000000001},"ttl":77}"#
    );
    for (name, value) in [
        (
            "authorization",
            &*format!("Bearer {}", setup.platform.admin_token),
        ),
        ("data-partition-id", PARTITION),
        ("x-user-id", ADMIN),
        ("correlation-id", "c1"),
        ("content-type", "application/json"),
    ] {
        assert_eq!(sent.headers()[name], value);
    }
    assert!(!sent.headers().contains_key("on-behalf-of"));
}

#[test]
fn what_fails_our_checks_and_self_reads_never_go_upstream() {
    let setup = Setup::start();
    setup.upstream.hold("ana", in_country("US"));
    setup.put("ana", "UK").expect(422);
    setup.put("ana%20", "US").expect(400);
    let delete = setup.sidecar.call_on("DELETE", "ana").partition(PARTITION);
    delete
        .bearer(&setup.platform.token("eve"))
        .send()
        .expect(401);
    for method in ["PUT", "DELETE"] {
        setup
            .call(method, "ana")
            .header("if-match", "*")
            .send()
            .expect(409);
    }
    setup
        .sidecar
        .patch("ana", r#"{"user_detail": {}}"#)
        .expect(409);
    setup.sidecar.batch(json!({"delete": ["ana"]})).expect(409);
    setup.ours("ana").expect(404);
    assert!(setup.upstream.server.requests().is_empty());
}

#[test]
fn upstreams_refusal_is_passed_on_and_changes_nothing() {
    let setup = Setup::start();
    setup.put("ana", "US").expect(201);
    for status in [400, 401, 403, 422, 429] {
        setup.upstream.state.lock().status = Some(status);
        for reply in [setup.put("ana", "CA"), setup.call("DELETE", "ana").send()] {
            assert_eq!(reply.expect(status).json()["detail"], "upstream's words");
        }
        assert_eq!(setup.ours("ana").country(), "US");
    }
    let audited = setup.sidecar.process.logged("outcome", "forbidden");
    assert_eq!(audited.len(), 2);
}

#[test]
fn upstreams_failure_is_503_yet_a_delete_applies_here() {
    let setup = Setup::start();
    for failure in [Some(500), Some(307), None] {
        setup.upstream.state.lock().status = None;
        setup.put("ana", "US").expect(201);
        setup.upstream.state.lock().status = failure;
        if failure.is_none() {
            setup.upstream.server.stop();
        }
        setup.put("ana", "CA").expect(503);
        assert_eq!(setup.ours("ana").country(), "US");
        setup.call("DELETE", "ana").send().expect(503);
        setup.ours("ana").expect(404);
        setup.call("GET", "ana").send().expect(503);
        setup.sidecar.wait_for_dependency("mirror", "down");
    }
}

#[test]
fn a_write_that_upstream_leaves_unanswered_is_not_sent_again() {
    let (platform, upstream) = (Platform::start(), Upstream::listen(None));
    let sidecar = mirroring(&platform, &upstream.url).start();
    std::thread::scope(|threads| {
        let delete = threads.spawn(|| sidecar.delete("ana").expect(503));
        let mut call = upstream.accept();
        call.message();
        call.close();
        delete.join().unwrap();
    });
    upstream.assert_no_connection();
}

#[test]
fn a_record_that_either_store_holds_can_be_read_and_deleted() {
    let setup = Setup::start();
    setup.upstream.hold("theirs", in_country("CA"));
    setup.put("ours", "US").expect(201);
    setup.upstream.state.lock().records.remove("ours");
    for (user, country) in [("theirs", "CA"), ("ours", "US")] {
        assert_eq!(setup.call("GET", user).send().country(), country);
        setup.call("DELETE", user).send().expect(200);
        for method in ["GET", "DELETE"] {
            let absent = setup.call(method, user).send().expect(404);
            assert_eq!(absent.json()["code"], "no_record");
        }
    }
}

#[test]
fn a_gateway_that_leads_back_to_a_sidecar_is_named_and_nothing_is_written() {
    let (platform, gateway) = (Platform::start(), Gateway::before(""));
    let [first, second] = [(); 2].map(|()| mirroring(&platform, &gateway.server.url).start());
    gateway.route_to(&format!("http://{}", second.local));
    let refusal = first
        .put("ana", r#"{"user_detail": {}}"#)
        .expect(503)
        .text();
    assert!(refusal.contains("own Service"), "{refusal}");
    assert_eq!(gateway.server.requests().len(), 1);
    for sidecar in [first, second] {
        sidecar.read_own(&platform.token("ana")).expect(404);
    }
}

#[test]
fn mirroring_needs_an_upstream_and_the_user_api() {
    let platform = Platform::start();
    let without_api =
        mirroring(&platform, &platform.issuer.url).set("ENABLE_USER_API_SUPPORT", "false");
    assert_output(
        without_api.run("serve", &[]),
        1,
        &["SIDECAR_MIRROR_WRITES", "ENABLE_USER_API_SUPPORT"],
    );
    assert_output(
        mirroring(&platform, "").run("serve", &[]),
        1,
        &["SIDECAR_MIRROR_WRITES", "SIDECAR_UPSTREAM_URL"],
    );
}
