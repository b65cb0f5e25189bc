//! Prints a sync's plan: in short for people, and in full as JSON.

use std::io::Write;

use serde::Serialize;

use super::{
    merge::{Members, member},
    plan::{Action, Change, Counts, Plan},
};
use crate::{
    client::{
        expiry::time_after,
        output::{align, json_line},
    },
    ops::escaped,
    record::Expiry,
};

const MAX_ROWS_SHOWN: usize = 20;
const MAX_VALUE_CHARS: usize = 200;

/// Writes the object without its end, which [`finish_json`] adds once the sync is over.
pub fn start_json(plan: &Plan, expiry: Expiry, out: &mut impl Write) -> anyhow::Result<()> {
    let Counts {
        new,
        changed,
        removed,
        unchanged,
    } = plan.counts;
    let end = humantime::format_rfc3339_seconds(expiry.time());
    write!(
        out,
        r#"{{"new":{new},"changed":{changed},"removed":{removed},"unchanged":{unchanged},"expires_at":"{end}""#
    )?;
    write_list("changes", &plan.changes, out)?;
    write_list("left_alone", &plan.left_alone, out)?;
    write_list("removed_with_overrides", &plan.removed_with_overrides, out)?;
    write_list(
        "kept_attributes",
        &Vec::from_iter(&plan.kept_attributes),
        out,
    )?;
    Ok(writeln!(out, r#","filtered":{},"#, plan.filtered)?)
}

pub fn finish_json(written: usize, out: &mut impl Write) -> anyhow::Result<()> {
    Ok(writeln!(out, r#""written":{written}}}"#)?)
}

fn write_list(name: &str, items: &[impl Serialize], out: &mut impl Write) -> anyhow::Result<()> {
    write!(out, r#","{name}":["#)?;
    for (index, item) in items.iter().enumerate() {
        let separator = if index == 0 { "" } else { "," };
        write!(
            out,
            "{separator}\n{}",
            json_line(&serde_json::to_string(item)?)
        )?;
    }
    Ok(write!(out, "]")?)
}

pub fn write_text(plan: &Plan, expiry: Expiry, out: &mut impl Write) -> anyhow::Result<()> {
    for changes in plan.changes.chunk_by(|a, b| a.action == b.action) {
        let title = match changes[0].action {
            Action::New => "New",
            Action::Changed => "Changed",
            Action::Adopted => "Adopted, with the same values",
            Action::Removed => "Removed",
        };
        write_table(
            title,
            changes.iter().map(|it| (&*it.user_id, describe(it))),
            out,
        )?;
    }
    let overridden = plan.removed_with_overrides.iter();
    write_table(
        "Removed users who have overrides, which do not follow a person to a new id",
        overridden.map(|it| (&*it.user_id, it.overrides.join(", "))),
        out,
    )?;
    let left_alone = plan
        .left_alone
        .iter()
        .map(|it| (&*it.user_id, it.reason.clone()));
    write_table("Left alone", left_alone, out)?;
    if plan.filtered > 0 {
        writeln!(out, "Rows that --where leaves out: {}", plan.filtered)?;
    }
    if !plan.kept_attributes.is_empty() {
        let names = Vec::from_iter(
            plan.kept_attributes
                .iter()
                .map(|name| format!("{name:.60}")),
        );
        writeln!(
            out,
            "Attributes that the file does not set, and that stay: {}",
            escaped(&names.join(", "))
        )?;
    }
    let Counts {
        new,
        changed,
        removed,
        unchanged,
    } = plan.counts;
    writeln!(
        out,
        "{new} new, {changed} changed, {removed} removed, {unchanged} unchanged."
    )?;
    Ok(writeln!(
        out,
        "The records will expire at {}.",
        time_after(expiry.remaining())
    )?)
}

fn write_table<'a>(
    title: &str,
    rows: impl ExactSizeIterator<Item = (&'a str, String)>,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let hidden = rows.len().saturating_sub(MAX_ROWS_SHOWN);
    let row = |(user, text): (&str, String)| [format!("  {}", escaped(user)), json_line(&text)];
    let shown = Vec::from_iter(rows.take(MAX_ROWS_SHOWN).map(row));
    if !shown.is_empty() {
        write!(out, "{title}:\n{}", align(&shown))?;
    }
    if hidden > 0 {
        writeln!(out, "  and {hidden} more; --json lists them all")?;
    }
    Ok(())
}

/// Values are shown as JSON, so that "1" and 1 can be told apart.
fn describe(change: &Change) -> String {
    let [old, new] = [&change.old, &change.new]
        .map(|detail| serde_json::from_str::<Members>(detail.as_ref()?.get()).ok());
    let value = |detail: &Members, name: &str| match member(detail, name).get() {
        "null" => "(none)".into(),
        json if json.chars().count() > MAX_VALUE_CHARS => format!("{json:.MAX_VALUE_CHARS$}…"),
        json => json.into(),
    };
    let names = new
        .as_ref()
        .or(old.as_ref())
        .into_iter()
        .flat_map(Members::keys);
    let attributes = names.map(|name| {
        let values = Vec::from_iter(
            [&old, &new]
                .into_iter()
                .flatten()
                .map(|detail| value(detail, name)),
        );
        format!("{name}: {}", values.join(" -> "))
    });
    Vec::from_iter(attributes).join(", ")
}
