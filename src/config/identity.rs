//! The settings for authenticating callers and for deciding their rights.

use std::time::Duration;

use http::{Uri, uri::PathAndQuery};

use super::{
    parse,
    settings::*,
    values::{BadSetting, Values},
};

const DISCOVERY_PATH: &str = "/.well-known/openid-configuration";

/// How to call OSDU's Entitlements service, and which of its groups grant which rights.
#[derive(Clone, Debug)]
pub struct Entitlements {
    pub url: Uri,
    pub admin_groups: Vec<String>,
    pub auditor_groups: Vec<String>,
    /// Each group, with the attributes that its members may override.
    pub override_groups: Vec<(String, Vec<String>)>,
    /// This is empty when any user may read their own record.
    pub reader_groups: Vec<String>,
    pub cache_time: Duration,
    /// Whether it is trusted with JWTs even if it may not verify their signatures.
    pub trust_unverified_tokens: bool,
}

/// How to verify OpenID Connect tokens locally.
#[derive(Clone, Debug)]
pub struct Oidc {
    pub issuers: Vec<Issuer>,
    pub audiences: Audiences,
    pub user_id_claims: Vec<String>,
    pub trust_unverified_email: bool,
}

#[derive(Clone, Debug)]
pub struct Issuer {
    pub name: String,
    pub keys: KeySource,
}

#[derive(Clone, Debug)]
pub enum KeySource {
    /// The URL of a discovery document, which gives the URL of the key set.
    Discovery(Uri),
    /// The URL of the key set (JWKS) itself.
    KeySet(Uri),
}

#[derive(Clone, Debug)]
pub enum Audiences {
    Any,
    OneOf(Vec<String>),
}

impl Entitlements {
    pub fn groups_url(&self) -> Uri {
        let mut parts = self.url.clone().into_parts();
        parts.path_and_query = Some(PathAndQuery::from_static("/api/entitlements/v2/groups"));
        Uri::from_parts(parts).expect("an origin and a path make a URL")
    }

    pub(super) fn read(values: &Values) -> Result<Self, BadSetting> {
        let up_to_a_day = parse::duration_in(Duration::ZERO..=Duration::from_secs(86_400));
        Ok(Self {
            url: values.required(ENTITLEMENTS_BASE_URL, parse::origin)?,
            admin_groups: values.required(SIDECAR_ADMIN_GROUPS, groups)?,
            auditor_groups: values
                .optional(SIDECAR_AUDITOR_GROUPS, groups)?
                .unwrap_or_default(),
            override_groups: values
                .optional(SIDECAR_OVERRIDE_GROUPS, override_groups)?
                .unwrap_or_default(),
            reader_groups: values
                .optional(SIDECAR_READER_GROUPS, groups)?
                .unwrap_or_default(),
            cache_time: values.required(SIDECAR_ENTITLEMENTS_CACHE_TIME, up_to_a_day)?,
            trust_unverified_tokens: values
                .required(SIDECAR_TRUST_UNVERIFIED_TOKENS, parse::boolean)?,
        })
    }
}

impl Oidc {
    pub(super) fn read(values: &Values) -> Result<Option<Self>, BadSetting> {
        let trust_unverified_email =
            values.required(SIDECAR_TRUST_UNVERIFIED_EMAIL, parse::boolean)?;
        let Some(issuers) = values.optional(SIDECAR_OIDC_ISSUERS, issuers)? else {
            return Ok(None);
        };
        Ok(Some(Self {
            issuers,
            audiences: values.required(SIDECAR_OIDC_AUDIENCES, audiences)?,
            user_id_claims: values.required(SIDECAR_USER_ID_CLAIMS, parse::list)?,
            trust_unverified_email,
        }))
    }
}

impl Issuer {
    /// Ignores a trailing slash, on which issuers' tokens and documentation often disagree.
    pub fn is_named(&self, name: &str) -> bool {
        self.name.trim_end_matches('/') == name.trim_end_matches('/')
    }

    /// Whether `name` has a placeholder, like the `{tenantid}` in Entra's multi-tenant issuer.
    pub fn is_template(name: &str) -> bool {
        name.contains(['{', '<'])
    }
}

fn groups(text: &str) -> Result<Vec<String>, &'static str> {
    let groups = parse::list(text)?;
    if groups.iter().any(|group| group.contains(['@', ' ', '\n'])) {
        return Err(
            "expected a comma-separated list of names such as service.policy.admin, with no @partition.domain",
        );
    }
    Ok(groups)
}

fn override_groups(text: &str) -> Result<Vec<(String, Vec<String>)>, &'static str> {
    const EXPECTED: &str = "expected GROUP=ATTRIBUTE, with + between attributes and a comma \
        between groups, as in travel.desk=country_code,compliance=suspended+clearance";
    let group = |item: &String| {
        let (name, attributes) = item.split_once('=').ok_or(EXPECTED)?;
        let attributes: Vec<_> = attributes
            .split('+')
            .map(|it| it.trim().to_owned())
            .collect();
        if attributes
            .iter()
            .any(|it| it.is_empty() || it.contains(['=', '*']))
        {
            return Err(EXPECTED);
        }
        Ok((groups(name)?.concat(), attributes))
    };
    parse::list(text)?.iter().map(group).collect()
}

fn audiences(text: &str) -> Result<Audiences, &'static str> {
    match parse::list(text)? {
        list if list == ["*"] => Ok(Audiences::Any),
        list if list.iter().any(|item| item == "*") => {
            Err("expected * alone, or a list without it")
        }
        list => Ok(Audiences::OneOf(list)),
    }
}

fn issuers(text: &str) -> Result<Vec<Issuer>, &'static str> {
    let mut issuers: Vec<Issuer> = Vec::new();
    for item in parse::list(text)? {
        let issuer = issuer(&item)?;
        if issuers.iter().any(|earlier| earlier.is_named(&issuer.name)) {
            return Err("an issuer is listed twice; list each one once");
        }
        issuers.push(issuer);
    }
    Ok(issuers)
}

fn issuer(item: &str) -> Result<Issuer, &'static str> {
    let (name, keys) = match item.split_once('=') {
        Some((name, url)) => {
            let url = parse::http_url(url.trim());
            // The `=` belongs to a query, as in the `?p=POLICY` of Azure AD B2C.
            if url.is_err() && name.contains('?') {
                return Err(
                    "expected an issuer, which has no query. For a discovery document's URL, write \
                    ISSUER=JWKS_URL with the issuer and the jwks_uri that the document holds",
                );
            }
            (name.trim(), KeySource::KeySet(url?))
        }
        None if !item.contains("://") => {
            return Err(
                "expected a URL that starts with http:// or https://, or ISSUER=JWKS_URL for an \
                issuer whose name is not a URL",
            );
        }
        None => {
            // If the item is the discovery document's own URL, it is still fetched, so that the
            // resulting error can name the real issuer.
            let base = item.trim_end_matches('/').trim_end_matches(DISCOVERY_PATH);
            let url = parse::http_url(&format!("{base}{DISCOVERY_PATH}"))?;
            (item, KeySource::Discovery(url))
        }
    };
    if name.is_empty() || name.contains(char::is_whitespace) {
        return Err("expected a comma-separated list of ISSUER or ISSUER=JWKS_URL");
    }
    Ok(Issuer {
        name: name.into(),
        keys,
    })
}
