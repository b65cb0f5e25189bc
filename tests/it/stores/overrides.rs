//! What overrides ask of a store: which keys are read, which permissions they need, and what happens
//! when they cannot be read or are lost.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread::scope,
};

use super::{check::*, logins::*, *};

fn uncached(platform: &Platform) -> Settings {
    platform.settings().set("SIDECAR_MAX_STALENESS", "0")
}

/// Stands for IAM in front of the emulator. It allows only the documented minimum of actions, and
/// none on a key that contains `denied` while the returned flag is set.
fn with_minimum_iam(dynamodb: &Arc<DynamoDb>, denied: &'static str) -> (Mock, Arc<AtomicBool>) {
    let policy = code_block_containing("docs/stores.md", "2012-10-17");
    let is_denying = Arc::new(AtomicBool::new(false));
    let (dynamodb, flag) = (dynamodb.clone(), is_denying.clone());
    let mock = Mock::start(None, move |request| {
        let target = request.headers()["x-amz-target"].to_str().unwrap();
        let operation = target.split_once('.').unwrap().1;
        let input: Value = serde_json::from_slice(request.body()).unwrap();
        let is_denied = flag.load(SeqCst) && input.to_string().contains(denied);
        if is_denied || !policy.contains(&format!("dynamodb:{operation}")) {
            return json_response(400, &json!({"__type": "AccessDeniedException"}));
        }
        dynamodb_response(&dynamodb.run(operation, input))
    });
    (mock, is_denying)
}

#[test]
fn the_minimum_redis_permissions_read_overrides_and_a_missing_eval_is_named() {
    let platform = Platform::start();
    let redis = Redis::start();
    add_user(&redis, &["Every layout"]);
    let settings = platform.settings().on(&with_login(&redis.url(), PASSWORD));
    let sidecar = settings.start();
    let audited = settings.clone().set("SIDECAR_AUDIT_VALUES", "*");
    let auditing = audited.start();
    sidecar.put_country(USER, "US");
    suspend(&sidecar, USER).expect(201);
    let needs_eval = || {
        [
            suspend(&sidecar, USER),
            delete_override(&sidecar, USER, "suspension"),
            sidecar.batch(json!({"patch": [{"user_id": USER, "user_detail": {"a": 1}}]})),
            auditing.put(USER, country("NO")),
            auditing.delete(USER),
        ]
    };
    for response in needs_eval() {
        let error = response.expect(503).text();
        assert!(error.contains("+eval"), "{error}");
    }
    let expected = json!({"country_code": "US", "suspended": true});
    assert_eq!(effective(&sidecar, &platform.token(USER)), expected);
    let named = ["+eval", "overrides", "sync", "SIDECAR_AUDIT_VALUES"];
    assert_finds(&settings, "warn", &named);
    assert_finds(&audited, "FAULT", &named);

    add_user(
        &redis,
        &["Changing overrides, batch patches (`users sync`) and `SIDECAR_AUDIT_VALUES`"],
    );
    assert_eq!(needs_eval().map(|it| it.status), [201, 200, 200, 201, 200]);
    assert_finds(&audited, "ok", &named[1..]);
}

#[test]
fn the_minimum_iam_actions_are_enough_and_a_denied_read_of_overrides_is_503() {
    let platform = Platform::start();
    let token = platform.token(USER);
    let dynamodb = Arc::new(DynamoDb::start());
    for denied in ["::overrides:", "::has-overrides:"] {
        let (iam, is_denying) = with_minimum_iam(&dynamodb, denied);
        let sidecar = uncached(&platform).on_dynamodb(&iam.url).start();
        sidecar.put_country(USER, "US");
        suspend(&sidecar, USER).expect(201);
        is_denying.store(true, SeqCst);
        sidecar.read_own(&token).expect(503);
        sidecar.get(USER).expect(503);
        is_denying.store(false, SeqCst);
        assert_eq!(effective(&sidecar, &token)["suspended"], true);
        delete_override(&sidecar, USER, "suspension").expect(200);
    }
}

#[test]
fn a_partition_without_overrides_reads_only_its_marker_besides_the_records() {
    let platform = Platform::start();
    let (iam, _) = with_minimum_iam(&Arc::new(DynamoDb::start()), "");
    let settings = platform.settings().on_dynamodb(&iam.url);
    let sidecar = settings.set("SIDECAR_MAX_STALENESS", "1h").start();
    let users = numbered_users(10);
    sidecar.put_many(&users, &json!({}));
    for user in &users {
        sidecar.read_own(&platform.token(user)).expect(200);
        sidecar.get(user).expect(200);
    }
    let bodies = iam.requests().into_iter();
    let bodies = bodies.map(|it| String::from_utf8_lossy(it.body()).into_owned());
    let others: Vec<_> = bodies.filter(|it| it.contains("overrides")).collect();
    assert!(
        others.len() == 1 && others[0].contains(MARKER_KEY),
        "{others:?}"
    );
}

#[test]
fn unusable_overrides_are_503_even_if_the_record_is_cached() {
    let platform = Platform::start();
    let token = platform.token(USER);
    let redis = Redis::start();
    let sidecar = platform.settings().on(&redis.url()).start();
    let key = overrides_key(USER);
    sidecar.put_country(USER, "US");
    suspend(&sidecar, USER).expect(201);
    let good = redis.cli(&["GET", &key]);
    let not_an_object = good.replace(r#"{"suspended":true}"#, r#""classified""#);
    for command in [
        vec!["SET", &key, "classified"],
        vec!["SET", &key, r#"{"v":1,"user_detail":{"a":"classified"}}"#],
        vec!["SET", &key, r#"{"v":2,"user_detail":{"overrides":[]}}"#],
        vec!["SET", &key, &not_an_object],
        vec![
            "EVAL",
            "redis.call('DEL', KEYS[1]) redis.call('SADD', KEYS[1], 1)",
            "1",
            &key,
        ],
    ] {
        redis.cli(&command);
        eventually("the lookup is refused", || {
            let response = sidecar.read_own(&token);
            assert!(response.status == 503 || response.text().contains("suspended"));
            response.status == 503
        });
        for response in [sidecar.read_own(&token), sidecar.get(USER)] {
            let error = response.expect(503).text();
            assert!(error.contains("remove their key"), "{error}");
            assert!(!(error + &all_output(&sidecar)).contains("classified"));
        }
        assert_eq!(sidecar.status()["dependencies"]["store"]["state"], "up");
        redis.cli(&["SET", &key, &good]);
        eventually("they are read again", || {
            sidecar.read_own(&token).status == 200
        });
    }
}

#[test]
fn setting_any_override_restores_a_lost_marker() {
    let platform = Platform::start();
    let token = platform.token(USER);
    let redis = Redis::start();
    let sidecar = uncached(&platform).on(&redis.url()).start();
    sidecar.put_country(USER, "US");
    suspend(&sidecar, USER).expect(201);
    redis.cli(&["DEL", MARKER_KEY]);
    let overlapping = json!({"user_detail": {"suspended": false}});
    put_override(&sidecar, USER, "refused", overlapping).expect(409);
    assert_eq!(effective(&sidecar, &token), json!({"country_code": "US"}));
    suspend(&sidecar, "other").expect(201);
    assert_eq!(effective(&sidecar, &token)["suspended"], true);
}

/// Holds back the reply which says that a key is missing, while another pod creates that key.
/// Returns whether an override survived that, and whether a record's DELETE noticed it.
fn delete_while_created(safeguard_off: &str) -> Vec<[bool; 2]> {
    let platform = Platform::start();
    let (redis, dynamodb) = (Redis::start(), DynamoDb::start());
    type On = fn(Settings, &str) -> Settings;
    let stores: [(On, _, _, _); 2] = [
        (Settings::on, "redis", redis.port, ":-2\r\n"),
        (Settings::on_dynamodb, "http", dynamodb.port, "{}"),
    ];
    let run = |(on, scheme, port, missing): (On, _, _, _)| {
        let relay = Relay::start(port, None);
        let settings = uncached(&platform)
            .set("SIDECAR_AUDIT_VALUES", "*")
            .set("SIDECAR_DEBUG_SAFEGUARD_OFF", safeguard_off);
        let deleter = on(settings.clone(), &relay.url(scheme)).start();
        let creator = on(settings, &format!("{scheme}://127.0.0.1:{port}")).start();
        deleter.wait_for_dependency("store", "up");
        deleter.delete("nobody").expect(404);
        let overtake = |path: &str, create: &dyn Fn()| {
            relay.inject_fault(NetworkFault::HoldAt(missing), FaultScope::Commands);
            scope(|threads| {
                let delete = threads.spawn(|| deleter.delete(path).status);
                relay.wait_until_holding();
                create();
                relay.clear_fault();
                delete.join().unwrap()
            })
        };
        let suspend = || drop(suspend(&creator, "a").expect(201));
        assert_eq!(overtake("a/overrides/trip", &suspend), 404);
        [
            delete_override(&creator, "a", "suspension").status == 200,
            overtake("b", &|| creator.put_country("b", "US")) == 200,
        ]
    };
    stores.map(run).into()
}

#[test]
fn a_delete_of_a_missing_key_does_not_blindly_remove_one_created_since() {
    assert_eq!(delete_while_created(""), [[true; 2]; 2]);
    if cfg!(debug_assertions) {
        assert_eq!(delete_while_created("condition"), [[false; 2]; 2]);
    }
}

#[test]
fn overrides_are_changed_while_their_slot_moves() {
    let platform = Platform::start();
    let cluster = Cluster::start();
    let sidecar = platform.settings().on(&cluster.url()).start();
    sidecar.put_country(USER, "US");
    suspend(&sidecar, USER).expect(201);
    for key in [&overrides_key(USER), MARKER_KEY] {
        cluster.begin_migration(key, (cluster.owner_of(key) + 1) % 3);
    }
    // The first round finds the key on the old node, and the second on the new one.
    for _ in 0..2 {
        suspend(&sidecar, USER).expect(201);
        assert_eq!(
            effective(&sidecar, &platform.token(USER))["suspended"],
            true
        );
        delete_override(&sidecar, USER, "suspension").expect(200);
        delete_override(&sidecar, USER, "suspension").expect(404);
    }
}

#[test]
fn check_warns_of_overrides_in_a_store_that_can_lose_them() {
    let platform = Platform::start();
    assert_finds(&platform.settings(), "warn", &["no disk", "override"]);
    let redis = Redis::start();
    let settings = platform.settings().on(&redis.url());
    // These make the scan take several pages.
    redis.cli(&[
        "EVAL",
        "for i = 1, 20000 do redis.call('SET', i, '') end",
        "0",
    ]);
    assert_clean(&settings);
    suspend(&settings.start(), USER).expect(201);
    assert_finds(
        &settings,
        "warn",
        &["holds overrides", "to a disk", "appendonly"],
    );
    redis.ok("CONFIG SET appendonly yes");
    assert_clean(&settings);
    redis.ok("CONFIG SET maxmemory-policy allkeys-lru");
    assert_finds(&settings, "warn", &["holds overrides", "evicts keys"]);

    add_user(&redis, &["Every layout"]);
    let settings = settings.on(&with_login(&redis.url(), PASSWORD));
    assert_finds(
        &settings,
        "warn",
        &["does not say", "cannot tell", "--partition"],
    );
    let (_, output) = check_token(&settings, &platform.admin_token);
    assert!(
        output.contains("this partition has had overrides"),
        "{output}"
    );
}

#[test]
fn check_looks_for_overrides_on_every_node_of_a_cluster() {
    let platform = Platform::start();
    let cluster = Cluster::start();
    let settings = platform.settings().on(&cluster.url());
    let sidecar = settings.start();
    let users = numbered_users(100);
    for node in 0..3 {
        let is_on_node = |user: &&String| cluster.owner_of(&overrides_key(user)) == node;
        let user = users.iter().find(is_on_node).unwrap();
        suspend(&sidecar, user).expect(201);
        assert_finds(&settings, "warn", &["holds overrides"]);
        delete_override(&sidecar, user, "suspension").expect(200);
    }
    assert_clean(&settings);
}
