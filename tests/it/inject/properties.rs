//! Property tests of injection. They call the filter in process, so that they can run many cases.

use policy_sidecar::inject::{Injector, filter};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::{IMAGE, annotated, objects, opa_pod, pod, sidecar_of};

fn apply(text: &str) -> Result<String, filter::Error> {
    let injector = Injector::new(IMAGE.parse().unwrap());
    Ok(filter::apply(&injector, text, &filter::OptIn::default())?.text)
}

/// JSON is YAML once it is escaped down to ASCII, and `---` selects the YAML reader.
fn as_yaml(object: &Value) -> String {
    let escape = |c: char| match c {
        ' '..='~' => c.to_string(),
        _ => format!("\\U{:08x}", u32::from(c)),
    };
    format!(
        "---\n{}\n",
        object.to_string().chars().map(escape).collect::<String>()
    )
}

fn text() -> impl Strategy<Value = String> {
    let pieces = "yes|on|n|null|~|0644|1e3|.5|0x1f|1:30|a|<<|-|--|---|...|: | #|:|\n|\n|\r|\t| |'|\"|\\|*|&|!|>|{|[|,|\u{85}|\u{2028}|\u{feff}";
    let piece = prop_oneof![
        9 => select(pieces.split('|').collect::<Vec<_>>()).prop_map(String::from),
        1 => any::<char>().prop_map(String::from),
    ];
    vec(piece, 0..6).prop_map(|pieces| pieces.concat())
}

fn data() -> impl Strategy<Value = Value> {
    let scalar = prop_oneof![
        1 => Just(Value::Null),
        1 => any::<bool>().prop_map(Value::from),
        1 => any::<i64>().prop_map(Value::from),
        1 => any::<f64>().prop_map(Value::from),
        8 => text().prop_map(Value::from),
    ];
    scalar.prop_recursive(4, 40, 5, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..5).prop_map(Value::from),
            btree_map(text(), inner, 0..5).prop_map(Value::from_iter),
        ]
    })
}

fn injectable_pod() -> impl Strategy<Value = Value> {
    let names = select(&["POLICY_BASE_URL", "ENTITLEMENTS_BASE_URL", "HOST", "POD_IP"][..]);
    let values = select(
        &[
            "",
            "http://a",
            "http://$(HOST)",
            "$(POLICY_BASE_URL)",
            "http://localhost:9000",
        ][..],
    );
    let variable = (names, values).prop_map(|(name, value)| json!({"name": name, "value": value}));
    let sources = vec![
        json!({"configMapRef": {"name": "a"}}),
        json!({"secretRef": {"name": "b"}}),
    ];
    let init = vec![
        json!({"name": "setup"}),
        json!({"name": "mesh", "restartPolicy": "Always"}),
    ];
    let annotations = vec![
        ("local-port", "9000"),
        ("mount-secrets", "a,b"),
        ("upstream-url", "http://b"),
    ];
    let parts = (
        vec(variable, 0..5),
        subsequence(sources, 0..=2),
        subsequence(init, 0..=2),
        subsequence(annotations, 0..=3),
        any::<bool>(),
    );
    parts.prop_map(|(env, sources, mut init, annotations, opa_is_native)| {
        let mut opa = json!({"name": "opa", "env": env, "envFrom": sources});
        let mut containers = vec![json!({"name": "app"})];
        if opa_is_native {
            opa["restartPolicy"] = "Always".into();
            init.push(opa);
        } else {
            containers.push(opa);
        }
        annotated(
            pod(json!({"containers": containers, "initContainers": init})),
            &annotations,
        )
    })
}

/// Generates a valid pod with one of its parts, at any depth, replaced.
fn damaged_pod() -> impl Strategy<Value = Value> {
    (injectable_pod(), vec(any::<usize>(), 1..7), data()).prop_map(|(mut pod, path, damage)| {
        let mut pointer = String::new();
        for choice in path {
            let steps: Vec<String> = match pod.pointer(&pointer).unwrap() {
                Value::Array(items) => (0..items.len()).map(|index| index.to_string()).collect(),
                Value::Object(entries) => entries
                    .iter()
                    .filter(|(_, value)| !pointer.is_empty() || value.is_object())
                    .map(|(key, _)| key.replace('/', "~1"))
                    .collect(),
                _ => break,
            };
            if let Some(step) = choice.checked_rem(steps.len()) {
                pointer = format!("{pointer}/{}", steps[step]);
            }
        }
        *pod.pointer_mut(&pointer).unwrap() = damage;
        pod
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(8190),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn injecting_twice_equals_injecting_once(pods in vec(injectable_pod(), 1..3)) {
        let once = apply(&pods.iter().map(as_yaml).collect::<String>()).unwrap();
        let injected = objects(&once).iter().filter(|pod| sidecar_of(pod).is_object()).count();
        prop_assert_eq!(injected, pods.len());
        prop_assert_eq!(apply(&once).unwrap(), once);
    }

    #[test]
    fn any_data_in_a_rewritten_document_reads_back_equal(data in data()) {
        let mut pod = opa_pod(json!({}));
        let long_key = "k".repeat(1100);
        pod["data"] = json!({"short": data, &long_key: data});
        let yaml = as_yaml(&pod).replace(&format!("\"{long_key}"), &format!("? \"{long_key}"));
        let output = objects(&apply(&yaml).unwrap());
        prop_assert_eq!(output.len(), 1);
        prop_assert_eq!(&output[0]["data"], &pod["data"]);
    }

    #[test]
    fn a_damaged_pod_is_refused_or_injected_idempotently(pod in damaged_pod()) {
        if let Ok(once) = apply(&as_yaml(&pod)) {
            prop_assert!(sidecar_of(&objects(&once)[0]).is_object());
            prop_assert_eq!(apply(&once).unwrap(), once);
        }
    }

    #[test]
    fn any_text_after_a_pod_is_refused_or_kept_unchanged(pieces in vec(text(), 0..6)) {
        let rest = format!("\n---\n{}\n", pieces.concat().replace('\r', ""));
        if let Ok(output) = apply(&format!("{}{rest}", opa_pod(json!({})))) {
            prop_assert!(output.ends_with(&rest));
        }
    }
}
