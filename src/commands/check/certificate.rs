//! The check of the service listener's own certificate.

use rustls::{
    CertificateError::{ExpiredContext, NotValidYetContext},
    RootCertStore,
    client::verify_server_cert_signed_by_trust_anchor,
    pki_types::{CertificateDer, UnixTime},
    server::ParsedCertificate,
};

use super::report::Report;
use crate::config::TlsFiles;

pub fn check(files: &TlsFiles, report: &mut Report) {
    match files.load().map(|loaded| out_of_date(loaded.cert.first()?)) {
        Ok(None) => report.ok("TLS", "the certificate is in date, and matches its key"),
        Ok(Some(error)) => report.fault(
            "TLS",
            error,
            "Renew the certificate, and check this machine's clock.",
        ),
        Err(error) => report.fault(
            "TLS",
            error,
            "Mount a PEM certificate chain and its key, as cert-manager writes them.",
        ),
    }
}

/// Dates are checked before any issuer is looked for, so no roots are needed.
fn out_of_date(certificate: &CertificateDer) -> Option<rustls::CertificateError> {
    let parsed = ParsedCertificate::try_from(certificate).ok()?;
    let (roots, now) = (RootCertStore::empty(), UnixTime::now());
    match verify_server_cert_signed_by_trust_anchor(&parsed, &roots, &[], now, &[]) {
        Err(rustls::Error::InvalidCertificate(
            error @ (ExpiredContext { .. } | NotValidYetContext { .. }),
        )) => Some(error),
        _ => None,
    }
}
