//! The command line and its settings.

mod check;
mod dev;
mod settings;
