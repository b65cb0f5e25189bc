//! A seeded property test: for any `visible`, user and OSDU record, Search finds exactly what
//! Storage allows, and both agree with a model that shares no code with them.

use fastrand::Rng;

use super::{clauses::EMPTY_BOOLS, *};

const CASES: usize = 120;
const RECORDS: usize = 40;
const FIELDS: [&str; 6] = [
    "id",
    "kind",
    "legal.legaltags",
    "legal.otherRelevantDataCountries",
    "acl.viewers",
    "acl.owners",
];
/// Some differ only in case or in a non-ASCII letter, and some are also a JSON number or boolean.
const TEXTS: [&str; 12] = [
    "NO", "no", "Tromsø", "Tromsö", "Troms??", "🛢", "7", "1.5", "true", "null", "", "a\"b\\c",
];

/// An OSDU record in the form that each side gets it.
struct Record {
    /// The model's view: the strings in each of [`FIELDS`].
    strings: [Vec<String>; 6],
    stored: Value,
    indexed: Value,
}

fn some_texts(random: &mut Rng, at_most: usize) -> Vec<String> {
    let count = random.usize(..=at_most);
    Vec::from_iter((0..count).map(|_| random.choice(TEXTS).unwrap().into()))
}

/// Ids are unique, as they tell Storage's verdicts apart. The first record has none.
fn id_of(position: usize) -> String {
    format!("{}{position}", ["", "well:", "brønn:"][position % 3])
}

/// Writes `strings` in one of the forms that an index reads as those strings. `None` is no field.
fn any_form(random: &mut Rng, strings: &[String]) -> Option<Value> {
    let scalar = |text: &String| match text.parse() {
        Ok(value @ (Value::Number(_) | Value::Bool(_))) if random.bool() => value,
        _ => json!(text),
    };
    let values: Vec<_> = strings.iter().map(scalar).collect();
    match (random.u8(..6), &values[..]) {
        (0, []) => None,
        (1, []) => Some(Value::Null),
        (0 | 1, [one]) => Some(one.clone()),
        (2, _) => Some(json!([null, values])),
        _ => Some(values.into()),
    }
}

fn record(random: &mut Rng, position: usize) -> Record {
    let mut strings = FIELDS.map(|_| some_texts(random, 3));
    strings[0] = Vec::from_iter((position > 0).then(|| id_of(position)));
    let mut indexed = json!({});
    for (field, strings) in FIELDS.iter().zip(&strings) {
        if let Some(value) = any_form(random, strings) {
            *field.split('.').fold(&mut indexed, |it, key| &mut it[key]) = value;
        }
    }
    for (parent, children) in [("legal", 2..4), ("acl", 4..6)] {
        match random.u8(..12) {
            0 => indexed[parent] = Value::Null,
            1 => drop(indexed.as_object_mut().unwrap().remove(parent)),
            _ => continue,
        }
        strings[children].fill(Vec::new());
    }
    let mut stored = indexed.clone();
    if let Some(acl) = stored.as_object_mut().unwrap().remove("acl") {
        stored["acls"] = acl;
    }
    Record {
        strings,
        stored,
        indexed,
    }
}

fn conditions(random: &mut Rng) -> Value {
    let mut visible = json!({});
    for _ in 0..random.usize(1..4) {
        let field = random.choice(FIELDS).unwrap();
        let (operator, at_most) = random.choice([("any_of", 8), ("none_of", 3)]).unwrap();
        let mut values = some_texts(random, at_most);
        if field == "id" {
            values.extend((0..RECORDS).filter(|_| random.bool()).map(id_of));
        }
        visible[field][operator] = json!(values);
    }
    visible
}

/// Most invalid values have one mistake among valid conditions.
fn any_visible(random: &mut Rng) -> Value {
    let mut visible = conditions(random);
    let field = random.choice(FIELDS).unwrap();
    let mut pick = |choices: Value| random.choice(choices.as_array().unwrap()).unwrap().clone();
    match pick(json!(Vec::from_iter(0..24))).as_u64().unwrap() {
        0 | 1 => visible = pick(json!([true, false])),
        2 => visible = pick(json!([null, {}, [], "true", 1, [visible]])),
        3 => {
            let unknown = pick(json!(["tags.site", "acls.viewers", "legal", "Kind", "ø"]));
            visible[unknown.as_str().unwrap()] = json!({"none_of": ["NO"]});
        }
        4 => visible[field] = pick(json!([{}, null, false, "NO", ["NO"], {"all_of": ["NO"]}])),
        5 | 6 => {
            let operator = pick(json!(["any_of", "none_of"]));
            visible[field][operator.as_str().unwrap()] = pick(json!([
                "NO",
                null,
                false,
                7,
                {},
                [7],
                ["NO", null],
                [["NO"]]
            ]));
        }
        _ => {}
    }
    visible
}

/// Writes `value` as Rego. Some lists become sets, and some parts are read from `attributes`.
fn as_rego(random: &mut Rng, value: &Value, attributes: &mut Value) -> String {
    if random.u8(..5) == 0 {
        let name = format!("part_{}", attributes.as_object().unwrap().len());
        attributes[&name] = value.clone();
        return format!("userattributes.user_detail.{name}");
    }
    match value {
        Value::Object(entries) => {
            let entry =
                |(key, value)| format!("{}: {}", json!(key), as_rego(random, value, attributes));
            format!(
                "{{{}}}",
                Vec::from_iter(entries.iter().map(entry)).join(", ")
            )
        }
        Value::Array(_) if random.bool() => format!("{{item | item := {value}[_]}}"),
        _ => value.to_string(),
    }
}

/// Returns the positions of the records that `visible` shows, or `None` if it is invalid.
fn model(visible: &Value, records: &[Record]) -> Option<Vec<usize>> {
    let mut shown = Vec::from_iter(0..records.len());
    if let Some(all) = visible.as_bool() {
        return Some(if all { shown } else { Vec::new() });
    }
    for (field, operators) in visible.as_object().filter(|it| !it.is_empty())? {
        let field = FIELDS.iter().position(|known| known == field)?;
        for (operator, values) in operators.as_object().filter(|it| !it.is_empty())? {
            let values: Vec<String> = serde_json::from_value(values.clone()).ok()?;
            let must_hold_one = match operator.as_str() {
                "any_of" => true,
                "none_of" => false,
                _ => return None,
            };
            shown.retain(|&at| {
                let held = &records[at].strings[field];
                held.iter().any(|text| values.contains(text)) == must_hold_one
            });
        }
    }
    Some(shown)
}

fn records() -> Vec<Record> {
    let random = &mut Rng::with_seed(20);
    Vec::from_iter((0..RECORDS).map(|position| record(random, position)))
}

/// The modules are read from their files, so that a change to one is tried without a build.
fn start(version: OpaVersion) -> Pod {
    let pod = Pod::start(version, &["userattributes"]);
    for (name, file) in [
        ("dataauthz", "rego/dataauthz.rego"),
        ("searchfilter", "rego/searchfilter.rego"),
        ("instance", "examples/instance_stand_in.rego"),
    ] {
        pod.load_file(name, file);
    }
    *pod.translation.lock() = Some(r#"{"query":{"match_all":{}}}"#.into());
    pod
}

/// Sets up a user and a rule. Returns what the model says, and a description of the case.
fn set_up_case(pod: &Pod, random: &mut Rng, records: &[Record]) -> (Option<Vec<usize>>, String) {
    let visible = any_visible(random);
    let mut attributes = json!({"active": true});
    let rule = as_rego(random, &visible, &mut attributes);
    pod.load_rules(
        "locationrestriction",
        &format!(
            "default allow := false\nallow if userattributes.user_detail.active\n\
            default visible := false\nvisible := {rule}"
        ),
    );
    let complete = attributes.clone();
    match random.u8(..20) {
        0 => attributes["active"] = false.into(),
        // The rule is undefined without an attribute that it reads, so its default applies.
        1 => drop(attributes.as_object_mut().unwrap().remove("part_1")),
        2 => attributes = Value::Null,
        _ => {}
    }
    match &attributes {
        Value::Null => drop(pod.as_admin("DELETE", "")),
        attributes => pod.put(attributes.clone()),
    }
    let expected = match attributes == complete {
        true => model(&visible, records),
        false => Some(Vec::new()),
    };
    (expected, format!("visible := {rule} for {attributes}"))
}

/// Returns the positions that Storage allows, or `None` if it says that `visible` is invalid.
fn allowed_by_storage(pod: &Pod, records: &[Record]) -> Option<Vec<usize>> {
    let decisions = pod.decide_on(records.iter().map(|it| it.stored.clone()).collect());
    let errors_of = |record: &Record| {
        let mut decisions = decisions.as_array().unwrap().iter();
        let decision = decisions.find(|decision| decision["id"] == record.stored["id"]);
        decision.unwrap()["errors"].to_string()
    };
    let errors: Vec<_> = records.iter().map(errors_of).collect();
    assert_eq!(decisions.as_array().unwrap().len(), records.len());
    let is_invalid = errors.iter().all(|it| it.contains("visible is not valid"));
    (!is_invalid).then(|| Vec::from_iter((0..records.len()).filter(|&at| errors[at] == "[]")))
}

/// `search` returns the positions of the records that a query matches.
fn check_cases(records: &[Record], search: impl Fn(&Value) -> Vec<usize>) {
    on_both_opas(|version| {
        let pod = start(version);
        let random = &mut Rng::with_seed(version as u64);
        let (mut partial, mut invalid) = (0, 0);
        for number in 0..CASES {
            let (expected, case) = set_up_case(&pod, random, records);
            let allowed = allowed_by_storage(&pod, records);
            assert_eq!(allowed, expected, "Storage, case {number}: {case}");
            let found = match pod.translate() {
                reply if reply.status == 503 && reply.text().contains("is not valid") => None,
                reply => Some(search(&query_as_search_parses_it(
                    &reply.expect(200).text(),
                ))),
            };
            assert_eq!(found, expected, "Search, case {number}: {case}");
            match expected {
                Some(shown) => partial += usize::from((1..RECORDS).contains(&shown.len())),
                None => invalid += 1,
            }
        }
        assert!(
            partial > CASES / 3 && invalid > CASES / 10,
            "too few cases show only some records ({partial}), or are invalid ({invalid})"
        );
    });
}

#[test]
fn storage_and_a_simulated_index_agree_with_the_model() {
    let records = records();
    check_cases(&records, |query| {
        Vec::from_iter((0..RECORDS).filter(|&at| matches(query, &records[at].indexed)))
    });
}

#[test]
#[ignore = "scripts/check-opensearch"]
fn real_opensearch_agrees_with_storage_the_model_and_the_guard() {
    let records = records();
    let index = OpenSearch::start(&Vec::from_iter(records.iter().map(|it| it.indexed.clone())));
    let count = |query: &str| {
        index
            .search(&query.parse().unwrap())
            .map(|found| found.len())
    };
    for clause in EMPTY_BOOLS {
        assert_eq!(count(clause), Ok(RECORDS), "{clause}");
    }
    // These are what the guard's message advises instead.
    for clause in [r#"{"terms":{"kind":[]}}"#, r#"{"match_none":{}}"#] {
        assert_eq!(count(clause), Ok(0), "{clause}");
    }
    check_cases(&records, |query| index.search(query).unwrap());
}
