//! Entries in use are read again before they end. `task::renewals` tests its timing, with time paused.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread::sleep,
    time::{Duration, Instant},
};

use serde_json::json;

use crate::support::*;

const LIFE: Duration = Duration::from_secs(1);
const USER: &str = "ana";

/// A sidecar that asks Entitlements about each reader, and keeps that and records for [`LIFE`].
struct Scene {
    sidecar: Sidecar,
    token: String,
    relay: Relay,
    redis: Redis,
    platform: Platform,
}

impl Scene {
    fn start() -> Self {
        Self::keeping_answers_for("1s")
    }

    fn keeping_answers_for(life: &str) -> Self {
        let (platform, redis) = (Platform::start(), Redis::start_without(&["HELLO"]));
        let (relay, token) = (Relay::start(redis.port, None), platform.token(USER));
        platform.enrol(&token, PARTITION, USER, &["users"]);
        let settings = platform.settings().on(&relay.url("redis"));
        let sidecar = settings
            .set("SIDECAR_READER_GROUPS", "users")
            .set("SIDECAR_MAX_STALENESS", "1s")
            .set("SIDECAR_ENTITLEMENTS_CACHE_TIME", life)
            .start();
        sidecar.put_country(USER, "US");
        Self {
            sidecar,
            token,
            relay,
            redis,
            platform,
        }
    }

    fn read(&self) -> TestResponse {
        self.sidecar.read_own(&self.token)
    }

    fn count(&self, series: &str) -> f64 {
        self.sidecar.metric(series).unwrap()
    }

    fn renewals(&self, outcome: &str) -> [f64; 2] {
        ["store", "entitlements"].map(|dependency| {
            self.count(&format!(
                r#"renewals_total{{dependency="{dependency}",outcome="{outcome}"}}"#
            ))
        })
    }

    fn waits(&self) -> [f64; 2] {
        ["cache", "entitlements"]
            .map(|cache| self.count(&format!(r#"{cache}_lookups_total{{result="miss"}}"#)))
    }

    fn calls(&self) -> [usize; 2] {
        [
            self.redis.calls()["get"] as usize,
            self.platform.entitlements.asked().len(),
        ]
    }

    fn keep_reading(&self, time: Duration) {
        let began = Instant::now();
        while began.elapsed() < time {
            assert_eq!(self.read().country(), "US");
            sleep(Duration::from_millis(50));
        }
    }
}

#[test]
fn an_active_user_stops_waiting_and_one_who_has_left_costs_nothing() {
    let scene = Scene::start();
    // On a machine that stalls, an entry rightly ends. With no renewal this would never pass.
    eventually("three lives pass with no wait", || {
        scene.keep_reading(Duration::from_millis(100));
        let (waits, calls, began) = (scene.waits(), scene.calls(), Instant::now());
        scene.keep_reading(LIFE * 3);
        let made = [0, 1].map(|at| scene.calls()[at] - calls[at]);
        let most = began.elapsed().div_duration_f64(LIFE) * 1.25 + 2.0;
        assert!(made.iter().all(|&made| made as f64 <= most), "{made:?}");
        scene.waits() == waits
    });
    let last_use = scene.renewals("ok");
    sleep(LIFE * 3);
    assert!((0..2).all(|at| scene.renewals("ok")[at] <= last_use[at] + 1.0));
    let waits = scene.waits();
    scene.read().expect(200);
    assert_eq!(scene.waits(), waits.map(|count| count + 1.0));
}

#[test]
fn a_renewal_that_gets_no_answer_lengthens_no_life() {
    type Break = fn(&Scene);
    let breaks: [Break; 2] = [
        |scene| scene.relay.harm(Harm::BlackHole, Lane::All),
        |scene| scene.platform.state.lock().entitlements_status = Some(503),
    ];
    for cut_off in breaks {
        let scene = Scene::start();
        scene.keep_reading(LIFE / 4);
        cut_off(&scene);
        let ends = Instant::now() + LIFE;
        eventually("the entry ends", || {
            let is_over = Instant::now() > ends;
            let status = scene.read().status;
            assert!(status == 503 || (status == 200 && !is_over), "{status}");
            status == 503
        });
    }
}

#[test]
fn a_failed_renewal_leaves_the_entry_and_is_not_tried_again_at_once() {
    let is_throttling = Arc::new(AtomicBool::new(false));
    let switch = is_throttling.clone();
    let dynamodb = Mock::start(None, move |_| match switch.load(SeqCst) {
        true => json_response(400, &json!({"__type": "ThrottlingException"})),
        false => dynamodb_response(&json!({})),
    });
    let platform = Platform::start();
    let settings = platform.settings().on_dynamodb(&dynamodb.url);
    let (sidecar, token) = (
        settings.set("SIDECAR_MAX_STALENESS", "5s").start(),
        platform.token(USER),
    );
    let failed = || sidecar.metric(r#"renewals_total{dependency="store",outcome="error"}"#);
    eventually("a read is answered after its renewal failed", || {
        is_throttling.store(false, SeqCst);
        sidecar.wait_for_dependency("store", "up");
        sidecar.read_own(&token).expect(404);
        let before = failed().unwrap();
        is_throttling.store(true, SeqCst);
        let mut has_outlived_it = false;
        loop {
            let has_failed = failed() > Some(before);
            if sidecar.read_own(&token).status == 503 {
                break;
            }
            has_outlived_it |= has_failed;
            sleep(Duration::from_millis(20));
        }
        assert!(failed() <= Some(before + 1.0));
        has_outlived_it
    });
}

#[test]
fn one_failure_of_entitlements_does_not_make_an_active_user_wait() {
    let scene = Scene::keeping_answers_for("10s");
    let read_until = |outcome: &str| {
        let (before, waits) = (scene.renewals(outcome)[1], scene.waits()[1]);
        while scene.renewals(outcome)[1] == before && scene.waits()[1] == waits {
            scene.read();
            sleep(Duration::from_millis(20));
        }
        scene.waits()[1] == waits
    };
    eventually("a second renewal follows the first in time", || {
        scene.read().expect(200);
        scene.platform.state.lock().entitlements_status = Some(503);
        let has_failed = read_until("error");
        scene.platform.state.lock().entitlements_status = None;
        has_failed && read_until("ok")
    });
}

#[test]
fn a_renewal_that_is_refused_ends_the_answer() {
    let scene = Scene::start();
    for status in [401, 403] {
        scene.platform.state.lock().entitlements_status = None;
        scene.read().expect(200);
        let renewed = scene.renewals("ok")[1];
        scene.platform.state.lock().entitlements_status = Some(status);
        eventually("the caller is refused", || {
            // The first may have been on its way before the change.
            let has_heard = scene.renewals("ok")[1] > renewed + 1.0;
            let answer = scene.read().status;
            assert!(answer == status || !has_heard);
            answer == status
        });
    }
}

/// Only a debug build can shorten the minute.
#[cfg(debug_assertions)]
#[test]
fn a_tracked_entry_is_renewed_before_its_greatest_age() {
    let (platform, redis) = (Platform::start(), Redis::start());
    let settings = platform.settings().on(&redis.url());
    let sidecar = settings.set("SIDECAR_DEBUG_TRACKED_AGE", "2s").start();
    sidecar.wait_for_cache_mode("tracking");
    let (token, count) = (platform.token(USER), |series| {
        sidecar.metric(series).unwrap()
    });
    let [waits, renewals] = [
        r#"cache_lookups_total{result="miss"}"#,
        r#"renewals_total{dependency="store",outcome="ok"}"#,
    ];
    eventually("two renewals pass with no wait", || {
        sidecar.read_own(&token).expect(404);
        let before = [waits, renewals].map(count);
        eventually("it is renewed twice", || {
            sidecar.read_own(&token).expect(404);
            count(renewals) >= before[1] + 2.0
        });
        count(waits) == before[0]
    });
}
