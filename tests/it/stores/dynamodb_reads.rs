//! Most reads go to DynamoDB without the SDK. The emulator checks no signature, so these tests do.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, SystemTime},
};

use aws_lc_rs::{digest, hmac};
use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};

use super::*;

fn is_from_the_sdk(request: &Request<Bytes>) -> bool {
    request.headers().contains_key("amz-sdk-invocation-id")
}

fn reads_of(mock: &Mock, user: &str) -> Vec<Asked> {
    let mut asked = mock.asked();
    asked.retain(|call| {
        serde_json::from_slice::<Value>(call.body())
            .is_ok_and(|input| input["Key"]["id"]["S"] == stored_key(user))
    });
    asked
}

/// Reads until one goes without the SDK, as all do but one in ten seconds.
fn a_direct_read(sidecar: &Sidecar, mock: &Mock, user: &str) -> Asked {
    let latest = || reads_of(mock, user).pop().unwrap();
    eventually("a read goes without the SDK", || {
        sidecar.get(user);
        !is_from_the_sdk(&latest())
    });
    latest()
}

fn hex(bytes: impl AsRef<[u8]>) -> String {
    let bytes = bytes.as_ref().iter();
    bytes.map(|byte| format!("{byte:02x}")).collect()
}

/// Checks Signature Version 4 as AWS does, and returns the credential's scope.
fn verified_scope(request: &Request<Bytes>, secret: &str) -> Vec<String> {
    let header = |name: &str| request.headers()[name].to_str().unwrap();
    let field = |name: &str| {
        let (_, rest) = header("authorization").split_once(name).unwrap();
        rest.split(',').next().unwrap()
    };
    let sha256 = |bytes: &[u8]| hex(digest::digest(&digest::SHA256, bytes));
    let mac = |key: Vec<u8>, text: &str| {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes());
        tag.as_ref().to_vec()
    };
    let names = field("SignedHeaders=");
    for needed in ["host", "x-amz-date", "x-amz-target"] {
        assert!(names.split(';').any(|name| name == needed), "{names}");
    }
    let lines = names.split(';').map(|it| format!("{it}:{}\n", header(it)));
    let (path, lines) = (request.uri().path(), lines.collect::<String>());
    let canonical = format!(
        "POST\n{path}\n\n{lines}\n{names}\n{}",
        sha256(request.body())
    );
    let (_, scope) = field("Credential=").split_once('/').unwrap();
    let (date, digest) = (header("x-amz-date"), sha256(canonical.as_bytes()));
    let key = scope.split('/').fold(format!("AWS4{secret}").into(), mac);
    let signature = mac(key, &format!("AWS4-HMAC-SHA256\n{date}\n{scope}\n{digest}"));
    assert_eq!(field("Signature="), hex(signature));
    field("Credential=").split('/').map(Into::into).collect()
}

fn empty_table() -> Mock {
    Mock::start(None, |_| dynamodb_response(&json!({})))
}

fn uncached(platform: &Platform, endpoint: &str) -> Settings {
    let settings = platform.settings().on_dynamodb(endpoint);
    settings.set("SIDECAR_MAX_STALENESS", "0")
}

#[test]
fn a_direct_read_is_addressed_and_signed_as_the_sdk_does_it() {
    let (platform, mock) = (Platform::start(), empty_table());
    let sidecar = uncached(&platform, &format!("{}/gateway", mock.url))
        .set("AWS_REGION", "eu-north-1")
        .set("AWS_SECRET_ACCESS_KEY", "dummy/secret")
        .set("AWS_SESSION_TOKEN", "dummy-session")
        .start();
    let user = "o'brien+ö@example.com";
    let direct = a_direct_read(&sidecar, &mock, user);
    let by_sdk = mock.asked().remove(0);
    assert!(is_from_the_sdk(&by_sdk));

    for request in [&by_sdk, &direct] {
        let scope = verified_scope(request, "dummy/secret");
        assert_eq!(scope[2..], ["eu-north-1", "dynamodb", "aws4_request"]);
    }
    assert_eq!(direct.uri(), by_sdk.uri());
    for name in [
        "host",
        "content-type",
        "x-amz-target",
        "x-amz-security-token",
    ] {
        assert_eq!(direct.headers()[name], by_sdk.headers()[name]);
    }
    assert_eq!(
        serde_json::from_slice::<Value>(direct.body()).unwrap(),
        json!({"TableName": TABLE, "Key": {"id": {"S": stored_key(user)}}, "ConsistentRead": true})
    );
}

#[test]
fn a_direct_read_that_is_refused_is_made_again_by_the_sdk() {
    let (platform, refuses) = (Platform::start(), Arc::new(AtomicBool::new(false)));
    let is_refusing = refuses.clone();
    let mock = Mock::start(None, move |request| {
        match is_refusing.load(SeqCst) && !is_from_the_sdk(request) {
            true => json_response(400, &json!({"__type": "InvalidSignatureException"})),
            false => dynamodb_response(&json!({})),
        }
    });
    let sidecar = uncached(&platform, &mock.url).start();
    a_direct_read(&sidecar, &mock, "another@example.com");

    refuses.store(true, SeqCst);
    for _ in 0..50 {
        sidecar.get(USER).expect(404);
    }
    let direct = reads_of(&mock, USER).into_iter();
    // One in each ten seconds.
    assert!(direct.filter(|read| !is_from_the_sdk(read)).count() < 10);
}

#[test]
fn a_direct_read_serves_no_other_keys_item_and_takes_any_added_attribute() {
    let (platform, item) = (
        Platform::start(),
        Arc::new(parking_lot::Mutex::new(json!(null))),
    );
    let held = item.clone();
    let mock = Mock::start(None, move |request| {
        match String::from_utf8_lossy(request.body()).contains(USER) {
            true => dynamodb_response(&json!({"Item": *held.lock()})),
            false => dynamodb_response(&json!({})),
        }
    });
    let sidecar = uncached(&platform, &mock.url).start();
    *item.lock() = json!({
        "id": {"S": stored_key("another@example.com")},
        "v": {"N": "1"},
        "user_detail": {"S": "{}"},
        "expires_at_ms": {"N": "99999999999999"},
    });
    a_direct_read(&sidecar, &mock, USER);
    sidecar.get(USER).expect(503);

    item.lock()["id"]["S"] = stored_key(USER).into();
    sidecar.get(USER).expect(200);
    item.lock()["reviewed"] = json!({"BOOL": true});
    sidecar.get(USER).expect(200);
}

fn sts_granting(life: Duration) -> Mock {
    Mock::start(None, move |_| {
        let end = humantime::format_rfc3339_seconds(SystemTime::now() + life);
        let granted = format!(
            "<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>role</AccessKeyId>\
             <SecretAccessKey>role-secret</SecretAccessKey><SessionToken>role-session</SessionToken>\
             <Expiration>{end}</Expiration></Credentials></AssumeRoleResult></AssumeRoleResponse>"
        );
        http::Response::new(granted.into())
    })
}

#[test]
fn a_roles_credentials_sign_direct_reads_until_their_last_minute() {
    let platform = Platform::start();
    let start = |mock: &Mock, sts: &Mock| {
        let settings = uncached(&platform, &mock.url);
        settings.assuming_a_role(&sts.url).start()
    };
    let (mock, sts) = (empty_table(), sts_granting(Duration::from_secs(3600)));
    let direct = a_direct_read(&start(&mock, &sts), &mock, USER);
    assert_eq!(verified_scope(&direct, "role-secret")[0], "role");
    assert_eq!(direct.headers()["x-amz-security-token"], "role-session");

    let (mock, sts) = (empty_table(), sts_granting(Duration::from_secs(59)));
    let sidecar = start(&mock, &sts);
    for _ in 0..5 {
        sidecar.get(USER).expect(404);
    }
    assert!(mock.asked().iter().all(|read| is_from_the_sdk(read)));
}

#[test]
fn a_direct_read_that_is_never_answered_does_not_stop_an_idle_pods_recovery() {
    let (platform, hangs) = (Platform::start(), Arc::new(AtomicBool::new(false)));
    let is_hanging = hangs.clone();
    let mock = Mock::start(None, move |_| {
        if is_hanging.load(SeqCst) {
            std::thread::sleep(WAIT_LIMIT * 2);
        }
        dynamodb_response(&json!({}))
    });
    let settings = uncached(&platform, &mock.url);
    let sidecar = settings.set("SIDECAR_TIMEOUT", "1s").start();
    a_direct_read(&sidecar, &mock, USER);

    let users_reads = || reads_of(&mock, USER).len();
    let probes = || mock.asked().len() - users_reads();
    let before = probes();
    hangs.store(true, SeqCst);
    sidecar.get(USER).expect(503);
    eventually("a probe has set out", || probes() > before);
    // A probe on a kept connection is soon sent again on a new one.
    std::thread::sleep(Duration::from_secs(2));
    hangs.store(false, SeqCst);
    sidecar.wait_for_dependency("store", "up");
}
