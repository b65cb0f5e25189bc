//! Scenarios in which several pods change one record at once, which every store must pass.

use std::thread::scope;

use serde_json::json;

use super::records::{assert_no_record, put_for};
use crate::{stores::country, support::*};

pub const SUITE: [fn(&[Sidecar]); 4] = [
    no_patch_is_lost,
    no_conditional_increment_is_lost,
    only_one_creates_a_record,
    no_patch_revives_a_record,
];

pub const RACERS: usize = 4;
pub const ROUNDS: usize = 6;

/// Calls `run` on several threads at once, each with its number and one of the pods.
pub fn race<T: Send>(pods: &[Sidecar], run: impl Fn(&Sidecar, usize) -> T + Sync) -> Vec<T> {
    scope(|threads| {
        let run = &run;
        let racers =
            (0..RACERS).map(|racer| threads.spawn(move || run(&pods[racer % pods.len()], racer)));
        let racers: Vec<_> = racers.collect();
        racers
            .into_iter()
            .map(|racer| racer.join().unwrap())
            .collect()
    })
}

fn no_patch_is_lost(pods: &[Sidecar]) {
    pods[0]
        .put("patched", r#"{"user_detail": {}, "ttl": 600}"#)
        .expect(201);
    race(pods, |pod, racer| {
        for round in 0..ROUNDS {
            let patch = json!({"user_detail": {format!("{racer}.{round}"): true}});
            pod.patch("patched", patch.to_string()).expect(200);
        }
    });
    let record = &pods[0].list()["patched"];
    assert_eq!(
        record["user_detail"].as_object().unwrap().len(),
        RACERS * ROUNDS
    );
    assert!(record["ttl"].as_u64().unwrap() <= 600);
}

fn no_conditional_increment_is_lost(pods: &[Sidecar]) {
    pods[0]
        .put("counter", r#"{"user_detail": {"n": 0}}"#)
        .expect(201);
    race(pods, |pod, racer| {
        for _ in 0..ROUNDS {
            eventually("an increment applies", || {
                let read = pod.get("counter").expect(200);
                let next = json!({"user_detail": {"n": read.json()["user_detail"]["n"].as_u64().unwrap() + 1}});
                let write = pod.as_admin(["PUT", "PATCH"][racer % 2], "counter");
                let status = write
                    .header("if-match", read.header("etag"))
                    .body(next.to_string())
                    .send()
                    .status;
                assert!([200, 201, 412].contains(&status), "{status}");
                status != 412
            });
        }
    });
    assert_eq!(
        pods[0].list()["counter"]["user_detail"]["n"],
        RACERS * ROUNDS
    );
}

fn only_one_creates_a_record(pods: &[Sidecar]) {
    for user in numbered_users(ROUNDS) {
        let create = |pod: &Sidecar, _| {
            pod.as_admin("PUT", &user)
                .header("if-none-match", "*")
                .body(country("US"))
                .send()
                .status
        };
        let mut statuses = race(pods, create);
        statuses.sort();
        assert_eq!(statuses, [201, 412, 412, 412]);
    }
}

fn no_patch_revives_a_record(pods: &[Sidecar]) {
    put_for(&pods[0], "deleted", 600);
    put_for(&pods[0], "expired", 1);
    for user in ["deleted", "expired"] {
        race(pods, |pod, racer| {
            let mut round = 0;
            eventually("the record is gone", || {
                round += 1;
                if (user, racer, round) == ("deleted", 0, 3) {
                    pod.delete(user).expect(200);
                }
                let reply = pod.patch(
                    user,
                    json!({"user_detail": {"by": [racer, round]}}).to_string(),
                );
                let is_gone = reply.status != 200;
                if is_gone {
                    assert_no_record(reply);
                }
                is_gone
            });
        });
        // The list would also show a record that had been written back with no expiry.
        assert!(!pods[0].list().contains_key(user));
    }
}
