//! Supplies the token for each request. A token may expire during a long job, so a file is read
//! again for each request, and a command is run again after a 401.

use std::{
    cell::RefCell,
    process::{Command, Stdio},
};

use anyhow::{Context, ensure};

use super::token_file;
use crate::{config::TokenSource, text};

const MAX_OUTPUT_MIB: u64 = 1;

pub(super) struct Token {
    /// This is `None` for a pipe or a device, which can be read only once.
    source: Option<TokenSource>,
    latest: RefCell<String>,
}

impl Token {
    pub fn open(source: &TokenSource) -> anyhow::Result<Self> {
        let (token, is_repeatable) = match source {
            TokenSource::File(path) => (
                token_file::read(path)?,
                path.is_file() && !path.starts_with("/dev"),
            ),
            TokenSource::Command(command) => (run(command).context("--token-command")?, true),
        };
        ensure!(!token.is_empty(), "--token-file: the file is empty");
        Ok(Self {
            source: is_repeatable.then(|| source.clone()),
            latest: token.into(),
        })
    }

    /// Falls back to the last token read, because a file is empty or missing while it is replaced.
    pub fn current(&self) -> String {
        if let Some(TokenSource::File(path)) = &self.source
            && let Ok(token) = token_file::read(path)
            && !token.is_empty()
        {
            self.latest.replace(token);
        }
        self.latest.borrow().clone()
    }

    /// Runs the command again, if there is one. Returns whether it gave another token.
    pub fn refresh(&self) -> anyhow::Result<bool> {
        let Some(TokenSource::Command(command)) = &self.source else {
            return Ok(false);
        };
        let token = run(command).context("the token was refused, and then --token-command")?;
        Ok(self.latest.replace(token.clone()) != token)
    }
}

/// Errors quote neither the command nor its output, because either may hold a secret.
fn run(command: &str) -> anyhow::Result<String> {
    // Our own standard input may hold the file to import.
    let mut child = Command::new("sh")
        .args(["-c", command])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot run sh")?;
    let output = text::read_at_most(child.stdout.take().context("no pipe")?, MAX_OUTPUT_MIB);
    let status = child.wait()?;
    let output = output.context("cannot read the output")?;
    ensure!(status.success(), "the command ended with {status}");
    let token = token_file::parse_token(&text::decode(&output)?)?;
    ensure!(!token.is_empty(), "the command printed no token");
    Ok(token)
}
