//! Checks the user ids and attributes that are given as arguments, and prints notes on them.

use anyhow::ensure;

use super::files::read_input;
use crate::{client::input, commands::console::print_note, record::UserId, text};

/// Validates a user id before it goes into a URL, where an empty one would select another route.
pub fn valid_user_id(user: &str) -> anyhow::Result<&str> {
    UserId::new(user)?;
    if let Some(lookalike) = input::describe_lookalike(user) {
        print_note(&format!("{lookalike}. If it was pasted, retype it."));
    }
    Ok(user)
}

/// Returns the attributes as a JSON object. The argument `-` reads one from standard input.
pub fn attributes(arguments: &[String]) -> anyhow::Result<String> {
    let mut notes = Vec::new();
    let detail = if arguments == ["-"] {
        let json = text::decode(&read_input("-".as_ref())?)?.into_owned();
        ensure!(
            json.trim_start().starts_with('{'),
            "expected a JSON object on standard input"
        );
        input::parse_arguments(&[json], &mut notes)?
    } else {
        input::parse_arguments(arguments, &mut notes)?
    };
    notes.iter().for_each(|note| print_note(note));
    Ok(detail)
}
