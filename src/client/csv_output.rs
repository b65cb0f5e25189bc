//! Writes records as CSV that stays text in a spreadsheet, and that `import` reads as the same values.
//!
//! Each id and attribute is written as JSON. A string so keeps its quotes, and a spreadsheet takes
//! it for neither a formula, a number nor a date.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::Write,
};

use anyhow::ensure;
use serde_json::{Value, json, value::RawValue};

use super::{input, list::ListedUser, output::json_line};
use crate::record::Timestamp;

/// A spreadsheet has at most 16,384 columns.
const MAX_ATTRIBUTES: usize = 16_000;

/// Holds every record, because the header needs the names in all of them.
#[derive(Default)]
pub struct CsvOutput {
    names: BTreeSet<String>,
    records: BTreeMap<String, (String, Option<Timestamp>)>,
}

impl CsvOutput {
    pub fn add(&mut self, user: ListedUser) -> anyhow::Result<()> {
        let detail = user.user_detail.map_or("{}", RawValue::get);
        for name in members(detail)?.into_keys() {
            ensure!(
                self.names.contains(&name) || can_be_heading(&name),
                "{} has the attribute \"{name:.100}\", whose name a spreadsheet or an import would misread; use `users export`",
                user.user_id
            );
            self.names.insert(name);
        }
        ensure!(
            self.names.len() <= MAX_ATTRIBUTES,
            "the records have over {MAX_ATTRIBUTES} attribute names; use `users export`"
        );
        let record = (detail.into(), user.expires_at);
        self.records.insert(user.user_id, record);
        Ok(())
    }

    pub fn write(self, out: &mut impl Write) -> anyhow::Result<()> {
        // Excel reads UTF-8 only after a byte-order mark, but some scripts do not expect one.
        if (self.records.iter()).any(|(id, (detail, _))| !id.is_ascii() || !detail.is_ascii()) {
            write!(out, "\u{feff}")?;
        }
        let headings = self.names.iter().map(|name| heading(name) + ",");
        writeln!(
            out,
            "user_id:json,{}expires_at",
            String::from_iter(headings)
        )?;
        for (user, (detail, expiry)) in &self.records {
            let members = members(detail)?;
            write!(out, "{},", cell(&json!(user).to_string()))?;
            for name in &self.names {
                let value = members.get(name).map(|value| cell(value.get()));
                write!(out, "{},", value.unwrap_or_default())?;
            }
            writeln!(
                out,
                "{}",
                expiry.map(|it| it.to_string()).unwrap_or_default()
            )?;
        }
        Ok(())
    }
}

fn members(object: &str) -> serde_json::Result<BTreeMap<String, &RawValue>> {
    serde_json::from_str(object)
}

/// Asks the reader itself whether the name comes back, so that its rules are not repeated here.
fn can_be_heading(name: &str) -> bool {
    let file = format!("user_id,{}\na,1\n", heading(name));
    let options = input::Options {
        encoding: None,
        nulls: &[],
        mapping: None,
        fetch_schema: &|| Ok(None),
    };
    let read_back = input::read(file.into_bytes(), &options).ok();
    let entry = read_back.and_then(|it| serde_json::from_str(&it.entries.first()?.json).ok());
    entry.is_some_and(|it: Value| it["user_detail"] == json!({name: 1}))
        && !name.starts_with(['=', '+', '-', '@'])
        && !name.contains([';', '|'])
}

fn heading(name: &str) -> String {
    quoted(format!("{name}:json"))
}

/// Where the decimal mark is a comma, a spreadsheet starts a new cell at each semicolon. JSON has
/// them only in strings, so they can be escaped. A leading minus would start a formula.
fn cell(json: &str) -> String {
    let space = if json.starts_with('-') { " " } else { "" };
    quoted(format!(
        "{space}{}",
        json_line(json).replace(';', r"\u003b")
    ))
}

fn quoted(cell: String) -> String {
    if cell.contains([',', '"', ' ']) {
        format!("\"{}\"", cell.replace('"', "\"\""))
    } else {
        cell
    }
}
