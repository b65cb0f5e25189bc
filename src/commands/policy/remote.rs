//! What the `policy` commands that call a sidecar have in common.

use std::path::Path;

use anyhow::ensure;

use super::at::Moment;
use crate::{
    client::SidecarClient,
    commands::console::print_note,
    config::{self, Flags},
    policy::Folder,
};

pub fn connect(settings: &Flags<config::Client>) -> anyhow::Result<SidecarClient> {
    SidecarClient::new(config::Client::read(&settings.values)?)
}

pub fn read_folder(directory: &Path, client: &SidecarClient) -> anyhow::Result<Folder> {
    let folder = Folder::read(directory)?;
    ensure!(
        folder.partition == *client.partition(),
        "the modules in {} are for the partition {}, but --partition is {}",
        directory.display(),
        folder.partition,
        client.partition()
    );
    Ok(folder)
}

/// Reads a folder whose rule is to be evaluated here, and notes what it will lack.
pub fn read_folder_to_evaluate(
    directory: &Path,
    client: &SidecarClient,
    moment: &Moment,
) -> anyhow::Result<Folder> {
    let mut folder = read_folder(directory, client)?;
    folder.time = moment.future;
    let outside = folder.outside_references();
    if !outside.is_empty() {
        print_note(&format!(
            "The rule in {} reads {}, which is undefined here. Real decisions may differ.",
            directory.display(),
            outside.join(", ")
        ));
    }
    Ok(folder)
}
