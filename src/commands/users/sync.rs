//! Runs `users sync`, which makes the store agree with a file, for one source.

use crate::{client::SidecarClient, commands::console::Console};

#[derive(clap::Args)]
pub struct Args {}

impl Args {
    pub fn reads_standard_input(&self) -> bool {
        false
    }
}

pub fn run(_: &SidecarClient, _: &Args, _: &mut Console) -> anyhow::Result<()> {
    anyhow::bail!("this command is not built yet")
}
