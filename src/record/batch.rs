//! Parses the body of a batch. Every entry is validated, so that one response lists all the errors.

use std::collections::HashSet;

use serde_json::value::RawValue;

use super::{
    body::{self, Update},
    json,
    key::UserId,
    problem::Problem,
    rules::{MAX_BODY_BYTES, Rules},
};

pub const MAX_BATCH_USERS: usize = 1000;
pub const MAX_BATCH_BYTES: usize = 4 << 20;
/// This allows for an entry's other fields and for white space, beside the largest record.
const MAX_ENTRY_BYTES: usize = 2 * MAX_BODY_BYTES;
const SHAPE: &str = r#"{"users": […], "delete": […]}, with either field or both"#;

pub struct Batch {
    pub writes: Vec<BatchEntry>,
    pub deletes: Vec<UserId>,
}

/// One item of `users`.
pub struct BatchEntry {
    pub user: UserId,
    pub update: Update,
}

impl Batch {
    pub fn parse(body: &str, rules: &Rules) -> Result<Self, Vec<Problem>> {
        let [users, delete] = lists(body).map_err(|problem| vec![problem])?;
        let mut problems = Vec::new();
        let mut seen = HashSet::new();
        let mut check_unique = |user: &UserId| {
            if seen.insert(user.clone()) {
                return Ok(());
            }
            let msg = "this user is named twice; ids are lowercased";
            Err(Problem::new("duplicate_user", msg))
        };
        let mut batch = Self {
            writes: Vec::with_capacity(users.len()),
            deletes: Vec::new(),
        };
        for (index, item) in users.into_iter().enumerate() {
            let entry = BatchEntry::parse(item, rules).and_then(|entry| {
                check_unique(&entry.user).map_err(|problem| problem.within("user_id"))?;
                Ok(entry)
            });
            match entry {
                Ok(entry) => batch.writes.push(entry),
                Err(problem) => problems.push(problem.within(index).within("users")),
            }
        }
        for (index, item) in delete.into_iter().enumerate() {
            match user_id(item).and_then(|user| check_unique(&user).map(|()| user)) {
                Ok(user) => batch.deletes.push(user),
                Err(problem) => problems.push(problem.within(index).within("delete")),
            }
        }
        if problems.is_empty() {
            Ok(batch)
        } else {
            Err(problems)
        }
    }
}

/// Returns the items of `users` and of `delete`.
fn lists(body: &str) -> Result<[Vec<&RawValue>; 2], Problem> {
    let (mut users, mut delete) = (None, None);
    for member in json::body(body, SHAPE)? {
        let list = match &*member.name {
            "users" => &mut users,
            "delete" => &mut delete,
            // This is ignored, so that a list response can be sent back as a batch.
            "count" => continue,
            // Other keys are refused, because a misspelt `delete` would silently delete nobody.
            name => {
                let msg = format_args!("expected {SHAPE}");
                return Err(Problem::new("extra_forbidden", msg).within(name));
            }
        };
        let not_a_list = |_| Problem::new("list_type", "expected a list").within(&*member.name);
        *list = serde_json::from_str::<Option<Vec<&RawValue>>>(member.value.get())
            .map_err(not_a_list)?;
    }
    if users.is_none() && delete.is_none() {
        return Err(Problem::new("missing", format_args!("expected {SHAPE}")));
    }
    let (users, delete) = (users.unwrap_or_default(), delete.unwrap_or_default());
    let too_many = || {
        let msg = format_args!("a batch names at most {MAX_BATCH_USERS} users");
        Problem::new("too_long", msg)
    };
    match MAX_BATCH_USERS.checked_sub(users.len()) {
        None => Err(too_many().within(MAX_BATCH_USERS).within("users")),
        Some(remaining) if delete.len() > remaining => {
            Err(too_many().within(remaining).within("delete"))
        }
        Some(_) => Ok([users, delete]),
    }
}

impl BatchEntry {
    fn parse(item: &RawValue, rules: &Rules) -> Result<Self, Problem> {
        if item.get().len() > MAX_ENTRY_BYTES {
            let msg = format_args!("a record is at most {MAX_BODY_BYTES} bytes");
            return Err(Problem::new("too_long", msg));
        }
        let mut user = None;
        let mut others = Vec::new();
        for member in json::members(item)? {
            if member.is_named("user_id")? {
                user = Some(writable_user_id(member.value).map_err(|it| it.within("user_id"))?);
            } else {
                others.push(member);
            }
        }
        let user = user.ok_or_else(|| Problem::missing("user_id"))?;
        let (detail, expiry) = body::detail_and_expiry(&others)?;
        Ok(Self {
            user,
            update: Update::new(detail, expiry, rules)?,
        })
    }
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
