//! Scenarios with `SIDECAR_AUDIT_VALUES` set, which makes every write a compare-and-set.

use serde_json::{Value, json};

use super::{
    races::{RACERS, race},
    records::assert_no_record,
};
use crate::support::*;

pub const SUITE: [fn(&Sidecar); 2] = [
    each_write_reports_what_it_replaced,
    concurrent_writes_each_replace_a_different_value,
];

/// Waits for `count` of the user's lines, and returns `n` before and after each.
fn changes(sidecar: &Sidecar, user: &str, count: usize) -> Vec<Value> {
    let lines = || sidecar.process.logged("user", user);
    eventually("the writes are audited", || lines().len() == count);
    let change = |line: &Value| json!([line["before"]["n"], line["after"]["n"]]);
    lines().iter().map(change).collect()
}

fn entry(user: &str, n: usize) -> Value {
    json!({"user_id": user, "user_detail": {"n": n}, "ttl": 600})
}

fn each_write_reports_what_it_replaced(sidecar: &Sidecar) {
    let deleted_by_batch = || sidecar.batch(json!({"delete": ["a"]})).json()["deleted"].take();
    assert_no_record(sidecar.delete("a"));
    sidecar.put("a", entry("a", 1).to_string()).expect(201);
    sidecar.put("a", entry("a", 2).to_string()).expect(201);
    sidecar.batch(json!({"users": [entry("a", 3)]})).expect(200);
    assert!((500..=600).contains(&sidecar.list()["a"]["ttl"].as_u64().unwrap()));
    sidecar.delete("a").expect(200);
    assert_eq!(deleted_by_batch(), 0);
    sidecar.batch(json!({"patch": [entry("a", 4)]})).expect(200);
    assert_eq!(deleted_by_batch(), 1);
    assert!(sidecar.list().is_empty());
    let expected = json!([
        [null, null],
        [null, 1],
        [1, 2],
        [2, 3],
        [3, null],
        [null, null],
        [null, 4],
        [4, null]
    ]);
    assert_eq!(Value::from(changes(sidecar, "a", 8)), expected);
}

fn concurrent_writes_each_replace_a_different_value(sidecar: &Sidecar) {
    race(std::slice::from_ref(sidecar), |pod, racer| {
        pod.put("b", entry("b", racer).to_string()).expect(201)
    });
    let changes = changes(sidecar, "b", RACERS);
    let replaced: std::collections::HashSet<_> = changes.iter().map(|it| it[0].as_u64()).collect();
    assert_eq!(replaced.len(), RACERS, "{changes:?}");
}
