//! Turns the JSON objects of a sync into entries. An object is a row, and its keys are the columns.
//! So are the keys of its `user_detail`, if it has one as an export's lines do.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, bail, ensure};
use serde_json::{Value, value::RawValue};

use super::{
    attribute::{ValueType, json_member},
    columns::{self, Column},
    contents::FileContents,
    declared::DeclaredTypes,
    forms,
    json_entry::describe_attributes,
    mapping::Mapping,
};

type Members<'a> = BTreeMap<String, &'a RawValue>;

pub(super) struct JsonRows<'a> {
    mapping: &'a Mapping,
    /// What each `--map` stores its key as.
    columns: Vec<Column>,
    types: HashMap<String, ValueType>,
    /// The keys that a flag names, and that no row has had so far.
    unseen: Vec<(&'a str, &'static str)>,
    has_rows: bool,
    /// With no `--map`, the first row that is read stands for a header. This is its line and its keys.
    header: Option<(usize, Vec<String>)>,
}

impl<'a> JsonRows<'a> {
    pub fn new(
        mapping: &'a Mapping,
        types: &mut DeclaredTypes,
        file: &mut FileContents,
    ) -> anyhow::Result<Self> {
        let names = Vec::from_iter(mapping.attributes.iter().map(|(_, name)| name.clone()));
        let mapped = mapping.attributes.iter().map(|(key, _)| (&**key, "--map"));
        let filtered = mapping.filters.iter().map(|(key, _)| (&**key, "--where"));
        Ok(Self {
            mapping,
            columns: columns::parse(&names, types, &mut file.notes)?,
            types: types.all()?.clone(),
            unseen: mapped.chain(filtered).collect(),
            has_rows: false,
            header: None,
        })
    }

    pub fn reads_every_key(&self) -> bool {
        self.columns.is_empty()
    }

    /// A row may leave out an empty key, so only the whole file shows that a key is misspelt.
    pub fn check_keys_were_seen(&self) -> anyhow::Result<()> {
        match self.unseen.first() {
            Some((key, flag)) if self.has_rows => {
                bail!("no line has the key {key}, which {flag} names")
            }
            _ => Ok(()),
        }
    }

    /// Otherwise one row's extra key would remove that attribute from every other user.
    fn check_same_keys(&mut self, line: usize, row: &Members) -> anyhow::Result<()> {
        let header = || (line, row.keys().cloned().collect());
        let (first, keys) = self.header.get_or_insert_with(header);
        let missing = keys.iter().find(|key| !row.contains_key(*key));
        match missing.or_else(|| row.keys().find(|key| keys.binary_search(key).is_err())) {
            Some(key) => bail!(
                "only one of this line and line {first} has the key {key:.60}; name the attributes to sync with --map, or give every line the same keys"
            ),
            None => Ok(()),
        }
    }

    pub fn add(
        &mut self,
        line: usize,
        object: &RawValue,
        file: &mut FileContents,
    ) -> anyhow::Result<()> {
        let mut row = members(object).context("expected a JSON object")?;
        ensure!(
            !row.keys().eq(["error", "user_id"]),
            "this user was unreadable when the file was exported; give the line attributes, or remove it"
        );
        let detail = row
            .remove("user_detail")
            .map(|it| members(it).context("user_detail must be an object"));
        let detail = detail.transpose()?;
        let get = |key: &str| {
            detail
                .as_ref()
                .and_then(|it| it.get(key))
                .or(row.get(key))
                .copied()
        };
        self.has_rows = true;
        self.unseen.retain(|(key, _)| get(key).is_none());
        let Mapping {
            id,
            attributes,
            filters,
        } = self.mapping;
        let filtered = Vec::from_iter(filters.iter().map(|(key, _)| cell(get(key))));
        let user = cell(row.get(id).copied().or(get(id)).filter(|it| !is_nested(it)));
        if !self.mapping.keeps(|index| &filtered[index]) {
            file.leave_out(&user);
            return Ok(());
        }
        ensure!(
            !user.is_empty(),
            "the line has no user id under {id}; --id names the key that holds it"
        );
        if let Some(lookalike) = forms::describe_lookalike(&user) {
            file.warnings
                .add(line, format!("{lookalike}; if it was pasted, retype it"));
        }

        let mut entry = Entry::default();
        for ((key, name), column) in attributes.iter().zip(&self.columns) {
            match column {
                Column::Attribute(name, value_type) => {
                    entry.set(name, *value_type, get(key), file)?
                }
                Column::Ttl => entry.set_expiry("ttl", get(key)),
                Column::ExpiresAt => entry.set_expiry("expires_at", get(key)),
                Column::UserId(_) | Column::Unnamed => bail!("--map cannot store {name}"),
            }
        }
        if self.reads_every_key() {
            row.remove(id);
            for key in ["ttl", "expires_at"] {
                entry.set_expiry(key, row.remove(key));
            }
            let attributes = detail.unwrap_or(row);
            self.check_same_keys(line, &attributes)?;
            for (name, value) in attributes {
                let value_type = self.types.get(&name).unwrap_or(&ValueType::Unspecified);
                entry.set(&name, *value_type, Some(value), file)?;
            }
        }
        for (name, warning) in describe_attributes(&entry.untyped) {
            file.warnings.add_about(name, line, warning);
        }
        let (id, detail, expiry) = (
            Value::from(&*user),
            entry.attributes.join(","),
            entry.expiry,
        );
        file.add(
            line,
            &user,
            format!(r#"{{"user_id":{id},"user_detail":{{{detail}}}{expiry}}}"#),
        );
        Ok(())
    }
}

#[derive(Default)]
struct Entry<'a> {
    /// Each is `"name":value`.
    attributes: Vec<String>,
    untyped: Members<'a>,
    expiry: String,
}

impl<'a> Entry<'a> {
    /// A value with no declared type is stored as it is written. Any other is read as a cell.
    fn set(
        &mut self,
        name: &str,
        value_type: ValueType,
        value: Option<&'a RawValue>,
        file: &mut FileContents,
    ) -> anyhow::Result<()> {
        file.attribute_names.insert(name.into());
        let text = cell(value);
        let Some(value) = value.filter(|_| !text.is_empty()) else {
            return Ok(());
        };
        if value_type == ValueType::Unspecified {
            self.untyped.insert(name.into(), value);
        }
        self.attributes.push(match value_type {
            ValueType::Unspecified => json_member(name, ValueType::Json, value.get())?,
            ValueType::SchemaString if is_nested(value) => {
                bail!("{name} is not text, which the schema requires")
            }
            _ => json_member(name, value_type, &text)?,
        });
        Ok(())
    }

    fn set_expiry(&mut self, key: &str, value: Option<&RawValue>) {
        let text = cell(value);
        if !text.is_empty() {
            self.expiry += &format!(r#","{key}":{}"#, Value::from(text));
        }
    }
}

fn members(object: &RawValue) -> Option<Members<'_>> {
    serde_json::from_str(object.get()).ok()
}

fn is_nested(value: &RawValue) -> bool {
    value.get().starts_with(['{', '['])
}

/// Returns a value as a CSV cell would hold it. A missing value and `null` are empty.
fn cell(value: Option<&RawValue>) -> String {
    let json = value.map_or("null", RawValue::get);
    serde_json::from_str::<Option<String>>(json)
        .map_or_else(|_| json.into(), Option::unwrap_or_default)
}
