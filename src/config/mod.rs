//! Settings, validated into types. Past this module, no setting can be malformed.

mod client;
mod command_line;
mod environment;
mod file;
mod identity;
mod outgoing;
pub mod parse;
mod rule;
pub mod settings;
mod slip;
mod store;
mod store_url;
mod tls;
mod values;
mod warnings;

use std::{io::IsTerminal, net::SocketAddr, path::Path, time::Duration};

use http::Uri;

use self::settings::*;
pub use self::{
    client::Client,
    command_line::without_values,
    file::{describe_read_error, redacted_path},
    identity::{Audiences, Entitlements, Issuer, KeySource, Oidc},
    outgoing::Outgoing,
    rule::Rule,
    slip::{password_warning, redacted_word},
    store::{Store, read_password},
    store_url::{Address, Layout, Login, RedisUrl, StoreUrl},
    tls::TlsFiles,
    values::{BadSetting, Flags, Selection, Values},
    warnings::{log_warnings, warnings},
};
use crate::{
    record::{Countries, Rules, Schema, Ttl},
    text,
};

const INSTANT: Duration = Duration::from_millis(10);
const HOUR: Duration = Duration::from_secs(3600);

/// Selects every setting.
pub struct AllSettings;

impl Selection for AllSettings {
    const SETTINGS: &[&Setting] = settings::ALL;
}

pub struct Config {
    /// `None` when the user API is switched off.
    pub user_api: Option<UserApi>,
    pub upstream: Option<Upstream>,
    /// With one, there is a user API and an upstream too.
    pub search_rule: Option<Rule>,
    /// As for `search_rule`.
    pub mirror_writes: bool,
    pub opa_url: Uri,
    pub local_address: SocketAddr,
    pub service_address: Option<SocketAddr>,
    pub ops_address: SocketAddr,
    pub tls: Option<TlsFiles>,
    pub outgoing: Outgoing,
    pub timeout: Duration,
    pub shutdown_delay: Duration,
    pub drain_timeout: Duration,
    pub threads: usize,
    pub log: Log,
}

pub struct UserApi {
    pub store: Store,
    pub entitlements: Entitlements,
    /// `None` when Entitlements vouches for tokens.
    pub oidc: Option<Oidc>,
    pub default_ttl: Ttl,
    pub rules: Rules,
}

#[derive(Clone)]
pub struct Upstream {
    pub url: Uri,
    pub timeout: Duration,
}

#[derive(Clone, Copy)]
pub struct Log {
    pub level: tracing::Level,
    pub json: bool,
}

impl Config {
    pub fn read(values: &Values) -> Result<Self, BadSetting> {
        let user_api_on = values.required(ENABLE_USER_API_SUPPORT, parse::boolean)?;
        let upstream_timeout =
            values.required(SIDECAR_UPSTREAM_TIMEOUT, parse::duration_in(INSTANT..=HOUR))?;
        let upstream_url = values.optional(SIDECAR_UPSTREAM_URL, parse::origin)?;
        let outgoing = Outgoing::read(values)?;
        let search_rule = values.optional(SIDECAR_SEARCH_RULE, |text| match &upstream_url {
            _ if !user_api_on => {
                Err("needs ENABLE_USER_API_SUPPORT=true, to check its callers' tokens")
            }
            None => Err("needs SIDECAR_UPSTREAM_URL, the Policy Service whose queries it narrows"),
            Some(_) => text.parse::<Rule>(),
        })?;
        let mirror_writes =
            values.required(SIDECAR_MIRROR_WRITES, |text| match parse::boolean(text)? {
                true if !user_api_on => Err("needs ENABLE_USER_API_SUPPORT=true".to_owned()),
                true if upstream_url.is_none() => Err(
                    "needs SIDECAR_UPSTREAM_URL, the Policy Service that the writes go to".into(),
                ),
                is_on => Ok(is_on),
            })?;
        Ok(Self {
            user_api: user_api_on.then(|| UserApi::read(values)).transpose()?,
            upstream: upstream_url.map(|url| Upstream {
                url,
                timeout: upstream_timeout,
            }),
            search_rule,
            mirror_writes,
            opa_url: values.required(SIDECAR_OPA_URL, parse::loopback_origin)?,
            local_address: values.required(SIDECAR_LOCAL_ADDR, parse::loopback_address)?,
            service_address: values.optional(SIDECAR_SERVICE_ADDR, parse::address)?,
            ops_address: values.required(SIDECAR_OPS_ADDR, parse::address)?,
            tls: TlsFiles::read(values)?,
            outgoing,
            timeout: values.required(SIDECAR_TIMEOUT, parse::duration_in(INSTANT..=HOUR))?,
            shutdown_delay: values.required(SIDECAR_SHUTDOWN_DELAY, parse::up_to_an_hour)?,
            drain_timeout: drain_timeout(values)?,
            threads: values.required(SIDECAR_THREADS, |text| {
                let count = parse::whole_number(text).filter(|count| (1..=64).contains(count));
                count.ok_or("expected a number from 1 to 64")
            })?,
            log: Log::read(values)?,
        })
    }
}

pub fn drain_timeout(values: &Values) -> Result<Duration, BadSetting> {
    values.required(SIDECAR_DRAIN_TIMEOUT, parse::up_to_an_hour)
}

impl UserApi {
    fn read(values: &Values) -> Result<Self, BadSetting> {
        let countries = values.optional(SIDECAR_EXTRA_COUNTRY_CODES, |text| {
            Countries::with_extra(&parse::list(text)?)
                .map_err(|_| "expected a comma list of two-letter codes, such as XK")
        })?;
        Ok(Self {
            store: Store::read(values)?,
            entitlements: Entitlements::read(values)?,
            oidc: Oidc::read(values)?,
            default_ttl: values.required(CACHE_EXPIRE_TIME, parse::ttl)?,
            rules: Rules {
                countries: countries.unwrap_or_default(),
                schema: values
                    .path(SIDECAR_SCHEMA_FILE)?
                    .as_deref()
                    .map(schema)
                    .transpose()?,
            },
        })
    }
}

fn schema(file: &Path) -> Result<Schema, BadSetting> {
    let text = text::read_file(file).map_err(|error| describe_read_error(file, &error));
    text.and_then(|text| Schema::parse(&text))
        .map_err(|problem| {
            BadSetting::new(
                SIDECAR_SCHEMA_FILE,
                format_args!("cannot use {}: {problem}", redacted_path(file)),
            )
        })
}

impl Log {
    pub fn read(values: &Values) -> Result<Self, BadSetting> {
        let level = |text: &str| match text.to_ascii_lowercase().as_str() {
            "warning" => Ok(tracing::Level::WARN),
            name => name
                .parse()
                .map_err(|_| "expected error, warn, info, debug or trace"),
        };
        let json = |text: &str| match text.to_ascii_lowercase().as_str() {
            "json" => Ok(true),
            "text" => Ok(false),
            "auto" => Ok(!std::io::stderr().is_terminal()),
            _ => Err("expected json, text or auto"),
        };
        Ok(Self {
            level: values.required(SIDECAR_LOG_LEVEL, level)?,
            json: values.required(SIDECAR_LOG_FORMAT, json)?,
        })
    }
}
