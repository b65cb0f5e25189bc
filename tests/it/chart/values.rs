//! Tests how the Helm chart validates and renders its values.

use base64::{Engine, prelude::BASE64_STANDARD};
use policy_sidecar::config::settings;
use serde_json::json;

use super::*;
use crate::{
    inject::{annotated, injected, named, opa_pod, sidecar_of},
    injected_pod::{
        kubelet::{Data, Kubelet},
        read,
    },
    webhook::{patched, review},
};

fn decoded(secret: &Value) -> Data {
    let decode = |value: &Value| {
        String::from_utf8(BASE64_STANDARD.decode(value.as_str().unwrap()).unwrap()).unwrap()
    };
    let entries = secret["data"].as_object().unwrap().iter();
    entries
        .map(|(name, value)| (name.clone(), decode(value)))
        .collect()
}

#[test]
fn the_defaults_render_only_the_config_map_and_the_service() {
    on_both_helms(|helm| {
        let objects = helm.try_render(&[]).unwrap();
        let kinds: Vec<_> = objects.iter().map(|object| &object["kind"]).collect();
        assert_eq!(kinds, ["ConfigMap", "Service"]);
    });
}

/// `tests/python/envoy_test.py` checks what this rule does, and `drift` that it is the same rule.
#[test]
fn the_mesh_rule_needs_no_gateway() {
    on_both_helms(|helm| {
        let objects = helm
            .try_render(&["--set", "routes.istio.mesh=true"])
            .unwrap();
        assert_eq!(objects.len(), 3);
        let rule = &find(&objects, "VirtualService", "policy-sidecar-mesh")["spec"];
        assert_eq!(rule["hosts"], json!(["policy-sidecar"]));
        assert!(rule["gateways"].is_null());
    });
}

#[test]
fn the_mesh_rule_follows_the_gateway_rule_unless_it_is_set() {
    on_both_helms(|helm| {
        let gateway = "routes.istio.enabled=true,routes.istio.gateways={g},routes.hosts={h}";
        for (mesh, is_rendered) in [("", true), (",routes.istio.mesh=false", false)] {
            let values = format!("{gateway}{mesh}");
            let objects = helm.try_render(&["--set", &values]).unwrap();
            let mut names = objects.iter().map(|it| &it["metadata"]["name"]);
            assert_eq!(names.any(|it| it == "policy-sidecar-mesh"), is_rendered);
        }
    });
}

#[test]
fn settings_reach_the_config_map_unchanged() {
    on_both_helms(|helm| {
        let objects = helm.render("existing-secrets", "osdu");
        assert_eq!(
            find(&objects, "ConfigMap", "policy-sidecar")["data"],
            json!({
                "CACHE_EXPIRE_TIME": "900",
                "OTEL_RESOURCE_ATTRIBUTES": r#"note="a: b" # {{ .Release.Name }}"#,
                "SIDECAR_ADMIN_GROUPS": "service.policy.admin,ops",
                "SIDECAR_CACHE_SIZE": "33554432",
                "SIDECAR_LOG_LEVEL": "info",
                "SIDECAR_MIRROR_WRITES": "true",
            })
        );
        assert!(objects.iter().all(|object| object["kind"] != "Secret"));
    });
}

#[test]
fn the_schema_lists_every_setting_that_inject_does_not_set() {
    let schema: Value = serde_json::from_str(&read("k8s/chart/values.schema.json")).unwrap();
    let pod = injected(&opa_pod(json!({})));
    for setting in settings::ALL {
        let is_injected = named(&sidecar_of(&pod)["env"], setting.variable).is_object();
        let is_listed =
            schema["properties"]["settings"]["properties"][setting.variable].is_object();
        assert!(
            is_listed != is_injected,
            "{} belongs under `settings` in k8s/chart/values.schema.json, unless `inject` sets it",
            setting.variable
        );
    }
}

#[test]
fn values_that_cannot_work_are_refused_by_name() {
    on_both_helms(|helm| {
        for (values, words) in [
            ("settings.SIDECAR_MIRROR_WRITE=true", "SIDECAR_MIRROR_WRITE"),
            (
                "settings.SIDECAR_STORE_URL=redis://:secret@redis",
                "SIDECAR_STORE_URL",
            ),
            (
                "settings.SIDECAR_STORE_URL=memory://,redis.enabled=true",
                "one store",
            ),
            ("redis.enable=true", "enable"),
            ("webhook.podDefaults.redirect=false", "redirect"),
            (
                "webhook.enabled=true,webhook.certificate.existingSecret=tls",
                "webhook.certificate.ca",
            ),
            ("routes.gatewayApi.enabled=true", "parentRefs"),
            (
                "routes.istio.enabled=true,routes.istio.gateways={a}",
                "routes.hosts",
            ),
        ] {
            let error = helm.try_render(&["--set", values]).unwrap_err();
            assert!(error.contains(words), "{values}: {error}");
        }
    });
}

#[test]
fn the_generated_password_and_certificate_match_their_consumers() {
    on_both_helms(|helm| {
        let objects = helm.render("own-secrets", "osdu");
        let passwords = decoded(find(&objects, "Secret", "policy-sidecar"));
        let url = format!(
            "redis://:{}@policy-sidecar-redis:6379",
            passwords["REDIS_PASSWORD"]
        );
        assert_eq!(passwords["SIDECAR_STORE_URL"], url);

        let files = decoded(find(&objects, "Secret", "policy-sidecar-webhook"));
        let webhook = &find(
            &objects,
            "MutatingWebhookConfiguration",
            "policy-sidecar-osdu",
        )["webhooks"][0];
        assert_eq!(
            webhook["clientConfig"]["caBundle"],
            BASE64_STANDARD.encode(&files["ca.crt"])
        );
        let [ca, leaf] = ["ca.crt", "tls.crt"].map(|name| helm.home.path().join(name));
        std::fs::write(&ca, &files["ca.crt"]).unwrap();
        std::fs::write(&leaf, &files["tls.crt"]).unwrap();
        let mut verify = Command::new("openssl");
        verify.args([
            "verify",
            "-verify_hostname",
            "policy-sidecar-webhook.osdu.svc",
            "-CAfile",
        ]);
        output_of(verify.args([&ca, &leaf])).unwrap();
    });
}

#[test]
fn the_webhook_gives_pods_the_secrets_that_the_values_name() {
    on_both_helms(|helm| {
        let objects = helm.render("existing-secrets", "osdu");
        let pod = &find(&objects, "Deployment", "policy-sidecar-webhook")["spec"]["template"];
        assert_eq!(pod["spec"]["imagePullSecrets"], json!([{"name": "mirror"}]));
        let mut kubelet = Kubelet::new(&[10250]);
        kubelet.create_tls_secret("webhook-tls");
        let _webhook = kubelet.start(pod, &pod["spec"]["containers"][0], binary());
        let admit = |pod: Value| {
            let post = call("POST", &(kubelet.url(&json!(10250)) + "/inject"))
                .trusting(&kubelet.authority);
            patched(
                &pod,
                &post.body(review("CREATE", &pod).to_string()).send().json()["response"],
            )
        };
        let opa = admit(opa_pod(json!({})));
        assert_eq!(
            sidecar_of(&opa)["image"],
            "example.com/policy-sidecar:canary"
        );
        assert_eq!(
            sidecar_of(&opa)["envFrom"][1]["secretRef"]["name"],
            "passwords"
        );
        assert_eq!(opa["spec"]["imagePullSecrets"], json!([{"name": "mirror"}]));
        assert!(opa["spec"]["containers"][0]["env"].is_null());

        let opa = admit(annotated(opa_pod(json!({})), &[("redirect-opa", "true")]));
        assert!(opa["spec"]["containers"][0]["env"].is_array());
    });
}

#[test]
fn while_mirroring_the_install_notes_keep_opa_on_the_policy_service() {
    let helm = Helm {
        name: "helm_4",
        home: TempDir::new().unwrap(),
    };
    for (values, words) in [
        (
            "settings.SIDECAR_MIRROR_WRITES=true",
            Some("--annotate=redirect-opa=false"),
        ),
        (
            "settings.SIDECAR_MIRROR_WRITES=true,webhook.enabled=true",
            Some(r#"redirect-opa: "false""#),
        ),
        ("settings=null", None),
    ] {
        let output = helm
            .run(&[
                "install",
                "sidecar",
                "k8s/chart",
                "--dry-run=client",
                "--set",
                values,
            ])
            .unwrap();
        let (_, notes) = output.split_once("NOTES:").unwrap();
        assert!(
            words.map_or(!notes.contains("redirect-opa"), |it| notes.contains(it)),
            "{notes}"
        );
    }
}
