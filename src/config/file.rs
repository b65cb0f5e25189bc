//! Paths in messages. What was given for a path may be the secret that the file should hold.

use std::{io, path::Path};

use super::slip::Slip;

const EXTENSIONS: [&str; 14] = [
    "pem", "crt", "cer", "cert", "key", "der", "p12", "pfx", "p7b", "jks", "txt", "yaml", "yml",
    "json",
];

/// The path, if it leads somewhere or reads like one that a person typed.
pub fn redacted_path(path: &Path) -> String {
    match path.symlink_metadata().is_ok() || path.to_str().is_some_and(is_typed) {
        true => path.display().to_string(),
        false => "the file".into(),
    }
}

fn is_typed(text: &str) -> bool {
    let is_plain = text.len() <= 200
        && (text.chars()).all(|c| c.is_ascii_alphanumeric() || "/._-~".contains(c));
    let has_extension =
        (text.rsplit_once('.')).is_some_and(|(_, extension)| EXTENSIONS.contains(&extension));
    // Base64 has slashes too, but also capitals.
    let has_folders = text.starts_with('/')
        && text[1..].contains('/')
        && !text.contains(|c: char| c.is_ascii_uppercase());
    is_plain && (has_extension || has_folders)
}

/// Why `path` could not be read, with no part of it.
pub fn describe_read_error(path: &Path, error: &io::Error) -> String {
    use io::ErrorKind::*;
    match error.kind() {
        NotFound | NotADirectory | InvalidFilename => {
            let text = path.to_string_lossy();
            match Slip::suspect(&text) {
                Some(Slip::Token | Slip::Login) | None if text.starts_with("~/") => {
                    "there is no such file, and only a shell expands ~".into()
                }
                None if is_typed(&text) => {
                    "there is no such file; check the path, and that its Secret or ConfigMap is mounted".into()
                }
                Some(Slip::Token | Slip::Login) | None => {
                    "there is no such file; expected a file's path, not its contents".into()
                }
                Some(Slip::Pem) => "expected a file's path, not its contents; mount the key or \
                    certificate as a file"
                    .into(),
                Some(slip) => format!("there is no such file, and {slip}"),
            }
        }
        IsADirectory => "it is a folder; name the file in it".into(),
        PermissionDenied => "permission denied; let the sidecar's user read it, as a Secret's \
            defaultMode or the pod's fsGroup does"
            .into(),
        _ => error.to_string(),
    }
}
