//! Compares stored overrides with literal fixtures. The format must not change, because pods of
//! different versions share one store.

use super::*;

const REDIS_KEYS: &str = include_str!("../../fixtures/overrides-format-1/redis.txt");
const DYNAMODB_ITEMS: &str = include_str!("../../fixtures/overrides-format-1/dynamodb.json");
const SET_AT: &str = "2020-01-01T09:30:00.250000Z";
/// An hour after the fixture's trip ends, in seconds since 1970.
const KEY_EXPIRY: i64 = 4_102_444_800;

fn start(store: impl FnOnce(Settings) -> Settings) -> (Sidecar, Platform) {
    let platform = Platform::start();
    let settings = store(platform.settings()).set("SIDECAR_MAX_STALENESS", "0");
    (settings.start(), platform)
}

/// Sets the fixture's overrides. Returns a function that gives them the fixture's `set_at`.
fn put_fixture(sidecar: &Sidecar) -> impl Fn(String) -> String {
    let trip = r#"{"user_detail": {"country_code": "no", "share": 0.10, "site": null},
        "starts_at": "2020-02-01T01:00:00+01:00", "expires_at": "2099-12-31T23:00:00Z"}"#;
    let suspension = r#"{"user_detail": {"suspended": true}, "reason": "Case 12, Åse"}"#;
    let times = [("trip", trip), ("suspension", suspension)].map(|(name, body)| {
        let stored = sidecar.put(&format!("Geologist@example.com/overrides/{name}"), body);
        stored.expect(201).json()["override"]["set_at"].take()
    });
    move |text| {
        (times.iter()).fold(text, |text, time| {
            text.replace(time.as_str().unwrap(), SET_AT)
        })
    }
}

fn assert_fixture_applies(sidecar: &Sidecar, platform: &Platform) {
    let record = r#"{"user_detail": {"country_code": "US", "site": 1, "kept": 1}}"#;
    sidecar.put(USER, record).expect(201);
    let read = sidecar.read_own(&platform.token(USER)).expect(200).text();
    let expected = r#"{"country_code":"NO","kept":1,"suspended":true,"share":0.10}"#;
    assert!(read.contains(expected), "{read}");
}

#[test]
fn redis_overrides_are_read_and_written_as_the_fixture() {
    let redis = Redis::start();
    let (sidecar, platform) = start(|settings| settings.on(&redis.url()));
    let fixture = || REDIS_KEYS.lines().map(|line| line.split_once(' ').unwrap());
    for (key, value) in fixture() {
        redis.cli(&["SET", key, value]);
    }
    assert_fixture_applies(&sidecar, &platform);

    redis.ok("FLUSHALL");
    let with_fixed_times = put_fixture(&sidecar);
    assert_eq!(redis.cli(&["DBSIZE"]), "2");
    for (key, value) in fixture() {
        assert_eq!(with_fixed_times(redis.cli(&["GET", key])), value);
        assert_eq!(redis.cli(&["TTL", key]), "-1");
    }
    delete_override(&sidecar, USER, "suspension").expect(200);
    let ttl: i64 = redis.cli(&["TTL", &overrides_key(USER)]).parse().unwrap();
    assert!((ttl + unix_now() - KEY_EXPIRY).abs() < 100, "{ttl}");
    delete_override(&sidecar, USER, "trip").expect(200);
    assert_eq!(redis.cli(&["KEYS", "*"]), MARKER_KEY);
}

#[test]
fn dynamodb_overrides_are_read_and_written_as_the_fixture() {
    let dynamodb = DynamoDb::start();
    let (sidecar, platform) = start(|settings| settings.on_dynamodb(&dynamodb.endpoint()));
    let fixture: Vec<Value> = serde_json::from_str(DYNAMODB_ITEMS).unwrap();
    for item in &fixture {
        dynamodb.run("PutItem", json!({"Item": item}));
    }
    assert_fixture_applies(&sidecar, &platform);

    let key = |item: &Value| json!({"Key": {"id": item["id"]}});
    for item in &fixture {
        dynamodb.run("DeleteItem", key(item));
    }
    let with_fixed_times = put_fixture(&sidecar);
    let stored = |item| dynamodb.run("GetItem", key(item))["Item"].take();
    for item in &fixture {
        let text = with_fixed_times(stored(item).to_string());
        assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), *item);
    }
    delete_override(&sidecar, USER, "suspension").expect(200);
    let item = stored(&fixture[1]);
    assert_eq!(item["expires_at"]["N"], KEY_EXPIRY.to_string());
    assert_eq!(item["expires_at_ms"]["N"], (KEY_EXPIRY * 1000).to_string());
    delete_override(&sidecar, USER, "trip").expect(200);
    assert!(stored(&fixture[1]).is_null());
}
