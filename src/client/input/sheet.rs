//! Turns the rows of a CSV file into entries: one row for each user, one column for each attribute.

use anyhow::{Context, bail, ensure};
use serde_json::Value;

use super::{
    attribute::{self, ValueType},
    columns::{self, Column},
    contents::FileContents,
    forms::{self, Place},
    rows::{CsvTable, Row},
};

struct SheetReader {
    columns: Vec<Column>,
    id_column: usize,
    separator: char,
    /// There is one summary for each column. Only those of columns without a type are filled in.
    summaries: Vec<ColumnSummary>,
    has_seen_address: bool,
    first_short_row: Option<usize>,
    first_multiline_row: Option<usize>,
}

#[derive(Clone, Default)]
struct ColumnSummary {
    /// Describes the first cell that looks like a number, a boolean or other JSON.
    first_non_text: Option<String>,
    has_text: bool,
}

pub(super) fn read(text: &str) -> anyhow::Result<FileContents> {
    let table = CsvTable::find(text)?;
    let mut rows = table.rows().peekable();
    let header = rows.next().context("the file has no header")?;
    let mut contents = FileContents::default();
    let mut reader = SheetReader::new(&header, table.separator.into(), &mut contents.notes)
        .with_context(|| format!("line {}", header.line))?;

    let mut preamble = table.preamble.lines();
    if let Some(index) = preamble.position(|line| reader.looks_like_user_row(line)) {
        bail!(
            "line {} looks like a user's row, and the header is line {}; move the header to the top",
            index + 1,
            header.line
        );
    }
    if table.preamble.contains(char::is_alphanumeric) {
        let note = format!(
            "The lines above the header, which is line {}, are ignored.",
            header.line
        );
        contents.notes.push(note);
    }

    while let Some(row) = rows.next() {
        // A printed report repeats its header on each page.
        if row.cells == header.cells {
            continue;
        }
        let may_be_truncated = rows.peek().is_none() && !text.ends_with('\n');
        let shape = reader.check_shape(&row, may_be_truncated);
        match shape.and_then(|()| reader.entry(&row)) {
            Ok((user, json)) => contents.add(row.line, user, json),
            Err(error) => contents.add_error(row.line, format!("{error:#}")),
        }
    }
    reader.report(header.line, &mut contents);
    Ok(contents)
}

impl SheetReader {
    fn new(header: &Row, separator: char, notes: &mut Vec<String>) -> anyhow::Result<Self> {
        let columns = columns::parse(&header.cells, notes)?;
        let id_column = columns.iter().position(|column| *column == Column::UserId);
        Ok(Self {
            id_column: id_column.context("cannot find the user_id column; check the quotes")?,
            summaries: vec![ColumnSummary::default(); columns.len()],
            columns,
            separator,
            has_seen_address: false,
            first_short_row: None,
            first_multiline_row: None,
        })
    }

    /// Whether a line has an email address in the position of the user id.
    fn looks_like_user_row(&self, line: &str) -> bool {
        let id = line.split(self.separator).nth(self.id_column);
        let is_address = |id: &str| id.contains('@') && !id.trim().contains(' ');
        id.is_some_and(is_address) && (line.contains(self.separator) || self.columns.len() == 1)
    }

    /// Refuses a row that starts a second table, contains another row, or may be truncated.
    fn check_shape(&mut self, row: &Row, may_be_truncated: bool) -> anyhow::Result<()> {
        if let Some(heading) = row.cells.iter().find(|cell| columns::is_user_id(cell)) {
            bail!(
                "{heading} begins another header; put each table in its own file, and remove any title that names the user id column"
            );
        }
        for line in row.cells.iter().flat_map(|cell| cell.lines().skip(1)) {
            ensure!(
                !self.looks_like_user_row(line),
                "a quoted cell here contains the row \"{line:.40}\"; remove the quote, or close it"
            );
            self.first_multiline_row.get_or_insert(row.line);
        }
        // Excel omits the trailing empty cells of some rows, but it ends every row with a newline.
        let mut missing = self.columns.iter().skip(row.cells.len());
        if missing.any(|column| *column != Column::Unnamed) {
            ensure!(
                !may_be_truncated,
                "the last row is short and has no line end, so the file may be truncated; if it is complete, end the line"
            );
            self.first_short_row.get_or_insert(row.line);
        }
        Ok(())
    }

    /// Returns the row's user id, and its batch entry as JSON text.
    fn entry<'a>(&mut self, row: &'a Row) -> anyhow::Result<(&'a str, String)> {
        let mut user = None;
        let mut attributes = Vec::new();
        let mut expiry = String::new();
        for (index, cell) in row.cells.iter().enumerate() {
            match self.columns.get(index).unwrap_or(&Column::Unnamed) {
                _ if cell.is_empty() => {}
                Column::UserId => user = Some(cell.as_str()),
                Column::Ttl => {
                    forms::check(Place::Ttl, cell).context("ttl")?;
                    expiry += &format!(r#","ttl":{}"#, Value::from(plain_seconds(cell)));
                }
                Column::ExpiresAt => {
                    expiry += &format!(r#","expires_at":{}"#, Value::from(cell.as_str()));
                }
                Column::Attribute(name, value_type) => {
                    if *value_type == ValueType::Unspecified {
                        self.summaries[index].add(row.line, cell);
                    }
                    if *value_type != ValueType::Text {
                        forms::check(Place::Cell, cell).with_context(|| name.clone())?;
                    }
                    attributes.push(attribute::json_member(name, *value_type, cell)?);
                }
                Column::Unnamed => bail!(
                    "column {} has no heading, but contains {cell:.40}; name or remove the column, or quote the cell that contains the separator",
                    index + 1
                ),
            }
        }
        let user = user.context("user_id is empty")?;
        forms::check(Place::UserId, user)?;
        if attributes.is_empty() && expiry.is_empty() {
            forms::check(Place::LoneUserId, user)?;
            if self.has_seen_address {
                forms::check(Place::LoneUserIdAfterAddress, user)?;
            }
        }
        self.has_seen_address |= user.contains('@');
        let id = Value::from(user);
        let attributes = attributes.join(",");
        let json = format!(r#"{{"user_id":{id},"user_detail":{{{attributes}}}{expiry}}}"#);
        Ok((user, json))
    }

    /// Adds the errors and notes that are known only after the last row.
    fn report(self, header_line: usize, contents: &mut FileContents) {
        for (column, summary) in self.columns.iter().zip(self.summaries) {
            let (Column::Attribute(name, _), Some(example)) = (column, summary.first_non_text)
            else {
                continue;
            };
            let advice = attribute::type_advice(name);
            if summary.has_text {
                let note =
                    format!("The column {name} is stored as text, although {example}. {advice}.");
                contents.notes.push(note);
            } else {
                let error = format!("the column {name} needs a type: {example}. {advice}");
                contents.add_error(header_line, error);
            }
        }
        contents.notes.extend(self.first_short_row.map(|line| {
            format!("Rows such as line {line} are short. Their missing cells count as empty.")
        }));
        contents.notes.extend(self.first_multiline_row.map(|line| {
            format!("Rows such as line {line} have a quoted cell that spans several lines.")
        }));
    }
}

impl ColumnSummary {
    fn add(&mut self, line: usize, cell: &str) {
        if forms::is_placeholder(cell) {
            return;
        }
        match forms::check(Place::Column, cell) {
            Ok(()) => self.has_text = true,
            Err(form) => {
                self.first_non_text
                    .get_or_insert_with(|| format!("on line {line}, {form}"));
            }
        }
    }
}

/// Removes number formatting, as in `3,600.00`. The sidecar validates the result.
fn plain_seconds(cell: &str) -> String {
    let whole = match cell.rsplit_once(['.', ',']) {
        Some((whole, "0" | "00")) => whole,
        _ => cell,
    };
    forms::strip_thousands_separators(whole)
}
