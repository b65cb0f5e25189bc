//! Runs `users history`, which reads audit lines and needs no sidecar.

use crate::{commands::console::Console, config::Values};

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: &Args, _: &Values, _: &mut Console) -> anyhow::Result<()> {
    anyhow::bail!("this command is not built yet")
}
