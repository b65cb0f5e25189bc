//! The steps of docs/deploying.md, on pods that `inject` makes, while an admin app goes on as before.

use super::*;
use crate::{
    inject::{inject, named, objects, sidecar_of},
    injected_pod::{
        kubelet::{Kubelet, data},
        program, read,
    },
};

/// A platform's policy from before the migration.
const POLICY: &str = r#"
package platform

default allow = false

allow {
    reply := http.send({
        "method": "GET",
        "url": concat("", [opa.runtime().env.POLICY_BASE_URL, "/api/policy/v1/user"]),
        "headers": {
            "authorization": concat(" ", ["Bearer", input.token]),
            "data-partition-id": "osdu",
            "x-user-id": input.xuserid,
        },
    })
    reply.body.user_detail.country_code == "US"
}
"#;
const BUSY_USERS: [&str; 3] = ["ana", "bo", "cy"];
const NOT_REDIRECTED: &str = "--annotate=redirect-opa=false";

struct Pod {
    kubelet: Kubelet,
    _containers: Vec<Process>,
}

struct Osdu {
    platform: Platform,
    redis: Redis,
    policy_service: PolicyService,
    gateway: Gateway,
    routes_to_sidecars: bool,
    /// The oldest pod comes first.
    pods: Vec<Pod>,
    /// Whether the admin app last put each user in the US.
    truth: HashMap<&'static str, bool>,
    writes: usize,
}

impl Osdu {
    fn start(policy_base_url: fn(&Self) -> &str) -> Self {
        let policy_service = PolicyService::start();
        let mut osdu = Self {
            platform: Platform::start(),
            redis: Redis::start(),
            gateway: Gateway::before(&policy_service.server.url),
            policy_service,
            routes_to_sidecars: false,
            pods: Vec::new(),
            truth: HashMap::new(),
            writes: 0,
        };
        osdu.pods
            .push(osdu.pod(&osdu.manifest(policy_base_url(&osdu)), false));
        osdu
    }

    fn manifest(&self, policy_base_url: &str) -> String {
        read("k8s/opa/deployment.yaml")
            .replace("http://entitlements", &self.platform.entitlements.url)
            .replace("http://policy", policy_base_url)
    }

    fn pod(&self, manifest: &str, mirrors: bool) -> Pod {
        let pod = &objects(manifest)[0]["spec"]["template"];
        let mut kubelet = Kubelet::new(&[8181, 8190, 8191, 8192]);
        let settings = [
            ("SIDECAR_STORE_URL", &*self.redis.url()),
            ("SIDECAR_MIRROR_WRITES", &mirrors.to_string()),
            // With no cache, a decision can be checked as soon as a write has returned.
            ("SIDECAR_MAX_STALENESS", "0s"),
        ];
        kubelet.create("configMap", "policy-sidecar", data(&settings));
        kubelet.create(
            "configMap",
            "opa-policies",
            data(&[("platform.rego", POLICY)]),
        );
        let sidecar = Some(sidecar_of(pod)).filter(|sidecar| sidecar.is_object());
        let mut containers = Vec::from_iter(sidecar.map(|it| kubelet.start(pod, it, binary())));
        containers.push(kubelet.start(
            pod,
            named(&pod["spec"]["containers"], "opa"),
            program("opa"),
        ));
        Pod {
            kubelet,
            _containers: containers,
        }
    }

    /// Old and new pods decide side by side, and each takes writes.
    fn roll_out(&mut self, flags: &[&str], mirrors: bool) {
        let manifest = self.manifest(&self.policy_service.server.url);
        let manifest = inject(manifest, &[&["--workload=opa"], flags].concat());
        self.pods.push(self.pod(&manifest, mirrors));
        self.work();
        self.pods.remove(0);
        self.work();
    }

    fn work(&mut self) {
        for user in BUSY_USERS.repeat(2) {
            self.set(
                user,
                [Some("US"), None, Some("US"), Some("CA")][self.writes % 4],
            );
        }
    }

    /// `None` revokes.
    fn set(&mut self, user: &'static str, country: Option<&str>) {
        self.writes += 1;
        self.gateway.route_to(&match self.routes_to_sidecars {
            true => self.pods[self.writes % self.pods.len()]
                .kubelet
                .url(&json!(8191)),
            false => self.policy_service.server.url.clone(),
        });
        let call = |method| admin_call(&self.platform, &self.gateway.server.url, method, user);
        match country {
            Some(country) => {
                let body = json!({"user_detail": in_country(country)});
                call("PUT").body(body.to_string()).send().expect(201)
            }
            None => {
                let status = if self.truth.contains_key(user) {
                    200
                } else {
                    404
                };
                call("DELETE").send().expect(status)
            }
        };
        match country {
            Some(country) => self.truth.insert(user, country == "US"),
            None => self.truth.remove(user),
        };
        self.assert_decisions();
    }

    fn assert_decisions(&self) {
        for user in BUSY_USERS.into_iter().chain(["quiet", "revoked"]) {
            let token = self.platform.token(user);
            self.platform.add_member(&token, PARTITION, user, &[]);
            let input = json!({"input": {"token": token, "xuserid": user}}).to_string();
            for (number, pod) in self.pods.iter().enumerate() {
                let url = pod.kubelet.url(&json!(8181)) + "/v1/data/platform/allow";
                let decision = call("POST", &url).body(&input).send().expect(200).json();
                let is_allowed = self.truth.get(user) == Some(&true);
                assert_eq!(
                    decision["result"], is_allowed,
                    "{user} on pod {number}, after write {}",
                    self.writes
                );
            }
        }
    }

    /// Runs the first two steps of the migration.
    fn fill_our_store(&mut self) {
        self.set("quiet", Some("US"));
        self.set("revoked", Some("US"));
        self.roll_out(&[NOT_REDIRECTED], true);
        self.routes_to_sidecars = true;
        self.work();
        self.set("revoked", None);
        // Within the longest ttl, the app writes each record that it still wants.
        self.set("quiet", Some("US"));
    }

    fn self_reads_upstream(&self) -> usize {
        let asked = self.policy_service.server.requests();
        asked.iter().filter(|call| call.uri() == USER_PATH).count()
    }
}

#[test]
fn no_decision_is_wrong_at_any_step_nor_on_the_way_back_from_the_third() {
    let mut osdu = Osdu::start(|osdu| &osdu.policy_service.server.url);
    osdu.fill_our_store();
    osdu.roll_out(&[], true);
    let before = osdu.self_reads_upstream();
    osdu.set("revoked", Some("US"));
    assert_eq!(
        osdu.self_reads_upstream(),
        before,
        "the sidecar answers OPA"
    );

    osdu.roll_out(&[NOT_REDIRECTED], true);
    osdu.routes_to_sidecars = false;
    osdu.set("revoked", None);
    osdu.work();

    // The revocation bypassed our store, so its record must expire before OPA reads it again.
    osdu.routes_to_sidecars = true;
    osdu.redis.cli(&["FLUSHALL"]);
    osdu.work();
    osdu.set("quiet", Some("US"));
    osdu.roll_out(&[], true);
    osdu.roll_out(&[], false);
    osdu.set("quiet", None);
    assert!(
        osdu.policy_service.record_of("quiet").is_some(),
        "it is mirrored no more"
    );
}

#[test]
fn an_opa_that_calls_the_gateway_can_migrate_once_it_calls_the_policy_service() {
    let mut osdu = Osdu::start(|osdu| &osdu.gateway.server.url);
    osdu.fill_our_store();
    osdu.roll_out(&[], true);
}
