//! Test doubles for OSDU: the platform's own policy, the Policy Service, and the way in which the
//! Storage and Search services interpret a response.

use std::sync::Arc;

use http::Response;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::*;

pub const TRANSLATE_PATH: &str = "/api/policy/v1/translate";
pub const GROUPS: [&str; 2] = ["data.wells.viewers", "data.default.viewers"];
/// The wells that [`GROUPS`] may view.
pub const VIEWABLE: [&str; 3] = ["alaska", "border", "troll"];

/// Stands in for the platform's own policy. It checks ACLs against the groups in the token.
pub const INSTANCE_POLICY: &str = r#"
package osdu.instance.dataauthz

import future.keywords.contains
import future.keywords.if
import future.keywords.in

viewer(record) if {
	some group in io.jwt.decode(input.token)[1].groups
	group in record.acls.viewers
}

records contains {"id": record.id, "errors": []} if {
	some record in input.records
	viewer(record)
}

records contains {"id": record.id, "errors": [{"code": "401", "reason": "Unauthorized", "message": "Not a viewer"}]} if {
	some record in input.records
	not viewer(record)
}
"#;

/// Builds an OSDU record. It has both `acls`, which Storage sends, and `acl`, which Search indexes.
pub fn well(id: &str, viewer: &str, countries: Value) -> Value {
    let acl = json!({"viewers": [viewer], "owners": []});
    json!({"id": id, "acls": acl, "acl": acl, "legal": {"otherRelevantDataCountries": countries}})
}

/// Returns the OSDU records that the tests use, sorted by id.
pub fn wells() -> Vec<Value> {
    vec![
        well("alaska", GROUPS[0], json!(["US"])),
        well("border", GROUPS[1], json!(["CA", "US"])),
        well("secret", "data.secret.viewers", json!(["US", "NO"])),
        well("troll", GROUPS[0], json!(["NO"])),
    ]
}

pub fn translate_request() -> Value {
    let input = json!({"groups": GROUPS, "operation": "view"});
    json!({"query": "data.osdu.instance.search.allow == true", "unknowns": ["input.record"], "input": input})
}

/// Starts a mock Policy Service. It returns an ACL query, or `fixed_reply` if that is set.
pub fn policy_service(fixed_reply: Arc<Mutex<Option<String>>>) -> Mock {
    Mock::start(None, move |request| {
        let body: Value = serde_json::from_slice(request.body()).unwrap_or_default();
        let viewers = json!({"terms": {"acl.viewers": body["input"]["groups"]}});
        let acl_query = json!({"query": {"bool": {"should": [viewers]}}}).to_string();
        Response::new(fixed_reply.lock().clone().unwrap_or(acl_query).into())
    })
}

/// Returns the ids that a batch read in Storage yields: those with a decision that has no errors.
pub fn read_by_storage(decisions: &Value) -> Vec<String> {
    let passed = decisions.as_array().into_iter().flatten();
    let passed = passed.filter(|decision| decision["errors"] == json!([]));
    let mut ids: Vec<_> = passed
        .filter_map(|decision| Some(decision["id"].as_str()?.to_owned()))
        .collect();
    ids.sort();
    ids
}

/// Storage allows a single read or a write unless a decision has an error. So an empty list allows.
pub fn storage_allows_all(decisions: &Value) -> bool {
    let passes = |decision: &Value| decision["errors"] == json!([]);
    decisions
        .as_array()
        .is_some_and(|decisions| decisions.iter().all(passes))
}

/// Search joins the reply's lines, and cuts nine characters off its front and one off its end. In
/// the C locale, it also reads each byte that is not ASCII as `?`.
#[track_caller]
pub fn query_as_search_parses_it(reply: &str) -> Value {
    let decode = |byte: u8| if byte.is_ascii() { byte as char } else { '?' };
    let joined = String::from_iter(reply.bytes().map(decode)).replace(['\r', '\n'], "");
    serde_json::from_str(&joined[9..joined.len() - 1]).unwrap()
}

#[track_caller]
pub fn found_by_search(reply: &str, index: &[Value]) -> Vec<String> {
    let query = query_as_search_parses_it(reply);
    let hits = index.iter().filter(|record| matches(&query, record));
    hits.map(|record| record["id"].as_str().unwrap().into())
        .collect()
}

fn only_entry(object: &Value) -> (&str, &Value) {
    let entries = object.as_object().unwrap();
    assert_eq!(entries.len(), 1, "Elasticsearch would refuse {object}");
    entries
        .iter()
        .map(|(key, value)| (key.as_str(), value))
        .next()
        .unwrap()
}

fn one_or_many(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(many) => many,
        one => std::slice::from_ref(one),
    }
}

/// Returns what a keyword field indexes: lists are flattened, and a number or a boolean is its text.
fn keywords(value: &Value) -> Vec<String> {
    match value {
        Value::Null => Vec::new(),
        Value::Array(many) => many.iter().flat_map(keywords).collect(),
        Value::String(text) => vec![text.clone()],
        other => vec![other.to_string()],
    }
}

/// Evaluates the part of Elasticsearch's query language that these tests use, on keyword fields.
pub fn matches(query: &Value, record: &Value) -> bool {
    let holds = |query: &Value| matches(query, record);
    match only_entry(query) {
        ("match_all", _) => true,
        ("match_none", _) => false,
        ("term" | "terms", field) => {
            let (name, wanted) = only_entry(field);
            let found = name.split('.').fold(record, |value, step| &value[step]);
            let wanted = keywords(wanted);
            keywords(found).iter().any(|it| wanted.contains(it))
        }
        ("bool", parts) => {
            let [must, filter, should, must_not] =
                ["must", "filter", "should", "must_not"].map(|part| one_or_many(&parts[part]));
            // If there is a `must` or a `filter`, then `should` affects only the score.
            let needs_a_should = !should.is_empty() && must.is_empty() && filter.is_empty();
            must.iter().chain(filter).all(holds)
                && !must_not.iter().any(holds)
                && (!needs_a_should || should.iter().any(holds))
        }
        _ => panic!("not a known query: {query}"),
    }
}
