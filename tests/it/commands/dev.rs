//! Tests of the `dev` command and of the walkthrough that it prints.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

const FREE_PORTS: [&str; 4] = ["--local-addr", "127.0.0.1:0", "--ops-addr", "127.0.0.1:0"];

#[test]
fn pasting_what_dev_prints_leads_to_real_opa_decisions() {
    let scratch = tempfile::Builder::new()
        .prefix("it's a folder")
        .tempdir()
        .unwrap();
    let printed = scratch.path().join("printed");
    let mut dev = Command::new("sh");
    dev.args(["-c", r#"exec "$@" >"$0""#])
        .arg(&printed)
        .arg(binary().get_program())
        .arg("dev")
        .args(FREE_PORTS);
    dev.env_clear()
        .env("OPA", tool("opa").get_program())
        .env(
            "SIDECAR_OPA_URL",
            format!("http://127.0.0.1:{}", free_port()),
        )
        // The container image has no temporary folder either.
        .env("TMPDIR", scratch.path().join("missing"));
    // A real deployment's variables must not point `dev` at that deployment.
    dev.env("SIDECAR_STORE_URL", "redis://127.0.0.1:1")
        .env("SIDECAR_SERVICE_ADDR", "not an address");
    let mut dev = Process::spawn(&mut dev);
    dev.wait_until("it has printed", |_| {
        std::fs::read_to_string(&printed).is_ok_and(|text| text.contains("kill $!"))
    });

    let pasted = std::fs::read_to_string(&printed).unwrap() + "kill $!\n";
    let mut shell = Process::spawn(
        Command::new("sh")
            .args(["-c", &pasted])
            .env("no_proxy", "*")
            .env("TMPDIR", scratch.path()),
    );
    assert!(shell.wait_for_exit().success());
    let output = shell.output();
    assert!(
        output.contains(r#"{"user_detail":{"country_code":"US"},"ttl":"#),
        "{output}"
    );
    assert!(
        output.contains(r#"{"user_id":"user@example.com","user_detail":{"country_code":"US"}"#),
        "{output}"
    );
    assert!(output.contains("Override stored"), "{output}");
    let responses: Vec<Value> = output
        .lines()
        .skip(2)
        .filter_map(|line| serde_json::from_str(line).ok())
        .collect();
    let outcome = |response: &Value| {
        let errors = response["result"].as_array().map(|verdicts| {
            let codes = verdicts
                .iter()
                .map(|verdict| verdict["errors"][0]["code"].clone());
            codes.collect::<Value>()
        });
        let others = ["/query/bool/filter/0", "/result"].into_iter();
        errors.or_else(|| others.filter_map(|at| response.pointer(at)).next().cloned())
    };
    let expected =
        json!([true, [null, null], {"match_all": {}}, false, ["403", "403"], {"match_none": {}}]);
    assert_eq!(
        responses.iter().filter_map(outcome).collect::<Value>(),
        expected,
        "{output}"
    );

    dev.signal(Signal::INT);
    assert!(dev.wait_for_exit().success());
}

#[test]
fn the_walkthrough_comes_before_the_log() {
    let mut dev = Command::new("sh");
    dev.args(["-c", r#"exec "$@" 2>&1"#, "sh"])
        .arg(binary().get_program())
        .arg("dev")
        .args(FREE_PORTS);
    let mut dev = Process::spawn(dev.env_clear());
    dev.wait_until("it listens", |dev| dev.output().contains("listening"));
    let output = dev.output();
    assert!(output.starts_with("# Paste these lines"), "{output}");
    let (walkthrough, _log) = output.split_once("kill $!").unwrap();
    assert!(!walkthrough.contains("listening"), "{output}");
}

#[test]
fn on_a_terminal_the_log_is_quiet_until_there_is_a_request() {
    let local = format!("127.0.0.1:{}", free_port());
    let line = format!("exec \"$PROGRAM\" dev --local-addr {local} --ops-addr 127.0.0.1:0");
    let mut script = tool("script");
    script.env_clear().env("PROGRAM", binary().get_program());
    let mut dev = Process::spawn(script.args(["--quiet", "--command", &line, "/dev/null"]));
    let last_line = "Ctrl-C here stops the sidecar.";
    dev.wait_until("it has printed", |dev| dev.output().contains(last_line));

    let url = format!("http://{local}{USER_PATH}");
    call("PUT", &url).send().expect(405);
    dev.wait_until("it has logged", |dev| dev.output().contains("status=405"));
    let output = dev.output();
    let log = output.split_once(last_line).unwrap().1.trim_start();
    assert!(log.lines().next().unwrap().contains("status=405"), "{log}");
    // `script` forwards the signal to `dev`.
    dev.signal(Signal::TERM);
    dev.wait_for_exit();
}

#[test]
fn dev_proxies_to_its_mock_and_stays_on_loopback() {
    let sidecar = Sidecar::spawn(binary().arg("dev").args(FREE_PORTS), "");
    assert_eq!(
        sidecar
            .call("POST", "/api/policy/v1/compile")
            .send()
            .expect(200)
            .json()["method"],
        "POST"
    );
    for variable in ["SIDECAR_LOCAL_ADDR", "SIDECAR_OPS_ADDR"] {
        let (code, output) = Settings::new("").set(variable, "0.0.0.0:0").run("dev", &[]);
        assert!(code == 1 && output.contains("loopback"), "{output}");
    }
}

#[test]
fn dev_obeys_the_settings_for_roles_and_audit_values() {
    let mut dev = binary();
    dev.arg("dev").args(FREE_PORTS);
    dev.args(["--auditor-groups", "users", "--audit-values", "site"]);
    let sidecar = Sidecar::spawn(dev.args(["--override-groups", "users=site"]), "");
    let output = sidecar.process.output();
    let token = output.lines().find_map(|it| it.strip_prefix("USER_TOKEN="));
    let as_user = |request: TestRequest| request.bearer(token.unwrap()).partition(PARTITION).send();
    as_user(sidecar.call("GET", USERS_PATH)).expect(200);
    let put = sidecar.call_on("PUT", "ana/overrides/trip");
    as_user(put.body(r#"{"user_detail": {"site": 1}}"#)).expect(201);
    let lines = sidecar.process.logged("action", "override_write");
    assert_eq!(lines[0]["after"], json!({"site": 1}));
}
