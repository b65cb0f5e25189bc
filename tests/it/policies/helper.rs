//! Tests the HTTP request that the `userattributes` Rego module (the "helper") sends to the
//! sidecar. `opa test` cannot, because it mocks that request.

use super::*;

/// Runs `scenario` with a bare listener in place of the sidecar.
fn with_fake_sidecar(scenario: impl Fn(&Opa, &Upstream)) {
    on_both_opas(|version| {
        let sidecar = Upstream::listen(None);
        scenario(
            &version.start(free_port(), &sidecar.url, &shipped_rego()),
            &sidecar,
        );
    });
}

fn input_with(token: &str) -> Value {
    json!({"token": token, "datapartitionid": PARTITION, "records": wells()})
}

#[test]
fn a_batch_costs_one_lookup_and_decisions_share_a_connection() {
    const RECORD: &str = r#"{"user_detail": {"country_code": "US"}}"#;
    let head = format!(
        "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: {}",
        RECORD.len()
    );
    let tokens = ["first", "second", "third"];
    with_fake_sidecar(|opa, sidecar| {
        std::thread::scope(|threads| {
            threads.spawn(|| {
                for token in tokens {
                    assert!(storage_allows_all(
                        &opa.decide("osdu/dataauthz/records", &input_with(token))
                    ));
                }
            });
            let mut connection = sidecar.accept();
            for token in tokens {
                let lookup = connection.message();
                assert_eq!(lookup.line, format!("GET {USER_PATH} HTTP/1.1"));
                assert_eq!(lookup.header("authorization"), format!("Bearer {token}"));
                assert_eq!(lookup.header("data-partition-id"), PARTITION);
                connection.send(format!("{head}\r\n\r\n{RECORD}"));
            }
        });
        sidecar.assert_no_connection();
    });
}

#[test]
fn a_token_cannot_add_a_header() {
    with_fake_sidecar(|opa, sidecar| {
        let state = opa.decide(
            "osdu/userattributes/state",
            &input_with("a\r\nx-user-id: b"),
        );
        assert_eq!(state, "error");
        sidecar.assert_no_connection();
    });
}

#[test]
fn neither_a_package_nor_the_decision_log_shows_the_token() {
    on_both_opas(|version| {
        let logging = [
            "--set=decision_logs.console=true",
            "--set=nd_builtin_cache=true",
        ];
        let pod = Pod::start_with(version, PARTITION, &logging);
        pod.install(&STANDARD_MODULES);
        pod.opa.load(
            "mask",
            &std::fs::read_to_string(project_file("rego/log_mask.rego")).unwrap(),
        );
        pod.set_country("US");
        pod.assert_sees(&VIEWABLE);
        let everything = pod.opa.decide(PARTITION, &pod.input());
        assert_eq!(everything["userattributes"]["state"], "found");

        eventually("the three decisions are logged", || {
            pod.opa.process.logged("msg", "Decision Log").len() == 3
        });
        for text in [everything.to_string(), pod.opa.process.output()] {
            assert!(!text.contains(&pod.token), "{text}");
        }
    });
}
