//! Turns the rows of a CSV file into entries: one row for each user, one column for each attribute.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use serde_json::Value;

use super::{
    attribute::{self, ValueType},
    columns::{self, Column},
    contents::FileContents,
    declared::DeclaredTypes,
    forms::{self, Place},
    mapping::{Mapping, Projection},
    rows::{CsvTable, Row},
    summary::{ColumnSummary, null_advice},
    values::{self, ValueKind},
};

struct SheetReader<'n> {
    /// The columns that are read, which with `--map` are not all of the file's.
    columns: Vec<Column>,
    projection: Option<Projection<'n>>,
    /// The number of the file's columns up to the last one that has a heading.
    named_width: usize,
    nulls: &'n [String],
    id_column: usize,
    separator: char,
    /// There is one summary for each column. Only those of attributes are filled in.
    summaries: Vec<ColumnSummary>,
    /// How many cells of `country_code` `--null` has emptied, for each real code.
    emptied_countries: BTreeMap<&'static str, usize>,
    has_seen_address: bool,
    first_short_row: Option<usize>,
    first_multiline_row: Option<usize>,
}

pub(super) fn read(
    text: &str,
    nulls: &[String],
    mapping: Option<&Mapping>,
    types: &mut DeclaredTypes,
) -> anyhow::Result<FileContents> {
    let table = CsvTable::find(text, mapping.map_or("user_id", |it| &it.id))?;
    let mut rows = table.rows().peekable();
    let header = rows.next().context("the file has no header")?;
    let mut contents = FileContents::default();
    let mut reader = SheetReader::new(
        &header,
        table.separator.into(),
        nulls,
        mapping,
        types,
        &mut contents.notes,
    )
    .with_context(|| format!("line {}", header.line))?;

    let mut preamble = table.preamble.lines();
    if let Some(index) = preamble.position(|line| reader.address_in(line).is_some()) {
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

    while let Some(row) = rows.next()
        && !contents.is_over_limit()
    {
        // A printed report repeats its header on each page.
        if row.cells == header.cells {
            continue;
        }
        let may_be_truncated = rows.peek().is_none() && !text.ends_with('\n');
        let line = row.line;
        match reader.read_row(row, may_be_truncated) {
            Ok((user, Some(json))) => contents.add(line, &user, json),
            Ok((user, None)) => contents.leave_out(&user),
            Err(error) => contents.errors.add(line, format!("{error:#}")),
        }
    }
    reader.report(header.line, &mut contents);
    Ok(contents)
}

impl<'n> SheetReader<'n> {
    fn new(
        header: &Row,
        separator: char,
        nulls: &'n [String],
        mapping: Option<&'n Mapping>,
        types: &mut DeclaredTypes,
        notes: &mut Vec<String>,
    ) -> anyhow::Result<Self> {
        let projection = mapping
            .map(|it| Projection::new(it, &header.cells))
            .transpose()?;
        let headings = projection.as_ref().map_or(&header.cells, |it| &it.headings);
        let columns = columns::parse(headings, types, notes)?;
        let id_column = columns
            .iter()
            .position(|column| matches!(column, Column::UserId(_)));
        let id_column = id_column.context("cannot find the user_id column; check the quotes")?;
        let last_named = header
            .cells
            .iter()
            .rposition(|heading| !columns::is_named(heading, ""));
        Ok(Self {
            named_width: last_named.map_or(0, |index| index + 1),
            nulls,
            id_column: projection
                .as_ref()
                .map_or(id_column, |it| it.source(id_column)),
            projection,
            summaries: vec![ColumnSummary::default(); columns.len()],
            columns,
            separator,
            emptied_countries: BTreeMap::new(),
            has_seen_address: false,
            first_short_row: None,
            first_multiline_row: None,
        })
    }

    /// Returns the email address that a line has in the position of the user id.
    fn address_in<'a>(&self, line: &'a str) -> Option<&'a str> {
        let id = line.split(self.separator).nth(self.id_column)?.trim();
        let is_row = line.contains(self.separator) || self.named_width == 1;
        (is_row && id.contains('@') && !id.contains(' ')).then_some(id)
    }

    /// Returns the row's user id, and its batch entry as JSON text unless `--where` leaves it out.
    fn read_row(
        &mut self,
        mut row: Row,
        may_be_truncated: bool,
    ) -> anyhow::Result<(String, Option<String>)> {
        // This comes first, because a damaged row would fail `--where` and its user be removed.
        self.check_shape(&row, may_be_truncated)?;
        if let Some(projection) = &self.projection {
            ensure!(
                row.cells
                    .iter()
                    .skip(self.named_width)
                    .all(String::is_empty),
                "the row has more cells than the header has names; quote the cell that contains the separator"
            );
            if !projection.keeps(&row.cells, None) {
                ensure!(
                    !(may_be_truncated
                        && projection.keeps(&row.cells, self.named_width.checked_sub(1))),
                    "the last cell is only the start of a value that --where wants, and has no line end, so the file may be truncated; if it is complete, end the line"
                );
                let id = row.cells.get(self.id_column).map_or("", String::as_str);
                // A column of the type `:json` has its ids in quotes.
                return Ok((serde_json::from_str(id).unwrap_or_else(|_| id.into()), None));
            }
            row.cells = projection.apply(row.cells);
        }
        if let Some(heading) = row.cells.iter().find(|cell| columns::is_user_id(cell)) {
            bail!(
                "{heading} begins another header; put each table in its own file, and remove any title that names the user id column"
            );
        }
        self.entry(&row).map(|(user, json)| (user, Some(json)))
    }

    /// Refuses a row that contains another row, or may be truncated.
    fn check_shape(&mut self, row: &Row, may_be_truncated: bool) -> anyhow::Result<()> {
        for line in row.cells.iter().flat_map(|cell| cell.lines().skip(1)) {
            if let Some(user) = self.address_in(line) {
                bail!(
                    "a quoted cell here contains the row of {user:.100}; remove the quote, or close it"
                );
            }
            self.first_multiline_row.get_or_insert(row.line);
        }
        // Excel omits the trailing empty cells of some rows, but it ends every row with a newline.
        if row.cells.len() < self.named_width {
            ensure!(
                !may_be_truncated,
                "the last row is short and has no line end, so the file may be truncated; if it is complete, end the line"
            );
            self.first_short_row.get_or_insert(row.line);
        }
        Ok(())
    }

    fn entry(&mut self, row: &Row) -> anyhow::Result<(String, String)> {
        let mut user = None;
        let mut attributes = Vec::new();
        let mut expiry = String::new();
        for (index, cell) in row.cells.iter().enumerate() {
            match self.columns.get(index).unwrap_or(&Column::Unnamed) {
                _ if cell.is_empty() => {}
                Column::UserId(value_type) => user = Some((cell, *value_type)),
                Column::Attribute(name, _)
                    if name == "country_code" && self.nulls.contains(cell) =>
                {
                    if let Some(country) = rust_iso3166::from_alpha2(&cell.to_ascii_uppercase()) {
                        *self.emptied_countries.entry(country.alpha2).or_default() += 1;
                    }
                }
                _ if self.nulls.contains(cell) => {}
                Column::Ttl
                | Column::ExpiresAt
                | Column::Attribute(
                    _,
                    ValueType::Json | ValueType::Bool | ValueType::Integer | ValueType::Number,
                ) if ValueKind::of(cell) == ValueKind::Null && !values::is_json(cell) => {
                    let (form, advice) = (ValueKind::Null.description(), null_advice(cell));
                    let index = self
                        .projection
                        .as_ref()
                        .map_or(index, |it| it.source(index));
                    bail!("in column {}, {cell:.60} {form}; {advice}", index + 1);
                }
                Column::Ttl => {
                    forms::check(Place::Ttl, cell).context("ttl")?;
                    expiry += &format!(r#","ttl":{}"#, Value::from(plain_seconds(cell)));
                }
                Column::ExpiresAt => {
                    expiry += &format!(r#","expires_at":{}"#, Value::from(cell.as_str()));
                }
                Column::Attribute(name, value_type) => {
                    self.summaries[index].add(row.line, cell);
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
        let user = match user.context("user_id is empty")? {
            // A JSON string is exact, as it is in JSON Lines.
            (cell, ValueType::Json) if let Ok(user) = serde_json::from_str(cell) => user,
            (cell, _) => {
                self.check_user_id(cell, attributes.is_empty() && expiry.is_empty())?;
                cell.clone()
            }
        };
        let id = Value::from(user.as_str());
        let attributes = attributes.join(",");
        let json = format!(r#"{{"user_id":{id},"user_detail":{{{attributes}}}{expiry}}}"#);
        Ok((user, json))
    }

    fn check_user_id(&mut self, user: &str, is_alone: bool) -> anyhow::Result<()> {
        forms::check(Place::UserId, user)?;
        if let Some(lookalike) = forms::describe_lookalike(user) {
            bail!("{lookalike}; retype it, or use JSON Lines if the id is right");
        }
        if is_alone {
            forms::check(Place::LoneUserId, user)?;
            if self.has_seen_address {
                forms::check(Place::LoneUserIdAfterAddress, user)?;
            }
        }
        self.has_seen_address |= user.contains('@');
        Ok(())
    }

    /// Adds the errors and notes that are known only after the last row.
    fn report(self, header_line: usize, contents: &mut FileContents) {
        let (mut has_namibia, mut has_other_na) = (false, false);
        for (column, summary) in self.columns.iter().zip(&self.summaries) {
            if let Column::Attribute(name, value_type) = column {
                contents.attribute_names.insert(name.clone());
                summary.report(name, *value_type, header_line, contents);
                has_namibia |= summary.has_na() && name == "country_code";
                has_other_na |= summary.has_na() && name != "country_code";
            }
        }
        if has_namibia && has_other_na {
            let note = "In the column country_code, NA is stored as Namibia. With --null NA it would be left out.";
            contents.notes.push(note.into());
        }
        for (code, count) in self.emptied_countries {
            let rows = if count == 1 { "row" } else { "rows" };
            contents.notes.push(format!(
                "--null leaves out the country_code of {count} {rows}, although {code} is a country's code. To keep it, export missing values as empty cells, and drop that --null."
            ));
        }
        contents.notes.extend(self.first_short_row.map(|line| {
            format!("Rows such as line {line} are short. Their missing cells count as empty.")
        }));
        contents.notes.extend(self.first_multiline_row.map(|line| {
            format!("Rows such as line {line} have a quoted cell that spans several lines.")
        }));
    }
}

/// Removes number formatting, as in `3,600.00`. A time such as `1.25h` stays as it is.
fn plain_seconds(cell: &str) -> String {
    if cell.contains(char::is_alphabetic) {
        return cell.into();
    }
    values::strip_thousands_separators(values::without_zero_fraction(cell))
}
