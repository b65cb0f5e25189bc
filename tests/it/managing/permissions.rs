//! With only the documented minimum of store permissions, optional features name what they lack.

use serde_json::json;

use crate::{
    stores::{country, logins::*},
    support::*,
};

#[track_caller]
fn assert_needs(reply: TestResponse, right: &str) {
    let text = reply.expect(503).text();
    assert!(text.contains(right), "{text}");
}

#[track_caller]
fn assert_the_rest_works(sidecar: &Sidecar) {
    for name in ["store", "store_writes"] {
        assert_ne!(sidecar.status()["dependencies"][name]["state"], "down");
    }
    let create = sidecar.as_admin("PUT", "new").header("if-none-match", "*");
    create.body(country("US")).send().expect(201);
    let batch = json!({"users": [{"user_id": "b", "user_detail": {}}], "delete": ["new"]});
    assert_eq!(
        sidecar.batch(batch).json(),
        json!({"written": 1, "deleted": 1})
    );
    assert_eq!(sidecar.get("a").country(), "US");
}

fn each_feature_names_its_right(servers: &[Redis], url: &str, rows: &[&str]) {
    servers.iter().for_each(|server| add_user(server, rows));
    let platform = Platform::start();
    let settings = platform.settings().on(&with_login(url, PASSWORD));
    let sidecar = settings.start();
    sidecar.put_country("a", "US");
    assert_needs(sidecar.call_on_users("GET", "").send(), "+scan");
    assert_needs(sidecar.patch("a", country("CA")), "+eval");
    assert_needs(
        sidecar
            .as_admin("DELETE", "a")
            .header("if-match", "*")
            .send(),
        "+eval",
    );
    assert_the_rest_works(&sidecar);
    assert_output(
        settings.run("check", &[]),
        0,
        &["grant +scan", "grant +eval"],
    );

    let more = ["The list of users", "PATCH and `If-Match`"];
    servers.iter().for_each(|server| add_user(server, &more));
    sidecar.patch("a", country("CA")).expect(200);
    assert_eq!(sidecar.list().len(), 2);
    assert_output(
        settings.run("check", &[]),
        0,
        &["allows the list", "allows PATCH"],
    );
}

#[test]
fn on_redis() {
    for variant in [
        RedisVariant::REDIS,
        RedisVariant::REDIS_6,
        RedisVariant::VALKEY,
    ] {
        let redis = [variant.start(&[])];
        each_feature_names_its_right(&redis, &redis[0].url(), &["Every layout"]);
    }
}

#[test]
fn on_a_cluster() {
    let cluster = Cluster::start();
    each_feature_names_its_right(&cluster.nodes, &cluster.url(), &["Every layout", "Cluster"]);
}

#[test]
fn on_a_redis_that_hides_the_commands() {
    let (platform, redis) = (Platform::start(), Redis::start_without(&["SCAN", "EVAL"]));
    let sidecar = platform.settings().on(&redis.url()).start();
    sidecar.put_country("a", "US");
    assert_needs(sidecar.call_on_users("GET", "").send(), "+scan");
    assert_needs(sidecar.patch("a", country("CA")), "+eval");
    assert_the_rest_works(&sidecar);
}

#[test]
fn on_dynamodb() {
    let (platform, dynamodb) = (Platform::start(), DynamoDb::start());
    let (page, endpoint) = (
        std::fs::read_to_string(project_file("docs/stores.md")).unwrap(),
        dynamodb.endpoint(),
    );
    // The emulator has no IAM, so this mock enforces the policy in the docs.
    let iam = Mock::start(None, move |request| {
        let target = request.headers()["x-amz-target"].to_str().unwrap();
        if !page.contains(&format!(
            "\"{}\"",
            target.replace("DynamoDB_20120810.", "dynamodb:")
        )) {
            return json_response(
                400,
                &json!({"__type": "com.amazon.coral.service#AccessDeniedException"}),
            );
        }
        let headers = request.headers().iter().filter(|(name, _)| *name != "host");
        let passed = headers.fold(
            call("POST", &format!("{endpoint}/")),
            |call, (name, value)| call.header(name.as_str(), value),
        );
        let response = passed.body(request.body()).send();
        let mut reply = dynamodb_response(&response.json());
        *reply.status_mut() = response.status.try_into().unwrap();
        reply
    });
    let settings = platform.settings().on_dynamodb(&iam.url);
    let sidecar = settings.start();
    sidecar.put_country("a", "CA");
    sidecar.patch("a", country("US")).expect(200);
    assert_needs(sidecar.call_on_users("GET", "").send(), "dynamodb:Scan");
    assert_the_rest_works(&sidecar);
    assert_output(
        settings.run("check", &[]),
        0,
        &["grant dynamodb:Scan", "allows PATCH"],
    );
}
