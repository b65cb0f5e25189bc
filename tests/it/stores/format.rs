//! Compares stored records with literal fixtures. The format must not change, because pods of
//! different versions share one store.

use serde_json::{Value, json};

use super::{USER, all_output};
use crate::support::*;

const REDIS_RECORD: &str = include_str!("../../fixtures/format-1/redis.json").trim_ascii_end();

fn item() -> Value {
    serde_json::from_str(include_str!("../../fixtures/format-1/dynamodb.json")).unwrap()
}

/// Returns the attributes that both fixtures hold.
fn attributes() -> String {
    item()["user_detail"]["S"].as_str().unwrap().into()
}

fn start(store: impl FnOnce(Settings) -> Settings) -> (Sidecar, Platform) {
    let platform = Platform::start();
    let settings = store(platform.settings())
        .set("SIDECAR_MAX_STALENESS", "0")
        .set("SIDECAR_LOG_LEVEL", "trace");
    (settings.start(), platform)
}

fn put_fixture(sidecar: &Sidecar) {
    sidecar
        .put(
            "Geologist@example.com",
            format!(r#"{{"user_detail":{},"ttl":600}}"#, attributes()),
        )
        .expect(201);
}

/// Checks the record's attributes, and returns its TTL in seconds.
fn get_fixture(sidecar: &Sidecar) -> i64 {
    let response = sidecar.get(USER).expect(200);
    assert!(
        response.text().contains(&attributes()),
        "{}",
        response.text()
    );
    response.json()["ttl"].as_i64().unwrap()
}

/// `corrupt` must store an unusable record. The word `classified` in it must not leak.
#[track_caller]
fn assert_unusable_yet_replaceable(sidecar: &Sidecar, why: &str, corrupt: impl Fn()) {
    corrupt();
    let reply = sidecar.get(USER).expect(503).text();
    assert!(reply.contains(why), "{reply}");
    assert_eq!(sidecar.status()["dependencies"]["store"]["state"], "up");
    assert!(!(reply + &all_output(sidecar)).contains("classified"));
    sidecar.delete(USER).expect(200);
    sidecar.get(USER).expect(404);
    corrupt();
    sidecar.put_country(USER, "US");
    assert_eq!(sidecar.get(USER).country(), "US");
}

#[test]
fn redis_records_are_read_and_written_as_the_fixture() {
    let redis = Redis::start();
    let key = stored_key(USER);
    let (sidecar, _platform) = start(|settings| settings.on(&redis.url()));
    redis.cli(&["SET", &key, REDIS_RECORD, "EX", "5000"]);
    assert!((4500..=5000).contains(&get_fixture(&sidecar)));

    redis.ok("FLUSHALL");
    put_fixture(&sidecar);
    assert_eq!(
        redis.cli(&["KEYS", "*"]),
        "user-details:osdu:geologist@example.com"
    );
    assert_eq!(redis.cli(&["GET", &key]), REDIS_RECORD);
    assert!((300..=600).contains(&redis.cli(&["TTL", &key]).parse().unwrap()));
}

#[test]
fn dynamodb_items_are_read_and_written_as_the_fixture() {
    let dynamodb = DynamoDb::start();
    let (sidecar, _platform) = start(|settings| settings.on_dynamodb(&dynamodb.endpoint()));
    dynamodb.run("PutItem", json!({"Item": item()}));
    assert!((get_fixture(&sidecar) + unix_now() - 4_102_444_800).abs() < 100);

    let began = unix_now();
    put_fixture(&sidecar);
    let items = dynamodb.run("Scan", json!({}))["Items"].take();
    let millis: u64 = items[0]["expires_at_ms"]["N"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    assert!((began..=unix_now()).contains(&(millis as i64 / 1000 - 600)));
    let mut expected = item();
    expected["expires_at_ms"]["N"] = millis.to_string().into();
    expected["expires_at"]["N"] = millis.div_ceil(1000).to_string().into();
    assert_eq!(items, json!([expected]));
}

#[test]
fn an_unusable_redis_record_is_503_until_replaced() {
    let redis = Redis::start();
    let key = stored_key(USER);
    let (sidecar, _platform) = start(|settings| settings.on(&redis.url()));
    for (why, command) in [
        ("not in stored format", "SET KEY classified EX 600"),
        (
            "not in stored format",
            r#"SET KEY {"v":1,"user_detail":"classified"} EX 600"#,
        ),
        ("not in stored format", "HSET KEY country_code classified"),
        (
            "newer",
            r#"SET KEY {"v":2,"user_detail":{"a":"classified"}} EX 600"#,
        ),
        (
            "no expiry",
            r#"SET KEY {"v":1,"user_detail":{"a":"classified"}}"#,
        ),
    ] {
        assert_unusable_yet_replaceable(&sidecar, why, || {
            redis.cli(&["DEL", &key]);
            redis.cli(&command.replace("KEY", &key).split(' ').collect::<Vec<_>>());
        });
    }
}

#[test]
fn an_unusable_dynamodb_item_is_503_until_replaced() {
    let dynamodb = DynamoDb::start();
    let (sidecar, _platform) = start(|settings| settings.on_dynamodb(&dynamodb.endpoint()));
    for (why, name, value) in [
        (
            "not in stored format",
            "user_detail",
            Some(json!({"S": "classified"})),
        ),
        (
            "not in stored format",
            "user_detail",
            Some(json!({"M": {"a": {"S": "classified"}}})),
        ),
        ("not in stored format", "v", None),
        ("newer", "v", Some(json!({"N": "2"}))),
        ("no expiry", "expires_at_ms", None),
    ] {
        let mut item = item();
        let fields = item.as_object_mut().unwrap();
        fields.remove(name);
        fields.extend(value.map(|value| (name.into(), value)));
        assert_unusable_yet_replaceable(&sidecar, why, || {
            drop(dynamodb.run("PutItem", json!({"Item": item})))
        });
    }
}

#[test]
fn the_earlier_of_an_items_two_expiries_counts() {
    let dynamodb = DynamoDb::start();
    let (sidecar, _platform) = start(|settings| settings.on_dynamodb(&dynamodb.endpoint()));
    for name in ["expires_at", "expires_at_ms"] {
        let mut item = item();
        item[name]["N"] = "1000".into();
        dynamodb.run("PutItem", json!({"Item": item}));
        sidecar.get(USER).expect(404);
        sidecar.delete(USER).expect(404);
    }
}
