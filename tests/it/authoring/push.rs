//! `policy push`, through the sidecar's proxy to a stand-in for the Policy Service.

use super::{policy_service::PolicyService, *};

const IN_ORDER: [&str; 4] = [
    "userattributes",
    "locationrestriction",
    "dataauthz",
    "searchfilter",
];

fn start(version: OpaVersion) -> (PolicyService, Author) {
    let (service, author) = PolicyService::start(version, TENANT);
    author.init("policies");
    (service, author)
}

#[test]
fn opa_decides_by_the_pushed_rule_and_an_edit_is_shown_first() {
    on_both_opas(|version| {
        let (service, author) = start(version);
        author.put(json!({"ana": {"country_code": "NO"}}));
        let token = author.platform.token("ana");
        let input = json!({"token": token, "datapartitionid": TENANT, "records": [{"id": "a"}]});
        let records = format!("{TENANT}/dataauthz/records");
        let errors = || service.opa.decide(&records, &input)[0]["errors"].take();

        assert!(
            author
                .run("push policies")
                .ok()
                .stdout
                .contains("new        dataauthz")
        );
        assert_eq!(service.take_uploads(), IN_ORDER);
        assert_eq!(errors()[0]["code"], "403");
        let mask = service.opa.evaluate("system/log/mask", &input);
        assert_eq!(mask[0], "/input/token");

        // The new module's file sorts last, and is not named for its package.
        let lists = author.module("lists", r#"countries := {"NO", "US"}"#);
        author.write("policies/z.rego", lists);
        let in_list = r#"data.osdu.partition["north-sea"].lists.countries[user.country_code]"#;
        author.write_rule(&format!("allow if {in_list}\ndefault visible := true"));
        let shown = author.run("push policies --dry-run").ok().stdout;
        assert!(
            shown.contains("\n-visible := true\n") && shown.contains("unchanged  dataauthz"),
            "{shown}"
        );
        assert!(service.take_uploads().is_empty());

        author.run("push policies").ok();
        assert_eq!(
            service.take_uploads()[..3],
            ["userattributes", "lists", "locationrestriction"]
        );
        assert_eq!(errors(), json!([]));
    });
}

#[test]
fn a_module_with_a_restriction_of_its_own_is_replaced_only_with_force_and_is_saved() {
    let (service, author) = start(OpaVersion::V1);
    let edited = author.read("policies/dataauthz.rego") + "own_check := true\n";
    for (name, source, copy) in [
        ("dataauthz", author.module("dataauthz", "records := []"), 1),
        ("dataauthz", edited, 2),
        (
            "dataauthz",
            author.released("d0b52a6/rego-by-record/dataauthz.rego"),
            3,
        ),
        (
            "searchfilter",
            author.module("searchfilter", "clause := {}"),
            1,
        ),
    ] {
        service.load(&[(name, source.clone())]);
        author
            .run("push policies")
            .fails_with(&[&format!("The loaded {name} "), "--force"]);
        assert!(service.take_uploads().is_empty());
        author.run("push policies --force").ok();
        assert_eq!(
            author.read(&format!("policies/{name}.rego.replaced-{copy}")),
            source
        );
        assert_eq!(service.take_uploads(), IN_ORDER);
    }
    let conditions = r#"  visible := {"id": {"any_of": []}}"#;
    service.load(&[(
        "locationrestriction",
        author.module("locationrestriction", conditions),
    )]);
    author
        .run("push policies")
        .fails_with(&["has conditions on OSDU records"]);
    author.write_rule("allow := user.ok\ndefault visible := false\nvisible := user.ok");
    author
        .run("push policies")
        .fails_with(&["has conditions on OSDU records"]);
    author.write_rule("allow := user.ok");
    author
        .run("push policies")
        .fails_with(&["defines visible, and the new one does not"]);
    author.write_rule(&format!(
        "allow := user.ok\ndefault visible := false\n{conditions}"
    ));
    author.run("push policies --dry-run").ok();
}

#[test]
fn every_released_fixed_module_is_ours_and_is_replaced_before_the_rule_gains_visible() {
    let (service, author) = start(OpaVersion::V0);
    // This reference could be to any module, so the order cannot come from dependencies alone.
    let any_module = "data.osdu.partition[input.datapartitionid].userattributes.user_detail.ok";
    author.write_rule(&format!("allow := {any_module}\ndefault visible := false"));
    for release in project_file("tests/fixtures/released").read_dir().unwrap() {
        let release = release.unwrap().file_name().into_string().unwrap();
        for name in ["dataauthz", "searchfilter"] {
            let path = format!("{release}/rego/{name}.rego");
            if !project_file("tests/fixtures/released").join(&path).exists() {
                continue;
            }
            service.load(&[
                (
                    "userattributes",
                    author.released(&format!("{release}/rego/userattributes.rego")),
                ),
                (
                    "locationrestriction",
                    author.released(&format!("{release}/rego/allow_country.rego")),
                ),
                (name, author.released(&path).replace('\n', "\r\n")),
            ]);
            author.run("push policies").ok();
            let mut uploads = service.take_uploads();
            uploads.retain(|it| it == name || it == "locationrestriction");
            assert_eq!(uploads, [name, "locationrestriction"], "{path}");
        }
    }
}

#[test]
fn an_edited_older_module_and_what_it_needs_go_before_the_rule() {
    let (service, author) = start(OpaVersion::V1);
    let edited = author.released("d0b52a6/rego/dataauthz.rego") + "# Edited.\n";
    let rule = author.released("d0b52a6/rego/allow_country.rego");
    service.load(&[("dataauthz", edited), ("locationrestriction", rule)]);
    let checks = r#"data.osdu.partition["north-sea"].checks"#;
    let dataauthz = author.read("policies/dataauthz.rego");
    author.write(
        "policies/dataauthz.rego",
        dataauthz.replace("data.osdu.instance.dataauthz as", &format!("{checks} as")),
    );
    let records = "records := data.osdu.instance.dataauthz.records";
    author.write(
        "policies/z.rego",
        format!("package {}\n{records}", &checks["data.".len()..]),
    );
    author.run("push policies --force --wait 0s").ok();
    assert_eq!(
        service.take_uploads()[..3],
        ["checks", "dataauthz", "userattributes"]
    );
}

#[test]
fn nothing_is_uploaded_if_the_result_would_be_wrong() {
    let (service, author) = start(OpaVersion::V1);
    let log_mask = fs::read_to_string(project_file("rego/log_mask.rego")).unwrap();
    for (source, cause) in [
        (log_mask, "reject the partition's whole bundle"),
        (author.module("dataauthz", ""), "have the same package"),
        (
            author.module("locationrestriction", "allow if not user.blocked"),
            "FAULT",
        ),
    ] {
        author.write("policies/extra.rego", source);
        author
            .run("push policies")
            .fails_with(&["nothing was uploaded", cause]);
    }
    fs::remove_file(author.path("policies/extra.rego")).unwrap();
    service.load(&[(
        "older",
        author.module("locationrestriction", "allow := true"),
    )]);
    author
        .run("push policies")
        .fails_with(&["older.rego too, and would merge the two"]);
    assert!(service.take_uploads().is_empty());
}

#[test]
fn an_incomplete_upload_and_a_bundle_that_opa_rejects_are_errors() {
    let (service, author) = start(OpaVersion::V1);
    service.bundle.lock().failing = Some("dataauthz.rego");
    author
        .run("push policies")
        .fails_with(&["cannot upload dataauthz", "bundle server is down"]);
    service.bundle.lock().failing = None;

    let log_mask = fs::read_to_string(project_file("rego/log_mask.rego")).unwrap();
    service
        .bundle
        .lock()
        .modules
        .insert("log_mask.rego".into(), log_mask);
    author
        .run("push policies --wait 2s")
        .fails_with(&["OPA has not loaded them in 2s"]);
    service.bundle.lock().modules.remove("log_mask.rego");
    author.run("push policies").ok();
}
