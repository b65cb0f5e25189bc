//! Checks that take one HTTP request each: OSDU's Entitlements service, the upstream Policy
//! Service, and the sidecar that is already running with these settings.

use std::net::SocketAddr;

use http::{HeaderMap, Response, StatusCode, header::CONTENT_TYPE};
use serde_json::Value;

use crate::{
    auth::SignatureCheck,
    commands::report::Report,
    config::{self, Config},
    outbound::{Fetcher, Outbound},
};

const MAX_STATUS_BYTES: usize = 1 << 20;

pub async fn check_entitlements(
    config: &config::Entitlements,
    outbound: &Outbound,
    report: &mut Report,
) {
    let url = config.groups_url();
    let fetcher = Fetcher::new(outbound);
    let error = match Fetcher::with_timeout(fetcher.get(&url, HeaderMap::new())).await {
        Ok(response) if is_rejection_by_entitlements(&response) => {
            return report.ok("entitlements", format_args!("{url} is reachable"));
        }
        Ok(response) => format!(
            "{url} returned {} to a request without a token; OSDU's Entitlements service would \
            return 401, 403 or a 400 in JSON",
            response.status()
        ),
        Err(error) => format!("{url}: {error}"),
    };
    report.unreachable("entitlements", &error, "ENTITLEMENTS_BASE_URL");
}

/// With no issuer set, only Entitlements verifies tokens. It takes a real token to test that.
pub fn check_trust_in_entitlements(
    config: &config::Entitlements,
    has_token: bool,
    report: &mut Report,
) {
    if config.trust_unverified_tokens {
        report.warn(
            "entitlements",
            "SIDECAR_TRUST_UNVERIFIED_TOKENS is on, so anyone can forge a token unless \
            Entitlements verifies signatures",
            "Unset it, or set SIDECAR_OIDC_ISSUERS so that the sidecar verifies tokens.",
        );
    } else if !has_token {
        report.warn(
            "entitlements",
            "whether it verifies signatures was not tested; if it does not, JWTs get 503",
            "Run check again with --token-file and --partition, or set SIDECAR_OIDC_ISSUERS.",
        );
    }
}

/// A 400 that is not JSON comes from a gateway, for example when plain HTTP reaches its TLS port.
fn is_rejection_by_entitlements<B>(response: &Response<B>) -> bool {
    let content_type = response.headers().get(CONTENT_TYPE);
    let is_json = content_type.is_some_and(|it| it.to_str().is_ok_and(|it| it.contains("json")));
    match response.status() {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => true,
        status => status == StatusCode::BAD_REQUEST && is_json,
    }
}

pub async fn check_upstream(config: &Config, outbound: &Outbound, report: &mut Report) {
    let Some(upstream) = &config.upstream else {
        return report.ok(
            "upstream",
            "SIDECAR_UPSTREAM_URL is not set, so nothing is proxied and unknown paths return 404",
        );
    };
    let url = &upstream.url;
    let fetcher = Fetcher::new(outbound);
    match Fetcher::with_timeout(fetcher.get(url, HeaderMap::new())).await {
        Ok(response) if response.status().is_server_error() => report.fault(
            "upstream",
            format_args!("{url} returned {}", response.status()),
            "Check that OSDU's Policy Service is running at the URL in SIDECAR_UPSTREAM_URL.",
        ),
        // A 404 is fine, because the Policy Service has no page at its root.
        Ok(_) => report.ok("upstream", format_args!("{url} is reachable")),
        Err(error) => {
            report.unreachable(
                "upstream",
                &format!("{url}: {error}"),
                "SIDECAR_UPSTREAM_URL",
            );
        }
    }
}

/// Shows the running sidecar's `/status`, because its image has no other HTTP client. Prints
/// nothing if no sidecar is running.
pub async fn check_running_sidecar(ops: SocketAddr, outbound: &Outbound, report: &mut Report) {
    let status = tokio::time::timeout(outbound.timeout, fetch_status(ops, outbound)).await;
    let Ok(Some(status)) = status else { return };
    let Some(dependencies) = status["dependencies"].as_object() else {
        return;
    };
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let mode = text(&status["cache"]["mode"]);
    let reason = status["cache"]["reason"].as_str();
    let reason = reason.map_or(String::new(), |it| format!(", because {it}"));
    report.ok(
        "running",
        format_args!("the running sidecar's cache mode is {mode}{reason}"),
    );
    for (name, dependency) in dependencies {
        if dependency["state"] == "down" {
            let since = text(&dependency["since"]);
            let error = text(&dependency["error"]);
            let finding = format_args!(
                "the running sidecar reports that {name} has been down since {since}: {error}"
            );
            // Without a token, no check above can find this fault.
            if name == SignatureCheck::DEPENDENCY {
                let advice = "Once that is fixed, this clears with the next valid JWT of the kind that failed, or of any kind after five minutes.";
                report.fault("running", finding, advice);
            } else {
                let advice = "If there is no FAULT for it above, this clears when the sidecar next calls it.";
                report.warn("running", finding, advice);
            }
        }
    }
}

async fn fetch_status(ops: SocketAddr, outbound: &Outbound) -> Option<Value> {
    if ops.port() == 0 {
        return None;
    }
    let url = format!("http://{ops}/status").parse().ok()?;
    let fetcher = Fetcher::new(outbound);
    let response = fetcher.get(&url, HeaderMap::new()).await.ok()?;
    let body = fetcher.read(response.into_body(), MAX_STATUS_BYTES).await;
    serde_json::from_slice(&body.ok()?.bytes).ok()
}
