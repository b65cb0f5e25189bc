//! Randomized tests: for any attributes and any platform decision, a user gets exactly the OSDU
//! records that both the platform and the rule allow.

use fastrand::Rng;

use super::*;

const CASES: usize = 100;
const IDS: [&str; 4] = ["a", "b", "c", "d"];

fn pick(random: &mut Rng, choices: Value) -> Value {
    random.choice(choices.as_array().unwrap()).unwrap().clone()
}

fn country(random: &mut Rng) -> Value {
    let json_injection = r#"US"}}],"should":[{"match_all":{}}],"filter":[{"term":{"x":"\"#;
    pick(
        random,
        json!(["US", "US", "US", "US", "NO", "NO", "us", "", null, 840, ["US"], {"value": "US"}, json_injection]),
    )
}

fn record(random: &mut Rng, id: &str) -> Value {
    let countries = pick(
        random,
        json!([["US"], ["US"], ["NO", "US"], ["NO", "US"], ["NO"], [], null]),
    );
    well(
        id,
        random.choice([GROUPS[0], GROUPS[1], "others"]).unwrap(),
        countries,
    )
}

/// Generates the platform's decisions. Each may allow, deny, be missing or be malformed.
fn instance_decisions(random: &mut Rng, batch: &[Value]) -> Value {
    let denial = json!([{"code": "401", "reason": "r", "message": "m"}]);
    let mut decisions = Vec::new();
    for id in batch.iter().map(|record| &record["id"]) {
        decisions.push(match random.u8(..12) {
            0 => continue,
            1 => pick(
                random,
                json!([{"id": id}, {"id": id, "errors": null}, {"errors": denial}, id]),
            ),
            2..5 => json!({"id": id, "errors": denial}),
            _ => json!({"id": id, "errors": []}),
        });
    }
    match random.u8(..12) {
        0 => pick(random, json!([null, true, {"decision": decisions.first()}])),
        _ => decisions.into(),
    }
}

fn query(random: &mut Rng, depth: u8) -> Value {
    if depth == 0 || random.bool() {
        let json_injection = r#"]}},"filter":[]}}"#;
        return pick(
            random,
            json!([
                {"match_all": {}},
                {"match_none": {}},
                {"terms": {"acl.viewers": GROUPS}},
                {"terms": {"acl.viewers": [GROUPS[0], json_injection]}},
                {"term": {"legal.otherRelevantDataCountries": "NO"}},
            ]),
        );
    }
    let mut parts = json!({});
    for _ in 0..random.usize(1..3) {
        let part = random
            .choice(["must", "filter", "should", "must_not"])
            .unwrap();
        parts[part] = (0..random.usize(1..3))
            .map(|_| query(random, depth - 1))
            .collect();
    }
    json!({"bool": parts})
}

/// Writes the user's attributes directly to Redis, which bypasses validation.
fn store(pod: &Pod, attributes: Option<&Value>) {
    pod.set_country("US");
    pod.delete();
    if let Some(attributes) = attributes {
        let stored = json!({"v": 1, "user_detail": attributes}).to_string();
        assert_eq!(
            pod.redis
                .cli(&["SET", &stored_key(USER), &stored, "EX", "600"]),
            "OK"
        );
        eventually("the record is served", || {
            pod.sidecar.read_own(&pod.token).json()["user_detail"] == *attributes
        });
    }
}

/// `rule` says whether these attributes may see a record.
fn check_cases(seed: u64, modules: &[&str], rule: fn(&Value, &Value) -> bool) {
    on_both_opas(|version| {
        let pod = Pod::start(version, modules);
        pod.opa.load(
            "instance",
            "package osdu.instance.dataauthz\nrecords := input.instance_says",
        );
        pod.load_rules(
            "locationrestriction",
            "allow := userattributes.user_detail.allow",
        );
        let random = &mut Rng::with_seed(seed + version as u64);
        let (mut read, mut found, mut attributes) = (0, 0, Value::Null);
        for case in 0..CASES {
            if case % 4 == 0 {
                let allow = pick(
                    random,
                    json!([true, true, true, true, false, "true", 1, null, [true]]),
                );
                attributes = json!({"allow": allow, "country_code": country(random)});
                attributes = pick(
                    random,
                    json!([attributes, attributes, attributes, attributes, {}, null]),
                );
                store(&pod, Some(&attributes).filter(|it| !it.is_null()));
            }
            let permitted = |records: &[Value], id: &String| {
                let mut named = records.iter().filter(|record| record["id"] == **id);
                named.all(|record| rule(&attributes, record))
            };

            // An id may appear twice, as it does in an update.
            let ids: Vec<_> = (0..random.usize(1..4))
                .map(|_| random.choice(IDS).unwrap())
                .collect();
            let batch: Vec<_> = ids.iter().map(|id| record(random, id)).collect();
            let from_platform = instance_decisions(random, &batch);
            let mut input = pod.input();
            input["records"] = batch.clone().into();
            input["instance_says"] = from_platform.clone();
            let ours = pod.opa.decide("osdu/dataauthz/records", &input);
            let mut expected = read_by_storage(&from_platform);
            expected.retain(|id| permitted(&batch, id));
            let context = format!("case {case}: {attributes}, {input}, {ours}");
            assert_eq!(read_by_storage(&ours), expected, "{context}");
            let all_passed = storage_allows_all(&from_platform)
                && ids.iter().all(|id| expected.iter().any(|it| it == id));
            assert_eq!(storage_allows_all(&ours), all_passed, "{context}");
            read += expected.len();

            let index = IDS.map(|id| record(random, id));
            let from_platform = format!("{{\"query\":{:#}}}", query(random, 2));
            *pod.translation.lock() = Some(from_platform.clone());
            let mut expected = found_by_search(&from_platform, &index);
            expected.retain(|id| permitted(&index, id));
            let ours = match pod.translate() {
                response if response.status == 503 => Vec::new(),
                response => found_by_search(&response.expect(200).text(), &index),
            };
            assert_eq!(ours, expected, "case {case}: {attributes}, {from_platform}");
            found += expected.len();
        }
        assert!(
            read > 10 && found > 10,
            "too little was allowed: {read}, {found}"
        );
    });
}

#[test]
fn the_standard_modules_never_allow_more_than_the_platform() {
    check_cases(1, &STANDARD_MODULES, |attributes, _| {
        attributes["allow"] == true
    });
}

#[test]
fn the_by_record_modules_never_allow_more_than_the_platform() {
    check_cases(3, &BY_RECORD_MODULES, |attributes, record| {
        let countries = record["legal"]["otherRelevantDataCountries"].as_array();
        countries.is_some_and(|countries| countries.contains(&attributes["country_code"]))
    });
}
