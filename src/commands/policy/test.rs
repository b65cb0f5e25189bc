//! Runs `policy test`: the author's own tests, and then the checks that every rule must pass.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use serde_json::{Value, json, value::RawValue};

use crate::{
    commands::{console::escaped_lines, report::Report},
    ops::escaped,
    policy::{FIXED_MODULES, Folder, HELPER, Lookup, RULE, Verdict, ast, decide},
};

const RESTORE_ADVICE: &str =
    "Run `policy-sidecar policy init` on a new folder, and copy that module from there.";

pub fn run(folder: &Folder) -> anyhow::Result<()> {
    for name in [HELPER, RULE].into_iter().chain(FIXED_MODULES) {
        let message = || format!("the module {name} is missing. {RESTORE_ADVICE}");
        folder.module(name).with_context(message)?;
    }
    let report = &mut Report::default();
    report.ok("compile", format_args!("{} modules", folder.modules.len()));
    run_authors_tests(folder, report);
    check_references(folder, report);
    check_rule_is_applied(folder, report)?;
    check_outage(folder, report)?;
    check_visible(folder, report)?;
    ensure!(report.faults == 0, "fix each FAULT above");
    Ok(())
}

fn run_authors_tests(folder: &Folder, report: &mut Report) {
    match folder
        .opa
        .run(&[vec!["test"], folder.files()].concat(), b"")
    {
        Ok(output) if output.trim().is_empty() => report.warn(
            "your tests",
            "there are none",
            "Put them in a file whose name ends with _test.rego.",
        ),
        Ok(output) => report.ok("your tests", escaped_lines(output.trim())),
        Err(output) => report.fault(
            "your tests",
            format_args!("\n{}", escaped_lines(&output.to_string())),
            "Fix the rule, or bring the tests and their example_users up to date with it.",
        ),
    }
}

fn check_references(folder: &Folder, report: &mut Report) {
    for module in folder.deployed() {
        let others = folder.deployed().filter(|it| it.file != module.file);
        let mut steps = others.flat_map(|it| &it.references).flatten();
        // `search` is the partition's policy for the Policy Service's own /translate.
        let is_entry_point = FIXED_MODULES
            .iter()
            .chain(&["search"])
            .any(|it| module.is_named(it));
        if !is_entry_point && !steps.any(|step| Some(step) == module.package.last()) {
            report.warn(
                "references",
                format_args!("no module refers to {}", escaped(&module.file)),
                "It has no effect on Storage or Search until the rule uses it.",
            );
        }
    }
    for reference in folder.outside_references() {
        let finding = format!("the rule reads {}", escaped(&reference));
        if reference.starts_with("data") {
            let advice = "No module that push uploads defines it, and push uploads no data files. \
                Unless OPA has it from elsewhere, it is undefined.";
            report.warn("references", finding, advice);
        } else if reference != "input.token" {
            let advice = "For Search, the input has only token and datapartitionid, so the two \
                services would disagree. Use visible for conditions on OSDU records.";
            report.warn("references", finding, advice);
        }
    }
}

/// Returns the fixed modules that let the caller see a test record, when the helper's lookup gives
/// `reply` and `mocks`, which is Rego, replaces parts of the rule.
fn modules_that_allow(folder: &Folder, reply: &str, mocks: &str) -> anyhow::Result<Vec<String>> {
    let input = json!({
        "datapartitionid": folder.partition.as_str(),
        "operation": "view",
        "records": [{
            "id": "test",
            "kind": "test",
            "legal": {"legaltags": [], "otherRelevantDataCountries": ["US"]},
            "acls": {"viewers": [], "owners": []},
        }],
    });
    // Storage allows a record unless it has an error. A clause hides it by matching nothing, or by
    // naming the id "other record". An undefined result fails the whole call in both.
    let query = format!(
        r#"[name |
            [storage, search] := [
                ["dataauthz" | verdicts := $dataauthz.records; [e | e := verdicts[_].errors[_]] == []],
                ["searchfilter" | clause := $searchfilter.clause; not object.get(clause, "match_none", false); not contains(json.marshal(clause), "other record")],
            ] with $userattributes.attributes as {reply}
              with data.osdu.instance.dataauthz.records as [{{"id": "test", "errors": []}}] {mocks}
            name := array.concat(storage, search)[_]
        ]"#
    );
    folder.evaluate(&query, &input.to_string())
}

fn check_rule_is_applied(folder: &Folder, report: &mut Report) -> anyhow::Result<()> {
    let reply = r#"{"status_code": 200, "body": {"user_detail": {"country_code": "US"}}}"#;
    let mut cases = vec![("allow", "with $locationrestriction.allow as false")];
    if !folder.visible_definitions().is_empty() {
        let mocks = r#"with $locationrestriction.allow as true
            with $locationrestriction.visible as {"id": {"any_of": ["other record"]}}"#;
        cases.push(("visible", mocks));
    }
    let faults = report.faults;
    for (rule, mocks) in cases {
        for module in modules_that_allow(folder, reply, mocks)? {
            let finding = format_args!("{module} ignores {RULE}.{rule}");
            report.fault("services", finding, RESTORE_ADVICE);
        }
    }
    if report.faults == faults {
        report.ok("services", "Storage and Search both apply the rule");
    }
    Ok(())
}

fn check_outage(folder: &Folder, report: &mut Report) -> anyhow::Result<()> {
    // OPA gives the status 0 when it cannot connect. This 404 is that of a wrong address.
    for status in [0, 401, 404, 503] {
        let reply = Lookup::failed(String::new(), status, "a test").reply();
        if !modules_that_allow(folder, &reply, "")?.is_empty() {
            report.fault(
                "outage",
                format_args!("the rule allows everyone while lookups fail with status {status}"),
                "Write the condition for allowing, because one for denying is undefined then. To \
                allow users who have no record, test userattributes.state == \"absent\".",
            );
            return Ok(());
        }
    }
    report.ok("outage", "everyone is denied while lookups fail");
    Ok(())
}

fn check_visible(folder: &Folder, report: &mut Report) -> anyhow::Result<()> {
    let faults = report.faults;
    let definitions = folder.visible_definitions();
    check_default(folder, &definitions, report);
    let samples = definitions.iter().flat_map(|it| ast::values(it));
    let samples = samples.map(ast::visible_sample);
    let errors: Vec<String> = folder.evaluate(
        "[e | value := input[_]; e := $dataauthz.visible_error with $locationrestriction.visible as value]",
        &samples.collect::<Value>().to_string(),
    )?;
    for error in &errors {
        report.fault("visible", escaped(error), "Fix its definition.");
    }
    if errors.is_empty() {
        check_example_users(folder, report)?;
    }
    match (report.faults == faults, definitions.is_empty()) {
        (true, true) => report.ok(
            "visible",
            "it is not defined, so allowed users see every record",
        ),
        (true, false) => report.ok(
            "visible",
            "it has a default, and is valid for each example user",
        ),
        (false, _) => {}
    }
    Ok(())
}

fn check_default(folder: &Folder, definitions: &[&Value], report: &mut Report) {
    const EFFECT: &str = "so a user who lacks an attribute that it reads sees every record";
    let rule = folder.module(RULE);
    if !folder.has_conditions() && rule.is_some_and(|it| ast::has_operator(&it.tree)) {
        let finding = "it is never given the conditions in the rule, so they have no effect";
        report.fault("visible", finding, "Check its spelling.");
    }
    match definitions.iter().find(|rule| rule["default"] == true) {
        None if !definitions.is_empty() => report.fault(
            "visible",
            format_args!("it has no default, {EFFECT}"),
            "Add `default visible := false`.",
        ),
        Some(default) if default["head"]["value"]["value"] == true && definitions.len() > 1 => {
            report.warn(
                "visible",
                format_args!("its default is true, {EFFECT}"),
                "Make the default false, and write the condition under which it is true.",
            );
        }
        _ => {}
    }
}

/// The type of an attribute is not in the rule's text, so the rest is checked on example users.
fn check_example_users(folder: &Folder, report: &mut Report) -> anyhow::Result<()> {
    let query =
        folder.expand("{name: user | user := $locationrestriction_test.example_users[name]}");
    let examples: BTreeMap<String, Box<RawValue>> =
        folder.opa.evaluate(&folder.files(), &query, "{}")?;
    let mut lookups = vec![
        Lookup::absent("a user with no record".into()),
        Lookup::found(
            "a user with no attributes".into(),
            &RawValue::from_string("{}".into())?,
            1,
        ),
    ];
    for (name, attributes) in &examples {
        lookups.push(Lookup::found(
            format!("the example user {name}"),
            attributes,
            1,
        ));
    }
    let decisions = decide(folder, &lookups, &ProgressBar::hidden())?;
    for (lookup, decision) in lookups.iter().zip(&decisions) {
        let error = match decision.verdict {
            Verdict::Failed => decision.reason.as_ref(),
            _ => decision.filter_error.as_ref(),
        };
        if let Some(error) = error {
            let finding = format!("for {}: {error}", lookup.user);
            report.fault(
                "visible",
                escaped(&finding),
                "Fix the rule, or that user's attributes.",
            );
        }
    }
    if decisions
        .iter()
        .any(|it| it.verdict != Verdict::Failed && it.filter.is_none())
    {
        report.fault(
            "Search",
            "searchfilter gives no valid clause, so searches fail",
            "It needs our userattributes module, and an allow that is true or false. \
            `policy-sidecar policy init` writes the module to a new folder.",
        );
    }
    if decisions.iter().all(|it| it.verdict == Verdict::Refused) {
        report.warn(
            "visible",
            "no example user may see any record, so only the literal parts of it were checked",
            "Add a user who may to example_users, in the package locationrestriction_test.",
        );
    }
    Ok(())
}
