//! A release that knows nothing of overrides shares a store that has them.

use std::process::Command;

use super::*;

fn start_old_release(settings: &Settings, platform: &Platform) -> Sidecar {
    let program = std::env::var_os("OLD_POLICY_SIDECAR").expect("scripts/check-rollback sets this");
    let current = settings.command("serve");
    let variables = current
        .get_envs()
        .filter_map(|(name, value)| Some((name, value?)));
    let mut old = Command::new(program);
    Sidecar::spawn(
        old.arg("serve").env_clear().envs(variables),
        &platform.admin_token,
    )
}

#[test]
#[ignore = "scripts/check-rollback"]
fn the_old_release_reads_and_lists_the_records_and_leaves_the_overrides_alone() {
    let platform = Platform::start();
    let token = platform.token(USER);
    let (redis, dynamodb) = (Redis::start(), DynamoDb::start());
    for settings in [
        platform.settings().on(&redis.url()),
        platform.settings().on_dynamodb(&dynamodb.endpoint()),
    ] {
        let settings = settings.set("SIDECAR_MAX_STALENESS", "0");
        let new = settings.clone().set("SIDECAR_AUDIT_VALUES", "*").start();
        new.put_country(USER, "US");
        let patch = json!({"user_id": "synced", "user_detail": {"a": 1}});
        new.batch(json!({"patch": [patch]})).expect(200);
        suspend(&new, USER).expect(201);
        let trip = json!({"user_detail": {"country_code": "NO"}, "ttl": 600});
        put_override(&new, "has-no-record", "trip", trip).expect(201);

        let old = start_old_release(&settings, &platform);
        assert_eq!(effective(&old, &token), json!({"country_code": "US"}));
        assert_eq!(old.get(USER).country(), "US");
        old.get("has-no-record").expect(404);
        let list = old.list();
        assert!(list.keys().eq([USER, "synced"]), "{list:?}");
        assert_eq!(list[USER]["user_detail"], json!({"country_code": "US"}));
        assert_eq!(list["synced"]["user_detail"], json!({"a": 1}));

        old.delete(USER).expect(200);
        old.put_country(USER, "CA");
        let expected = json!({"country_code": "CA", "suspended": true});
        assert_eq!(effective(&new, &token), expected);
    }
}
