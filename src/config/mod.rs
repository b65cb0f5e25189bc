//! Reads the settings and validates them into types, so that no other module sees a malformed one.

mod aws;
mod identity;
mod mangling;
pub mod parse;
mod redact;
pub mod settings;
mod store;
mod store_url;
mod tls;
mod values;
mod warnings;

use std::{
    io::IsTerminal,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use http::Uri;
use rustls::pki_types::CertificateDer;

pub use self::{
    identity::{Audiences, Entitlements, Issuer, KeySource, Oidc},
    mangling::password_warning,
    parse::SearchRule,
    redact::{describe_read_error, redacted_path, redacted_usage_error, redacted_word},
    store::{Store, read_password},
    store_url::{Address, Layout, Login, RedisUrl, StoreUrl},
    tls::TlsFiles,
    values::{BadSetting, Flags, Selection, Values},
    warnings::{log_warnings, warnings},
};
use self::{mangling::Mangling, settings::*};
use crate::{
    record::{self, Countries, Partition, Rules, Schema, Ttl},
    text,
};

/// Selects every setting of `serve`.
pub struct AllSettings;

impl Selection for AllSettings {
    const SETTINGS: &[&Setting] = settings::ALL;
}

/// The settings of a running sidecar.
pub struct Config {
    /// This is `None` when the user API is turned off.
    pub user_api: Option<UserApi>,
    pub upstream: Option<Upstream>,
    /// If this is set, so are `user_api` and `upstream`.
    pub search_rule: Option<SearchRule>,
    /// If this is true, `user_api` and `upstream` are set.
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
    /// This is `None` when tokens are verified by Entitlements instead of locally.
    pub oidc: Option<Oidc>,
    pub default_ttl: Ttl,
    pub rules: Rules,
    pub audit_values: Option<record::Selection>,
}

/// The Policy Service, to which the sidecar proxies the paths that it does not serve.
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

/// The settings that apply to every outgoing connection.
pub struct Outgoing {
    /// rustls is known to accept each of these as a root certificate.
    pub extra_roots: Vec<CertificateDer<'static>>,
    pub use_https_proxy: bool,
}

/// The settings of the `users` command.
pub struct Client {
    pub url: Uri,
    pub partition: Partition,
    pub token: TokenSource,
    pub outgoing: Outgoing,
}

#[derive(Clone)]
pub enum TokenSource {
    File(PathBuf),
    /// A shell command, which may itself hold a secret.
    Command(String),
}

impl Config {
    pub fn read(values: &Values) -> Result<Self, BadSetting> {
        let user_api_on = values.required(ENABLE_USER_API_SUPPORT, parse::boolean)?;
        let upstream_timeout = values.required(SIDECAR_UPSTREAM_TIMEOUT, parse::timeout)?;
        let upstream_url = values.optional(SIDECAR_UPSTREAM_URL, parse::origin)?;
        let outgoing = Outgoing::read(values)?;
        let search_rule = values.optional(SIDECAR_SEARCH_RULE, str::parse::<SearchRule>)?;
        let mirror_writes = values.required(SIDECAR_MIRROR_WRITES, parse::boolean)?;
        for (setting, is_on) in [
            (SIDECAR_SEARCH_RULE, search_rule.is_some()),
            (SIDECAR_MIRROR_WRITES, mirror_writes),
        ] {
            if is_on && !user_api_on {
                return Err(BadSetting::new(
                    setting,
                    "needs ENABLE_USER_API_SUPPORT=true",
                ));
            }
            if is_on && upstream_url.is_none() {
                let problem = "needs SIDECAR_UPSTREAM_URL, the address of the Policy Service";
                return Err(BadSetting::new(setting, problem));
            }
        }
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
            timeout: values.required(SIDECAR_TIMEOUT, parse::timeout)?,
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
                .map_err(|_| "expected a comma-separated list of two-letter codes, such as XK")
        })?;
        let schema_file = values.path(SIDECAR_SCHEMA_FILE)?;
        Ok(Self {
            store: Store::read(values)?,
            entitlements: Entitlements::read(values)?,
            oidc: Oidc::read(values)?,
            default_ttl: values.required(CACHE_EXPIRE_TIME, parse::ttl)?,
            audit_values: values.optional(SIDECAR_AUDIT_VALUES, attribute_names)?,
            rules: Rules {
                countries: countries.unwrap_or_default(),
                schema: schema_file.as_deref().map(read_schema).transpose()?,
            },
        })
    }
}

fn attribute_names(text: &str) -> Result<record::Selection, &'static str> {
    match parse::list(text)? {
        names if names == ["*"] => Ok(record::Selection::All),
        names if names.iter().any(|name| name.contains(['*', '+'])) => {
            Err("expected * alone, or attribute names separated by commas")
        }
        names => Ok(record::Selection::Named(names)),
    }
}

fn read_schema(file: &Path) -> Result<Schema, BadSetting> {
    let bad = |cause| {
        let problem = format!("cannot use {}: {cause}", redacted_path(file));
        BadSetting::new(SIDECAR_SCHEMA_FILE, problem)
    };
    let text = text::read_file(file).map_err(|error| bad(describe_read_error(file, &error)))?;
    Schema::parse(&text).map_err(bad)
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

impl Outgoing {
    fn read(values: &Values) -> Result<Self, BadSetting> {
        Ok(Self {
            extra_roots: tls::read_roots(values)?,
            use_https_proxy: values.required(SIDECAR_USE_HTTPS_PROXY, parse::boolean)?,
        })
    }
}

impl Selection for Client {
    const SETTINGS: &[&Setting] = &[
        SIDECAR_URL,
        SIDECAR_PARTITION,
        SIDECAR_TOKEN_FILE,
        SIDECAR_TOKEN_COMMAND,
        SIDECAR_CA_FILE,
        SIDECAR_USE_HTTPS_PROXY,
    ];
}

impl Client {
    pub fn read(values: &Values) -> Result<Self, BadSetting> {
        // OSDU's own docs give the Policy Service's address with this path.
        let origin = |text: &str| {
            let text = text.trim_end_matches('/');
            parse::origin(text.trim_end_matches("/api/policy/v1"))
        };
        Ok(Self {
            url: values.required(SIDECAR_URL, origin)?,
            partition: values.required(SIDECAR_PARTITION, str::parse)?,
            token: TokenSource::read(values)?,
            outgoing: Outgoing::read(values)?,
        })
    }
}

impl TokenSource {
    /// A flag wins over the other setting's variable.
    fn read(values: &Values) -> Result<Self, BadSetting> {
        let bad = |problem| Err(BadSetting::new(SIDECAR_TOKEN_COMMAND, problem));
        let file = values.path(SIDECAR_TOKEN_FILE)?;
        let command = values.text(SIDECAR_TOKEN_COMMAND)?;
        let flags = [SIDECAR_TOKEN_FILE, SIDECAR_TOKEN_COMMAND].map(|it| values.is_flag(it));
        match (file, command, flags) {
            (None, None, _) => Err(BadSetting::unset(SIDECAR_TOKEN_FILE)),
            (Some(file), None, _) | (Some(file), _, [true, false]) => Ok(Self::File(file)),
            (None, Some(command), _) | (_, Some(command), [false, true]) => {
                // The shell would print the token, as a command that it cannot find.
                if !command.contains(' ') && Mangling::detect(command) == Some(Mangling::Secret) {
                    return bad("expected a command that prints a token, not the token itself");
                }
                Ok(Self::Command(command.into()))
            }
            _ => bad("give either this or SIDECAR_TOKEN_FILE (--token-file), not both"),
        }
    }
}
