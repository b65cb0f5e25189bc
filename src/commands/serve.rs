//! The `serve` command, which runs the sidecar until it receives a shutdown signal.

use super::process;
use crate::{
    app::App,
    config::{self, AllSettings, Config, Flags},
    ops::log,
    server::shutdown_signal,
};

const EXAMPLES: &str = "\
A time without a unit is in seconds, and an empty variable counts as unset.

Examples:
  policy-sidecar serve --store-url redis://redis --entitlements-base-url http://entitlements
  policy-sidecar serve --enable-user-api-support false --upstream-url http://policy";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    settings: Flags<AllSettings>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = Config::read(&args.settings.values)?;
    log::start(config.log);
    config::log_warnings(&args.settings.values);
    process::block_on(config.threads, async {
        let shutdown = shutdown_signal()?;
        App::bind(&config)?.run_until(shutdown).await
    })
}
