//! The `check` command tries each dependency with the settings of `serve`, and says how to fix
//! what fails.

mod certificate;
mod id_claims;
mod issuers;
mod mirror;
mod policies;
mod services;
mod store;
mod token;

use std::path::PathBuf;

use anyhow::ensure;

use super::{process, report::Report};
use crate::{
    client::token_file,
    config::{self, AllSettings, Config, Flags},
    outbound::Outbound,
    record::Partition,
    search::RuleInput,
};

const EXAMPLES: &str = "\
It takes the same settings as serve, and exits with 1 if any line says FAULT. To test the store, it
writes and deletes one record that belongs to no user.

Examples:
  kubectl exec deploy/opa -c policy-sidecar -- policy-sidecar check
  policy-sidecar check --token-file token.txt --partition opendes";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A file with a user's token, or - for standard input; shows that user's id, rights and
    /// policy decisions
    #[arg(long, value_name = "FILE", requires = "partition")]
    token_file: Option<PathBuf>,

    /// The OSDU data partition in which to check the token
    #[arg(long, requires = "token_file")]
    partition: Option<Partition>,

    #[command(flatten)]
    settings: Flags<AllSettings>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = Config::read(&args.settings.values)?;
    let token = args
        .token_file
        .as_deref()
        .map(token_file::read)
        .transpose()?;
    let input = token.as_deref().zip(args.partition.as_ref());
    let input = input.map(|(token, partition)| RuleInput { partition, token });
    process::block_on(1, async {
        let outbound = Outbound::from_config(&config)?;
        let report = &mut Report::default();
        for warning in config::warnings(&args.settings.values) {
            report.warn("settings", warning, "Fix this, unless it is intended.");
        }
        match &config.user_api {
            Some(api) => check_user_api(api, input, &config, &outbound, report).await?,
            None => report.ok(
                "user API",
                "switched off, so neither a store nor the Entitlements service is needed",
            ),
        }
        services::check_upstream(&config, &outbound, report).await;
        if let Some(files) = &config.tls {
            certificate::check("TLS", files, report);
        }
        services::check_running_sidecar(config.ops_address, &outbound, report).await;
        ensure!(
            report.faults == 0,
            "{} of the checks found a fault",
            report.faults
        );
        Ok(())
    })
}

/// `input` is the token and partition from the command line, if they were given.
async fn check_user_api(
    api: &config::UserApi,
    input: Option<RuleInput<'_>>,
    config: &Config,
    outbound: &Outbound,
    report: &mut Report,
) -> anyhow::Result<()> {
    if let Some(files) = &api.store.client_certificate {
        certificate::check("client certificate", files, report);
    }
    let partition = input.map(|it| it.partition);
    store::check(api, partition, outbound, report).await?;
    if let Some(oidc) = &api.oidc {
        issuers::check(oidc, outbound, report).await;
        id_claims::check_settings(oidc, report);
    }
    services::check_entitlements(&api.entitlements, outbound, report).await;
    if api.oidc.is_none() {
        services::check_trust_in_entitlements(&api.entitlements, input.is_some(), report);
    }
    let mut user = None;
    if let Some(input) = input {
        user = token::check(input.token, input.partition, api, outbound, report).await;
        if config.mirror_writes {
            report.ok(
                "policy",
                "not checked while SIDECAR_MIRROR_WRITES is on; keep OPA's policies as they are \
                until the migration is over",
            );
        } else if !input.token.is_empty() {
            policies::check(input, user.as_ref(), config, outbound, report).await;
        }
    }
    if let Some(upstream) = config.upstream.as_ref().filter(|_| config.mirror_writes) {
        mirror::check(&upstream.url, api, input.zip(user), outbound, report).await?;
    }
    Ok(())
}
