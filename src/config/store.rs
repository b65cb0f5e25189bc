//! The settings of the store and its near cache.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use super::{
    environment,
    file::describe_read_error,
    parse,
    settings::*,
    slip::Slip,
    store_url::StoreUrl,
    tls::TlsFiles,
    values::{BadSetting, Values},
};
use crate::{record::KeyPrefix, text};

#[derive(Clone)]
pub struct Store {
    pub url: StoreUrl,
    pub password_file: Option<PathBuf>,
    pub client_certificate: Option<TlsFiles>,
    pub replica_acks: u8,
    pub prefix: KeyPrefix,
    /// Zero when the near cache is off.
    pub max_staleness: Duration,
    pub cache_bytes: u64,
}

impl Store {
    pub(super) fn read(values: &Values) -> Result<Self, BadSetting> {
        let url = values.required(SIDECAR_STORE_URL, str::parse)?;
        if matches!(url, StoreUrl::DynamoDb { .. }) {
            environment::check_aws()?;
        }
        let password_file = values.path(SIDECAR_STORE_PASSWORD_FILE)?;
        if let (StoreUrl::Redis(redis), Some(file)) = (&url, &password_file) {
            let bad = |problem| BadSetting::new(SIDECAR_STORE_PASSWORD_FILE, problem);
            if redis.login.password.is_some() {
                return Err(bad(
                    "SIDECAR_STORE_URL has a password too; give only one".into()
                ));
            }
            read_password(file).map_err(bad)?;
        }
        let client_certificate =
            TlsFiles::read_pair(values, [SIDECAR_STORE_TLS_CERT, SIDECAR_STORE_TLS_KEY])?;
        if let Some(files) = &client_certificate {
            if !matches!(&url, StoreUrl::Redis(redis) if redis.tls) {
                let problem = "needs a SIDECAR_STORE_URL that starts with rediss";
                return Err(BadSetting::new(SIDECAR_STORE_TLS_CERT, problem));
            }
            files.load()?;
        }
        let replica_acks =
            values.required(SIDECAR_REPLICA_ACKS, |text| {
                match parse::whole_number(text) {
                    Some(1..) if !matches!(url, StoreUrl::Redis(_)) => {
                        Err("only Redis has replicas to wait for")
                    }
                    count => count.ok_or("expected a number of replicas, from 0 to 255"),
                }
            })?;
        Ok(Self {
            url,
            password_file,
            client_certificate,
            replica_acks,
            prefix: prefix(values)?,
            max_staleness: values.required(SIDECAR_MAX_STALENESS, parse::up_to_an_hour)?,
            cache_bytes: values.required(SIDECAR_CACHE_SIZE, parse::size)?,
        })
    }
}

/// Records may already live under a mangled prefix. A switch keeps it, and not a new spelling,
/// because older pods of a rollout read the same variable.
fn prefix(values: &Values) -> Result<KeyPrefix, BadSetting> {
    let is_verbatim = values.required(SIDECAR_KEY_PREFIX_VERBATIM, parse::boolean)?;
    let text = values.text(SIDECAR_KEY_PREFIX)?.unwrap_or_default();
    let problem = match (
        text.parse::<KeyPrefix>(),
        Slip::find(text).filter(|_| !is_verbatim),
    ) {
        (Ok(prefix), None) => return Ok(prefix),
        (Ok(_), Some(slip)) => format!(
            "{slip}. But if records are already stored under this very prefix, leave it as it is \
            and set SIDECAR_KEY_PREFIX_VERBATIM=true"
        ),
        (Err(problem), Some(slip)) => format!("{slip} ({problem})"),
        (Err(problem), None) => problem.to_string(),
    };
    Err(BadSetting::new(SIDECAR_KEY_PREFIX, problem))
}

/// Only line ends are cut, as a password may end in a space. The error leaves out the path, in
/// case the password was given in its place.
pub fn read_password(file: &Path) -> Result<String, String> {
    let text = text::read_file(file).map_err(|error| {
        format!(
            "cannot read the password file: {}",
            describe_read_error(file, &error)
        )
    })?;
    match text.trim_matches(['\r', '\n']) {
        "" => Err("the password file is empty".into()),
        password => Ok(password.into()),
    }
}
