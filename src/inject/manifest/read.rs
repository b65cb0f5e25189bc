//! Converts one YAML document to the same JSON that Kubernetes would.

use std::collections::HashMap;

use granit_parser::{Event, Parser, ScalarStyle, StrInput};
use serde_json::{Map, Value};

use super::scalar;

const STANDARD_TAGS: &str = "tag:yaml.org,2002:";
const MAX_DEPTH: usize = 100;
const MAX_COPIED_BYTES: usize = 64 << 20;

pub struct YamlError {
    /// Lines are counted from 1, at the start of the document.
    pub line: usize,
    pub cause: String,
}

/// Reads the documents of one stream, which share one size limit for expanding anchors and aliases.
#[derive(Default)]
pub struct YamlReader {
    copied_bytes: usize,
}

impl YamlReader {
    pub fn read(&mut self, text: &str) -> Result<Value, YamlError> {
        let mut composer = Composer {
            parser: Parser::new_from_str(text),
            line: 1,
            anchors: HashMap::new(),
            copied_bytes: &mut self.copied_bytes,
        };
        composer.document().map_err(|mut cause| {
            let line = composer.line;
            // Text pasted from a web page may have no-break spaces, which look like indentation.
            let mut nearby = text.lines().take(line).skip(line.saturating_sub(2));
            if nearby.any(|line| line.contains('\u{a0}')) {
                cause.push_str(
                    " (a no-break space on this line or the one before may be the cause)",
                );
            }
            YamlError { line, cause }
        })
    }
}

/// Builds a JSON value from the parser's events.
struct Composer<'a> {
    parser: Parser<'a, StrInput<'a>>,
    line: usize,
    anchors: HashMap<usize, Value>,
    copied_bytes: &'a mut usize,
}

impl<'a> Composer<'a> {
    fn document(&mut self) -> Result<Value, String> {
        let mut root = None;
        loop {
            match self.event()? {
                Event::StreamEnd { .. } => return Ok(root.unwrap_or_default()),
                event if !event.is_node() => {}
                event if root.is_none() => root = Some(self.node(event, 0)?),
                _ => return Err("Kubernetes would drop what follows `...`: use `---` here".into()),
            }
        }
    }

    fn event(&mut self) -> Result<Event<'a>, String> {
        match self.parser.next().ok_or("the document ends early")? {
            Ok((event, span)) => {
                self.line = span.start.line();
                Ok(event)
            }
            Err(error) => {
                self.line = error.marker().line();
                Err(format!("invalid YAML: {}", error.info()))
            }
        }
    }

    /// `depth` counts the collections around the node.
    fn node(&mut self, event: Event<'a>, depth: usize) -> Result<Value, String> {
        let anchor = event.anchor_id();
        let value = match event {
            Event::Alias { anchor_id, .. } => {
                let value = self
                    .anchors
                    .get(&anchor_id)
                    .ok_or("an anchor contains itself")?;
                return copy(value, depth, self.copied_bytes);
            }
            Event::Scalar {
                value, style, tag, ..
            } => match tag {
                Some(tag) => {
                    scalar::tagged(&value, tag.suffix_in_namespace(STANDARD_TAGS).as_deref())?
                }
                None if is_plain(style) => scalar::plain(&value)?,
                None => value.into(),
            },
            Event::SequenceStart { .. } => self.sequence(one_level_deeper(depth)?)?,
            Event::MappingStart { .. } => self.mapping(one_level_deeper(depth)?)?,
            _ => return Err("a value is missing".into()),
        };
        if let Some(anchor) = anchor {
            self.anchors
                .insert(anchor, copy(&value, depth, self.copied_bytes)?);
        }
        Ok(value)
    }

    fn sequence(&mut self, depth: usize) -> Result<Value, String> {
        let mut items = Vec::new();
        loop {
            match self.event()? {
                Event::SequenceEnd { .. } => return Ok(items.into()),
                event => items.push(self.node(event, depth)?),
            }
        }
    }

    /// In Kubernetes the later of two keys wins, even when it comes from a merge.
    fn mapping(&mut self, depth: usize) -> Result<Value, String> {
        let mut entries = Map::new();
        loop {
            let event = self.event()?;
            if matches!(event, Event::MappingEnd { .. }) {
                return Ok(entries.into());
            }
            let is_merge = is_merge_key(&event);
            let key = scalar::key(self.node(event, depth)?)?;
            let event = self.event()?;
            let value = self.node(event, depth)?;
            if is_merge {
                merge(value, &mut entries)?;
            } else {
                entries.insert(key, value);
            }
        }
    }
}

fn is_plain(style: ScalarStyle) -> bool {
    matches!(style, ScalarStyle::Plain { .. })
}

fn is_merge_key(event: &Event) -> bool {
    event.scalar().is_some_and(|(text, style)| {
        let tagged_merge = event
            .tag()
            .map(|tag| tag.suffix_in_namespace(STANDARD_TAGS).as_deref() == Some("merge"));
        text == "<<" && tagged_merge.unwrap_or(is_plain(style))
    })
}

fn merge(value: Value, entries: &mut Map<String, Value>) -> Result<(), String> {
    let sources = match value {
        Value::Array(sources) => sources,
        source => vec![source],
    };
    // Within one list, the first source wins.
    for source in sources.into_iter().rev() {
        let Value::Object(source) = source else {
            return Err("`<<` takes a mapping or a list of mappings".into());
        };
        entries.extend(source);
    }
    Ok(())
}

fn one_level_deeper(depth: usize) -> Result<usize, String> {
    if depth == MAX_DEPTH {
        return Err(format!("nesting is deeper than {MAX_DEPTH} levels"));
    }
    Ok(depth + 1)
}

/// Clones a value within the size and depth limits, since a few aliases can expand to gigabytes.
fn copy(value: &Value, depth: usize, copied_bytes: &mut usize) -> Result<Value, String> {
    *copied_bytes += size_of::<Value>() + value.as_str().map_or(0, str::len);
    if *copied_bytes > MAX_COPIED_BYTES {
        return Err(format!(
            "aliases expand to more than {} MiB",
            MAX_COPIED_BYTES >> 20
        ));
    }
    match value {
        Value::Array(items) => {
            let depth = one_level_deeper(depth)?;
            items
                .iter()
                .map(|item| copy(item, depth, copied_bytes))
                .collect()
        }
        Value::Object(entries) => {
            let depth = one_level_deeper(depth)?;
            let entries = entries.iter().map(|(key, item)| {
                *copied_bytes += key.len();
                Ok((key.clone(), copy(item, depth, copied_bytes)?))
            });
            entries.collect()
        }
        scalar => Ok(scalar.clone()),
    }
}
