//! Background refresh: a cached record or Entitlements response that is in use is fetched again
//! before it expires, so that an active user sees no cache miss.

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

const TTL: Duration = Duration::from_secs(1);
const USER: &str = "ana";
/// How many entries a lookup uses. The store's are the record, and the partition's marker that says
/// whether it has overrides.
const ENTRIES: [f64; 2] = [2.0, 1.0];

/// A sidecar that checks each reader's groups with Entitlements. It caches those and the records
/// for [`TTL`]. Methods that return a pair give the store's figure first, then that of Entitlements.
struct Fixture {
    sidecar: Sidecar,
    token: String,
    relay: Relay,
    redis: Redis,
    platform: Platform,
}

impl Fixture {
    fn start() -> Self {
        Self::with_entitlements_ttl("1s")
    }

    fn with_entitlements_ttl(ttl: &str) -> Self {
        let platform = Platform::start();
        let redis = Redis::start_without(&["HELLO"]);
        let relay = Relay::start(redis.port, None);
        let token = platform.token(USER);
        platform.add_member(&token, PARTITION, USER, &["users"]);
        let settings = platform.settings().on(&relay.url("redis"));
        let sidecar = settings
            .set("SIDECAR_READER_GROUPS", "users")
            .set("SIDECAR_MAX_STALENESS", "1s")
            .set("SIDECAR_ENTITLEMENTS_CACHE_TIME", ttl)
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

    fn refreshes(&self, outcome: &str) -> [f64; 2] {
        ["store", "entitlements"].map(|dependency| {
            self.count(&format!(
                r#"renewals_total{{dependency="{dependency}",outcome="{outcome}"}}"#
            ))
        })
    }

    fn misses(&self) -> [f64; 2] {
        ["cache", "entitlements"]
            .map(|cache| self.count(&format!(r#"{cache}_lookups_total{{result="miss"}}"#)))
    }

    fn calls(&self) -> [usize; 2] {
        [
            self.redis.calls()["get"] as usize,
            self.platform.entitlements.requests().len(),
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
fn an_active_user_gets_no_misses_and_an_idle_one_causes_no_refreshes() {
    let fixture = Fixture::start();
    // This retries, because an entry correctly expires if the machine stalls. Without background
    // refresh, it would never pass.
    eventually("three TTLs pass with no miss", || {
        fixture.keep_reading(Duration::from_millis(100));
        let misses = fixture.misses();
        let calls = fixture.calls();
        let began = Instant::now();
        fixture.keep_reading(TTL * 3);
        let made = [0, 1].map(|at| fixture.calls()[at] - calls[at]);
        // A refresh comes after four fifths of the TTL, so it adds at most a quarter to the calls.
        let most = began.elapsed().div_duration_f64(TTL) * 1.25 + 2.0;
        assert!(
            (0..2).all(|at| made[at] as f64 <= most * ENTRIES[at]),
            "{made:?}"
        );
        fixture.misses() == misses
    });
    let last_use = fixture.refreshes("ok");
    sleep(TTL * 3);
    assert!((0..2).all(|at| fixture.refreshes("ok")[at] <= last_use[at] + ENTRIES[at]));
    let misses = fixture.misses();
    fixture.read().expect(200);
    assert_eq!(fixture.misses(), misses.map(|count| count + 1.0));
}

#[test]
fn a_refresh_that_fails_or_hangs_does_not_extend_the_expiry() {
    type Outage = fn(&Fixture);
    let outages: [Outage; 2] = [
        |fixture| {
            fixture
                .relay
                .inject_fault(NetworkFault::BlackHole, FaultScope::All)
        },
        |fixture| fixture.platform.state.lock().entitlements_status = Some(503),
    ];
    for begin_outage in outages {
        let fixture = Fixture::start();
        fixture.keep_reading(TTL / 4);
        begin_outage(&fixture);
        let ends = Instant::now() + TTL;
        eventually("the entry expires", || {
            let is_over = Instant::now() > ends;
            let status = fixture.read().status;
            assert!(status == 503 || (status == 200 && !is_over), "{status}");
            status == 503
        });
    }
}

#[test]
fn a_failed_refresh_keeps_the_entry_and_is_not_retried_at_once() {
    let is_throttling = Arc::new(AtomicBool::new(false));
    let switch = is_throttling.clone();
    let dynamodb = Mock::start(None, move |_| {
        if switch.load(SeqCst) {
            json_response(400, &json!({"__type": "ThrottlingException"}))
        } else {
            dynamodb_response(&json!({}))
        }
    });
    let platform = Platform::start();
    let settings = platform.settings().on_dynamodb(&dynamodb.url);
    let sidecar = settings.set("SIDECAR_MAX_STALENESS", "5s").start();
    let token = platform.token(USER);
    let failed = || sidecar.metric(r#"renewals_total{dependency="store",outcome="error"}"#);
    eventually("a read succeeds after its refresh failed", || {
        is_throttling.store(false, SeqCst);
        sidecar.wait_for_dependency("store", "up");
        sidecar.read_own(&token).expect(404);
        let before = failed().unwrap();
        is_throttling.store(true, SeqCst);
        let mut has_served_since = false;
        loop {
            let has_failed = failed() > Some(before);
            if sidecar.read_own(&token).status == 503 {
                break;
            }
            has_served_since |= has_failed;
            sleep(Duration::from_millis(20));
        }
        assert!(failed() <= Some(before + 1.0));
        has_served_since
    });
}

#[test]
fn one_failure_of_entitlements_causes_no_miss_for_an_active_user() {
    let fixture = Fixture::with_entitlements_ttl("10s");
    let read_until = |outcome: &str| {
        let before = fixture.refreshes(outcome)[1];
        let misses = fixture.misses()[1];
        while fixture.refreshes(outcome)[1] == before && fixture.misses()[1] == misses {
            fixture.read();
            sleep(Duration::from_millis(20));
        }
        fixture.misses()[1] == misses
    };
    eventually("a second refresh follows the first in time", || {
        fixture.read().expect(200);
        fixture.platform.state.lock().entitlements_status = Some(503);
        let has_failed = read_until("error");
        fixture.platform.state.lock().entitlements_status = None;
        has_failed && read_until("ok")
    });
}

#[test]
fn a_refresh_that_entitlements_denies_removes_the_cached_access() {
    let fixture = Fixture::start();
    for status in [401, 403] {
        fixture.platform.state.lock().entitlements_status = None;
        fixture.read().expect(200);
        let refreshed = fixture.refreshes("ok")[1];
        fixture.platform.state.lock().entitlements_status = Some(status);
        eventually("the caller is refused", || {
            // The first refresh may have been sent before the change, so only the second counts.
            let has_seen_denial = fixture.refreshes("ok")[1] > refreshed + 1.0;
            let actual = fixture.read().status;
            assert!(actual == status || !has_seen_denial);
            actual == status
        });
    }
}

/// Only a debug build can shorten a tracked entry's maximum age of one minute.
#[cfg(debug_assertions)]
#[test]
fn a_tracked_entry_is_refreshed_before_its_maximum_age() {
    let platform = Platform::start();
    let redis = Redis::start();
    let settings = platform.settings().on(&redis.url());
    let sidecar = settings.set("SIDECAR_DEBUG_TRACKED_AGE", "2s").start();
    sidecar.wait_for_cache_mode("tracking");
    let token = platform.token(USER);
    let count = |series| sidecar.metric(series).unwrap();
    let [misses, refreshes] = [
        r#"cache_lookups_total{result="miss"}"#,
        r#"renewals_total{dependency="store",outcome="ok"}"#,
    ];
    eventually("two refreshes happen with no miss", || {
        sidecar.read_own(&token).expect(404);
        let before = [misses, refreshes].map(count);
        eventually("it is refreshed twice", || {
            sidecar.read_own(&token).expect(404);
            count(refreshes) >= before[1] + 2.0
        });
        count(misses) == before[0]
    });
}
