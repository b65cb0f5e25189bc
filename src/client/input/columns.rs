//! Interprets the header row of a CSV file.

use std::collections::HashMap;

use anyhow::{bail, ensure};

use super::{
    attribute::{ValueType, split_type},
    declared::DeclaredTypes,
    forms::{self, Place},
};
use crate::record::is_invisible;

/// Every row's entry repeats the headings, so their length bounds the work for each cell.
const MAX_HEADING_BYTES: usize = 256;
const MAX_NAMES_SHOWN: usize = 20;

#[derive(PartialEq)]
pub(super) enum Column {
    UserId(ValueType),
    Ttl,
    ExpiresAt,
    Attribute(String, ValueType),
    /// A column with no heading. Its cells must be empty.
    Unnamed,
}

pub(super) fn is_user_id(heading: &str) -> bool {
    heading.len() < 64 && canonical(split_type(heading).0) == "userid"
}

/// Whether a heading is `name`, whatever its type, its letter case and what separates its words.
pub(super) fn is_named(heading: &str, name: &str) -> bool {
    canonical(split_type(heading).0) == canonical(split_type(name).0)
}

/// Returns one column for each heading, and adds notes on names that a rule may not expect.
pub(super) fn parse(
    header: &[String],
    types: &mut DeclaredTypes,
    notes: &mut Vec<String>,
) -> anyhow::Result<Vec<Column>> {
    // Beside `User ID`, `Site` is a title for `site`. Beside `user_id`, it is an exact name.
    let is_title_case = header
        .iter()
        .any(|heading| is_user_id(heading) && heading.starts_with('U'));
    let mut columns = Vec::new();
    let mut renamed = Vec::new();
    let mut heading_by_name = HashMap::new();
    for heading in header {
        ensure!(
            heading.len() <= MAX_HEADING_BYTES,
            "the heading that begins \"{heading:.40}\" is over {MAX_HEADING_BYTES} bytes; shorten it"
        );
        let exact_name = quoted_name(heading);
        let heading = clean(heading);
        let (written, value_type) = split_type(&heading);
        let mut column = match canonical(written).as_str() {
            _ if let Some(name) = exact_name => Column::Attribute(name, value_type),
            "" => Column::Unnamed,
            "userid" => Column::UserId(value_type),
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
        if let Column::Attribute(name, value_type @ ValueType::Unspecified) = &mut column {
            *value_type = types.of(name)?;
        }
        if let Column::Attribute(_, ValueType::Unspecified) = column {
            forms::check(Place::AttributeName, written)?;
            notes.extend(
                forms::describe_time_name(written).map(|note| format!("The column {note}.")),
            );
        }
        let name = match &column {
            Column::Attribute(name, _) => (true, name.clone()),
            _ => (false, canonical(written)),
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
        notes.push(format!("As attribute names, {}.", listed(&renamed)));
    }
    add_name_notes(&columns, notes);
    Ok(columns)
}

/// Reads a heading such as `"Cost Center":json`, whose JSON string is an attribute's exact name.
fn quoted_name(heading: &str) -> Option<String> {
    let (name, value_type) = split_type(heading);
    serde_json::from_str(name)
        .ok()
        .filter(|_| value_type == ValueType::Json)
}

/// Points out names that a rule is unlikely to read.
fn add_name_notes(columns: &[Column], notes: &mut Vec<String>) {
    let names = Vec::from_iter(columns.iter().filter_map(|column| match column {
        Column::Attribute(name, _) => Some(name.clone()),
        _ => None,
    }));
    if !names.iter().any(|name| name == "country_code") {
        let countries = names
            .iter()
            .filter_map(|name| forms::describe_country_name(name));
        notes.extend(countries.map(|note| format!("The column {note}.")));
    }
    let is_unusual = |name: &String| {
        name.starts_with(char::is_uppercase) || forms::describe_lookalike(name).is_some()
    };
    let unusual = Vec::from_iter(names.into_iter().filter(is_unusual));
    if !unusual.is_empty() {
        notes.push(format!(
            "These names keep their capitals and special characters, and only a rule that spells them so reads them: {}.",
            listed(&unusual)
        ));
    }
}

pub(super) fn listed(items: &[String]) -> String {
    match items.split_at_checked(MAX_NAMES_SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => items.join(", "),
    }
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
