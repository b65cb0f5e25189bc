//! Another pod writes between the read and the write of a compare-and-set.
//!
//! Each race must end correctly, and must end wrongly when the store's condition is switched off.

use std::thread::scope;

use serde_json::{Value, json};

use crate::support::*;

/// The relay holds back the one reply that contains this text: that to the slow pod's read.
const MARK: &str = "as-it-was-read";

struct Pods {
    slow: Sidecar,
    other: Sidecar,
    relay: Relay,
}

impl Pods {
    /// Returns the change's status, and the user's record afterwards.
    fn overtake(
        &self,
        method: &str,
        is_conditional: bool,
        meanwhile: impl FnOnce(&Sidecar),
    ) -> (u16, Value) {
        let stored = self
            .other
            .put("a", json!({"user_detail": {"mark": MARK}}).to_string());
        let mut change = self.slow.as_admin(method, "a");
        if is_conditional {
            change = change.header("if-match", stored.expect(201).header("etag"));
        }
        self.relay
            .inject_fault(NetworkFault::HoldAt(MARK), FaultScope::All);
        let status = scope(|threads| {
            let change = threads.spawn(|| {
                change
                    .body(r#"{"user_detail": {"mark": null, "slow": 1}}"#)
                    .send()
            });
            self.relay.wait_until_holding();
            meanwhile(&self.other);
            self.relay.clear_fault();
            change.join().unwrap().status
        });
        let entry = self.other.list().remove("a").unwrap_or_default();
        (
            status,
            entry.get("error").unwrap_or(&entry["user_detail"]).clone(),
        )
    }

    /// Returns whether each race ended correctly.
    fn race_results(&self, expire: impl FnOnce()) -> [bool; 6] {
        let patch = |pod: &Sidecar| {
            drop(
                pod.patch("a", r#"{"user_detail": {"mark": null, "other": 1}}"#)
                    .expect(200),
            )
        };
        let delete = |pod: &Sidecar| drop(pod.delete("a").expect(200));
        [
            self.overtake("PATCH", false, patch) == (200, json!({"other": 1, "slow": 1})),
            self.overtake("PUT", true, patch) == (412, json!({"other": 1})),
            self.overtake("DELETE", true, patch) == (412, json!({"other": 1})),
            self.overtake("PATCH", false, delete) == (404, Value::Null),
            self.overtake("PUT", true, delete) == (412, Value::Null),
            self.overtake("PATCH", false, |_| expire()) == (404, Value::Null),
        ]
    }
}

fn each_race_needs_the_condition(
    port: u16,
    on: impl Fn(Settings, u16) -> Settings,
    expire: impl Fn(),
) {
    let platform = Platform::start();
    let settings = platform.settings().set("SIDECAR_MAX_STALENESS", "0s");
    for (switched_off, ends_well) in [("", true), ("condition", false)] {
        let relay = Relay::start(port, None);
        let slow =
            on(settings.clone(), relay.port).set("SIDECAR_DEBUG_SAFEGUARD_OFF", switched_off);
        let pods = Pods {
            slow: slow.start(),
            other: on(settings.clone(), port).start(),
            relay,
        };
        assert_eq!(pods.race_results(&expire), [ends_well; 6], "{switched_off}");
    }
}

#[test]
fn on_redis() {
    for variant in [RedisVariant::REDIS, RedisVariant::REDIS_6] {
        let redis = variant.start(&[]);
        let on = |settings: Settings, port| settings.on(&format!("redis://127.0.0.1:{port}"));
        each_race_needs_the_condition(redis.port, on, || {
            redis.cli(&["PEXPIRE", &stored_key("a"), "1"]);
            eventually("it expires", || {
                redis.cli(&["EXISTS", &stored_key("a")]) == "0"
            });
        });
    }
}

#[test]
fn on_dynamodb() {
    let dynamodb = DynamoDb::start();
    let on = |settings: Settings, port| settings.on_dynamodb(&format!("http://127.0.0.1:{port}"));
    each_race_needs_the_condition(dynamodb.port, on, || {
        let ended = json!({
            "Key": {"id": {"S": stored_key("a")}},
            "UpdateExpression": "SET expires_at = :past",
            "ExpressionAttributeValues": {":past": {"N": "1"}},
        });
        dynamodb.run("UpdateItem", ended);
    });
}
