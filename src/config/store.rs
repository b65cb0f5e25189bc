//! The settings of the store and of the near cache, which keeps records in this process.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use super::{
    aws,
    mangling::Mangling,
    parse,
    redact::describe_read_error,
    settings::*,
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
    /// The paths of that certificate and its key.
    pub client_certificate_paths: Vec<PathBuf>,
    pub replica_acks: u8,
    pub prefix: KeyPrefix,
    /// This is zero when the near cache is off.
    pub max_staleness: Duration,
    pub cache_bytes: u64,
}

impl Store {
    pub(super) fn read(values: &Values) -> Result<Self, BadSetting> {
        let url = values.required(SIDECAR_STORE_URL, str::parse)?;
        if matches!(url, StoreUrl::DynamoDb { .. }) {
            aws::check_variables()?;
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
            TlsFiles::read_pair(values, SIDECAR_STORE_TLS_CERT, SIDECAR_STORE_TLS_KEY)?;
        if let Some(files) = &client_certificate {
            if !matches!(&url, StoreUrl::Redis(redis) if redis.tls) {
                let problem = "needs a SIDECAR_STORE_URL that starts with rediss";
                return Err(BadSetting::new(SIDECAR_STORE_TLS_CERT, problem));
            }
            files.load()?;
        }
        let certificate_paths = [
            values.path(SIDECAR_STORE_TLS_CERT)?,
            values.path(SIDECAR_STORE_TLS_KEY)?,
        ];
        let replica_acks = values.required(SIDECAR_REPLICA_ACKS, |text| {
            parse::whole_number(text).ok_or("expected a number of replicas, from 0 to 255")
        })?;
        if replica_acks > 0 && !matches!(url, StoreUrl::Redis(_)) {
            let problem = "expected 0, because only Redis has replicas to wait for";
            return Err(BadSetting::new(SIDECAR_REPLICA_ACKS, problem));
        }
        Ok(Self {
            url,
            password_file,
            client_certificate,
            client_certificate_paths: certificate_paths.into_iter().flatten().collect(),
            replica_acks,
            prefix: read_prefix(values)?,
            max_staleness: values.required(SIDECAR_MAX_STALENESS, parse::up_to_an_hour)?,
            cache_bytes: values.required(SIDECAR_CACHE_SIZE, parse::size)?,
        })
    }
}

/// Records may already be stored under a mangled prefix. A separate setting allows such a prefix,
/// instead of an escape syntax, because older pods of a rollout must read the same prefix.
fn read_prefix(values: &Values) -> Result<KeyPrefix, BadSetting> {
    let is_verbatim = values.required(SIDECAR_KEY_PREFIX_VERBATIM, parse::boolean)?;
    let text = values.text(SIDECAR_KEY_PREFIX)?.unwrap_or_default();
    let mangling = Mangling::detect(text).filter(|_| !is_verbatim);
    let problem = match (text.parse::<KeyPrefix>(), mangling) {
        (Ok(prefix), None) => return Ok(prefix),
        (Ok(_), Some(mangling)) => format!(
            "{mangling}. If records are already stored under this exact prefix, leave it as it is \
            and set SIDECAR_KEY_PREFIX_VERBATIM=true"
        ),
        (Err(problem), Some(mangling)) => format!("{mangling} ({problem})"),
        (Err(problem), None) => problem.to_string(),
    };
    Err(BadSetting::new(SIDECAR_KEY_PREFIX, problem))
}

/// Strips only line ends, because a password may end in a space. The error omits the path, in
/// case the password was given in its place.
pub fn read_password(file: &Path) -> Result<String, String> {
    let text = text::read_file(file).map_err(|error| {
        let cause = describe_read_error(file, &error);
        format!("cannot read the password file: {cause}")
    })?;
    match text.trim_matches(['\r', '\n']) {
        "" => Err("the password file is empty".into()),
        password => Ok(password.into()),
    }
}
