//! The `dev` command, which runs the real sidecar on loopback against built-in mock services.

mod mocks;
mod walkthrough;

use std::{
    io::{IsTerminal, stderr},
    net::Ipv4Addr,
    time::Duration,
};

use self::mocks::MockServices;
use super::process;
use crate::{
    app::App,
    config::{Config, Flags, Selection, parse, settings::*},
    ops::log,
    server::{Listener, shutdown_signal},
    task::AbortOnDrop,
};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  policy-sidecar dev\n  policy-sidecar dev --local-addr 127.0.0.1:0 --ops-addr 127.0.0.1:0\n  policy-sidecar dev --override-groups users=country_code   # USER_TOKEN is in the group users"
)]
pub struct Args {
    #[command(flatten)]
    settings: Flags<DevSettings>,
}

/// Omits every setting that could point `dev` at a real deployment.
struct DevSettings;

impl Selection for DevSettings {
    const SETTINGS: &[&Setting] = &[
        SIDECAR_LOCAL_ADDR,
        SIDECAR_OPS_ADDR,
        SIDECAR_OPA_URL,
        CACHE_EXPIRE_TIME,
        SIDECAR_EXTRA_COUNTRY_CODES,
        SIDECAR_SCHEMA_FILE,
        SIDECAR_AUDIT_VALUES,
        SIDECAR_AUDITOR_GROUPS,
        SIDECAR_OVERRIDE_GROUPS,
        SIDECAR_LOG_LEVEL,
        SIDECAR_LOG_FORMAT,
    ];
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut values = args.settings.values;
    values.required(SIDECAR_OPS_ADDR, parse::loopback_address)?;
    let listener = Listener::bind((Ipv4Addr::LOCALHOST, 0).into())?;
    let url = format!("http://{}", listener.address);
    let opa_url = values.required(SIDECAR_OPA_URL, parse::loopback_origin)?;
    let opa_address = walkthrough::free_address(&opa_url)?;
    values.set(SIDECAR_OPA_URL, format!("http://{opa_address}"));
    values.set(SIDECAR_SEARCH_RULE, "searchfilter.clause");
    values.set(SIDECAR_STORE_URL, "memory://");
    values.set(SIDECAR_OIDC_AUDIENCES, mocks::AUDIENCE);
    values.set(SIDECAR_USER_ID_CLAIMS, "email");
    for setting in [
        SIDECAR_OIDC_ISSUERS,
        ENTITLEMENTS_BASE_URL,
        SIDECAR_UPSTREAM_URL,
    ] {
        values.set(setting, &url);
    }
    let config = Config::read(&values)?;
    log::start(config.log);

    process::block_on(config.threads, async {
        let shutdown = shutdown_signal()?;
        let mocks = MockServices::new(url.clone())?;
        let tokens = mocks.tokens.clone();
        let _mocks =
            AbortOnDrop::spawn(listener.serve(mocks, std::future::pending(), Duration::ZERO));
        let mut app = App::bind(&config)?;
        // On a terminal, start-up log lines would get copied along with the walkthrough.
        app.logs_startup = config.log.json || !stderr().is_terminal();
        process::print(walkthrough::commands(&app, &tokens, opa_address, &url))?;
        app.run_until(shutdown).await
    })
}
