//! Prints the findings of `check` and `policy test` as `ok`, `warn` and `FAULT` lines, and counts the faults.

use std::fmt::Display;

use crate::{commands::process, outbound::is_certificate_error};

/// Says how to fix an error about a server's TLS certificate.
pub fn trust_advice(error: &str) -> &'static str {
    if error.contains("it is a CA's own") {
        return "The server uses a CA certificate as its own, which `openssl req -x509` creates by \
            default. Give it one with basicConstraints=CA:FALSE, and put that certificate or its \
            CA in SIDECAR_CA_FILE.";
    }
    "Add the CA that signed the server's certificate to the PEM file in SIDECAR_CA_FILE, and use a \
        host name that the certificate lists."
}

/// Prints each finding at once, because a check of an unresponsive dependency takes a while.
#[derive(Default)]
pub struct Report {
    pub faults: usize,
}

impl Report {
    pub fn ok(&mut self, subject: &str, finding: impl Display) {
        print(format!("ok     {subject}: {finding}\n"));
    }

    /// Reports something that deserves attention, but does not fail the command.
    pub fn warn(&mut self, subject: &str, finding: impl Display, advice: impl Display) {
        print(format!("warn   {subject}: {finding}\n       {advice}\n"));
    }

    /// Reports something that makes the command exit with 1.
    pub fn fault(&mut self, subject: &str, finding: impl Display, advice: impl Display) {
        self.faults += 1;
        print(format!("FAULT  {subject}: {finding}\n       {advice}\n"));
    }

    /// Reports a fault for a server that could not be reached at the address in `setting`.
    pub fn unreachable(&mut self, subject: &str, error: &str, setting: &str) {
        if is_certificate_error(error) {
            return self.fault(subject, error, trust_advice(error));
        }
        let advice = format_args!(
            "Check the scheme, host and port in {setting}, and that no NetworkPolicy or firewall \
            blocks the connection."
        );
        self.fault(subject, error, advice);
    }
}

fn print(lines: String) {
    // If standard output is closed, the exit code still gives the result.
    let _ = process::print(lines);
}
