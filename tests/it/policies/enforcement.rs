//! The operator's one rule applies to both the Storage service and the Search service.

use super::*;

#[test]
fn an_allowed_user_gets_exactly_what_the_platform_gives() {
    on_both_opas(|version| {
        let pod = Pod::start(version, &STANDARD_MODULES);
        pod.set_country("US");
        let from_platform = pod
            .opa
            .evaluate("osdu/instance/dataauthz/records", &pod.input());
        assert_eq!(pod.storage_decisions(), from_platform);
        pod.assert_sees(&VIEWABLE);
    });
}

#[test]
fn a_user_in_another_country_or_with_no_record_gets_nothing_and_changes_apply_at_once() {
    on_both_opas(|version| {
        let pod = Pod::start(version, &STANDARD_MODULES);
        pod.assert_sees(&NOTHING);
        pod.set_country("NO");
        pod.assert_sees(&NOTHING);
        pod.assert_storage_denies("403", "not known to be in an allowed country");
        pod.set_country("US");
        pod.assert_sees(&VIEWABLE);
        pod.delete();
        pod.assert_sees(&NOTHING);
    });
}

#[test]
fn both_services_follow_an_edited_rule_even_if_it_has_no_default() {
    on_both_opas(|version| {
        let pod = Pod::start(version, &STANDARD_MODULES);
        pod.load_rules(
            "locationrestriction",
            r#"allow if userattributes.user_detail.country_code == "NO""#,
        );
        pod.set_country("NO");
        pod.assert_sees(&VIEWABLE);
        pod.set_country("US");
        pod.assert_sees(&NOTHING);
    });
}

#[test]
fn with_the_by_record_modules_both_services_return_the_same_records() {
    on_both_opas(|version| {
        let pod = Pod::start(version, &BY_RECORD_MODULES);
        for (country, visible) in [
            ("US", &["alaska", "border"][..]),
            ("CA", &["border"]),
            ("NO", &["troll"]),
            ("GB", &[]),
        ] {
            pod.set_country(country);
            pod.assert_sees(visible);
        }
        pod.set_country("US");
        pod.delete();
        pod.assert_sees(&NOTHING);
    });
}
