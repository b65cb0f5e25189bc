//! The requests that the sidecar sends to DynamoDB, and how it handles errors and wrong servers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use http::Response;
use serde_json::{Value, json};

use super::*;

/// A mock DynamoDB that fails every request with this error, and quotes the request in its message.
pub(super) fn failing_with(status: u16, code: &'static str) -> Mock {
    Mock::start(None, move |request| {
        let message = String::from_utf8_lossy(request.body());
        json_response(
            status,
            &json!({"__type": format!("com.amazonaws.dynamodb.v20120810#{code}"), "message": message}),
        )
    })
}

/// Returns the bodies of the requests for this operation that concern [`USER`].
fn calls(mock: &Mock, operation: &str) -> Vec<Value> {
    let requests = mock.requests().into_iter();
    let named = requests
        .filter(|call| call.headers()["x-amz-target"] == format!("DynamoDB_20120810.{operation}"));
    let inputs = named.map(|call| serde_json::from_slice::<Value>(call.body()).unwrap());
    inputs
        .filter(|input| input.to_string().contains(USER))
        .collect()
}

#[test]
fn reads_are_consistent() {
    let platform = Platform::start();
    let mock = Mock::start(None, |_| dynamodb_response(&json!({})));
    let sidecar = platform.settings().on_dynamodb(&mock.url).start();
    sidecar.get(USER).expect(404);
    let expected =
        json!({"TableName": TABLE, "Key": {"id": {"S": stored_key(USER)}}, "ConsistentRead": true});
    assert_eq!(calls(&mock, "GetItem"), [expected]);
}

#[test]
fn an_error_is_503_and_no_write_is_sent_twice() {
    let platform = Platform::start();
    for (status, code) in [
        (400, "ProvisionedThroughputExceededException"),
        (400, "ThrottlingException"),
        (400, "ResourceNotFoundException"),
        (500, "InternalServerError"),
    ] {
        let mock = failing_with(status, code);
        let sidecar = platform
            .settings()
            .on_dynamodb(&mock.url)
            .set("SIDECAR_LOG_LEVEL", "trace")
            .start();
        sidecar.get(USER).expect(503);
        sidecar.delete(USER).expect(503);
        let reply = sidecar
            .put(USER, r#"{"user_detail": {"a": "classified"}}"#)
            .expect(503)
            .text();
        assert!(!(reply + &all_output(&sidecar)).contains("classified"));
        wait_for_store_error(&sidecar, code);
        assert_eq!(
            ["PutItem", "DeleteItem"].map(|write| calls(&mock, write).len()),
            [1, 1],
            "{code}"
        );
    }
}

#[test]
fn a_missing_table_is_not_created_and_is_used_once_it_exists() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start_empty();
    let sidecar = platform
        .settings()
        .on_dynamodb(&dynamodb.endpoint())
        .start();
    assert_all_refused(&sidecar);
    dynamodb.create_table("id");
    sidecar.put_country(USER, "US");
}

#[test]
fn a_private_ca_is_trusted_only_when_named() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start();
    let authority = CertificateAuthority::new();
    let relay = Relay::start(dynamodb.port, Some(&authority.issue()));
    let settings = platform.settings().on_dynamodb(&relay.url("https"));
    let untrusting = settings.clone().start();
    assert_all_refused(&untrusting);
    wait_for_store_error(&untrusting, "certificate");

    let trusting = settings.set("SIDECAR_CA_FILE", &authority.file).start();
    trusting.put_country(USER, "US");
    assert_eq!(trusting.get(USER).country(), "US");
}

fn replying(status: u16, header: (&'static str, &'static str), body: &'static str) -> Mock {
    Mock::start(None, move |_| {
        let head = Response::builder().status(status);
        head.header(header.0, header.1).body(body.into()).unwrap()
    })
}

const JSON: (&str, &str) = ("content-type", "application/json");
const HTML: (&str, &str) = ("content-type", "text/html");
const AWS_JSON: (&str, &str) = ("content-type", "application/x-amz-json-1.0");

#[test]
fn a_response_from_another_kind_of_server_is_503() {
    let platform = Platform::start();
    for (status, header, body) in [
        (200, JSON, r#"{"status":"ok"}"#),
        (200, JSON, "{}"),
        (200, JSON, ""),
        (200, ("x-amzn-requestid", "an API Gateway's"), "{}"),
        (200, HTML, "<h1>It works</h1>"),
        (200, AWS_JSON, r#"{"status":"ok"}"#),
        (200, AWS_JSON, r#"{"TableName":"echoed","Key":{}}"#),
        (200, AWS_JSON, ""),
        (204, AWS_JSON, ""),
        (302, ("location", "/login"), ""),
        (404, JSON, r#"{"code":"NotFound"}"#),
        (501, HTML, "Unsupported method"),
    ] {
        println!("{status} {header:?} {body}");
        let server = replying(status, header, body);
        let sidecar = platform.settings().on_dynamodb(&server.url).start();
        assert_all_refused(&sidecar);
        wait_for_store_error(&sidecar, &format!("(HTTP {status}) is not from DynamoDB"));
    }
}

#[test]
fn another_keys_item_is_never_served() {
    const ITEM: &str = r#"{"Item": {"id": {"S": "other"}, "v": {"N": "1"},
        "user_detail": {"S": "{}"}, "expires_at_ms": {"N": "99999999999999"}}}"#;
    let platform = Platform::start();
    let server = replying(200, AWS_JSON, ITEM);
    let sidecar = platform.settings().on_dynamodb(&server.url).start();
    sidecar.get(USER).expect(503);
}

#[test]
fn an_item_with_an_unknown_attribute_is_served() {
    let item = json!({
        "id": {"S": stored_key(USER)},
        "v": {"N": "1"},
        "user_detail": {"S": "{}"},
        "expires_at_ms": {"N": "99999999999999"},
        "reviewed": {"BOOL": true},
    });
    let platform = Platform::start();
    let mock = Mock::start(None, move |request| {
        if String::from_utf8_lossy(request.body()).contains(USER) {
            dynamodb_response(&json!({"Item": item}))
        } else {
            dynamodb_response(&json!({}))
        }
    });
    let sidecar = platform.settings().on_dynamodb(&mock.url).start();
    sidecar.get(USER).expect(200);
}

#[test]
fn a_hung_read_does_not_stall_an_idle_pods_recovery() {
    let platform = Platform::start();
    let hangs = Arc::new(AtomicBool::new(false));
    let is_hanging = hangs.clone();
    let mock = Mock::start(None, move |_| {
        if is_hanging.load(SeqCst) {
            std::thread::sleep(WAIT_LIMIT * 2);
        }
        dynamodb_response(&json!({}))
    });
    let sidecar = platform
        .settings()
        .on_dynamodb(&mock.url)
        .set("SIDECAR_MAX_STALENESS", "0")
        .set("SIDECAR_TIMEOUT", "1s")
        .start();
    wait_for_status(&sidecar, 404);
    sidecar.wait_for_dependency("store", "up");

    let probes = || mock.requests().len() - calls(&mock, "GetItem").len();
    let before = probes();
    hangs.store(true, SeqCst);
    sidecar.get(USER).expect(503);
    eventually("a health probe has been sent", || probes() > before);
    // A probe on a pooled connection is soon retried on a new one. That retry must hang too.
    std::thread::sleep(Duration::from_secs(2));
    hangs.store(false, SeqCst);
    sidecar.wait_for_dependency("store", "up");
}

#[test]
fn a_response_with_either_dynamodb_header_or_an_unknown_field_is_accepted() {
    let platform = Platform::start();
    for (header, body) in [
        (("x-amz-crc32", "2745614147"), "{}"),
        (AWS_JSON, r#"{"AddedNextYear":1}"#),
    ] {
        let server = replying(200, header, body);
        let sidecar = platform.settings().on_dynamodb(&server.url).start();
        sidecar.put_country(USER, "US");
        sidecar.get(USER).expect(404);
    }
}

/// Runs `check`, and returns its finding about the store and the advice that follows it.
#[track_caller]
fn store_fault(settings: &Settings) -> (String, String) {
    let (_, output) = settings.run("check", &[]);
    let mut lines = output
        .lines()
        .skip_while(|line| !line.starts_with("FAULT  store"));
    let mut next = || lines.next().expect(&output).to_owned();
    (next(), next())
}

#[test]
fn check_tells_a_failing_dynamodb_from_a_wrong_table_or_server() {
    let platform = Platform::start();
    let failing = "status";
    let wrong_server = "AWS_ENDPOINT_URL";
    for (server, finding, advice) in [
        (
            failing_with(500, "InternalServerError"),
            "InternalServerError",
            failing,
        ),
        (
            failing_with(503, "ServiceUnavailable"),
            "ServiceUnavailable",
            failing,
        ),
        (
            replying(502, HTML, "<h1>Bad Gateway</h1>"),
            "returned HTTP 502",
            failing,
        ),
        (
            replying(429, HTML, "Slow down"),
            "returned HTTP 429",
            "capacity",
        ),
        (
            failing_with(400, "MissingAuthenticationTokenException"),
            "Missing",
            "credentials",
        ),
        (
            failing_with(400, "UnknownOperationException"),
            "Unknown",
            wrong_server,
        ),
        (
            replying(404, HTML, "Not Found"),
            "not from DynamoDB",
            wrong_server,
        ),
        (replying(200, JSON, "{}"), "not from DynamoDB", wrong_server),
    ] {
        let reported = store_fault(&platform.settings().on_dynamodb(&server.url));
        assert!(
            reported.0.contains(finding) && reported.1.contains(advice),
            "{reported:?}"
        );
    }
}

#[test]
fn an_sts_error_is_named_and_not_quoted() {
    let platform = Platform::start();
    for code in ["AccessDenied", "ExpiredTokenException"] {
        let error = format!(
            "<ErrorResponse><Error><Code>{code}</Code><Message>secret</Message></Error></ErrorResponse>"
        );
        let sts = Mock::start(None, move |_| {
            let head = Response::builder().status(403);
            head.body(error.clone().into()).unwrap()
        });
        let settings = platform.settings().on_dynamodb(&sts.url);
        let (finding, advice) = store_fault(&settings.assuming_a_role(&sts.url));
        let expected = format!("cannot get AWS credentials: STS returned {code}");
        assert!(finding.ends_with(&expected), "{finding}");
        assert!(advice.contains("IAM role"), "{advice}");
    }
}
