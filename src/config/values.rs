//! Collects the raw text of each setting from flags and environment variables.
//!
//! clap does not parse the values, because its errors would print a password.

use std::{collections::HashMap, ffi::OsString, fmt::Display, marker::PhantomData, path::PathBuf};

use clap::{Arg, ArgMatches, Command, parser::ValueSource, value_parser};

use super::{
    mangling::{Mangling, may_be_base64},
    settings::{SIDECAR_OIDC_AUDIENCES, SIDECAR_STORE_URL, Setting},
};

/// An error or a warning about one setting. It never repeats the value, which may be a secret.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {problem}")]
pub struct BadSetting {
    name: String,
    problem: String,
}

impl BadSetting {
    pub fn new(setting: &Setting, problem: impl Display) -> Self {
        let name = format!("{} (--{})", setting.variable, setting.flag());
        Self::for_variable(&name, problem)
    }

    pub(super) fn unset(setting: &Setting) -> Self {
        Self::new(setting, format_args!("not set. {}", setting.help))
    }

    /// Reports an environment variable that a library reads, and that has no flag.
    pub fn for_variable(name: &str, problem: impl Display) -> Self {
        Self {
            name: name.into(),
            problem: problem.to_string(),
        }
    }
}

#[derive(Default)]
pub struct Values {
    given: HashMap<&'static str, OsString>,
    /// The settings that came from a flag, and not from a variable.
    flags: Vec<&'static Setting>,
}

impl Values {
    pub fn set(&mut self, setting: &Setting, value: impl Into<OsString>) {
        self.given.insert(setting.variable, value.into());
    }

    pub(super) fn is_flag(&self, setting: &Setting) -> bool {
        self.flags.contains(&setting)
    }

    /// Returns the value without the whitespace that Secrets add, or the default if it is empty.
    pub(super) fn text(&self, setting: &Setting) -> Result<Option<&str>, BadSetting> {
        let given = match self.given.get(setting.variable).map(|value| value.to_str()) {
            Some(None) => return Err(BadSetting::new(setting, "expected UTF-8 text")),
            Some(Some(text)) => text.trim_start_matches('\u{feff}').trim(),
            None => "",
        };
        Ok(Some(given)
            .filter(|text| !text.is_empty())
            .or(setting.default))
    }

    /// A path is not checked for mangling, because any text may name a file.
    pub(super) fn path(&self, setting: &Setting) -> Result<Option<PathBuf>, BadSetting> {
        Ok(self.text(setting)?.map(PathBuf::from))
    }

    /// Parses the value, if there is one. A mangled value is refused even if `parse` accepts it.
    pub fn optional<T, E: Display>(
        &self,
        setting: &Setting,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, BadSetting> {
        let Some(text) = self.text(setting)? else {
            return Ok(None);
        };
        let mangling = Mangling::detect(text).filter(|it| !is_allowed(*it, setting));
        let problem = match (parse(text), mangling) {
            (Ok(value), None) => return Ok(Some(value)),
            // A password may contain anything, so the URL's parser checks each part itself.
            (Ok(value), Some(_)) if setting == SIDECAR_STORE_URL => return Ok(Some(value)),
            (Ok(_), Some(mangling)) => mangling.to_string(),
            (Err(problem), Some(mangling)) => format!("{mangling} ({problem})"),
            (Err(problem), None) if may_be_base64(text) => {
                format!("{} ({problem})", Mangling::Base64)
            }
            (Err(problem), None) => problem.to_string(),
        };
        Err(BadSetting::new(setting, problem))
    }

    pub fn required<T, E: Display>(
        &self,
        setting: &Setting,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, BadSetting> {
        self.optional(setting, parse)?
            .ok_or_else(|| BadSetting::unset(setting))
    }
}

fn is_allowed(mangling: Mangling, setting: &Setting) -> bool {
    match mangling {
        Mangling::UrlWithPassword => setting == SIDECAR_STORE_URL,
        Mangling::RoundedNumber => ["TIME", "SIZE", "COUNT"].contains(&setting.value_name),
        // Some issuers' client ids are base64.
        Mangling::Base64 => setting == SIDECAR_OIDC_AUDIENCES,
        _ => false,
    }
}

/// The settings that one command takes.
pub trait Selection {
    const SETTINGS: &[&Setting];
}

/// Makes each selected setting a flag and an environment variable.
pub struct Flags<S> {
    pub values: Values,
    selection: PhantomData<S>,
}

impl<S: Selection> clap::Args for Flags<S> {
    fn augment_args(command: Command) -> Command {
        command.args(S::SETTINGS.iter().map(|setting| {
            Arg::new(setting.variable)
                .long(setting.flag())
                .env(setting.variable)
                .hide_env_values(true)
                .global(true)
                .value_name(setting.value_name)
                .value_parser(value_parser!(OsString))
                .default_values(setting.default)
                .help(setting.help)
                .help_heading("Settings")
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<S: Selection> clap::FromArgMatches for Flags<S> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self {
            values: Values::default(),
            selection: PhantomData,
        };
        flags.update_from_arg_matches(matches)?;
        Ok(flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for setting in S::SETTINGS {
            if let Some(value) = matches.get_one::<OsString>(setting.variable) {
                self.values.set(setting, value);
            }
            if matches.value_source(setting.variable) == Some(ValueSource::CommandLine) {
                self.values.flags.push(setting);
            }
        }
        Ok(())
    }
}
