//! The label and each annotation still change a pod as they did, by either command.

use std::io::Write;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    case, environment::Environment, pattern::assert_matches, recorded, scenario::Scenario,
};
use crate::support::*;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Injection {
    image: String,
    pod: Value,
    cases: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    /// A JSON merge patch for the pod.
    change: Value,
    /// A pattern for the pod's `spec`, or `"untouched"` or `"refused"`.
    result: Value,
}

impl Injection {
    fn pod_for(&self, case: &Case) -> Value {
        let mut pod = self.pod.clone();
        json_patch::merge(&mut pod, &case.change);
        pod
    }
}

#[test]
fn inject_obeys_the_released_label_and_annotations() {
    for (release, injection) in recorded::<Injection>("injection.json") {
        for one in &injection.cases {
            let (name, pod) = (case(&release, &one.name), injection.pod_for(one));
            // The second pod opts in, since `inject` fails if nothing does.
            let list = json!({"apiVersion": "v1", "kind": "List", "items": [pod, injection.pod]});
            let mut file = tempfile::NamedTempFile::new().unwrap();
            file.write_all(list.to_string().as_bytes()).unwrap();
            let output = binary()
                .args(["inject", "--image", &injection.image, "-f"])
                .arg(file.path())
                .output()
                .unwrap();
            eprintln!("{name}: {}", String::from_utf8_lossy(&output.stderr));
            let result = match output.status.code() {
                Some(0) => {
                    let list: Value = serde_json::from_slice(&output.stdout).unwrap();
                    outcome(&pod, &list["items"][0])
                }
                Some(1) if output.stdout.is_empty() => "refused".into(),
                _ => panic!("{name}: {output:?}"),
            };
            assert_matches(&name, &one.result, Some(&result));
        }
    }
}

#[test]
fn the_webhook_obeys_the_released_label_and_annotations() {
    for (release, injection) in recorded::<Injection>("injection.json") {
        let arguments = [
            ["--image", &injection.image],
            ["--addr", "${webhook}"],
            ["--tls-cert", "${cert_file}"],
            ["--tls-key", "${key_file}"],
        ];
        let words = ["webhook"].iter().chain(arguments.as_flattened());
        let scenario = Scenario {
            name: "the webhook".into(),
            arguments: words.map(|&word| word.into()).collect(),
            ..Scenario::default()
        };
        let environment = Environment::new(&release);
        let mut running = scenario.play(&release, &environment);
        let url = format!("https://{}/inject", running.listener("webhook"));
        for one in &injection.cases {
            let pod = injection.pod_for(one);
            let review = json!({
                "apiVersion": "admission.k8s.io/v1",
                "kind": "AdmissionReview",
                "request": {
                    "uid": "1",
                    "kind": {"group": "", "version": "v1", "kind": "Pod"},
                    "operation": "CREATE",
                    "object": pod,
                },
            });
            let request = call("POST", &url).trusting(&environment.authority);
            let answer = request.body(review.to_string()).send().expect(200).json();
            let result = match answer["response"]["allowed"].as_bool().unwrap() {
                true => outcome(&pod, &patched(&pod, &answer["response"])),
                false => "refused".into(),
            };
            assert_matches(&case(&release, &one.name), &one.result, Some(&result));
        }
    }
}

fn patched(pod: &Value, response: &Value) -> Value {
    let mut pod = pod.clone();
    if let Some(patch) = response["patch"].as_str() {
        let patch = BASE64_STANDARD.decode(patch).unwrap();
        let patch: json_patch::Patch = serde_json::from_slice(&patch).unwrap();
        json_patch::patch(&mut pod, &patch).unwrap();
    }
    pod
}

fn outcome(before: &Value, after: &Value) -> Value {
    match before == after {
        true => "untouched".into(),
        false => after["spec"].clone(),
    }
}
