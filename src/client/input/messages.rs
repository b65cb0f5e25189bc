//! Collects messages about a file's lines, and groups those of one kind. Its size is bounded,
//! however many lines are wrong.

use std::ops::RangeInclusive;

const MAX_GROUPS: usize = 40;
/// Later messages are grouped without their attribute, which leaves room for other kinds.
const MAX_ATTRIBUTE_GROUPS: usize = 30;
const MAX_EXAMPLES: usize = 5;
const MAX_RANGES: usize = 20;

#[derive(Default)]
pub struct LineMessages {
    groups: Vec<Group>,
    /// The messages of kinds for which there was no room.
    others: Lines,
}

struct Group {
    kind: String,
    attribute: Option<String>,
    examples: Vec<(usize, String)>,
    repeats: Lines,
}

#[derive(Default)]
struct Lines {
    count: usize,
    ranges: Vec<RangeInclusive<usize>>,
    is_cut: bool,
}

impl LineMessages {
    /// A message that quotes the file should end in `; ` and fixed advice, by which it is grouped.
    /// Other messages are grouped if only their digits differ.
    pub fn add(&mut self, line: usize, text: impl Into<String>) {
        self.add_to_group(None, line, text.into());
    }

    /// Groups by attribute too, so that a harmless value on every line hides no other attribute's.
    pub fn add_about(&mut self, attribute: &str, line: usize, text: String) {
        self.add_to_group(Some(attribute), line, text);
    }

    fn add_to_group(&mut self, attribute: Option<&str>, line: usize, text: String) {
        let advice = text.rsplit_once("; ").map_or(&*text, |(_, advice)| advice);
        let kind = advice.replace(|c: char| c.is_ascii_digit(), "");
        let is_group = |group: &Group, attribute: Option<&str>| {
            group.attribute.as_deref() == attribute && group.kind == kind
        };
        let attribute = attribute.filter(|_| {
            self.groups.len() < MAX_ATTRIBUTE_GROUPS
                || self.groups.iter().any(|group| is_group(group, attribute))
        });
        let has_room = self.groups.len() < MAX_GROUPS;
        match self
            .groups
            .iter_mut()
            .find(|group| is_group(group, attribute))
        {
            Some(group) if group.examples.len() < MAX_EXAMPLES => group.examples.push((line, text)),
            Some(group) => group.repeats.add(line),
            None if has_room => self.groups.push(Group {
                kind,
                attribute: attribute.map(Into::into),
                examples: vec![(line, text)],
                repeats: Lines::default(),
            }),
            None => self.others.add(line),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Returns the lines to print, with the groups in the order of their first lines.
    pub fn render(&self) -> Vec<String> {
        let mut groups = Vec::from_iter(&self.groups);
        groups.sort_by_key(|group| group.examples.first());
        let mut output = Vec::new();
        for group in groups {
            let examples = group.examples.iter();
            output.extend(examples.map(|(line, text)| format!("line {line}: {text}")));
            output.extend(group.repeats.render("like that"));
        }
        output.extend(self.others.render("of other kinds"));
        output
    }
}

impl Lines {
    fn add(&mut self, line: usize) {
        self.count += 1;
        let has_room = self.ranges.len() < MAX_RANGES;
        match self.ranges.last_mut() {
            Some(last) if (*last.start()..=last.end() + 1).contains(&line) => {
                *last = *last.start()..=line.max(*last.end());
            }
            _ if has_room => self.ranges.push(line..=line),
            _ => self.is_cut = true,
        }
    }

    fn render(&self, what: &str) -> Option<String> {
        let range = |range: &RangeInclusive<usize>| match (range.start(), range.end()) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        let lines = Vec::from_iter(self.ranges.iter().map(range)).join(", ");
        let noun = if lines.contains([',', '-']) {
            "lines"
        } else {
            "line"
        };
        let end = if self.is_cut { ", …" } else { "" };
        (self.count > 0)
            .then(|| format!("  and {} more {what}, on {noun} {lines}{end}", self.count))
    }
}
