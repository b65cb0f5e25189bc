//! Keeps secrets out of error messages. A user may paste one in place of a path or an argument.

use std::{io, path::Path};

use clap::error::{ContextKind, ContextValue, Error, ErrorKind};

use super::mangling::is_secret;

const HIDDEN: &str = "(not shown)";

const EXTENSIONS: [&str; 14] = [
    "pem", "crt", "cer", "cert", "key", "der", "p12", "pfx", "p7b", "jks", "txt", "yaml", "yml",
    "json",
];

/// Quotes a command-line argument for a message, unless it looks like a secret.
pub fn redacted_word(text: &str) -> String {
    if is_secret(text) {
        HIDDEN.into()
    } else {
        format!("{text:?}")
    }
}

/// Returns the path for a message if it exists or is clearly a path, and otherwise "the file".
pub fn redacted_path(path: &Path) -> String {
    if path.symlink_metadata().is_ok() || looks_like_path(path) {
        path.display().to_string()
    } else {
        "the file".into()
    }
}

fn looks_like_path(path: &Path) -> bool {
    let text = path.to_string_lossy();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-~".contains(c);
    let extension = text.rsplit_once('.').map_or("", |(_, extension)| extension);
    // Base64 has slashes too, but it also has capitals.
    let has_folders = text.starts_with('/')
        && text[1..].contains('/')
        && !text.contains(|c: char| c.is_ascii_uppercase());
    text.len() <= 200
        && text.chars().all(is_plain)
        && (EXTENSIONS.contains(&extension) || has_folders)
}

/// Says why `path` could not be read, without showing any part of it.
pub fn describe_read_error(path: &Path, error: &io::Error) -> String {
    use io::ErrorKind::*;
    match error.kind() {
        NotFound | NotADirectory | InvalidFilename if looks_like_path(path) && !path.starts_with("~") => {
            "there is no such file; check the path, and that its Secret or ConfigMap is mounted".into()
        }
        NotFound | NotADirectory | InvalidFilename => {
            "there is no such file; expected a path with no quotes, variables or ~, not the file's contents".into()
        }
        IsADirectory => "it is a folder; name a file in it".into(),
        PermissionDenied => "permission denied; let the sidecar's user read it, for example \
            through the Secret's defaultMode or the pod's fsGroup"
            .into(),
        _ => error.to_string(),
    }
}

/// Hides the argument that a clap error quotes, unless it is a mistyped flag or command.
pub fn redacted_usage_error(mut error: Error) -> Error {
    let argument = |kind| match error.get(kind) {
        Some(ContextValue::String(text)) => text.as_str(),
        _ => "",
    };
    let quoted = match error.kind() {
        ErrorKind::UnknownArgument if is_flag(argument(ContextKind::InvalidArg)) => return error,
        ErrorKind::UnknownArgument => ContextKind::InvalidArg,
        ErrorKind::InvalidSubcommand if error.get(ContextKind::SuggestedSubcommand).is_none() => {
            ContextKind::InvalidSubcommand
        }
        _ => ContextKind::InvalidValue,
    };
    let is_pem = argument(quoted).starts_with("-----BEGIN");
    if !argument(quoted).is_empty() {
        error.insert(quoted, ContextValue::String(HIDDEN.into()));
        let tip = "a flag such as --tls-key takes a file's path, not its contents";
        if is_pem {
            error.insert(
                ContextKind::Suggested,
                ContextValue::StyledStrs(vec![tip.into()]),
            );
        } else {
            error.remove(ContextKind::Suggested);
        }
    }
    error
}

/// A leading dash is not enough, because a PEM key begins with dashes too.
fn is_flag(word: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_lowercase() || "-_".contains(c);
    word.strip_prefix('-')
        .is_some_and(|name| name.len() == 1 || (name.len() <= 40 && name.chars().all(is_allowed)))
}
