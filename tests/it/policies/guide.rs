//! Policies in the style of OSDU's guide keep working: its helper has only `attributes`, its rules
//! read the reply's body, and its block list is a package inside `locationrestriction`.

use super::*;

const HELPER: &str = r#"
package osdu.partition.osdu.userattributes

attributes := http.send({
	"url": concat("", [opa.runtime().env.POLICY_BASE_URL, "/api/policy/v1/user"]),
	"method": "GET",
	"headers": {
		"Authorization": concat(" ", ["Bearer", input.token]),
		"data-partition-id": input.datapartitionid,
		"x-user-id": input.xuserid,
	},
})
"#;

#[test]
fn its_helper_and_both_examples_decide_beside_the_printed_modules() {
    on_both_opas(|version| {
        let pod = Pod::start(version, &["dataauthz", "searchfilter"]);
        let rule = |condition: &str| {
            let country = "userattributes.attributes.body.user_detail.country_code";
            format!("default allow := false\nallow if {{\ncountry := {country}\n{condition}\n}}")
        };
        pod.load_rules("locationrestriction", &rule(r#"country == "US""#));
        pod.load_rules("locationrestriction.deny", &rule(r#"country != "KP""#));
        let mut input = pod.input();
        input["xuserid"] = USER.into();
        let decide = |rule: &str| pod.opa.decide(&format!("osdu/{rule}"), &input);
        for helper in [HELPER, &generated_rego(PARTITION, "userattributes", &[])] {
            pod.opa.load("userattributes", helper);
            for (country, is_allowed, is_not_blocked) in [
                (Some("US"), true, true),
                (Some("NO"), false, true),
                (Some("KP"), false, false),
                (None, false, false),
            ] {
                country.map_or_else(|| pod.delete(), |country| pod.set_country(country));
                assert_eq!(decide("locationrestriction/allow"), is_allowed);
                assert_eq!(decide("locationrestriction/deny/allow"), is_not_blocked);
                let expected = if is_allowed { &VIEWABLE[..] } else { &[] };
                assert_eq!(read_by_storage(&decide("dataauthz/records")), expected);
            }
        }
        // Search sends no `xuserid`, so it needs the printed helper, which is loaded last.
        pod.set_country("US");
        pod.assert_sees(&VIEWABLE);
    });
}
