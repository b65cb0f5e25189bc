//! Checks of the issuers and Entitlements, and of what they make of one token.

mod id_claims;
mod issuers;
mod token;

use std::sync::Arc;

use http::{HeaderMap, Response, StatusCode, header::CONTENT_TYPE};
pub use token::check_token;

use super::report::Report;
use crate::{
    config::UserApi,
    outbound::{Fetcher, Outbound},
};

pub async fn check_services(api: &UserApi, outbound: &Outbound, report: &mut Report) {
    let fetcher = Arc::new(Fetcher::new(outbound));
    if let Some(oidc) = &api.oidc {
        for issuer in &oidc.issuers {
            issuers::check(issuer, &fetcher, report).await;
        }
        id_claims::check_settings(oidc, report);
    }

    let url = api.entitlements.groups_url();
    match Fetcher::with_timeout(fetcher.get(&url, HeaderMap::new())).await {
        Ok(answer) if is_entitlements_refusal(&answer) => {
            report.ok("entitlements", format_args!("{url} answers"));
        }
        Ok(answer) => report.unreachable(
            "entitlements",
            &format!(
                "{url} answered {}, which is not how Entitlements refuses a call with no token",
                answer.status()
            ),
            "ENTITLEMENTS_BASE_URL",
        ),
        Err(error) => report.unreachable(
            "entitlements",
            &format!("{url}: {error}"),
            "ENTITLEMENTS_BASE_URL",
        ),
    }
}

/// A 400 that is not JSON is a gateway's, as when plain HTTP reaches its TLS port.
fn is_entitlements_refusal<B>(answer: &Response<B>) -> bool {
    let kind = answer.headers().get(CONTENT_TYPE);
    let is_json = kind.is_some_and(|kind| kind.to_str().is_ok_and(|kind| kind.contains("json")));
    match answer.status() {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => true,
        status => status == StatusCode::BAD_REQUEST && is_json,
    }
}
