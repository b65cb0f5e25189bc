//! The token in `--token-file`, as people save one.

use std::{
    cell::RefCell,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, ensure};
use serde_json::Value;

use crate::{config::describe_read_error, text};

/// A long import outlasts a token, so a file is read again for each call. A pipe cannot be.
pub(super) struct TokenFile {
    on_disk: Option<PathBuf>,
    latest: RefCell<String>,
}

impl TokenFile {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let token = read(path)?;
        ensure!(!token.is_empty(), "--token-file: the file is empty");
        Ok(Self {
            on_disk: (path.is_file() && !path.starts_with("/dev")).then(|| path.into()),
            latest: token.into(),
        })
    }

    /// The file is empty or missing while it is being renewed.
    pub fn current(&self) -> String {
        let saved = self.on_disk.as_deref().and_then(|path| read(path).ok());
        if let Some(token) = saved.filter(|token| !token.is_empty()) {
            self.latest.replace(token);
        }
        self.latest.borrow().clone()
    }
}

/// No error holds the path, in case the token was given in its place.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let path = if path == "-" {
        "/dev/stdin".as_ref()
    } else {
        path
    };
    let saved = text::read_file(path).map_err(|error| anyhow!(describe_read_error(path, &error)));
    saved
        .and_then(|saved| token_in(&saved))
        .context("--token-file")
}

fn token_in(saved: &str) -> anyhow::Result<String> {
    if let Ok(Value::Object(reply)) = serde_json::from_str(saved) {
        let token = ["access_token", "accessToken"]
            .iter()
            .find_map(|name| reply.get(*name)?.as_str());
        return Ok(token
            .context("the file is JSON with no access_token")?
            .into());
    }
    let is_of_the_header =
        |word: &&str| ["authorization:", "bearer"].contains(&&*word.to_ascii_lowercase());
    // `jq` leaves quotes.
    let words = saved.trim().trim_matches(['"', '\'']).split_whitespace();
    let mut words = words.skip_while(is_of_the_header);
    let token = words.next().unwrap_or_default();
    ensure!(
        words.next().is_none() && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "expected one token on one line, and nothing else"
    );
    Ok(token.into())
}
