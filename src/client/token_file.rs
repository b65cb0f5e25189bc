//! Reads `--token-file`. The file may hold a bare token, an `Authorization` header, or the JSON
//! response of a token endpoint.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use serde_json::Value;

use crate::{config::describe_read_error, text};

/// Errors never quote the path, in case the token itself was given as the path.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let path = if path == "-" {
        "/dev/stdin".as_ref()
    } else {
        path
    };
    let contents =
        text::read_file(path).map_err(|error| anyhow!(describe_read_error(path, &error)));
    contents
        .and_then(|contents| parse_token(&contents))
        .context("--token-file")
}

pub(super) fn parse_token(contents: &str) -> anyhow::Result<String> {
    if let Ok(Value::Object(response)) = serde_json::from_str(contents) {
        let token = ["access_token", "accessToken"]
            .iter()
            .find_map(|name| response.get(*name)?.as_str());
        return Ok(token.context("it is JSON with no access_token")?.into());
    }
    let is_header_prefix =
        |word: &&str| ["authorization:", "bearer"].contains(&&*word.to_ascii_lowercase());
    // `jq` without `-r` prints the token in quotes.
    let words = contents.trim().trim_matches(['"', '\'']).split_whitespace();
    let mut words = words.skip_while(is_header_prefix);
    let token = words.next().unwrap_or_default();
    ensure!(
        words.next().is_none() && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "expected one token on one line, and nothing else"
    );
    Ok(token.into())
}
