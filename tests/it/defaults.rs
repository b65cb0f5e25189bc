//! Runs the real binary with every timing setting at its shipped default.
//!
//! Most other tests raise `SIDECAR_TIMEOUT` to 50 s, so that a slow machine causes no 503. That
//! hides faults which only appear at the default of 2 s. Here a slow machine can cause a 503, so
//! each scenario is repeated until it completes. A wrong response still fails the test at once.

use serde_json::json;

use crate::support::*;

/// Starts a sidecar without the long timeout that [`binary`] sets.
fn start_on_defaults(settings: &Settings, platform: &Platform) -> Sidecar {
    let mut command = settings.command("serve");
    Sidecar::spawn(command.env_remove("SIDECAR_TIMEOUT"), &platform.admin_token)
}

/// Each attempt has its own user, because a write that got a 503 may still apply later.
fn new_user() -> String {
    format!("user{}@example.com", fastrand::u64(..))
}

fn record(country: &str) -> String {
    json!({"user_detail": {"country_code": country}}).to_string()
}

/// Returns `None` for a 503, which ends the attempt.
fn served(response: TestResponse) -> Option<TestResponse> {
    if response.status == 503 {
        println!("repeating after a 503: {}", response.text());
        return None;
    }
    Some(response)
}

/// Takes a new user through every user route, and checks that `replica` sees a change.
fn try_main_flows(platform: &Platform, sidecar: &Sidecar, replica: &Sidecar) -> Option<()> {
    let user = new_user();
    let token = platform.token(&user);
    served(sidecar.read_own(&token))?.expect(404);

    served(sidecar.put(&user, record("NO")))?.expect(201);
    assert_eq!(served(sidecar.read_own(&token))?.country(), "NO");
    assert_eq!(served(sidecar.get(&user))?.country(), "NO");
    assert_eq!(served(replica.read_own(&token))?.country(), "NO");

    served(sidecar.patch(&user, record("CA")))?.expect(200);
    assert_eq!(served(sidecar.read_own(&token))?.country(), "CA");
    eventually("the other sidecar serves the change", || {
        served(replica.read_own(&token)).is_some_and(|response| response.country() == "CA")
    });

    let batch = json!({"users": [{"user_id": user, "user_detail": {"country_code": "US"}}]});
    served(sidecar.batch(batch))?.expect(200);
    // A list that times out after its first byte is cut off instead of getting a 503.
    let list = served(sidecar.call_on_users("GET", "").try_send().ok()?)?;
    assert_eq!(entries_of(list)[&user]["user_detail"]["country_code"], "US");

    served(sidecar.delete(&user))?.expect(200);
    served(sidecar.read_own(&token))?.expect(404);
    Some(())
}

fn assert_main_flows_work(platform: &Platform, settings: &Settings) {
    let sidecar = start_on_defaults(settings, platform);
    let replica = start_on_defaults(settings, platform);
    eventually("the main flows complete without a 503", || {
        try_main_flows(platform, &sidecar, &replica).is_some()
    });
}

#[test]
fn the_main_flows_work_on_redis() {
    let platform = Platform::start();
    let redis = Redis::start();
    assert_main_flows_work(&platform, &platform.settings().on(&redis.url()));
}

#[test]
fn the_main_flows_work_on_dynamodb() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start();
    let settings = platform.settings().on_dynamodb(&dynamodb.endpoint());
    assert_main_flows_work(&platform, &settings);
}

/// What the shipped Rego tells Storage about one OSDU record.
#[derive(Debug, PartialEq)]
enum Decision {
    Allowed,
    Denied,
    /// The lookup of the user failed. The message quotes the sidecar's response, if OPA got one.
    LookupFailed(String),
}

/// A sidecar beside a real OPA that has the shipped Rego.
struct OpaPod<'a> {
    opa: Opa,
    sidecar: Sidecar,
    platform: &'a Platform,
}

impl<'a> OpaPod<'a> {
    fn start(version: OpaVersion, platform: &'a Platform, settings: &Settings) -> Self {
        let sidecar = start_on_defaults(settings, platform);
        let base_url = format!("http://{}", sidecar.local);
        Self {
            opa: version.start(free_port(), &base_url, &shipped_rego()),
            sidecar,
            platform,
        }
    }

    fn decide(&self, token: &str) -> Decision {
        let input = json!({"token": token, "datapartitionid": PARTITION, "records": [{"id": "a"}]});
        let results = self.opa.decide("osdu/dataauthz/records", &input);
        match results[0]["errors"].as_array().unwrap().as_slice() {
            [] => Decision::Allowed,
            [error] if error["code"] == "403" => Decision::Denied,
            [error] if error["code"] == "503" => {
                Decision::LookupFailed(error["message"].to_string())
            }
            _ => panic!("unexpected result: {results}"),
        }
    }

    /// Repeats the decision while its lookup fails, and returns the first other result.
    fn wait_for_decision(&self, token: &str) -> Decision {
        let mut decision = Decision::Denied;
        eventually("a lookup succeeds", || {
            decision = self.decide(token);
            !matches!(decision, Decision::LookupFailed(_))
        });
        decision
    }

    /// Returns the token of a new user who is in `country`.
    fn add_user_in(&self, country: &str) -> String {
        let user = new_user();
        eventually("the record is written", || {
            let response = served(self.sidecar.put(&user, record(country)));
            response.map(|response| response.expect(201)).is_some()
        });
        self.token_for(&user, &self.platform.key)
    }

    fn token_for(&self, user: &str, key: &SigningKey) -> String {
        let token = key.sign(&self.platform.claims(user));
        self.platform
            .add_member(&token, PARTITION, user, &["users"]);
        token
    }

    /// Returns a token that no cache can serve: its user has no record, Entitlements has not been
    /// queried for it, and its signing key has only just been published.
    fn uncached_token(&self) -> String {
        let key = SigningKey::new("ES256");
        self.platform.state.lock().keys.push(key.jwk());
        self.token_for(&new_user(), &key)
    }

    /// Returns the message of a decision whose lookup must fail.
    fn lookup_failure(&self, token: &str) -> String {
        let mut message = String::new();
        // The sidecar rate-limits key refreshes. Until one is allowed, a new key gets a 401.
        eventually("the sidecar looks for the new signing key", || {
            match self.decide(token) {
                Decision::LookupFailed(failure) => message = failure,
                other => panic!("{other:?} although a dependency is hanging"),
            }
            !message.contains("with 401")
        });
        message
    }

    /// Makes the dependency behind `relay` hang. OPA must receive a 503 that contains `name`, and
    /// decisions must work again once the dependency responds.
    ///
    /// No time is measured. If the sidecar takes longer than the 5 s that OPA waits, OPA's message
    /// says that the sidecar was not reached. Only the first lookup of each outage counts, because
    /// later ones may fail at once, without waiting for the timeout.
    fn assert_hang_is_reported(&self, relay: &Relay, name: &str) {
        const ATTEMPTS: usize = 5;
        let allowed = self.add_user_in("US");
        assert_eq!(self.wait_for_decision(&allowed), Decision::Allowed);

        let mut messages = Vec::new();
        for _ in 0..ATTEMPTS {
            relay.inject_fault(NetworkFault::Delay(WAIT_LIMIT), FaultScope::All);
            let token = self.uncached_token();
            let message = self.lookup_failure(&token);

            relay.clear_fault();
            assert_eq!(self.wait_for_decision(&token), Decision::Denied);
            let allowed = self.add_user_in("US");
            assert_eq!(self.wait_for_decision(&allowed), Decision::Allowed);

            if message.contains("with 503") && message.to_lowercase().contains(name) {
                return;
            }
            messages.push(message);
        }
        panic!("OPA never received a 503 that names the {name}: {messages:#?}");
    }
}

#[test]
fn opa_decides_from_the_stored_record() {
    let platform = Platform::start();
    let redis = Redis::start();
    on_both_opas(|version| {
        let pod = OpaPod::start(version, &platform, &platform.settings().on(&redis.url()));
        for (token, expected) in [
            (pod.add_user_in("US"), Decision::Allowed),
            (pod.add_user_in("CA"), Decision::Denied),
            (platform.token(&new_user()), Decision::Denied),
        ] {
            assert_eq!(pod.wait_for_decision(&token), expected);
        }
    });
}

#[test]
fn a_hanging_redis_is_named_before_opa_times_out_and_recovers() {
    let platform = Platform::start();
    let redis = Redis::start();
    let relay = Relay::start(redis.port, None);
    let settings = platform.settings().on(&relay.url("redis"));
    OpaPod::start(OpaVersion::V0, &platform, &settings).assert_hang_is_reported(&relay, "store");
}

#[test]
fn a_hanging_dynamodb_is_named_before_opa_times_out_and_recovers() {
    let platform = Platform::start();
    let dynamodb = DynamoDb::start();
    let relay = Relay::start(dynamodb.port, None);
    let settings = platform.settings().on_dynamodb(&relay.url("http"));
    OpaPod::start(OpaVersion::V0, &platform, &settings).assert_hang_is_reported(&relay, "store");
}

#[test]
fn hanging_entitlements_is_named_before_opa_times_out_and_recovers() {
    let platform = Platform::start();
    let relay = Relay::start(platform.entitlements.port, None);
    // With reader groups set, a lookup of the caller's own record needs Entitlements.
    let settings = platform
        .settings()
        .set("ENTITLEMENTS_BASE_URL", relay.url("http"))
        .set("SIDECAR_READER_GROUPS", "users");
    OpaPod::start(OpaVersion::V0, &platform, &settings)
        .assert_hang_is_reported(&relay, "entitlements");
}

#[test]
fn a_hanging_issuer_is_named_before_opa_times_out_and_recovers() {
    let platform = Platform::start();
    let relay = Relay::start(platform.issuer.port, None);
    let issuer = format!("{}={}/keys", platform.issuer.url, relay.url("http"));
    let settings = platform.settings().set("SIDECAR_OIDC_ISSUERS", issuer);
    OpaPod::start(OpaVersion::V0, &platform, &settings).assert_hang_is_reported(&relay, "issuer");
}
