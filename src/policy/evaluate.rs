//! Works out what Storage and Search would do for each of many users, by evaluating a folder's
//! modules with the user's attributes in place of the helper's lookup.

use std::{collections::HashMap, fmt::Display, num::NonZero, sync::Arc, thread, time::UNIX_EPOCH};

use anyhow::{Context, anyhow};
use indicatif::ProgressBar;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json, value::RawValue};

use super::{
    decision::{Condition, Decision, ModuleValues, Verdict},
    folder::{FIXED_MODULES, Folder},
    opa::OpaFailure,
    shipped::Origin,
};

/// This bounds the memory of one OPA process, and is enough to make its start-up time small.
const MAX_USERS_PER_PROCESS: usize = 5000;

/// Each value is a list, which is empty if the rule is undefined. Both terms also evaluate whatever
/// Storage or Search might, so that an error in it shows.
const RULE_VALUES: &str = "[
    [x | x := $locationrestriction.allow],
    [x | x := $locationrestriction.visible],
    [x | x := $locationrestriction.reason],
    [x | x := $userattributes.state],
    [x | not $locationrestriction.allow; x := is_object($locationrestriction)],
]";
const MODULE_VALUES: &str = r#"{
    "errors": [x | x := $dataauthz.country_errors],
    "conditions": [x | not $dataauthz.visible_error; x := $dataauthz.conditions[_]],
    "visible_error": [x | x := $dataauthz.visible_error],
    "reasons": [x | x := $dataauthz.reasons],
    "clause": [x | x := $searchfilter.clause],
}"#;

/// A user, and what the helper's `http.send` would return for them.
pub struct Lookup {
    pub user: String,
    status: u16,
    body: String,
}

impl Lookup {
    pub fn found(user: String, user_detail: impl Display, ttl: u64) -> Self {
        let body = format!(r#"{{"user_detail":{user_detail},"ttl":{ttl}}}"#);
        Self {
            user,
            status: 200,
            body,
        }
    }

    pub fn absent(user: String) -> Self {
        Self {
            user,
            status: 404,
            body: json!({"code": "no_record"}).to_string(),
        }
    }

    pub fn failed(user: String, status: u16, detail: &str) -> Self {
        let body = json!({"detail": detail}).to_string();
        Self { user, status, body }
    }

    pub fn reply(&self) -> String {
        format!(r#"{{"status_code":{},"body":{}}}"#, self.status, self.body)
    }
}

/// Returns a decision for each lookup, in the same order.
pub fn decide(
    folder: &Folder,
    lookups: &[Lookup],
    progress: &ProgressBar,
) -> anyhow::Result<Vec<Arc<Decision>>> {
    let lookups: Vec<_> = lookups.iter().collect();
    let decide_each = |lookups: &[&Lookup], progress| -> anyhow::Result<Vec<Arc<Decision>>> {
        let values = evaluate_each::<ModuleValues>(folder, MODULE_VALUES, lookups, progress)?;
        Ok(values.into_iter().map(|it| Arc::new(it.into())).collect())
    };
    let is_unedited = |name| {
        let origin = folder
            .module(name)
            .map(|it| Origin::of(&it.source, &folder.partition));
        origin == Some(Origin::ThisRelease)
    };
    if lookups.len() == 1 || !FIXED_MODULES.into_iter().all(is_unedited) {
        return decide_each(&lookups, progress);
    }

    // Our fixed modules take several times as long as the rule. Their verdict depends only on the
    // lookup's status and the rule's values, and not on which strings are in the conditions. So they
    // are evaluated for one user of each group that agrees in the rest.
    let values = evaluate_each::<Box<RawValue>>(folder, RULE_VALUES, &lookups, progress)?;
    let (mut groups, mut representatives, mut members) = (HashMap::new(), Vec::new(), Vec::new());
    for (&lookup, values) in lookups.iter().zip(values) {
        let mut values: Value = serde_json::from_str(values.get())?;
        let conditions = take_conditions(values.pointer_mut("/1/0"));
        let failure = (lookup.status != 200).then_some((lookup.status, &lookup.body));
        let group = *groups
            .entry((failure, values.to_string()))
            .or_insert_with(|| {
                representatives.push(lookup);
                representatives.len() - 1
            });
        members.push((group, conditions));
    }
    progress.inc_length(representatives.len() as u64);
    let decisions = decide_each(&representatives, progress)?;
    let decide_member = |(group, conditions): (usize, Vec<Condition>)| {
        let decision: &Arc<Decision> = &decisions[group];
        if decision.verdict == Verdict::Allowed && !conditions.is_empty() {
            Arc::new(Decision::allowed_with(conditions))
        } else {
            decision.clone()
        }
    };
    Ok(members.into_iter().map(decide_member).collect())
}

/// Returns each list of strings in `visible` as a condition, and leaves an empty list in its place.
fn take_conditions(visible: Option<&mut Value>) -> Vec<Condition> {
    let mut conditions = Vec::new();
    for (field, operators) in visible.and_then(Value::as_object_mut).into_iter().flatten() {
        for (operator, values) in operators.as_object_mut().into_iter().flatten() {
            if let Ok(strings) = Vec::deserialize(&*values) {
                conditions.push((field.clone(), operator.clone(), strings));
                *values = json!([]);
            }
        }
    }
    conditions
}

/// Evaluates `term` for each lookup, with one OPA process on each core.
fn evaluate_each<T: DeserializeOwned + Send>(
    folder: &Folder,
    term: &str,
    lookups: &[&Lookup],
    progress: &ProgressBar,
) -> anyhow::Result<Vec<T>> {
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let share = lookups
        .len()
        .div_ceil(cores)
        .max(MAX_USERS_PER_PROCESS / 10);
    let evaluate_share = |share: &[&Lookup]| {
        let mut values = Vec::new();
        for chunk in share.chunks(MAX_USERS_PER_PROCESS) {
            values.extend(evaluate_chunk::<T>(folder, term, chunk)?);
            progress.inc(chunk.len() as u64);
        }
        anyhow::Ok(values)
    };
    thread::scope(|scope| {
        let spawn = |share| scope.spawn(move || evaluate_share(share));
        let threads: Vec<_> = lookups.chunks(share).map(spawn).collect();
        let mut values = Vec::new();
        for thread in threads {
            values.extend(thread.join().map_err(|_| anyhow!("a thread panicked"))??);
        }
        Ok(values)
    })
}

/// An error in OPA does not say which input caused it, so the chunk is halved until one is left.
fn evaluate_chunk<T: DeserializeOwned>(
    folder: &Folder,
    term: &str,
    lookups: &[&Lookup],
) -> anyhow::Result<Vec<T>> {
    let replies: Vec<_> = lookups.iter().map(|lookup| lookup.reply()).collect();
    let input = format!(
        r#"{{"datapartitionid":"{}","replies":[{}]}}"#,
        folder.partition,
        replies.join(",")
    );
    let clock = folder
        .time
        .and_then(|it| it.time().duration_since(UNIX_EPOCH).ok());
    let clock = clock.map_or_else(String::new, |it| {
        format!(" with time.now_ns as {}", it.as_nanos())
    });
    // The inner comprehension makes one `with` cover the whole term, so that its parts share results.
    let query = format!(
        "[value | reply := input.replies[_]; [value] := [v | v := {term}] with $userattributes.attributes as reply{clock}]"
    );
    match (folder.evaluate(&query, &input), lookups) {
        (Err(error), [lookup]) if error.is::<OpaFailure>() => {
            Err(error).with_context(|| format!("the rule fails for {}", lookup.user))
        }
        (Err(error), [_, _, ..]) if error.is::<OpaFailure>() => {
            let (first, second) = lookups.split_at(lookups.len() / 2);
            let mut values = evaluate_chunk(folder, term, first)?;
            values.extend(evaluate_chunk(folder, term, second)?);
            Ok(values)
        }
        (result, _) => result,
    }
}
