//! While writes are mirrored: whether they can reach the Policy Service, and whether it agrees with us.

use std::time::Instant;

use http::{HeaderMap, HeaderValue, Uri, header::AUTHORIZATION};
use serde_json::{Map, Value};

use super::report::Report;
use crate::{
    api::USER_PATH,
    auth::{Jwt, PARTITION_HEADER, Token},
    config,
    mirror::{self, AdminRequest, Mirror},
    ops::Metrics,
    outbound::Outbound,
    record::UserId,
    search::RuleInput,
    store::Records,
};

type Detail = Map<String, Value>;

/// `user` is the one whose token was given.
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
    let headers = &user.as_ref().and_then(credentials).unwrap_or_default();
    let correlation_id = &HeaderValue::from_static("policy-sidecar-check");
    let deadline = || Instant::now() + outbound.timeout;
    let get = async |path| {
        mirror
            .get(AdminRequest {
                path,
                headers,
                correlation_id,
                deadline: deadline(),
            })
            .await
    };

    let nobodys = format!("{USER_PATH}/policy-sidecar-check");
    match get(&nobodys).await {
        Err(error @ (mirror::Error::Loop | mirror::Error::Unavailable)) => {
            let advice = "Check that the Policy Service is running, and name its own Service in the annotation \
                policy-sidecar/upstream-url and in OPA's POLICY_BASE_URL.";
            report.fault("mirror", health.error().unwrap_or(error.to_string()), advice);
            return Ok(());
        }
        Ok(_) if user.is_none() => report.warn(
            "mirror",
            "upstream does not refuse a call with no token, as the Policy Service's user API does",
            "Check SIDECAR_UPSTREAM_URL, and that ENABLE_USER_API_SUPPORT is true on the Policy Service.",
        ),
        _ => report.ok(
            "mirror",
            format_args!(
                "writes go to upstream too, for {} s unless they name a ttl; CACHE_EXPIRE_TIME must be the Policy Service's",
                api.default_ttl.seconds()
            ),
        ),
    }
    let Some((RuleInput { partition, .. }, user)) = &user else {
        return Ok(());
    };
    let theirs = match get(USER_PATH).await {
        Ok(answer) => answer.map(|answer| detail_in(answer.body())),
        Err(error) => {
            let advice = "Check that SIDECAR_UPSTREAM_URL names the Policy Service, and that this user may read their own record there.";
            report.fault(
                "mirror",
                health.error().unwrap_or(error.to_string()),
                advice,
            );
            return Ok(());
        }
    };
    let records = Records::open(&api.store, outbound, &metrics).await?;
    match records
        .get(&api.store.prefix.key(partition, user), deadline())
        .await
    {
        Ok((ours, _)) => {
            let ours = ours.map(|record| {
                serde_json::from_str(record.attributes.as_json()).unwrap_or_default()
            });
            compare(theirs, ours, report);
        }
        Err(error) => report.fault("mirror", error, "Mend the store first."),
    }
    Ok(())
}

/// As OPA's helper sends them. Upstream may tell cases apart, so the id is spelt as in the token.
fn credentials((question, user): &(RuleInput, UserId)) -> Option<HeaderMap> {
    let token = Token::new(question.token.as_bytes()).ok()?;
    let claims = Jwt::parse(&token).map(|jwt| jwt.claims).unwrap_or_default();
    let mut values = claims.strings().map(|(_, value)| value);
    let spelt = values.find(|value| value.eq_ignore_ascii_case(user.as_str()));
    Some(HeaderMap::from_iter([
        (
            AUTHORIZATION,
            format!("Bearer {}", question.token).parse().ok()?,
        ),
        (PARTITION_HEADER, question.partition.as_str().parse().ok()?),
        (
            "x-user-id".parse().ok()?,
            spelt.unwrap_or(user.as_str()).as_bytes().try_into().ok()?,
        ),
    ]))
}

/// The guide wraps the attributes in `user_detail`, and the Policy Service's spec does not.
fn detail_in(answer: &[u8]) -> Detail {
    let mut answer: Detail = serde_json::from_slice(answer).unwrap_or_default();
    let mut detail = match answer.get_mut("user_detail") {
        Some(Value::Object(detail)) => std::mem::take(detail),
        _ => answer,
    };
    detail.retain(|name, value| name != "country_code" || !value.is_null());
    detail
}

/// Shows no value.
fn compare(theirs: Option<Detail>, ours: Option<Detail>, report: &mut Report) {
    const WAIT: &str = "Keep OPA on the Policy Service. Route every admin app to the sidecars, and wait for the \
        longest ttl or write the record again. If it stays so, see that the user ids above are the one that the app writes.";
    let finding = match (theirs, ours) {
        (None, None) => {
            let finding = "neither store has a record of this user, which shows nothing";
            return report.warn("mirror", finding, "Try the token of a user who has one.");
        }
        (Some(_), None) => "only the Policy Service has a record of this user".into(),
        (None, Some(_)) => "only our store has a record of this user".into(),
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
            format!("the two stores differ for this user, in {differing:?}")
        }
    };
    report.fault("mirror", finding, WAIT);
}
