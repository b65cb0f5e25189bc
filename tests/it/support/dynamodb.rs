//! Runs the DynamoDB emulator, and points a sidecar's settings at it.

use bytes::Bytes;
use http::Response;
use serde_json::{Value, json};

use super::{Process, Settings, call, free_port, project_file, tool};

pub const TABLE: &str = "user-details";

/// Builds a 200 response for a [`super::Mock`] that imitates DynamoDB.
pub fn dynamodb_response(body: &Value) -> Response<Bytes> {
    let head = Response::builder().header("content-type", "application/x-amz-json-1.0");
    head.body(body.to_string().into()).unwrap()
}

/// A running dynoxide emulator, which keeps its data in memory.
pub struct DynamoDb {
    pub process: Process,
    pub port: u16,
}

impl DynamoDb {
    /// Starts the emulator, and creates the table that docs/stores.md describes.
    pub fn start() -> Self {
        let dynamodb = Self::start_empty();
        dynamodb.create_table("id");
        dynamodb.enable_ttl("expires_at");
        dynamodb
    }

    pub fn start_empty() -> Self {
        let port = free_port();
        let arguments = ["--host", "127.0.0.1", "--port", &port.to_string()];
        let mut process = Process::spawn(tool("dynoxide").args(arguments));
        process.wait_for_port(port);
        Self { process, port }
    }

    pub fn create_table(&self, hash_key: &str) {
        self.run(
            "CreateTable",
            json!({
                "AttributeDefinitions": [{"AttributeName": hash_key, "AttributeType": "S"}],
                "KeySchema": [{"AttributeName": hash_key, "KeyType": "HASH"}],
                "BillingMode": "PAY_PER_REQUEST",
            }),
        );
    }

    pub fn enable_ttl(&self, attribute: &str) {
        let ttl = json!({"Enabled": true, "AttributeName": attribute});
        self.run("UpdateTimeToLive", json!({"TimeToLiveSpecification": ttl}));
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Runs an operation on [`TABLE`]. The emulator requires a signature, but does not verify it.
    #[track_caller]
    pub fn run(&self, operation: &str, mut input: Value) -> Value {
        const SIGNATURE: &str = "AWS4-HMAC-SHA256 Credential=dummy/20260101/us-east-1/dynamodb/aws4_request, \
            SignedHeaders=host, Signature=0";
        input["TableName"] = TABLE.into();
        call("POST", &format!("{}/", self.endpoint()))
            .header("x-amz-target", format!("DynamoDB_20120810.{operation}"))
            .header("content-type", "application/x-amz-json-1.0")
            .header("x-amz-date", "20260101T000000Z")
            .header("authorization", SIGNATURE)
            .body(input.to_string())
            .send()
            .expect(200)
            .json()
    }
}

impl Settings {
    pub fn on_dynamodb(self, endpoint: &str) -> Self {
        self.set("SIDECAR_STORE_URL", format!("dynamodb://{TABLE}"))
            .set("AWS_ENDPOINT_URL", endpoint)
    }

    /// Makes the SDK assume a role through the STS at `sts_endpoint`, with a profile's dummy keys.
    pub fn assuming_a_role(self, sts_endpoint: &str) -> Self {
        self.set("AWS_ACCESS_KEY_ID", "")
            .set("AWS_SECRET_ACCESS_KEY", "")
            .set("AWS_CONFIG_FILE", project_file("tests/fixtures/aws-role"))
            .set("AWS_SHARED_CREDENTIALS_FILE", "/dev/null")
            .set("AWS_ENDPOINT_URL_STS", sts_endpoint)
    }
}
