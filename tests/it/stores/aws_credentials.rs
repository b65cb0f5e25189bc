//! Each source of AWS credentials works through the sidecar's own HTTP client.
//!
//! The SDK's default client is not compiled in, so a source that was not given ours would fail.
//! STS and the container endpoint are mocks. The EC2 metadata service stays disabled in all tests.

use std::{
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::{Duration, SystemTime},
};

use http::Response;
use serde_json::json;
use tempfile::NamedTempFile;

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

/// A mock DynamoDB with an empty table, which shows how each request was signed.
struct EmptyTable {
    dynamodb: Mock,
    platform: Platform,
}

impl EmptyTable {
    fn start() -> Self {
        Self {
            dynamodb: Mock::start(None, |_| dynamodb_response(&json!({}))),
            platform: Platform::start(),
        }
    }

    fn settings(&self) -> Settings {
        let settings = self.platform.settings().on_dynamodb(&self.dynamodb.url);
        settings.set("SIDECAR_MAX_STALENESS", "0")
    }

    /// Blanks the keys in the environment, so that the SDK goes on to its other sources.
    fn settings_without_keys(&self) -> Settings {
        self.settings()
            .set("AWS_ACCESS_KEY_ID", "")
            .set("AWS_SECRET_ACCESS_KEY", "")
            .set("AWS_CONFIG_FILE", "/dev/null")
            .set("AWS_SHARED_CREDENTIALS_FILE", "/dev/null")
    }

    /// Makes the sidecar read a record, and returns the access key id that signed the read.
    fn signing_key(&self, sidecar: &Sidecar) -> String {
        sidecar.get(USER).expect(404);
        let request = self.dynamodb.requests().pop().unwrap();
        let authorization = request.headers()["authorization"].to_str().unwrap();
        let (_, credential) = authorization.split_once("Credential=").unwrap();
        credential.split('/').next().unwrap().into()
    }
}

fn expiry_after(ttl: Duration) -> String {
    humantime::format_rfc3339_seconds(SystemTime::now() + ttl).to_string()
}

/// A mock STS that grants the keys `role-0`, `role-1` and so on, each valid for `ttl`.
fn mock_sts(action: &'static str, ttl: Duration) -> Mock {
    let granted = AtomicUsize::new(0);
    Mock::start(None, move |_| {
        let number = granted.fetch_add(1, SeqCst);
        let expiry = expiry_after(ttl);
        let body = format!(
            "<{action}Response><{action}Result><Credentials><AccessKeyId>role-{number}</AccessKeyId>\
             <SecretAccessKey>dummy</SecretAccessKey><SessionToken>dummy</SessionToken>\
             <Expiration>{expiry}</Expiration></Credentials></{action}Result></{action}Response>"
        );
        Response::new(body.into())
    })
}

fn file_with(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

#[test]
fn keys_come_from_the_environment() {
    let table = EmptyTable::start();
    assert_eq!(table.signing_key(&table.settings().start()), "dummy");
}

#[test]
fn keys_come_from_a_profile() {
    let table = EmptyTable::start();
    let file = file_with("[default]\naws_access_key_id = profile\naws_secret_access_key = dummy\n");
    let sidecar = table
        .settings_without_keys()
        .set("AWS_SHARED_CREDENTIALS_FILE", file.path())
        .start();
    assert_eq!(table.signing_key(&sidecar), "profile");
}

#[test]
fn a_profiles_role_is_assumed_and_its_keys_are_refreshed() {
    let table = EmptyTable::start();
    let sts = mock_sts("AssumeRole", Duration::from_secs(5));
    let sidecar = table.settings().assuming_a_role(&sts.url).start();
    let first = table.signing_key(&sidecar);
    assert!(first.starts_with("role-"), "{first}");
    eventually("new keys are used", || table.signing_key(&sidecar) != first);
}

#[test]
fn keys_are_refreshed_with_no_request() {
    let table = EmptyTable::start();
    let sts = mock_sts("AssumeRole", Duration::from_secs(5));
    let _sidecar = table.settings().assuming_a_role(&sts.url).start();
    eventually("STS is called again", || sts.requests().len() > 2);
}

#[test]
fn a_silent_sts_fails_no_call_while_the_old_keys_work() {
    let table = EmptyTable::start();
    let sts = mock_sts("AssumeRole", Duration::from_secs(8));
    let relay = Relay::start(sts.port, None);
    let settings = table.settings().assuming_a_role(&relay.url("http"));
    let sidecar = settings.set("SIDECAR_TIMEOUT", "5s").start();
    wait_for_status(&sidecar, 404);
    relay.inject_fault(HOLD, FaultScope::All);
    eventually("the refresh is reported as failing", || {
        sidecar.put_country(USER, "US");
        sidecar.status()["dependencies"]["aws_credentials"]["state"] == "down"
    });
    let old = table.signing_key(&sidecar);
    relay.clear_fault();
    eventually("new keys are used", || table.signing_key(&sidecar) != old);
    sidecar.wait_for_dependency("aws_credentials", "up");
}

#[test]
fn keys_that_dynamodb_refuses_are_replaced_or_the_reason_is_given() {
    let platform = Platform::start();
    let dynamodb = super::dynamodb::failing_with(400, "ExpiredTokenException");
    let sts = mock_sts("AssumeRole", HOUR);
    let settings = platform.settings().on_dynamodb(&dynamodb.url);
    let sidecar = settings.assuming_a_role(&sts.url).start();
    eventually("STS is called again", || sts.requests().len() > 1);
    sts.stop();
    wait_for_store_error(&sidecar, "cannot get AWS credentials");
}

fn with_web_identity(table: &EmptyTable, token: &std::path::Path, sts: &Mock) -> Settings {
    table
        .settings_without_keys()
        .set("AWS_WEB_IDENTITY_TOKEN_FILE", token)
        .set("AWS_ROLE_ARN", "arn:aws:iam::000000000000:role/sidecar")
        .set("AWS_ENDPOINT_URL_STS", &sts.url)
}

#[test]
fn a_token_file_that_hangs_blocks_no_request() {
    let table = EmptyTable::start();
    let sts = mock_sts("AssumeRoleWithWebIdentity", Duration::from_secs(4));
    let token = file_with("dummy-token");
    let sidecar = with_web_identity(&table, token.path(), &sts)
        .set("SIDECAR_TIMEOUT", "5s")
        .start();
    wait_for_status(&sidecar, 404);
    let original = replace_with_pipe(token.path());
    eventually("the refresh is reported as failing", || {
        sidecar.get(USER).expect(404);
        sidecar.status()["dependencies"]["aws_credentials"]["state"] == "down"
    });
    original.persist(token.path()).unwrap();
    sidecar.wait_for_dependency("aws_credentials", "up");
}

#[test]
fn a_web_identity_token_is_exchanged_at_sts() {
    let table = EmptyTable::start();
    let sts = mock_sts("AssumeRoleWithWebIdentity", HOUR);
    let token = file_with("dummy-token");
    let sidecar = with_web_identity(&table, token.path(), &sts).start();
    assert!(table.signing_key(&sidecar).starts_with("role-"));
    let body = String::from_utf8_lossy(sts.requests()[0].body()).into_owned();
    assert!(body.contains("WebIdentityToken=dummy-token"), "{body}");
}

#[test]
fn keys_come_from_the_container_endpoint() {
    let table = EmptyTable::start();
    let endpoint = Mock::start(None, |_| {
        let keys = json!({
            "AccessKeyId": "container",
            "SecretAccessKey": "dummy",
            "Token": "dummy",
            "Expiration": expiry_after(HOUR),
        });
        json_response(200, &keys)
    });
    let sidecar = table
        .settings_without_keys()
        .set("AWS_CONTAINER_CREDENTIALS_FULL_URI", &endpoint.url)
        .start();
    assert_eq!(table.signing_key(&sidecar), "container");
}

#[test]
fn with_no_source_of_keys_requests_get_503_and_the_status_says_why() {
    let table = EmptyTable::start();
    let sidecar = table.settings_without_keys().start();
    sidecar.get(USER).expect(503);
    wait_for_store_error(&sidecar, "none are set, and the pod has no role");
    assert!(table.dynamodb.requests().is_empty());
}
