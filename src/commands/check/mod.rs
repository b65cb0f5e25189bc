//! `check`: tries each dependency as `serve` would, and says how to mend what fails.

mod certificate;
mod identity;
mod mirror;
mod policies;
mod report;
mod running;
mod store;

use std::path::PathBuf;

use anyhow::ensure;
use http::HeaderMap;
use report::Report;

use super::process;
use crate::{
    client::token_file,
    config::{self, AllSettings, Config, Flags},
    outbound::{Fetcher, Outbound},
    record::Partition,
    search::RuleInput,
};

const EXAMPLES: &str = "\
It takes the settings of serve, and exits with 1 on a fault. To try the store, it writes and deletes
one record that belongs to no user.

Examples:
  kubectl exec deploy/opa -c policy-sidecar -- policy-sidecar check
  policy-sidecar check --token-file token.txt --partition opendes";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Holds a token to show the user id, rights and OPA's decisions for; - reads it from a pipe
    #[arg(long, value_name = "FILE", requires = "partition")]
    token_file: Option<PathBuf>,

    /// The partition to ask Entitlements and OPA about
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
    process::block_on(1, async {
        let outbound = Outbound::of(&config)?;
        let report = &mut Report::default();
        for doubt in config::warnings(&args.settings.values) {
            report.warn("settings", doubt, "Mend it, unless it is meant.");
        }
        match &config.user_api {
            Some(api) => {
                let question = token.as_deref().zip(args.partition.as_ref());
                let question = question.map(|(token, partition)| RuleInput { partition, token });
                check_user_api(api, question, &config, &outbound, report).await?;
            }
            None => report.ok(
                "user API",
                "switched off, so no store or Entitlements is needed",
            ),
        }
        check_upstream(&config, &outbound, report).await;
        if let Some(files) = &config.tls {
            certificate::check("TLS", files, report);
        }
        running::check(config.ops_address, &outbound, report).await;
        ensure!(
            report.faults == 0,
            "{} of the checks found a fault",
            report.faults
        );
        Ok(())
    })
}

async fn check_user_api(
    api: &config::UserApi,
    question: Option<RuleInput<'_>>,
    config: &Config,
    outbound: &Outbound,
    report: &mut Report,
) -> anyhow::Result<()> {
    if let Some(files) = &api.store.client_certificate {
        certificate::check("client certificate", files, report);
    }
    store::check(&api.store, outbound, report).await?;
    identity::check_services(api, outbound, report).await;
    let mut user = None;
    if let Some(question @ RuleInput { partition, token }) = question {
        user = identity::check_token(token, partition, api, outbound, report).await;
        if config.mirror_writes {
            report.ok("policy", "not tried while writes are mirrored; keep OPA's policies as they are until that ends");
        } else if !token.is_empty() {
            policies::check(question, user.as_ref(), config, outbound, report).await;
        }
    }
    if let Some(upstream) = config.upstream.as_ref().filter(|_| config.mirror_writes) {
        mirror::check(&upstream.url, api, question.zip(user), outbound, report).await?;
    }
    Ok(())
}

async fn check_upstream(config: &Config, outbound: &Outbound, report: &mut Report) {
    let Some(upstream) = &config.upstream else {
        return report.ok(
            "upstream",
            "SIDECAR_UPSTREAM_URL is not set, so other paths answer 404",
        );
    };
    let fetcher = Fetcher::new(outbound);
    // A 404 will do: the Policy Service has no page at its root.
    match Fetcher::with_timeout(fetcher.get(&upstream.url, HeaderMap::new())).await {
        Ok(answer) if answer.status().is_server_error() => report.fault(
            "upstream",
            format_args!("{} answered {}", upstream.url, answer.status()),
            "Check that the Policy Service is running, and that SIDECAR_UPSTREAM_URL names it.",
        ),
        Ok(_) => report.ok("upstream", format_args!("{} answers", upstream.url)),
        Err(error) => report.unreachable(
            "upstream",
            &format!("{}: {error}", upstream.url),
            "SIDECAR_UPSTREAM_URL",
        ),
    }
}
