use rustls::pki_types::CertificateDer;

use super::{
    parse,
    settings::*,
    tls,
    values::{BadSetting, Values},
};

/// What every outgoing connection goes by.
pub struct Outgoing {
    /// Each is known to be fit for a root.
    pub extra_roots: Vec<CertificateDer<'static>>,
    pub use_https_proxy: bool,
}

impl Outgoing {
    pub(super) fn read(values: &Values) -> Result<Self, BadSetting> {
        let roots = values.path(SIDECAR_CA_FILE)?.map(|path| tls::roots(&path));
        Ok(Self {
            extra_roots: roots.transpose()?.unwrap_or_default(),
            use_https_proxy: values.required(SIDECAR_USE_HTTPS_PROXY, parse::boolean)?,
        })
    }
}
