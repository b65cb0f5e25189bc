//! Checks that a certificate which the sidecar presents matches its key and has not expired.

use std::time::{Duration, UNIX_EPOCH};

use rustls::{
    CertificateError::{Expired, ExpiredContext, NotValidYetContext},
    RootCertStore,
    client::verify_server_cert_signed_by_trust_anchor,
    pki_types::{CertificateDer, UnixTime},
    server::ParsedCertificate,
};

use crate::commands::report::Report;
use crate::config::TlsFiles;

pub fn check(subject: &str, files: &TlsFiles, report: &mut Report) {
    let chain = match files.load() {
        Ok(loaded) => loaded.cert,
        Err(error) => {
            return report.fault(
                subject,
                error,
                "The sidecar will not start until this is fixed.",
            );
        }
    };
    match chain.first().and_then(check_dates) {
        Some(Ok(())) => report.ok(
            subject,
            "the certificate matches its key, and its dates are valid",
        ),
        Some(Err(finding)) => report.fault(
            subject,
            finding,
            "Renew the certificate, and check this machine's clock.",
        ),
        None => report.ok(
            subject,
            "the certificate matches its key; its dates were not checked",
        ),
    }
}

/// Returns `None` if rustls cannot parse the certificate, as with X.509 version 1. rustls checks
/// the dates before it looks for an issuer, so no root certificates are needed.
fn check_dates(certificate: &CertificateDer) -> Option<Result<(), String>> {
    let parsed = ParsedCertificate::try_from(certificate).ok()?;
    let roots = RootCertStore::empty();
    let now = UnixTime::now();
    let date = |time: UnixTime| {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.as_secs()))
    };
    let Err(rustls::Error::InvalidCertificate(error)) =
        verify_server_cert_signed_by_trust_anchor(&parsed, &roots, &[], now, &[])
    else {
        return Some(Ok(()));
    };
    Some(match error {
        ExpiredContext { not_after, .. } => {
            Err(format!("the certificate expired at {}", date(not_after)))
        }
        NotValidYetContext { not_before, .. } => Err(format!(
            "the certificate is not valid until {}",
            date(not_before)
        )),
        Expired => Err("the certificate's expiry date is before its start date".into()),
        _ => Ok(()),
    })
}
