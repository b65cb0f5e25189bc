//! Real OPA deciding, with the shipped Rego, from records that the binary serves out of Redis.

use serde_json::{Value, json};

use crate::support::*;

const USER: &str = "geologist@example.com";

struct Pod {
    opa: Opa,
    sidecar: Sidecar,
    redis: Redis,
    input: Value,
    _platform: Platform,
}

impl Pod {
    fn start(opa_flags: &[&str]) -> Self {
        let (platform, redis) = (Platform::start(), Redis::start());
        let sidecar = platform
            .settings()
            .set("SIDECAR_STORE_URL", redis.url())
            .start();
        let arguments: Vec<_> = shipped_rego()
            .into_iter()
            .chain(opa_flags.iter().map(Into::into))
            .collect();
        let opa = Opa::start(&format!("http://{}", sidecar.local), &arguments);
        let input = json!({"token": platform.token(USER), "datapartitionid": PARTITION});
        Self {
            opa,
            sidecar,
            redis,
            input,
            _platform: platform,
        }
    }

    /// By the allow list, then by the block list.
    fn allowed(&self) -> [bool; 2] {
        [
            "osdu/locationrestriction/allow",
            "osdu/blockedcountries/allow",
        ]
        .map(|rule| self.opa.decide(rule, &self.input).as_bool().unwrap())
    }

    fn state(&self) -> Value {
        self.opa.decide("osdu/userattributes/state", &self.input)
    }
}

#[test]
fn the_country_decides() {
    let pod = Pod::start(&[]);
    for (country, allowed) in [
        ("US", [true, true]),
        ("CA", [false, true]),
        ("KP", [false, false]),
        ("us", [true, true]),
        ("kp", [false, false]),
    ] {
        pod.sidecar.put_country(USER, country);
        assert_eq!(pod.allowed(), allowed, "{country}");
    }
    pod.sidecar
        .put(USER, r#"{"user_detail": {"country_code": null}}"#)
        .expect(201);
    assert_eq!(
        (pod.allowed(), pod.state()),
        ([false, false], json!("found"))
    );
}

#[test]
fn a_missing_deleted_or_expired_record_is_refused() {
    let pod = Pod::start(&[]);
    let refused = ([false, false], json!("absent"));
    assert_eq!((pod.allowed(), pod.state()), refused);

    pod.sidecar.put_country(USER, "US");
    assert_eq!(pod.allowed(), [true, true]);
    pod.sidecar.delete(USER).expect(200);
    assert_eq!((pod.allowed(), pod.state()), refused);

    pod.sidecar
        .put(USER, r#"{"user_detail": {"country_code": "US"}, "ttl": 3}"#)
        .expect(201);
    assert_eq!(pod.allowed(), [true, true]);
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert_eq!((pod.allowed(), pod.state()), refused);
}

#[test]
fn a_stopped_redis_or_sidecar_is_refused() {
    let mut pod = Pod::start(&[]);
    let refused = ([false, false], json!("error"));
    pod.sidecar.put_country(USER, "US");
    assert_eq!(pod.allowed(), [true, true]);
    pod.redis.stop();
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!((pod.allowed(), pod.state()), refused);

    pod.redis.restart();
    pod.sidecar.wait_for_dependency("store", "up");
    pod.sidecar.put_country(USER, "US");
    assert_eq!(pod.allowed(), [true, true]);
    pod.sidecar.process.kill();
    assert_eq!((pod.allowed(), pod.state()), refused);
}

#[test]
fn storage_gets_an_answer_for_each_record_and_the_decision_log_no_token() {
    let mut pod = Pod::start(&["--set=decision_logs.console=true"]);
    pod.input["operation"] = "view".into();
    pod.input["records"] = json!([{"id": "osdu:well:1"}, {"id": "osdu:well:2"}]);
    let errors = || -> Vec<usize> {
        let records = pod.opa.decide("osdu/dataauthz/records", &pod.input);
        records
            .as_array()
            .unwrap()
            .iter()
            .map(|record| record["errors"].as_array().unwrap().len())
            .collect()
    };
    assert_eq!(errors(), [1, 1]);
    pod.sidecar.put_country(USER, "US");
    assert_eq!(errors(), [0, 0]);

    eventually("both decisions are logged", || {
        pod.opa.process.logged("msg", "Decision Log").len() == 2
    });
    assert!(
        !pod.opa
            .process
            .output()
            .contains(pod.input["token"].as_str().unwrap())
    );
}

#[test]
fn the_printed_helper_works_for_any_partition() {
    let platform = Platform::start();
    let sidecar = platform.settings().start();
    let folder = tempfile::tempdir().unwrap();
    let partitions = [
        "osdu",
        "north-sea",
        "a.b",
        "1st",
        "default",
        "contains",
        "input",
        "_",
    ];
    let print = |partition| {
        binary()
            .args(["rego", "--partition", partition])
            .output()
            .unwrap()
    };
    assert_eq!(
        print("osdu").stdout,
        std::fs::read(project_file("rego/userattributes.rego")).unwrap()
    );
    assert!(!print("a\"]").status.success());
    for (index, partition) in partitions.iter().enumerate() {
        std::fs::write(
            folder.path().join(format!("{index}.rego")),
            print(partition).stdout,
        )
        .unwrap();
    }
    let opa = Opa::start(&format!("http://{}", sidecar.local), &[folder.path()]);
    for partition in partitions {
        platform.enrol(&platform.admin_token, partition, ADMIN, &[ADMIN_GROUP]);
        let put = sidecar
            .call_on("PUT", USER)
            .bearer(&platform.admin_token)
            .partition(partition);
        put.body(json!({"user_detail": {"site": partition}}).to_string())
            .send()
            .expect(201);
        let input = json!({"token": platform.token(USER), "datapartitionid": partition});
        assert_eq!(
            opa.decide(
                &format!("{partition}/userattributes/user_detail/site"),
                &input
            ),
            partition
        );
    }
}
