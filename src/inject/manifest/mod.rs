//! A stream of manifests, split and read as `kubectl` does it.

mod read;
mod scalar;
mod write;

use serde_json::Value;

use self::scalar::{BYTE_ORDER_MARK, OLD_LINE_ENDS};

#[derive(Debug, thiserror::Error)]
#[error("document {document}, line {line}: {cause}")]
pub struct Error {
    document: usize,
    line: usize,
    cause: String,
}

pub struct Document<'a> {
    /// Counted from 1, without the empty documents.
    pub number: usize,
    pub line: usize,
    /// Null in an empty document.
    pub object: Value,
    /// The separator and comments before the object. Helm keeps a file's name there.
    head: &'a str,
    body: &'a str,
    is_json: bool,
}

/// Also ends the last line, as `kubectl` does. A block scalar there shows the difference.
pub fn with_unix_line_ends(text: &str) -> String {
    let mut text = text.replace("\r\n", "\n").replace('\r', "\n");
    if !text.ends_with('\n') {
        text.push('\n');
    }
    text
}

/// `text` has Unix line ends. The documents cover every byte of it.
pub fn documents(text: &str) -> impl Iterator<Item = Result<Document<'_>, Error>> {
    let mut stream = Stream {
        rest: text,
        is_json: is_json_stream(text),
        objects: 0,
        line: 1,
        yaml: read::Reader::default(),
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

struct Stream<'a> {
    rest: &'a str,
    is_json: bool,
    objects: usize,
    line: usize,
    yaml: read::Reader,
}

impl<'a> Stream<'a> {
    fn next_document(&mut self) -> Result<Document<'a>, Error> {
        let head = self.take(self.head_length());
        let (number, line) = (self.objects + 1, self.line);
        let error = |lines_in, cause| Error {
            document: number,
            line: line + lines_in,
            cause,
        };

        let (body, object) = if self.is_json {
            let mut values = json_values(self.rest);
            let object = values.next().and_then(Result::ok).unwrap_or_default();
            (self.take(values.byte_offset()), object)
        } else {
            let lines = self.rest.split_inclusive('\n');
            let body = self.take(
                lines
                    .take_while(|line| !is_separator(line))
                    .map(str::len)
                    .sum(),
            );
            if let Some(index) = body.lines().position(|line| line.starts_with("---")) {
                return Err(error(
                    index,
                    "only a comment may follow `---` on its line".into(),
                ));
            }
            let object = self.yaml.read(body.trim_start_matches(BYTE_ORDER_MARK));
            (
                body,
                object.map_err(|fault| error(fault.line.saturating_sub(1), fault.cause))?,
            )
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
    /// Writes the document as it came, unless `object` differs from what it held.
    pub fn write(&self, object: &Value, out: &mut String) -> Result<(), Error> {
        out.push_str(self.head);
        if *object == self.object {
            out.push_str(self.body);
        } else if self.is_json {
            out.push_str(&format!("{object:#}"));
        } else if let Some(index) = self
            .body
            .lines()
            .position(|line| line.contains(OLD_LINE_ENDS))
        {
            return Err(Error {
                document: self.number,
                line: self.line + index,
                cause: "Kubernetes takes U+0085, U+2028 and U+2029 for line ends: remove the \
                        character, or write it as an escape in double quotes"
                    .into(),
            });
        } else {
            write::document(object, out);
        }
        Ok(())
    }
}
