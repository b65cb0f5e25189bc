//! Judges a CSV column by all of its cells. One cell cannot tell `F` for false from `F` for female.

use super::{
    attribute::{ValueType, list_advice, type_advice},
    contents::FileContents,
    forms::describe_country_name,
    values::{
        ValueKind::{
            self, AmbiguousBoolean, Bit, Boolean, BooleanWord, List, Null, Number, Placeholder,
            Text,
        },
        any_boolean,
    },
};

#[derive(Clone, Default)]
pub(super) struct ColumnSummary {
    /// The first cell of each kind.
    examples: Vec<Example>,
    /// The first three different values, in lower case.
    values: Vec<String>,
    has_true: bool,
    has_false: bool,
}

#[derive(Clone)]
struct Example {
    kind: ValueKind,
    line: usize,
    text: String,
}

impl ColumnSummary {
    pub fn add(&mut self, line: usize, cell: &str) {
        let kind = ValueKind::of(cell);
        match any_boolean(cell) {
            Some(true) => self.has_true = true,
            Some(false) => self.has_false = true,
            None => {}
        }
        if self.values.len() < 3 && !matches!(kind, Null | Placeholder) {
            let value = format!("{cell:.60}").to_lowercase();
            if !self.values.contains(&value) {
                self.values.push(value);
            }
        }
        if self.first(&[kind]).is_none() {
            let text = format!("{cell:.60}");
            self.examples.push(Example { kind, line, text });
        }
    }

    /// Whether the column has `NA`, which is Namibia's code and also R's missing value.
    pub fn has_na(&self) -> bool {
        self.first(&[Placeholder]).is_some_and(|it| it.text == "NA")
    }

    fn first(&self, kinds: &[ValueKind]) -> Option<&Example> {
        self.examples
            .iter()
            .find(|example| kinds.contains(&example.kind))
    }

    /// Adds an error if the column is almost certainly not meant as it would be stored, and a note
    /// if it may not be.
    pub fn report(
        &self,
        name: &str,
        value_type: ValueType,
        header_line: usize,
        file: &mut FileContents,
    ) {
        match value_type {
            ValueType::Unspecified | ValueType::SchemaString => {
                self.report_missing_values(name, header_line, file);
                if value_type == ValueType::Unspecified
                    && !["country_code", "managed_by"].contains(&name)
                {
                    self.report_untyped(name, header_line, file);
                }
            }
            ValueType::Text | ValueType::Json => {
                file.notes
                    .extend(self.first(&[Null]).map(|it| it.missing_value_note(name)));
            }
            ValueType::Bool | ValueType::Integer | ValueType::Number => {}
        }
        if value_type == ValueType::Json
            && self.first(&[Bit]).is_some()
            && self.first(&[Number, Text]).is_none()
        {
            file.notes.push(format!(
                "The column {name} has 0 or 1, which are stored as numbers, and no number equals true. If they are booleans, write {name}:bool."
            ));
        }
    }

    fn report_missing_values(&self, name: &str, header_line: usize, file: &mut FileContents) {
        if let Some(example) = self.first(&[Null]) {
            let advice = null_advice(&example.text);
            let error = format!(
                "in the column {name}, {example}. To store it as text, write {name}:text; {advice}"
            );
            file.errors.add(header_line, error);
        }
        // The sidecar checks each country code, and `NO` and `NA` are among them.
        if name == "country_code" {
            return;
        }
        file.notes.extend(
            self.first(&[Placeholder])
                .map(|it| it.missing_value_note(name)),
        );
    }

    fn report_untyped(&self, name: &str, header_line: usize, file: &mut FileContents) {
        file.notes.extend(
            self.first(&[List])
                .map(|it| it.text_note(name, &list_advice(name))),
        );
        let advice = type_advice(name);
        let has_text = self.first(&[Text, List]).is_some();
        let Some(example) = self
            .first(&[Boolean, BooleanWord, Bit, Number])
            .or_else(|| self.first(&[AmbiguousBoolean]).filter(|_| !has_text))
        else {
            return file.notes.extend(self.boolean_pair_note(name));
        };
        let is_certain =
            (self.has_true && self.has_false) || self.first(&[Boolean, Bit, Number]).is_some();
        if is_certain && !has_text {
            let error = format!("the column {name} needs a type: {example}. {advice}");
            file.errors.add(header_line, error);
        } else {
            file.notes.push(example.text_note(name, &advice));
        }
    }

    /// A column of two values, such as `S` and `N`, may be booleans in a language that is not listed.
    fn boolean_pair_note(&self, name: &str) -> Option<String> {
        let example = self.first(&[AmbiguousBoolean])?;
        let is_pair = self.values.len() == 2 || (self.has_true && self.has_false);
        let is_sex = self.values == ["f", "m"] || self.values == ["m", "f"];
        (is_pair && !is_sex && describe_country_name(name).is_none()).then(|| {
            let advice = format!(
                "If it is, write true and false under {name}:bool. If not, write {name}:text"
            );
            example.text_note(name, &advice)
        })
    }
}

impl Example {
    fn text_note(&self, name: &str, advice: &str) -> String {
        format!("The column {name} is stored as text, although {self}. {advice}.")
    }

    fn missing_value_note(&self, name: &str) -> String {
        let advice = null_advice(&self.text);
        format!(
            "In the column {name}, {self}. It is stored, so a rule finds the attribute set; {advice}."
        )
    }
}

impl std::fmt::Display for Example {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { kind, line, text } = self;
        write!(f, "on line {line}, {text} {}", kind.description())
    }
}

pub(super) fn null_advice(cell: &str) -> String {
    let quoted = cell.replace('\'', r"'\''");
    format!("to read such cells as empty, add --null '{quoted:.60}'")
}
