//! Runs the Rego and shell examples from the README and docs, exactly as they are written.

use std::{fs, path::Path, process::Command};

use tempfile::TempDir;

use super::*;

const DOCS_PARTITION: &str = "opendes";

fn page_texts() -> Vec<String> {
    let read = |page| fs::read_to_string(page).unwrap();
    pages().into_iter().map(read).collect()
}

fn blocks(language: &str) -> Vec<String> {
    let fence = format!("```{language}\n");
    let in_page = |page: &String| -> Vec<String> {
        let opened = page.split(&fence).skip(1);
        opened
            .map(|rest| rest.split("```").next().unwrap().into())
            .collect()
    };
    page_texts().iter().flat_map(in_page).collect()
}

/// Returns the only code block in the docs that contains `marker`.
#[track_caller]
fn block(language: &str, marker: &str) -> String {
    let mut found = blocks(language);
    found.retain(|block| block.contains(marker));
    assert_eq!(found.len(), 1, "{marker}: {found:?}");
    found.remove(0)
}

// Each of these strings identifies one Rego block in the docs.
const README_RULE: &str = r#"country_code == "US""#;
const CLEARANCE_RULE: &str = "top-secret";
const CLEARANCE_TEST: &str = "test_a_cleared_user";
const BLOCK_LIST_RULE: &str = "blockedcountries.allow";
const OPEN_PARTITION: &str = "match_all";

#[track_caller]
fn assert_succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?}: {text}");
    text
}

/// Runs shell blocks from the docs in a new folder, with `local` as the sidecar's address.
fn run_in_a_folder(recipes: &[&str], local: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    let binary_folder = Path::new(binary().get_program())
        .parent()
        .unwrap()
        .to_owned();
    for recipe in recipes {
        let script = block("sh", recipe).replace("127.0.0.1:8190", local);
        let mut shell = Command::new("/bin/sh");
        assert_succeeds(
            shell
                .args(["-ec", &script])
                .env("PATH", &binary_folder)
                .current_dir(&folder),
        );
    }
    folder
}

// This string identifies one shell block in the docs.
const INSTALL: &str = "for module in userattributes";

/// Starts a pod, and returns the name and source of each module that the recipes generate.
fn start_and_generate(version: OpaVersion, recipes: &[&str]) -> (Pod, Vec<(String, String)>) {
    let pod = Pod::start_with(version, DOCS_PARTITION, &[]);
    let folder = run_in_a_folder(recipes, &pod.sidecar.local.to_string());
    let read = |name: &str| fs::read_to_string(folder.path().join(format!("{name}.rego"))).unwrap();
    (
        pod,
        STANDARD_MODULES
            .map(|name| (name.into(), read(name)))
            .into(),
    )
}

fn replace(modules: &mut Vec<(String, String)>, name: &str, source: String) {
    modules.retain(|(other, _)| other != name);
    modules.push((name.into(), source));
}

/// Asserts that the user sees `visible` when everything is in place. Without a module, the user's
/// record or the store, each service that depends on it must deny.
fn assert_needs_every_part(mut pod: Pod, modules: &[(String, String)], visible: &[&str]) {
    let search_denies = |pod: &Pod| match pod.translate() {
        response if response.status == 503 => true,
        response => found_by_search(&response.expect(200).text(), &wells()).is_empty(),
    };
    let storage_denies = |pod: &Pod| {
        let decisions = pod.storage_decisions();
        read_by_storage(&decisions).is_empty() && !storage_allows_all(&decisions)
    };
    for (name, source) in modules {
        pod.opa.load(name, source);
    }
    pod.assert_sees(visible);
    let instance = ("instance".to_owned(), INSTANCE_POLICY.to_owned());
    for (name, source) in modules.iter().chain([&instance]) {
        pod.opa.unload(name);
        let only_storage_needs_it = ["instance", "checks", "dataauthz"].contains(&name.as_str());
        assert_eq!(
            storage_denies(&pod),
            name != "searchfilter",
            "without {name}"
        );
        assert_eq!(
            search_denies(&pod),
            !only_storage_needs_it,
            "without {name}"
        );
        pod.opa.load(name, source);
    }
    pod.delete();
    pod.assert_sees(&NOTHING);
    pod.stop_store();
    assert!(storage_denies(&pod) && search_denies(&pod));
}

#[test]
fn every_rego_block_compiles_and_has_a_test_here() {
    let known = [
        README_RULE,
        CLEARANCE_RULE,
        CLEARANCE_TEST,
        BLOCK_LIST_RULE,
        OPEN_PARTITION,
    ];
    assert_eq!(blocks("rego").len(), known.len());
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("block.rego");
    for source in known.map(|words| block("rego", words)) {
        assert!(
            !source.contains("else"),
            "OPA 0.44 would refuse it: {source}"
        );
        fs::write(&file, source).unwrap();
        let as_0_44 = ["check", "--strict", "--capabilities=v0.44.0"];
        assert_succeeds(OpaVersion::V0.command().args(as_0_44).arg(&file));
        assert_succeeds(
            OpaVersion::V1
                .command()
                .args(["check", "--strict"])
                .arg(&file),
        );
    }
}

#[test]
fn each_rule_applies_to_both_services_and_denies_with_a_part_missing() {
    on_both_opas(|version| {
        for (rule, denied, allowed) in [
            (
                README_RULE,
                json!({"country_code": "NO"}),
                json!({"country_code": "US"}),
            ),
            (
                CLEARANCE_RULE,
                json!({"clearance": "none"}),
                json!({"clearance": "secret", "barred_tags": ["a"]}),
            ),
            (
                BLOCK_LIST_RULE,
                json!({"country_code": "KP"}),
                json!({"country_code": "NO"}),
            ),
        ] {
            let (pod, mut modules) = start_and_generate(version, &[INSTALL]);
            replace(&mut modules, "locationrestriction", block("rego", rule));
            if rule == BLOCK_LIST_RULE {
                replace(
                    &mut modules,
                    "blockedcountries",
                    generated_rego(DOCS_PARTITION, "blockedcountries", &[]),
                );
            }
            modules
                .iter()
                .for_each(|(name, source)| pod.opa.load(name, source));
            pod.put(denied);
            pod.assert_sees(&NOTHING);
            pod.put(allowed);
            assert_needs_every_part(pod, &modules, &VIEWABLE);
        }
    });
}

#[test]
fn a_partitions_own_checks_are_kept_and_needed() {
    const PACKAGE: &str = "osdu.partition.opendes.checks";
    const IMPORT: &str = "import data.osdu.partition.opendes.checks as instance";
    assert!(
        page_texts()
            .iter()
            .any(|page| page.contains(&format!("`{PACKAGE}`")) && page.contains(IMPORT))
    );
    on_both_opas(|version| {
        let (pod, mut modules) = start_and_generate(version, &[INSTALL]);
        let own = format!(
            "package {PACKAGE}\nrecords := [v | v := data.osdu.instance.dataauthz.records[_]; v.id != \"troll\"]"
        );
        let shipped = generated_rego(DOCS_PARTITION, "dataauthz", &[]);
        let first = shipped
            .lines()
            .find(|line| line.starts_with("import data"))
            .unwrap();
        replace(&mut modules, "dataauthz", shipped.replace(first, IMPORT));
        replace(&mut modules, "checks", own);
        *pod.translation.lock() = Some(r#"{"query":{"terms":{"id":["alaska","border"]}}}"#.into());
        pod.set_country("US");
        assert_needs_every_part(pod, &modules, &["alaska", "border"]);
    });
}

#[test]
fn the_policy_test_passes_and_fails_without_its_rule() {
    on_both_opas(|version| {
        let folder = run_in_a_folder(&[INSTALL], "127.0.0.1:1");
        let write =
            |name, words| fs::write(folder.path().join(name), block("rego", words)).unwrap();
        let test = || {
            version
                .command()
                .arg("test")
                .arg(folder.path())
                .output()
                .unwrap()
        };
        write("locationrestriction_test.rego", CLEARANCE_TEST);
        assert!(!test().status.success());
        write("locationrestriction.rego", CLEARANCE_RULE);
        assert_eq!(String::from_utf8_lossy(&test().stdout), "PASS: 1/1\n");
    });
}

#[test]
fn an_unrestricted_partition_still_needs_a_search_rule() {
    on_both_opas(|version| {
        let mut pod = Pod::start(version, &STANDARD_MODULES);
        pod.set_country("US");
        let found = |pod: &Pod| found_by_search(&pod.translate().expect(200).text(), &wells());
        pod.partition = "osdu,common".into();
        pod.assert_search_fails(503, r#"[\"common\"].searchfilter.clause is undefined"#);
        pod.opa.load("common", &block("rego", OPEN_PARTITION));
        assert_eq!(found(&pod), VIEWABLE);
        pod.sidecar.delete(USER).expect(200);
        assert_eq!(found(&pod), NOTHING);
        pod.partition = "common".into();
        assert_eq!(found(&pod), VIEWABLE);
    });
}
