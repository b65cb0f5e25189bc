//! Finds the audit line inside what a log collector made of it.
//!
//! Only known prefixes and fields are looked behind. Anywhere else, text with the shape of an audit
//! line may be something that a user sent, and that a program then logged.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

/// The fields in which collectors keep a container's line, as a string or as an object.
const LINE_FIELDS: [&str; 9] = [
    "log",
    "log_processed",
    "message",
    "MESSAGE",
    "LogMessage",
    "line",
    "textPayload",
    "jsonPayload",
    "_source",
];
const MAX_WRAPPERS: usize = 4;

/// Returns the JSON text of the audit line in `line`. It may be damaged.
pub fn audit_line(line: &str) -> Option<String> {
    unwrap(line.trim_start_matches('\u{feff}'), MAX_WRAPPERS)
}

fn unwrap(line: &str, wrappers_left: usize) -> Option<String> {
    let (prefix, json) = line.split_at(line.find('{')?);
    let words: Vec<_> = prefix.split_whitespace().collect();
    // An indented line continues another program's message.
    let indent = prefix.len() - prefix.trim_end().len();
    if indent > words.len().min(1) || !is_known_prefix(&words) {
        return None;
    }
    let Ok(fields) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json) else {
        let is_damaged = json.starts_with(r#"{"timestamp":"#)
            && json.contains(r#"Z","level":"INFO","target":"audit","#);
        return is_damaged.then(|| json.into());
    };
    if let Some(target) = fields.get("target") {
        return (target.get() == r#""audit""#).then(|| json.into());
    }
    // A line with a level is a program's own, so its message is not a collected line.
    if fields.contains_key("level") {
        return None;
    }
    let mut values = LINE_FIELDS.iter().filter_map(|&name| fields.get(name));
    values.find_map(|value| {
        let text = serde_json::from_str::<String>(value.get()).ok();
        let inner = text.as_deref().unwrap_or(value.get());
        unwrap(inner, wrappers_left.checked_sub(1)?)
    })
}

fn is_known_prefix(words: &[&str]) -> bool {
    let is_time = |word: &str| {
        word.matches(':').count() >= 2
            && (word.chars()).all(|c| c.is_ascii_digit() || "<>-+:.TZ".contains(c))
    };
    // `kubectl logs --prefix` names the pod.
    let names_pod = words.first().is_some_and(|it| it.starts_with("[pod/"));
    match words[usize::from(names_pod)..] {
        [] => true,
        // `kubectl logs --timestamps`, and the CRI's files.
        [time] | [time, "stdout" | "stderr", "F" | "P"] => is_time(time),
        // `docker compose logs` names the service and numbers its container.
        [name, "|", ref time @ ..] => {
            let is_numbered = name.contains('-') && name.ends_with(|c: char| c.is_ascii_digit());
            is_numbered && time.iter().all(|word| is_time(word))
        }
        // Syslog, as rsyslog and journalctl print it, and as RFC 3164 and RFC 5424 define it.
        [time, _host, tag] => is_time(time) && tag.ends_with("]:"),
        [month, _day, time, _host, tag] => !is_time(month) && is_time(time) && tag.ends_with(':'),
        [version, time, _, _, _, _, "-"] => version.ends_with(">1") && is_time(time),
        _ => false,
    }
}
