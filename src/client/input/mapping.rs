//! Chooses the rows and columns that a sync reads. The other cells are dropped before any check.

use anyhow::bail;

use super::{
    attribute::{ValueType, split_type},
    columns::{is_named, listed},
};

/// The values of `--id`, `--map` and `--where`.
pub struct Mapping {
    pub id: String,
    /// Each column, with the name and any type of its attribute. With none, every column is read.
    pub attributes: Vec<(String, String)>,
    /// Each column, with a value that it may have.
    pub filters: Vec<(String, String)>,
}

impl Mapping {
    /// Whether a row has, in each filtered column, one of that column's values. `cell` returns the
    /// row's cell for the filter with the given index.
    pub(super) fn keeps<'c>(&self, cell: impl Fn(usize) -> &'c str) -> bool {
        self.filters.iter().enumerate().all(|(index, (column, _))| {
            let cell = cell(index).trim().to_lowercase();
            let mut allowed = self
                .filters
                .iter()
                .filter(|(other, _)| other.eq_ignore_ascii_case(column));
            allowed.any(|(_, value)| value.to_lowercase() == cell)
        })
    }
}

/// A mapping, applied to the header of a CSV file.
pub(super) struct Projection<'a> {
    mapping: &'a Mapping,
    /// The header as an import would need it.
    pub headings: Vec<String>,
    /// The file's column for each of `headings`. It is empty if every column is read.
    sources: Vec<usize>,
    filtered: Vec<usize>,
}

impl<'a> Projection<'a> {
    pub fn new(mapping: &'a Mapping, header: &[String]) -> anyhow::Result<Self> {
        let id = find(header, &mapping.id, "--id")?;
        let (mut headings, mut sources) = (Vec::new(), Vec::new());
        if mapping.attributes.is_empty() {
            // The id's heading also says whether the others are titles or exact names.
            let is_title = header[id].starts_with(char::is_uppercase);
            headings = header.to_vec();
            headings[id] = typed_like(if is_title { "User ID" } else { "user_id" }, &header[id]);
        } else {
            headings.push(typed_like("user_id", &header[id]));
            sources.push(id);
        }
        for (column, name) in &mapping.attributes {
            let source = find(header, column, "--map")?;
            headings.push(typed_like(name, &header[source]));
            sources.push(source);
        }
        let filtered = mapping
            .filters
            .iter()
            .map(|(column, _)| find(header, column, "--where"));
        Ok(Self {
            mapping,
            headings,
            sources,
            filtered: filtered.collect::<Result<_, _>>()?,
        })
    }

    /// Returns the position in the file of one of [`Self::headings`].
    pub fn source(&self, index: usize) -> usize {
        self.sources.get(index).copied().unwrap_or(index)
    }

    /// Whether `--where` keeps the row. The cell in the column `cut` may have lost its end, so it
    /// also counts if it is the start of a wanted value.
    pub fn keeps(&self, cells: &[String], cut: Option<usize>) -> bool {
        self.mapping.keeps(|filter| {
            let column = self.filtered[filter];
            let cell = cells.get(column).map_or("", String::as_str);
            let mut filters = self.filtered.iter().zip(&self.mapping.filters);
            let completed = filters.find(|&(&other, (_, wanted))| {
                cut == Some(column)
                    && other == column
                    && wanted
                        .to_lowercase()
                        .starts_with(&cell.trim().to_lowercase())
            });
            completed.map_or(cell, |(_, (_, wanted))| wanted)
        })
    }

    /// Returns the cells under [`Self::headings`].
    pub fn apply(&self, cells: Vec<String>) -> Vec<String> {
        if self.sources.is_empty() {
            return cells;
        }
        let cell = |&index: &usize| cells.get(index).cloned().unwrap_or_default();
        self.sources.iter().map(cell).collect()
    }
}

/// Gives `name` the type of `heading`, unless it has one of its own.
fn typed_like(name: &str, heading: &str) -> String {
    match split_type(name).1 {
        ValueType::Unspecified => format!("{name}{}", &heading[split_type(heading).0.len()..]),
        _ => name.into(),
    }
}

/// Returns the position of the column that a flag names. An exact heading wins over a similar one.
fn find(header: &[String], column: &str, flag: &str) -> anyhow::Result<usize> {
    let is_exact = header.iter().any(|heading| heading == column);
    let matches = |&index: &usize| match &header[index] {
        heading if is_exact => heading == column,
        heading => is_named(heading, column),
    };
    match Vec::from_iter((0..header.len()).filter(matches))[..] {
        [index] => Ok(index),
        [] => bail!(
            "the file has no column {column}, which {flag} names; its columns are {:.1000}",
            listed(header)
        ),
        _ => bail!("the file has more than one column {column}, which {flag} names; rename one"),
    }
}
