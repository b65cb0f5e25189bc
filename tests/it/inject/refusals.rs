//! Input that cannot be injected gets an error that names the place and the cause, and no output.

use serde_json::{Value, json};

use super::{annotated, assert_refused, inject, opa_pod, pod};

/// Puts `rest` after a valid pod, so that it begins on line 3, as document 2.
fn after_a_valid_pod(rest: impl std::fmt::Display) -> String {
    format!("{}\n---\n{rest}\n", opa_pod(json!({})))
}

#[track_caller]
fn assert_pod_refused(pod: Value, cause: &str) {
    let message = format!("document 2 (Pod \"opa\", line 3): {cause}");
    assert_refused(after_a_valid_pod(pod), &[], &message);
}

#[test]
fn when_nothing_opted_in_the_error_says_how_to() {
    let misplaced = "kind: Deployment\n\
                     metadata: {name: opa, labels: {policy-sidecar/inject: 'true'}}\n\
                     spec: {template: {spec: {containers: [{name: opa}]}}}";
    let advice = "the label policy-sidecar/inject: \"true\", or pass --workload NAME.";
    assert_refused(
        misplaced,
        &[],
        &format!("{advice} The input contains Deployment \"opa\"."),
    );
    assert_refused("", &[], "The input contains no workload");
    let opted_out = opa_pod(json!({})).to_string().replace("true", "false");
    assert_refused(opted_out, &[], "nothing opted in");
}

#[test]
fn a_misspelt_workload_is_an_error_even_if_another_opted_in() {
    let pod = opa_pod(json!({})).to_string();
    let message = "no workload is named \"oap\". The input contains Pod \"opa\".";
    assert_refused(pod, &["--workload", "oap"], message);
}

#[test]
fn an_annotation_that_comes_after_injection_is_an_error() {
    let annotating = |annotation| ["--workload", "opa", "--annotate", annotation];
    let once = inject(opa_pod(json!({})).to_string(), &annotating("secret=a"));
    assert_eq!(inject(&once, &annotating("secret=a")), once);
    assert_refused(
        once,
        &annotating("secret=b"),
        "inject the original manifest",
    );
}

#[test]
fn a_label_without_quotes_is_refused() {
    let mut pod = opa_pod(json!({}));
    pod["metadata"]["labels"]["policy-sidecar/inject"] = true.into();
    assert_pod_refused(pod, "the label policy-sidecar/inject must be a string");
}

#[test]
fn pods_that_conflict_with_the_sidecar_are_refused() {
    let opa = json!({"name": "opa"});
    for (spec, cause) in [
        (
            json!({"containers": [opa], "hostNetwork": true}),
            "with hostNetwork",
        ),
        (
            json!({"containers": [opa], "os": {"name": "windows"}}),
            "the sidecar runs only on Linux",
        ),
        (
            json!({"containers": [opa, {"name": "policy-sidecar"}]}),
            "the pod has a container named",
        ),
        (
            json!({"containers": [opa], "initContainers": [{"name": "policy-sidecar"}]}),
            "the pod has a container named",
        ),
        (
            json!({"containers": [{"name": "a"}, {"name": "b"}]}),
            r#"cannot tell which of the containers ["a", "b"]"#,
        ),
        (
            json!({"containers": [{"name": "a", "image": "opa"}, {"name": "b", "image": "opa:1"}]}),
            "cannot tell which",
        ),
        (
            json!({"containers": [{"name": "a", "ports": [{"containerPort": 8191}]}]}),
            "port 8191 is taken by the container \"a\"",
        ),
    ] {
        assert_pod_refused(pod(spec), cause);
    }
    let taken = pod(json!({"containers": [opa], "volumes": [{"name": "policy-sidecar-0"}]}));
    assert_pod_refused(
        annotated(taken, &[("mount-secrets", "a")]),
        "the pod has a volume named",
    );
    let udp = opa_pod(json!({"ports": [{"containerPort": 8191, "protocol": "UDP"}]}));
    assert!(inject(udp.to_string(), &[]).contains("sidecar-api"));
}

#[test]
fn malformed_pods_are_refused() {
    assert_pod_refused(pod(json!({})), "`containers` must be a list that holds OPA");
    assert_pod_refused(
        pod(json!({"containers": ["opa"]})),
        "`containers` must be a list of mappings",
    );
    assert_pod_refused(
        opa_pod(json!({"env": {"A": "b"}})),
        "`env` must be a list of mappings",
    );
    let mut no_spec = opa_pod(json!({}));
    no_spec.as_object_mut().unwrap().remove("spec");
    assert_pod_refused(no_spec, "`spec` must be a mapping");
}

#[test]
fn bad_annotations_are_refused() {
    let with = |name, value| annotated(opa_pod(json!({})), &[(name, value)]);
    for (name, value) in [
        ("image", "a b"),
        ("upstream-url", "http://policy/api"),
        ("upstream-url", "http://$(password).example"),
        ("entitlements-url", "entitlements"),
        ("secret", "Capital"),
        ("mount-secrets", "a,../b"),
        ("local-port", "1023"),
        ("ops-port", "65536"),
        ("local-port", "8191"),
        ("memory-limit", "256MB"),
        ("cpu-limit", ""),
    ] {
        let cause = format!("the annotation policy-sidecar/{name} must be");
        assert_pod_refused(with(name, value), &cause);
    }
    assert_pod_refused(
        with("imgae", "a"),
        "unknown annotation \"policy-sidecar/imgae\"",
    );
    assert_pod_refused(
        with("opa-container", "absent"),
        r#"the annotation policy-sidecar/opa-container names "absent", and the pod has only ["opa"]"#,
    );
    assert_pod_refused(
        with("memory-request", "0.3G"),
        "the memory request of 0.3G is over the limit of 256Mi",
    );
    assert_pod_refused(
        with("cpu-limit", "0.049"),
        "the cpu request of 50m is over the limit of 0.049",
    );
    let mut unquoted = with("ops-port", "");
    unquoted["metadata"]["annotations"]["policy-sidecar/ops-port"] = 9000.into();
    assert_pod_refused(
        unquoted,
        "the annotation policy-sidecar/ops-port must be a string",
    );
}

#[test]
fn an_image_from_an_unset_variable_or_a_template_is_refused() {
    for image in [
        "",
        "policy-sidecar:",
        "/policy-sidecar",
        "{{ .Values.image }}",
        "a\nb: c",
    ] {
        assert_refused(
            "",
            &["--image", image],
            "--image must be an image reference",
        );
    }
}

#[test]
fn yaml_that_kubernetes_would_reject_or_truncate_is_refused() {
    for (document, message) in [
        ("a: 1\nb: c: d", "line 4: invalid YAML"),
        ("a: *missing", "line 3: invalid YAML"),
        ("a: &a [*a]", "line 3: an anchor contains itself"),
        (
            "a: 1\n...\nb: 2",
            "line 5: Kubernetes would drop what follows `...`",
        ),
        (
            "a: 1\n---kind: Pod",
            "line 4: only a comment may follow `---`",
        ),
        (
            "a: {{ .Values.a }}",
            "line 3: a key is a mapping: is this a template",
        ),
        ("a: .inf", "line 3: Kubernetes cannot store the number .inf"),
        ("a: !!int one", "line 3: this value is not a !!int"),
        ("<<: 1", "line 3: `<<` takes a mapping"),
        ("Error: chart: not found", "line 3: invalid YAML"),
        ("- a", "line 3: this is not a Kubernetes object"),
    ] {
        assert_refused(
            after_a_valid_pod(document),
            &[],
            &format!("document 2, {message}"),
        );
    }
}

#[test]
fn a_no_break_space_is_named_as_the_likely_cause() {
    assert_refused("apiVersion:\u{a0}v1\nkind: Pod\n", &[], "a no-break space");
}

#[test]
fn invalid_utf8_and_ambiguous_line_ends_are_refused() {
    assert_refused(b"owner: Troms\xf8", &[], "not valid UTF-8 at byte 12");
    let next_line = after_a_valid_pod(opa_pod(json!({"args": ["a\u{85}b"]})));
    assert_refused(
        next_line,
        &[],
        "document 2, line 3: Kubernetes reads U+0085",
    );
}

#[test]
fn nesting_is_limited_to_100_levels_also_through_aliases() {
    let nested =
        |levels: usize, inner| format!("{}{inner}{}", "[".repeat(levels), "]".repeat(levels));
    let direct = |levels: usize| after_a_valid_pod(format!("a: {}", nested(levels - 1, "1")));
    let aliased = |levels: usize| {
        after_a_valid_pod(format!(
            "a: &a {}\nb: {}",
            nested(50, "1"),
            nested(levels - 51, "*a")
        ))
    };
    for (at_limit, over) in [(direct(100), direct(101)), (aliased(100), aliased(101))] {
        assert!(inject(at_limit, &[]).contains("sidecar-api"));
        assert_refused(over, &[], "nesting is deeper than 100 levels");
    }
    assert_refused("- ".repeat(100_000), &[], "document 1, line 1");
    assert_refused("{\"a\":".repeat(100_000), &[], "document 1, line 1");
}

#[test]
fn aliases_are_limited_to_64_mib_in_the_whole_stream() {
    // The anchor keeps a copy too.
    let copies = |count: usize| {
        format!(
            "---\na: &a {}\nb: [{}]\n",
            "x".repeat(1_000_000),
            "*a,".repeat(count - 1)
        )
    };
    assert!(inject(after_a_valid_pod(copies(67)), &[]).contains("sidecar-api"));
    let message = "aliases expand to more than 64 MiB";
    assert_refused(after_a_valid_pod(copies(34).repeat(2)), &[], message);

    let levels = (1..8).map(|level| {
        format!(
            "l{level}: &l{level} [{}]\n",
            format!("*l{},", level - 1).repeat(8)
        )
    });
    assert_refused(
        format!("l0: &l0 []\n{}", levels.collect::<String>()),
        &[],
        message,
    );
}

#[test]
fn input_is_limited_to_32_mib() {
    let mut input = after_a_valid_pod("#");
    input.pop();
    input.push_str(&"x".repeat((32 << 20) - input.len()));
    assert!(inject(&input, &[]).contains("sidecar-api"));
    assert_refused(input + "x", &[], "larger than 32 MiB");
}
