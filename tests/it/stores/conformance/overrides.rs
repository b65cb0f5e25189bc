//! Scenarios for overrides, which every store must pass.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::records::{assert_no_record, put_for};
use crate::{stores::*, support::*};

/// The order matters, because the first scenario needs a partition that has never had an override.
pub const SUITE: [fn(&Sidecar, &Platform); 6] = [
    an_override_is_set_replaced_and_removed,
    an_override_outlives_the_record_and_never_creates_one,
    an_override_starts_and_ends_at_its_instants,
    only_overlapping_overrides_of_one_attribute_conflict,
    overrides_are_listed_apart_from_records,
    partitions_do_not_share_overrides,
];

fn list_overrides(sidecar: &Sidecar) -> Vec<Value> {
    let list = sidecar.call_on_users("GET", "/overrides").send();
    serde_json::from_value(list.expect(200).json()["overrides"].take()).unwrap()
}

fn an_override_is_set_replaced_and_removed(sidecar: &Sidecar, platform: &Platform) {
    let token = platform.token("o1");
    let record = json!({"a": 1, "b": 2});
    sidecar.put_many(&["o1".into()], &record);
    assert_eq!(effective(sidecar, &token), record);
    assert!(list_overrides(sidecar).is_empty());
    for (attributes, expected) in [
        (json!({"a": null, "c": [3]}), json!({"b": 2, "c": [3]})),
        (json!({"b": {"x": 1}}), json!({"a": 1, "b": {"x": 1}})),
    ] {
        put_override(sidecar, "o1", "trip", json!({"user_detail": attributes})).expect(201);
        assert_eq!(effective(sidecar, &token), expected);
        let seen = sidecar.get("o1").expect(200).json();
        assert_eq!(
            [&seen["user_detail"], &seen["effective"]],
            [&record, &expected]
        );
    }
    delete_override(sidecar, "o1", "other").expect(404);
    delete_override(sidecar, "o1", "trip").expect(200);
    assert_eq!(effective(sidecar, &token), record);
    delete_override(sidecar, "o1", "trip").expect(404);
}

fn an_override_outlives_the_record_and_never_creates_one(sidecar: &Sidecar, platform: &Platform) {
    let token = platform.token("o2");
    suspend(sidecar, "o2").expect(201);
    assert_no_record(sidecar.read_own(&token));
    put_for(sidecar, "o2", 1);
    eventually("the record expires", || {
        sidecar.read_own(&token).status == 404
    });
    let entry = |n| json!({"user_id": "o2", "user_detail": {"n": n, "suspended": false}});
    let assert_suspended = |n| {
        assert_eq!(
            effective(sidecar, &token),
            json!({"n": n, "suspended": true})
        );
    };
    sidecar.put("o2", entry(1).to_string()).expect(201);
    assert_suspended(1);
    sidecar.patch("o2", entry(2).to_string()).expect(200);
    assert_suspended(2);
    let deleted = sidecar.delete("o2").expect(200);
    assert_eq!(deleted.json()["overrides_remaining"], 1);
    assert_no_record(sidecar.read_own(&token));
    for (n, kind) in [(3, "patch"), (4, "users")] {
        sidecar.batch(json!({kind: [entry(n)]})).expect(200);
        assert_suspended(n);
    }
}

fn an_override_starts_and_ends_at_its_instants(sidecar: &Sidecar, platform: &Platform) {
    let token = platform.token("o3");
    sidecar.put_country("o3", "US");
    // This retries, because a slow machine can miss one of the three periods.
    eventually("it is read before, within and after its dates", || {
        let [start, end] = [400, 800].map(|it| SystemTime::now() + Duration::from_millis(it));
        let body = json!({
            "user_detail": {"country_code": "NO"},
            "starts_at": rfc3339(start),
            "expires_at": rfc3339(end),
        });
        let set = put_override(sidecar, "o3", "trip", body);
        if SystemTime::now() >= end {
            return false;
        }
        set.expect(201);
        let period = || [start, end].partition_point(|&it| it <= SystemTime::now());
        let mut seen = [false; 3];
        eventually("it has ended", || {
            let (before, country, after) = (period(), sidecar.read_own(&token).country(), period());
            if before == after {
                assert_eq!(country, ["US", "NO", "US"][before]);
                seen[before] = true;
            }
            seen[2]
        });
        seen == [true; 3]
    });
    delete_override(sidecar, "o3", "trip").expect(404);
}

fn only_overlapping_overrides_of_one_attribute_conflict(sidecar: &Sidecar, _: &Platform) {
    let set = |name, attribute: &str, years: [u32; 2]| {
        let [start, end] = years.map(|year| format!("{year}-01-01T00:00:00Z"));
        let body = json!({"user_detail": {attribute: 1}, "starts_at": start, "expires_at": end});
        put_override(sidecar, "o4", name, body)
    };
    set("first", "a", [2090, 2092]).expect(201);
    assert!(
        set("overlapping", "a", [2091, 2093])
            .expect(409)
            .text()
            .contains("first")
    );
    set("adjacent", "a", [2092, 9999]).expect(201);
    set("beside", "b", [2090, 2092]).expect(201);
    set("first", "a", [2091, 2092]).expect(201);
}

fn overrides_are_listed_apart_from_records(sidecar: &Sidecar, _: &Platform) {
    suspend(sidecar, "o5:%7Btag%7D").expect(201);
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let mut listed: Vec<_> = (list_overrides(sidecar).iter())
        .map(|it| text(&it["user_id"]) + " " + &text(&it["name"]))
        .collect();
    listed.sort();
    let expected = [
        "o2 suspension",
        "o4 adjacent",
        "o4 beside",
        "o4 first",
        "o5:{tag} suspension",
    ];
    assert_eq!(listed, expected);
    let records = sidecar.list();
    assert_eq!(records["o2"]["user_detail"]["suspended"], false);
    assert!(!records.keys().any(|user| user.contains("o4")));
}

fn partitions_do_not_share_overrides(sidecar: &Sidecar, platform: &Platform) {
    platform.add_member(&platform.admin_token, "other", ADMIN, &[ADMIN_GROUP]);
    let put = sidecar.call_on("PUT", "o6/overrides/trip");
    let put = put.bearer(&platform.admin_token).partition("other");
    put.body(country("CA")).send().expect(201);
    sidecar.put_country("o6", "US");
    assert_eq!(sidecar.read_own(&platform.token("o6")).country(), "US");
}
