//! Interprets the header row of a CSV file.

use std::collections::HashMap;

use anyhow::{bail, ensure};

use super::{
    attribute::{ValueType, split_type},
    forms::{self, Place},
};
use crate::record::is_invisible;

#[derive(PartialEq)]
pub(super) enum Column {
    UserId,
    Ttl,
    ExpiresAt,
    Attribute(String, ValueType),
    /// A column with no heading. Its cells must be empty.
    Unnamed,
}

pub(super) fn is_user_id(heading: &str) -> bool {
    heading.len() < 64 && canonical(split_type(heading).0) == "userid"
}

/// Returns one column for each heading, and adds a note if any heading was converted to snake case.
pub(super) fn parse(header: &[String], notes: &mut Vec<String>) -> anyhow::Result<Vec<Column>> {
    // Beside `User ID`, `Site` is a title for `site`. Beside `user_id`, it is an exact name.
    let is_title_case = header
        .iter()
        .any(|heading| is_user_id(heading) && heading.starts_with('U'));
    let mut columns = Vec::new();
    let mut renamed = Vec::new();
    let mut heading_by_name = HashMap::new();
    for heading in header {
        let heading = clean(heading);
        let (written, value_type) = split_type(&heading);
        let column = match canonical(written).as_str() {
            "" => Column::Unnamed,
            "userid" => Column::UserId,
            "ttl" => Column::Ttl,
            "expiresat" => Column::ExpiresAt,
            "countrycode" => Column::Attribute("country_code".into(), value_type),
            name if name == "userdetail" || name.starts_with("userdetail.") => {
                bail!("the header has {heading}; give each attribute a column with its own name")
            }
            _ if written.contains(char::is_whitespace)
                || (is_title_case && written.starts_with(char::is_uppercase)) =>
            {
                let name = snake_case(written);
                renamed.push(format!("{written} is {name}"));
                Column::Attribute(name, value_type)
            }
            _ => Column::Attribute(written.into(), value_type),
        };
        if let Column::Attribute(_, ValueType::Unspecified) = column {
            forms::check(Place::AttributeName, written)?;
        }
        let name = match &column {
            Column::Attribute(name, _) => name.clone(),
            _ => canonical(written),
        };
        if let Some(other) = heading_by_name.insert(name, heading.clone()) {
            ensure!(
                column == Column::Unnamed,
                "the header has {other} and {heading}, which are the same column"
            );
        }
        columns.push(column);
    }
    if !renamed.is_empty() {
        notes.push(format!("As attribute names, {}.", renamed.join(", ")));
    }
    Ok(columns)
}

/// Collapses white space, and removes invisible characters.
fn clean(heading: &str) -> String {
    let words: Vec<_> = heading.split_whitespace().collect();
    words.join(" ").replace(|c| c != ' ' && is_invisible(c), "")
}

/// Turns `User ID`, `userId` and `USER-ID` alike into `userid`.
fn canonical(heading: &str) -> String {
    heading
        .replace(|c| is_invisible(c) || c == '_' || c == '-', "")
        .to_ascii_lowercase()
}

fn snake_case(heading: &str) -> String {
    let mut name = String::new();
    let mut previous = ' ';
    for c in heading.replace(' ', "_").chars() {
        if c.is_uppercase() && previous.is_lowercase() {
            name.push('_');
        }
        name.extend(c.to_lowercase());
        previous = c;
    }
    name
}
