//! Parses the bodies of PUT and PATCH, which both have `user_detail` and an optional `ttl`.

use std::collections::HashMap;

use serde_json::value::RawValue;

use super::{
    attributes::Attributes,
    expiry::Ttl,
    json::{self, JsonMember},
    problem::Problem,
    rules::Rules,
};

const SHAPE: &str = r#"{"user_detail": {…}}"#;

/// The validated body of a PUT, which replaces a whole record.
#[derive(Debug)]
pub struct Update {
    pub attributes: Attributes,
    pub ttl: Option<Ttl>,
}

impl Update {
    pub fn parse(body: &str, rules: &Rules) -> Result<Self, Problem> {
        let (detail, ttl) = detail_and_ttl(&json::body(body, SHAPE)?)?;
        Self::new(detail, ttl, rules)
    }

    pub(super) fn new(detail: &RawValue, ttl: Option<Ttl>, rules: &Rules) -> Result<Self, Problem> {
        let attributes = rules
            .validate(detail)
            .map_err(|it| it.within("user_detail"))?;
        Ok(Self { attributes, ttl })
    }
}

/// Extracts `user_detail`, which is not validated yet, and `ttl`.
pub(super) fn detail_and_ttl<'a>(
    members: &[JsonMember<'a>],
) -> Result<(&'a RawValue, Option<Ttl>), Problem> {
    let (mut detail, mut ttl) = (None, None);
    for member in members {
        if member.is_named("user_detail")? {
            detail = Some(member.value);
        } else if member.is_named("ttl")? {
            ttl = Ttl::from_json(member.value).map_err(|problem| problem.within("ttl"))?;
        } else {
            // Other fields are ignored, but must meet the same limits, such as on nesting.
            member.write(1, &mut String::new())?;
        }
    }
    Ok((detail.ok_or_else(|| Problem::missing("user_detail"))?, ttl))
}

/// The body of a PATCH: a JSON merge patch, as in RFC 7396.
pub struct Patch {
    detail: Box<RawValue>,
    /// The names of the attributes that the patch sets or removes.
    pub names: Vec<String>,
    pub ttl: Option<Ttl>,
}

impl Patch {
    pub fn parse(body: &str) -> Result<Self, Problem> {
        let members = json::body(body, SHAPE)?;
        if members.iter().any(|member| member.name == "expires_at") {
            let msg = "only a batch takes expires_at; give a ttl";
            return Err(Problem::new("extra_forbidden", msg).within("expires_at"));
        }
        let (detail, ttl) = detail_and_ttl(&members)?;
        let checked = |member: JsonMember| {
            // Removing a misspelt `countryCode` leaves nothing in the result for `apply` to refuse.
            member.is_named("country_code")?;
            // This checks the nesting limit, which also bounds the recursion of `merge`.
            member.write(2, &mut String::new())?;
            Ok(member.name.into_owned())
        };
        let names = json::members(detail).and_then(|it| it.into_iter().map(checked).collect());
        Ok(Self {
            names: names.map_err(|problem| problem.within("user_detail"))?,
            detail: detail.to_owned(),
            ttl,
        })
    }

    /// Merges the patch into `old`, and validates the result like the body of a PUT.
    pub fn apply(&self, old: &Attributes, rules: &Rules) -> Result<Attributes, Problem> {
        let mut merged = String::new();
        merge(Some(json::parse(old.as_json())?), &self.detail, &mut merged)
            .map_err(|problem| problem.within("user_detail"))?;
        Ok(Update::new(json::parse(&merged)?, None, rules)?.attributes)
    }
}

/// Appends the patched `target` to `out`. It works on text, so that numbers keep every digit.
fn merge(target: Option<&RawValue>, patch: &RawValue, out: &mut String) -> Result<(), Problem> {
    let is_object = |value: &&RawValue| value.get().starts_with('{');
    if !is_object(&patch) {
        out.push_str(patch.get());
        return Ok(());
    }
    let old = target.filter(is_object).map(json::members).transpose()?;
    let old = old.unwrap_or_default();
    let changes = json::members(patch)?;
    let mut unapplied: HashMap<_, _> = changes.iter().map(|it| (&it.name, it.value)).collect();
    let existing = old.iter().map(|member| (member, Some(member.value)));
    out.push('{');
    for (member, old) in existing.chain(changes.iter().map(|member| (member, None))) {
        match (old, unapplied.remove(&member.name)) {
            // This change was already applied to an existing member.
            (None, None) => {}
            (_, Some(change)) if change.get() == "null" => {}
            (Some(old), None) => {
                json::push_comma(out);
                member.write_name(out);
                out.push_str(old.get());
            }
            (old, Some(change)) => {
                json::push_comma(out);
                member.write_name(out);
                merge(old, change, out).map_err(|problem| problem.within(&*member.name))?;
            }
        }
    }
    out.push('}');
    Ok(())
}
