//! Splits a stream of YAML or JSON manifests into documents, and parses each as `kubectl` does.

mod read;
mod scalar;
mod write;

use serde_json::Value;

use self::scalar::{BYTE_ORDER_MARK, YAML_1_1_LINE_ENDS};

#[derive(Debug, thiserror::Error)]
#[error("document {document}, line {line}: {cause}")]
pub struct Error {
    document: usize,
    line: usize,
    cause: String,
}

pub struct Document<'a> {
    /// Documents are numbered from 1, and empty ones are not counted.
    pub number: usize,
    pub line: usize,
    /// This is null if the document is empty.
    pub object: Value,
    /// The separator and comments before the object. Helm keeps a file's name there.
    head: &'a str,
    body: &'a str,
    is_json: bool,
}

/// Also adds a final newline if there is none, as `kubectl` does. That newline is part of the value
/// when the text ends in a block scalar.
pub fn with_unix_line_ends(text: &str) -> String {
    let mut text = text.replace("\r\n", "\n").replace('\r', "\n");
    if !text.ends_with('\n') {
        text.push('\n');
    }
    text
}

/// `text` must have Unix line ends. Together, the documents cover every byte of it.
pub fn documents(text: &str) -> impl Iterator<Item = Result<Document<'_>, Error>> {
    let mut stream = DocumentStream {
        rest: text,
        is_json: is_json_stream(text),
        objects: 0,
        line: 1,
        yaml: read::YamlReader::default(),
    };
    std::iter::from_fn(move || (!stream.rest.is_empty()).then(|| stream.next_document()))
}

fn is_json_stream(text: &str) -> bool {
    text.trim_start().starts_with('{') && json_values(text).all(|value| value.is_ok())
}

fn json_values(
    text: &str,
) -> serde_json::StreamDeserializer<'_, serde_json::de::StrRead<'_>, Value> {
    serde_json::Deserializer::from_str(text).into_iter()
}

struct DocumentStream<'a> {
    rest: &'a str,
    is_json: bool,
    objects: usize,
    line: usize,
    yaml: read::YamlReader,
}

impl<'a> DocumentStream<'a> {
    fn next_document(&mut self) -> Result<Document<'a>, Error> {
        let head = self.take(self.head_length());
        let number = self.objects + 1;
        let line = self.line;
        let error = |line_offset, cause| Error {
            document: number,
            line: line + line_offset,
            cause,
        };

        let (body, object) = if self.is_json {
            let mut values = json_values(self.rest);
            let object = values.next().and_then(Result::ok).unwrap_or_default();
            (self.take(values.byte_offset()), object)
        } else {
            let lines = self.rest.split_inclusive('\n');
            let lines = lines.take_while(|line| !is_separator(line));
            let body = self.take(lines.map(str::len).sum());
            if let Some(index) = body.lines().position(|line| line.starts_with("---")) {
                let cause = "only a comment may follow `---` on its line";
                return Err(error(index, cause.into()));
            }
            let object = self.yaml.read(body.trim_start_matches(BYTE_ORDER_MARK));
            let object = object.map_err(|yaml| error(yaml.line.saturating_sub(1), yaml.cause))?;
            (body, object)
        };
        match object {
            Value::Null => {}
            Value::Object(_) => self.objects += 1,
            _ => return Err(error(0, "this is not a Kubernetes object".into())),
        }
        Ok(Document {
            number,
            line,
            object,
            head,
            body,
            is_json: self.is_json,
        })
    }

    fn head_length(&self) -> usize {
        if self.is_json {
            return self.rest.len() - self.rest.trim_start().len();
        }
        let lines = self.rest.split_inclusive('\n');
        lines
            .take_while(|line| is_separator(line) || is_blank_or_comment(line))
            .map(str::len)
            .sum()
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        self.line += taken.matches('\n').count();
        taken
    }
}

fn is_separator(line: &str) -> bool {
    line.strip_prefix("---").is_some_and(is_blank_or_comment)
}

fn is_blank_or_comment(line: &str) -> bool {
    let line = line.trim_start_matches(BYTE_ORDER_MARK).trim_ascii_start();
    line.is_empty() || line.starts_with('#')
}

impl Document<'_> {
    /// Appends `object` to `out`. If it is unchanged, the original text is kept, comments included.
    pub fn write(&self, object: &Value, out: &mut String) -> Result<(), Error> {
        out.push_str(self.head);
        if *object == self.object {
            out.push_str(self.body);
        } else if self.is_json {
            out.push_str(&format!("{object:#}"));
        } else if let Some(index) = self
            .body
            .lines()
            .position(|line| line.contains(YAML_1_1_LINE_ENDS))
        {
            return Err(Error {
                document: self.number,
                line: self.line + index,
                cause: "Kubernetes reads U+0085, U+2028 and U+2029 as line ends: remove the \
                        character, or write it as an escape in double quotes"
                    .into(),
            });
        } else {
            write::document(object, out);
        }
        Ok(())
    }
}
