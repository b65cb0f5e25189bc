//! The guard on hand-written clauses, and the encoding in which clauses reach Search.

use super::*;

/// The guard refuses each of these, and a real OpenSearch matches every record with each.
pub const EMPTY_BOOLS: [&str; 14] = [
    r#"{"bool":{}}"#,
    r#"{"bool":{"should":[]}}"#,
    r#"{"bool":{"should":null}}"#,
    r#"{"bool":{"should":[],"minimum_should_match":1}}"#,
    r#"{"bool":{"should":[],"filter":[{"match_all":{}}]}}"#,
    r#"{"bool":{"must":[],"filter":[],"must_not":[],"boost":2}}"#,
    r#"{"bool":{"mustNot":[]}}"#,
    r#"{"bool":{"filter":{"bool":{"must":[{"match_all":{}},{"bool":{"should":[]}}]}}}}"#,
    r#"{"bool":{"should":[{"match_none":{}},{"bool":{}}]}}"#,
    r#"{"bool":{"mustNot":{"bool":{"mustNot":{"bool":{}}}}}}"#,
    r#"{"constant_score":{"filter":{"bool":{"should":[]}}}}"#,
    r#"{"dis_max":{"queries":[{"bool":{"should":[]}}]}}"#,
    r#"{"function_score":{"query":{"bool":{"should":[]}}}}"#,
    r#"{"boosting":{"positive":{"bool":{}},"negative":{"match_none":{}},"negative_boost":0.5}}"#,
];

fn start(version: OpaVersion) -> Pod {
    Pod::start(version, &["userattributes"])
}

#[test]
fn a_list_of_countries_does_not_fail_open_for_a_user_with_no_record() {
    on_both_opas(|version| {
        let pod = start(version);
        let (field, country) = (
            r#""legal.otherRelevantDataCountries""#,
            "userattributes.user_detail.countries[_]",
        );
        let should = format!(r#"[{{"term": {{{field}: c}}}} | c := {country}]"#);
        let clause = format!(r#"clause := {{"bool": {{"should": {should}}}}}"#);
        pod.load_rules("searchfilter", &clause);
        pod.assert_search_fails(503, "use `terms` for a list that may be empty");
        pod.put(json!({"countries": ["CA", "NO"]}));
        assert_eq!(pod.found(), ["border", "troll"]);

        let advised = format!(r#"clause := {{"terms": {{{field}: [c | c := {country}]}}}}"#);
        pod.load_rules("searchfilter", &advised);
        assert_eq!(pod.found(), ["border", "troll"]);
        pod.delete();
        assert_eq!(pod.found(), NOTHING);
    });
}

#[test]
fn an_empty_bool_is_refused_at_any_depth_and_counted() {
    let pod = start(OpaVersion::V1);
    let others = [
        r#"{"bool":{"should":{},"must":{"match_all":{}}}}"#,
        r#"{"nested":{"path":"a","query":{"bool":{}}}}"#,
        r#"{"function_score":{"functions":[{"filter":{"bool":{}},"weight":2}]}}"#,
    ];
    for clause in EMPTY_BOOLS.iter().chain(&others) {
        pod.load_rules("searchfilter", &format!("clause := {clause}"));
        pod.assert_search_fails(503, "an empty `should` or a `bool` with no clauses");
    }
    assert_eq!(
        pod.sidecar
            .metric(r#"search_clauses_total{clause="invalid"}"#),
        Some((EMPTY_BOOLS.len() + others.len()) as f64)
    );
}

#[test]
fn a_bool_with_a_clause_and_a_field_named_like_a_keyword_pass() {
    let pod = start(OpaVersion::V1);
    for clause in [
        json!({"term": {"bool": {"value": "x"}}}),
        json!({"bool": {"filter": [{"terms": {"bool": []}}]}}),
        json!({"terms": {"should": []}}),
        json!({"bool": {"mustNot": [{"term": {"kind": "x"}}]}}),
        json!({"bool": {"must": [], "should": {"match_none": {}}}}),
    ] {
        pod.load_rules("searchfilter", &format!("clause := {clause}"));
        let query = query_as_search_parses_it(&pod.translate().expect(200).text());
        assert_eq!(query["bool"]["filter"], json!([clause]));
    }
}

#[test]
fn a_must_not_excludes_non_ascii_text_in_the_c_locale() {
    on_both_opas(|version| {
        let pod = start(version);
        pod.put(json!({"barred": ["Tromsø", "🛢"]}));
        pod.load_rules(
            "searchfilter",
            r#"clause := {"bool": {"must_not": {"terms": {"id": userattributes.user_detail.barred}}}}"#,
        );
        let index = ["Oslo", "Tromsø", "🛢"].map(|id| well(id, GROUPS[0], json!([])));
        let reply = pod.translate().expect(200).text();
        assert_eq!(found_by_search(&reply, &index), ["Oslo"]);
    });
}
