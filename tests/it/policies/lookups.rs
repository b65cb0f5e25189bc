//! Tests what the example allow list and block list decide when the user's record is found, is
//! absent, or cannot be fetched.

use super::*;

fn start() -> Pod {
    Pod::start(
        OpaVersion::V0,
        &["userattributes", "locationrestriction", "blockedcountries"],
    )
}

/// `allowed` is the allow list's decision, then the block list's. `state` is the lookup's outcome.
#[track_caller]
fn assert_decides(pod: &Pod, allowed: [bool; 2], state: &str) {
    let rules = ["locationrestriction/allow", "blockedcountries/allow"];
    assert_eq!(rules.map(|rule| pod.decide(rule)), allowed);
    assert_eq!(pod.decide("userattributes/state"), state);
}

#[test]
fn the_country_decides() {
    let pod = start();
    for (country, allowed) in [
        (json!("US"), [true, true]),
        (json!("CA"), [false, true]),
        (json!("KP"), [false, false]),
        (json!("us"), [true, true]),
        (json!("kp"), [false, false]),
        (json!(null), [false, false]),
    ] {
        pod.put(json!({"country_code": country}));
        assert_decides(&pod, allowed, "found");
    }
}

#[test]
fn a_missing_deleted_or_expired_record_is_denied() {
    let pod = start();
    assert_decides(&pod, [false, false], "absent");

    pod.set_country("US");
    assert_decides(&pod, [true, true], "found");
    pod.delete();
    assert_decides(&pod, [false, false], "absent");

    pod.set_country("US");
    assert_decides(&pod, [true, true], "found");
    pod.as_admin(
        "PUT",
        r#"{"user_detail": {"country_code": "US"}, "ttl": 1}"#,
    )
    .expect(201);
    std::thread::sleep(std::time::Duration::from_millis(1010));
    assert_decides(&pod, [false, false], "absent");
}

#[test]
fn the_user_is_denied_while_redis_or_the_sidecar_is_stopped() {
    let mut pod = start();
    pod.set_country("US");
    assert_decides(&pod, [true, true], "found");
    pod.stop_store();
    assert_decides(&pod, [false, false], "error");

    pod.redis.restart();
    eventually("the store is up again", || {
        pod.sidecar.get(USER).status == 404
    });
    pod.set_country("US");
    assert_decides(&pod, [true, true], "found");
    pod.sidecar.process.kill();
    assert_decides(&pod, [false, false], "error");
}
