//! Parses the body of a batch. Every entry is validated, so that one response lists all the errors.

use std::collections::HashSet;

use serde_json::value::RawValue;

use super::{
    attributes::Attributes,
    body::{self, Patch, Update},
    expiry::Expiry,
    json,
    key::UserId,
    problem::Problem,
    rules::{MAX_BODY_BYTES, Rules},
};

pub const MAX_BATCH_USERS: usize = 1000;
pub const MAX_BATCH_BYTES: usize = 4 << 20;
/// This allows for an entry's other fields and for white space, beside the largest record.
const MAX_ENTRY_BYTES: usize = 2 * MAX_BODY_BYTES;
const SHAPE: &str =
    r#"{"users": […], "patch": […], "delete": […]}, with at least one of the fields"#;
const LISTS: [&str; 3] = ["users", "patch", "delete"];

#[derive(Default)]
pub struct Batch {
    pub writes: Vec<BatchEntry>,
    pub patches: Vec<BatchPatch>,
    pub deletes: Vec<UserId>,
}

/// One item of `users`.
pub struct BatchEntry {
    pub user: UserId,
    pub update: Update,
}

/// One item of `patch`.
pub struct BatchPatch {
    pub user: UserId,
    pub patch: Patch,
    index: usize,
}

impl BatchPatch {
    /// Merges the patch into the record, or into an empty one if there is none.
    pub fn apply(&self, old: Option<&Attributes>, rules: &Rules) -> Result<Attributes, Problem> {
        let merged = self.patch.apply(old.unwrap_or(&Attributes::empty()), rules);
        merged.map_err(|problem| problem.within(self.index).within("patch"))
    }
}

impl Batch {
    pub fn parse(body: &str, rules: &Rules) -> Result<Self, Vec<Problem>> {
        let lists = lists(body).map_err(|problem| vec![problem])?;
        let (mut batch, mut seen, mut problems) = (Self::default(), HashSet::new(), Vec::new());
        for (list, items) in LISTS.into_iter().zip(lists) {
            for (index, item) in items.into_iter().enumerate() {
                let added = batch.add(list, index, item, rules).and_then(|user| {
                    let msg = "this user is named twice; ids are lowercased";
                    match (seen.insert(user), list) {
                        (true, _) => Ok(()),
                        (false, "delete") => Err(Problem::new("duplicate_user", msg)),
                        (false, _) => Err(Problem::new("duplicate_user", msg).within("user_id")),
                    }
                });
                problems.extend(added.err().map(|it| it.within(index).within(list)));
            }
        }
        if problems.is_empty() {
            Ok(batch)
        } else {
            Err(problems)
        }
    }

    /// Adds an item of the list with this name, and returns its user.
    fn add(
        &mut self,
        list: &str,
        index: usize,
        item: &RawValue,
        rules: &Rules,
    ) -> Result<UserId, Problem> {
        if list == "delete" {
            return user_id(item).inspect(|user| self.deletes.push(user.clone()));
        }
        let (id, detail, expiry) = entry(item)?;
        let user = id.clone();
        if list == "patch" {
            body::check_future(expiry)?;
            let patch = Patch::new(detail, expiry)?;
            self.patches.push(BatchPatch { user, patch, index });
        } else {
            let update = Update::new(detail, expiry, rules)?;
            self.writes.push(BatchEntry { user, update });
        }
        Ok(id)
    }

    pub fn user_count(&self) -> usize {
        self.writes.len() + self.patches.len() + self.deletes.len()
    }
}

/// Returns the items of each of [`LISTS`].
fn lists(body: &str) -> Result<[Vec<&RawValue>; 3], Problem> {
    let mut lists = [None, None, None];
    // `count` is ignored, so that a list response can be sent back as a batch.
    for member in json::body(body, SHAPE)?
        .iter()
        .filter(|it| it.name != "count")
    {
        // Other keys are refused, because a misspelt `delete` would silently delete nobody.
        let Some(position) = LISTS.iter().position(|&name| name == member.name) else {
            let msg = format_args!("expected {SHAPE}");
            return Err(Problem::new("extra_forbidden", msg).within(&*member.name));
        };
        let not_a_list = |_| Problem::new("list_type", "expected a list").within(&*member.name);
        lists[position] = serde_json::from_str::<Option<Vec<&RawValue>>>(member.value.get())
            .map_err(not_a_list)?;
    }
    if lists.iter().all(Option::is_none) {
        return Err(Problem::new("missing", format_args!("expected {SHAPE}")));
    }
    let lists = lists.map(Option::unwrap_or_default);
    let mut remaining = MAX_BATCH_USERS;
    for (name, items) in LISTS.into_iter().zip(&lists) {
        if items.len() > remaining {
            let msg = format_args!("a batch names at most {MAX_BATCH_USERS} users");
            return Err(Problem::new("too_long", msg).within(remaining).within(name));
        }
        remaining -= items.len();
    }
    Ok(lists)
}

/// Returns the user, the `user_detail` and the expiry of an item of `users` or of `patch`.
fn entry(item: &RawValue) -> Result<(UserId, &RawValue, Option<Expiry>), Problem> {
    if item.get().len() > MAX_ENTRY_BYTES {
        let msg = format_args!("a record is at most {MAX_BODY_BYTES} bytes");
        return Err(Problem::new("too_long", msg));
    }
    let mut user = None;
    let mut others = Vec::new();
    for member in json::members(item)? {
        if member.is_named("user_id")? {
            user = Some(writable_user_id(member.value).map_err(|it| it.within("user_id"))?);
        } else if !is_effective(&member) {
            others.push(member);
        }
    }
    let user = user.ok_or_else(|| Problem::missing("user_id"))?;
    let (detail, expiry) = body::detail_and_expiry(&others)?;
    Ok((user, detail, expiry))
}

/// `users list` adds this to the entry of a user with overrides, and its output can be imported.
fn is_effective(member: &json::JsonMember) -> bool {
    member.name == "effective" && member.value.get().starts_with('{')
}

fn user_id(value: &RawValue) -> Result<UserId, Problem> {
    if !value.get().starts_with('"') {
        let msg = "expected a user id, as a string";
        return Err(Problem::new("string_type", msg));
    }
    UserId::new(&json::string(value)?).map_err(|error| Problem::new("user_id", error))
}

fn writable_user_id(value: &RawValue) -> Result<UserId, Problem> {
    let user = user_id(value)?;
    user.check_writable()
        .map_err(|error| Problem::new("user_id", error))?;
    Ok(user)
}
