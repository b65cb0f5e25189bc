//! Tables, JSON lines and progress bars for the commands. Control characters are escaped,
//! also in a pipe, so that stored text cannot send escape sequences to a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use unicode_width::UnicodeWidthStr;

use super::{input::with_escape_flags, list::ListedUser, sidecar::FetchedRecord};
use crate::{
    ops::escaped,
    record::{Override, Overrides},
};

/// The table of `list` truncates longer attributes. `get` shows them in full.
const MAX_ATTRIBUTES_CHARS: usize = 200;
/// This keeps one long id from widening every row.
const MAX_COLUMN_WIDTH: usize = 48;

/// Returns the same JSON value on one line.
pub fn json_line(json: &str) -> String {
    // Valid JSON has these characters only between tokens, never inside a string.
    escaped(&json.replace(['\n', '\r', '\t'], " ")).into()
}

/// Returns an entry of the list on one line, from which `import` restores the exact stored text.
pub fn entry_line(entry: &str) -> String {
    json_line(&with_escape_flags(entry))
}

/// Returns an override as a line of an export.
pub fn override_line(user: &str, entry: &Override) -> serde_json::Result<String> {
    let (user, entry) = (json!(user), serde_json::to_string(entry)?);
    Ok(json_line(&format!(
        r#"{{"user_id":{user},"override":{entry}}}"#
    )))
}

/// Returns an override's name, attributes, exact instants and reason.
pub fn describe_override(entry: &Override) -> String {
    let mut text = format!("{}: {}", entry.name, json_line(entry.user_detail.get()));
    text.extend(entry.starts_at.map(|start| format!(" from {start}")));
    match entry.expires_at {
        Some(end) => text += &format!(" until {end}"),
        None => text += " until it is removed",
    }
    text.extend(entry.reason.as_ref().map(|reason| format!(" ({reason})")));
    escaped(&text).into()
}

pub fn record_table(user: &str, record: &FetchedRecord) -> String {
    let mut rows = vec![
        ["USER".into(), escaped(user).into()],
        ["ATTRIBUTES".into(), json_line(record.user_detail.get())],
    ];
    let overrides = record.overrides.iter();
    rows.extend(overrides.map(|it| ["OVERRIDE".into(), describe_override(it)]));
    if let Some(effective) = &record.effective {
        rows.push(["EFFECTIVE".into(), json_line(effective.get())]);
    }
    rows.push(["LEFT".into(), time_left(record.ttl)]);
    if let Some(etag) = &record.etag {
        rows.push(["ETAG".into(), escaped(etag).into()]);
    }
    align(&rows)
}

/// Collects the rows that `list` prints on a terminal.
#[derive(Default)]
pub struct ListTable(Vec<[String; 4]>);

impl ListTable {
    /// `overridden` has the user's overrides and effective attributes, if they have any override.
    pub fn add(&mut self, user: ListedUser, overridden: Option<(&Overrides, &str)>) {
        let (overrides, effective) = overridden.unzip();
        let overrides = overrides.iter().flat_map(|it| &it.overrides);
        let names = Vec::from_iter(overrides.map(|it| escaped(&it.name))).join(",");
        // Attributes are shown as JSON, so that "1" and 1 can be told apart.
        let mut attributes = match effective.or(user.user_detail.map(|it| it.get())) {
            Some(detail) => json_line(detail),
            None => format!("unreadable: {}", escaped(&user.error.unwrap_or_default())),
        };
        if let Some((end, _)) = attributes.char_indices().nth(MAX_ATTRIBUTES_CHARS) {
            attributes = format!("{}…", &attributes[..end]);
        }
        let left = user.ttl.map_or_else(|| "-".into(), time_left);
        let row = [escaped(&user.user_id).into(), left, names, attributes];
        self.0.push(row);
    }

    /// Returns the table, sorted by user id. It has a column for overrides only if there are any.
    pub fn render(mut self) -> String {
        self.0.sort_unstable();
        if self.0.iter().any(|[_, _, names, _]| !names.is_empty()) {
            let header = ["USER", "LEFT", "OVERRIDES", "EFFECTIVE ATTRIBUTES"];
            self.0.insert(0, header.map(String::from));
            return align(&self.0);
        }
        let mut rows = vec![["USER", "LEFT", "ATTRIBUTES"].map(String::from)];
        rows.extend((self.0.into_iter()).map(|[user, left, _, detail]| [user, left, detail]));
        align(&rows)
    }
}

pub fn user_count(count: usize) -> String {
    format!("{count} user{}", if count == 1 { "" } else { "s" })
}

pub fn override_count(count: usize) -> String {
    format!("{count} override{}", if count == 1 { "" } else { "s" })
}

/// Formats a duration in its two largest units.
pub(super) fn time_left(seconds: u64) -> String {
    let text = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    text.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

pub fn align<const N: usize>(rows: &[[String; N]]) -> String {
    let widths: [usize; N] = std::array::from_fn(|column| {
        let widest = rows.iter().map(|row| row[column].width()).max();
        widest.unwrap_or_default().min(MAX_COLUMN_WIDTH)
    });
    let mut table = String::new();
    for row in rows {
        for (cell, width) in row[..N - 1].iter().zip(widths) {
            table.extend([cell, &*" ".repeat(width.saturating_sub(cell.width()) + 2)]);
        }
        table.extend([&row[N - 1], "\n"]);
    }
    table
}

pub fn progress_bar(label: &'static str, total: usize) -> ProgressBar {
    let template = "{msg} {wide_bar} {human_pos}/{human_len}, {eta} left";
    start_progress(ProgressBar::new(total as u64), label, template)
}

/// Counts the users of a list, whose length is known only at its end.
pub fn progress_spinner(label: &'static str) -> ProgressBar {
    let template = "{spinner} {msg}: {human_pos} users";
    start_progress(ProgressBar::new_spinner(), label, template)
}

/// The bar is drawn on standard error if that is a terminal, and is cleared when it is dropped.
fn start_progress(bar: ProgressBar, label: &'static str, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = bar.with_style(style).with_message(label);
    bar.tick();
    bar.with_finish(ProgressFinish::AndClear)
}
