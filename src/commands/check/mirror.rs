//! Checks a migration from the Policy Service's own user API, during which writes are mirrored to
//! it: whether it can be reached, and whether its store agrees with ours about one user.

use std::time::Instant;

use http::{HeaderMap, HeaderValue, Uri, header::AUTHORIZATION};
use serde_json::{Map, Value};

use crate::{
    api::USER_PATH,
    auth::{Jwt, PARTITION_HEADER, Token},
    commands::report::Report,
    config,
    mirror::{self, Mirror, MirroredRequest},
    ops::Metrics,
    outbound::Outbound,
    record::UserId,
    search::RuleInput,
    store::Records,
};

type AttributeMap = Map<String, Value>;

/// `user` has the token from the command line and its user id, if a token was given.
pub async fn check(
    upstream: &Uri,
    api: &config::UserApi,
    user: Option<(RuleInput<'_>, UserId)>,
    outbound: &Outbound,
    report: &mut Report,
) -> anyhow::Result<()> {
    let metrics = Metrics::default();
    let health = metrics.dependency("mirror", upstream);
    let mirror = Mirror::new(upstream, outbound, health.clone());
    let headers = &user.as_ref().and_then(user_headers).unwrap_or_default();
    let correlation_id = &HeaderValue::from_static("policy-sidecar-check");
    let deadline = || Instant::now() + outbound.timeout;
    let get = async |path| {
        let request = MirroredRequest {
            path,
            headers,
            correlation_id,
            deadline: deadline(),
        };
        mirror.get(request).await
    };
    let cause = |error: mirror::Error| health.error().unwrap_or(error.to_string());

    let made_up_user = format!("{USER_PATH}/policy-sidecar-check");
    match get(&made_up_user).await {
        Err(error @ (mirror::Error::Loop | mirror::Error::Unavailable)) => {
            let advice = "Check that the Policy Service is running. The annotation \
                policy-sidecar/upstream-url and OPA's POLICY_BASE_URL must point to its own \
                Kubernetes Service, not to a gateway.";
            report.fault("mirror", cause(error), advice);
            return Ok(());
        }
        Ok(_) if user.is_none() => report.warn(
            "mirror",
            "the upstream server did not reject a request without a token, so it may not serve the \
            Policy Service's user API",
            "Check SIDECAR_UPSTREAM_URL, and that ENABLE_USER_API_SUPPORT is true on the Policy \
            Service.",
        ),
        _ => report.ok(
            "mirror",
            format_args!(
                "writes also go to the Policy Service, and expire after {} s unless they set a \
                ttl; CACHE_EXPIRE_TIME must have the same value there",
                api.default_ttl.seconds()
            ),
        ),
    }
    let Some((input, user)) = &user else {
        return Ok(());
    };
    let theirs = match get(USER_PATH).await {
        Ok(response) => response.map(|response| parse_attributes(response.body())),
        Err(error) => {
            let advice = "Check that SIDECAR_UPSTREAM_URL is the Policy Service's URL, and that \
                this user may read their own record there.";
            report.fault("mirror", cause(error), advice);
            return Ok(());
        }
    };
    let records = Records::open(&api.store, outbound, &metrics).await?;
    let key = api.store.prefix.key(input.partition, user);
    match records.get(&key, deadline()).await {
        Ok(ours) => {
            let ours = ours.map(|record| {
                serde_json::from_str(record.attributes.as_json()).unwrap_or_default()
            });
            compare(theirs, ours, report);
        }
        Err(error) => report.fault("mirror", error, "Fix the sidecar's store first."),
    }
    Ok(())
}

/// Builds the headers with which OPA looks a user up in the Policy Service. Its ids may be
/// case-sensitive, so `x-user-id` keeps the letter case that the token has.
fn user_headers((input, user): &(RuleInput, UserId)) -> Option<HeaderMap> {
    let token = Token::new(input.token.as_bytes()).ok()?;
    let claims = Jwt::parse(&token).map(|jwt| jwt.claims).unwrap_or_default();
    let mut values = claims.strings().map(|(_, value)| value);
    let id = values.find(|value| value.eq_ignore_ascii_case(user.as_str()));
    let id = id.unwrap_or(user.as_str());
    let mut headers = HeaderMap::new();
    headers.insert(
        AUTHORIZATION,
        format!("Bearer {}", input.token).parse().ok()?,
    );
    headers.insert(PARTITION_HEADER, input.partition.as_str().parse().ok()?);
    headers.insert("x-user-id", id.as_bytes().try_into().ok()?);
    Some(headers)
}

/// OSDU's guide shows the attributes inside `user_detail`, and its OpenAPI document shows them at
/// the top level, so both are accepted. A null `country_code` counts as absent.
fn parse_attributes(body: &[u8]) -> AttributeMap {
    let mut body: AttributeMap = serde_json::from_slice(body).unwrap_or_default();
    let mut attributes = match body.get_mut("user_detail") {
        Some(Value::Object(attributes)) => std::mem::take(attributes),
        _ => body,
    };
    attributes.retain(|name, value| name != "country_code" || !value.is_null());
    attributes
}

/// Prints only the names of attributes, because their values are private.
fn compare(theirs: Option<AttributeMap>, ours: Option<AttributeMap>, report: &mut Report) {
    let finding = match (theirs, ours) {
        (None, None) => {
            let finding = "neither store has a record of this user, so there is nothing to compare";
            return report.warn(
                "mirror",
                finding,
                "Try the token of a user who has a record.",
            );
        }
        (Some(_), None) => "only the Policy Service has a record of this user".into(),
        (None, Some(_)) => "only the sidecar's store has a record of this user".into(),
        (Some(theirs), Some(ours)) => {
            let names = ours
                .keys()
                .chain(theirs.keys().filter(|name| !ours.contains_key(*name)));
            let differing: Vec<_> = names
                .filter(|name| theirs.get(*name) != ours.get(*name))
                .collect();
            if differing.is_empty() {
                return report.ok("mirror", "both stores give this user the same attributes");
            }
            format!("the Policy Service and the sidecar differ for this user, in {differing:?}")
        }
    };
    let advice = "Do not switch OPA to the sidecar yet. Route every app that writes user records \
        to the sidecars, then write the record again or wait for the longest ttl. If the stores \
        still differ, check that the app writes under the user id shown above.";
    report.fault("mirror", finding, advice);
}
