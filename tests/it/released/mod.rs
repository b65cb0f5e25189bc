//! Checks that every release's public surface still works.
//! `tests/fixtures/released/README.md` explains the data.

mod chart;
mod commands;
mod environment;
mod injection;
mod pattern;
mod rego;
mod routes;
mod run;
mod scenario;
mod step;
mod stores;
mod variables;

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde::de::DeserializeOwned;

use crate::support::project_file;

/// Everything that a release's folder may hold. Each entry is optional.
const ENTRIES: &[&str] = &[
    "audit.json",
    "chart.json",
    "commands.json",
    "files",
    "injection.json",
    "manifests",
    "metrics.json",
    "ops.json",
    "proxy.json",
    "rego",
    "rego-by-record",
    "rego-by-record.json",
    "rego.json",
    "routes.json",
    "stores.json",
    "variables.json",
    "webhook.json",
];

fn entries(folder: &Path) -> Vec<PathBuf> {
    let entries = folder
        .read_dir()
        .unwrap_or_else(|error| panic!("{}: {error}", folder.display()));
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// Returns the folder of each release that has `file`, with the file's parsed content.
fn recorded<T: DeserializeOwned>(file: &str) -> Vec<(PathBuf, T)> {
    let mut folders = entries(&project_file("tests/fixtures/released"));
    folders.retain(|path| !path.ends_with("README.md"));
    // Files are optional, so without this check a misnamed one would be skipped.
    for path in folders.iter().flat_map(|folder| entries(folder)) {
        let is_known = ENTRIES.iter().any(|name| path.ends_with(name));
        assert!(is_known, "no test reads {}", path.display());
    }
    folders.retain(|folder| folder.join(file).exists());
    assert!(!folders.is_empty(), "no release has {file}");
    let read = |folder: PathBuf| {
        let path = folder.join(file);
        let content = fs::read(&path)
            .and_then(|bytes| Ok(serde_json::from_slice(&bytes)?))
            .unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        (folder, content)
    };
    folders.into_iter().map(read).collect()
}

/// Names a case in a failure.
fn case(release: &Path, name: &str) -> String {
    format!("release {}, {name}", release.file_name().unwrap().display())
}
