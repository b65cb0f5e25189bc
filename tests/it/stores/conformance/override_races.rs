//! Scenarios in which several pods write one user's overrides or batch patches at once, which every
//! store must pass.

use std::sync::Barrier;

use serde_json::json;

use super::races::{RACERS, ROUNDS, race};
use crate::{stores::*, support::*};

/// Runs on a user who is new, and returns whether the store behaved.
type Race = fn(&[Sidecar], &str) -> bool;

const RACES: [(&str, Race); 3] = [
    ("overlapping", only_one_overlapping_override_succeeds),
    ("disjoint", no_override_is_lost),
    ("synced", no_patch_is_lost_among_batch_patches),
];

pub const SUITE: [fn(&[Sidecar]); 1] = [|pods| {
    for (name, passes) in RACES {
        for round in 0..2 {
            assert!(passes(pods, &format!("{name}-{round}")), "{name}");
        }
    }
}];

fn only_one_overlapping_override_succeeds(pods: &[Sidecar], user: &str) -> bool {
    let start = Barrier::new(RACERS);
    (0..ROUNDS / 2).all(|round| {
        let mut statuses = race(pods, |pod, racer| {
            let body = json!({"user_detail": {round.to_string(): racer}});
            start.wait();
            put_override(pod, user, &format!("{round}.{racer}"), body).status
        });
        statuses.sort();
        assert!(
            statuses.iter().all(|it| [201, 409].contains(it)),
            "{statuses:?}"
        );
        statuses == [201, 409, 409, 409]
    })
}

/// One racer removes an override that does not exist, which also writes the user's key.
fn no_override_is_lost(pods: &[Sidecar], user: &str) -> bool {
    let names = race(pods, |pod, racer| {
        let write = |round| {
            let name = format!("{racer}.{round}");
            if racer == 0 {
                delete_override(pod, user, &name).expect(404);
                return None;
            }
            put_override(pod, user, &name, json!({"user_detail": {&name: 1}})).expect(201);
            Some(name)
        };
        (0..ROUNDS / 2).filter_map(write).collect::<Vec<_>>()
    });
    let is_stored = |name: &String| delete_override(&pods[0], user, name).status == 200;
    names.concat().iter().all(is_stored)
}

fn no_patch_is_lost_among_batch_patches(pods: &[Sidecar], user: &str) -> bool {
    pods[0].put(user, r#"{"user_detail": {}}"#).expect(201);
    race(pods, |pod, racer| {
        for round in 0..ROUNDS / 2 {
            let attributes = json!({format!("{racer}.{round}"): true});
            let entry =
                |user: &str| json!({"user_id": user, "user_detail": attributes, "ttl": 600});
            let response = match racer % 2 {
                0 => pod.patch(user, entry(user).to_string()),
                _ => pod.batch(json!({"patch": [entry(user), entry(&format!("{user}-new"))]})),
            };
            response.expect(200);
        }
    });
    let list = pods[0].list();
    let count = |user: &str| list[user]["user_detail"].as_object().unwrap().len();
    let written = RACERS * (ROUNDS / 2);
    count(user) == written && count(&format!("{user}-new")) == written / 2
}

/// Turning a safeguard off needs debug assertions.
#[cfg(debug_assertions)]
#[test]
fn each_race_fails_without_compare_and_set() {
    let platform = Platform::start();
    let (redis, dynamodb) = (Redis::start(), DynamoDb::start());
    let relays = [redis.port, dynamodb.port].map(|port| Relay::start(port, None));
    // The delay widens the gap between each read and its write.
    let delay = NetworkFault::Delay(std::time::Duration::from_millis(10));
    relays
        .iter()
        .for_each(|relay| relay.inject_fault(delay, FaultScope::All));
    for settings in [
        platform.settings().on(&relays[0].url("redis")),
        platform.settings().on_dynamodb(&relays[1].url("http")),
    ] {
        let settings = settings.set("SIDECAR_DEBUG_SAFEGUARD_OFF", "condition");
        let pods = [(); 3].map(|()| settings.start());
        for (name, passes) in RACES {
            eventually(&format!("the race {name} fails"), || {
                !passes(&pods, &format!("{name}-{}", fastrand::u64(..)))
            });
        }
    }
}
