//! The output of the commands that people run: text on a terminal, and JSON in a pipe.

use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::bail;

use super::process;
use crate::{client::output::json_line, ops::escaped};

pub struct Console {
    pub out: BufWriter<io::Stdout>,
    pub wants_json: bool,
}

impl Console {
    /// Runs a command, flushes its output, and makes its error safe to print.
    pub fn run(
        wants_json: bool,
        command: impl FnOnce(&mut Self) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut console = Self {
            out: BufWriter::new(io::stdout()),
            wants_json: wants_json || !io::stdout().is_terminal(),
        };
        let Err(error) = command(&mut console).and_then(|()| Ok(console.out.flush()?)) else {
            return Ok(());
        };
        // A closed pipe, as after `| head`, is not a failure.
        if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
            return Ok(());
        }
        // Many errors quote an input file, which may contain control characters.
        bail!(escaped_lines(&format!("{error:#}")))
    }

    pub fn print(&mut self, json: &str, text: &str) -> anyhow::Result<()> {
        if self.wants_json {
            Ok(writeln!(self.out, "{}", json_line(json))?)
        } else {
            Ok(writeln!(self.out, "{}", text.trim_end())?)
        }
    }
}

/// Prints a line to standard error, so that it stays out of the JSON.
pub fn print_note(note: &str) {
    process::print_error(escaped(note));
}

/// Escapes every control character but the line breaks. Tabs become spaces.
pub fn escaped_lines(text: &str) -> String {
    let text = text.replace('\t', "    ");
    text.lines().map(escaped).collect::<Vec<_>>().join("\n")
}
