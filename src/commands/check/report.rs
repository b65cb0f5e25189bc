use std::fmt::Display;

use crate::{commands::process, outbound::is_certificate_error};

pub fn trust_advice(error: &str) -> &'static str {
    if error.contains("it is a CA's own") {
        return "The server presents a CA's certificate, as `openssl req -x509` makes by default. \
            Give it one with basicConstraints=CA:FALSE, and put that or its CA in SIDECAR_CA_FILE.";
    }
    "Put the CA that signed its certificate in the PEM file that SIDECAR_CA_FILE names, and use a \
        host name that the certificate lists."
}

/// Prints each finding as it is made, since a silent dependency takes a while.
#[derive(Default)]
pub struct Report {
    pub faults: usize,
}

impl Report {
    pub fn ok(&mut self, subject: &str, finding: impl Display) {
        print(format!("ok     {subject}: {finding}\n"));
    }

    /// The sidecar gives right answers, but could do better.
    pub fn warn(&mut self, subject: &str, finding: impl Display, advice: impl Display) {
        print(format!("warn   {subject}: {finding}\n       {advice}\n"));
    }

    pub fn fault(&mut self, subject: &str, finding: impl Display, advice: impl Display) {
        self.faults += 1;
        print(format!("FAULT  {subject}: {finding}\n       {advice}\n"));
    }

    pub fn unreachable(&mut self, subject: &str, error: &str, setting: &str) {
        if is_certificate_error(error) {
            return self.fault(subject, error, trust_advice(error));
        }
        let advice = format_args!(
            "Check the scheme, host and port in {setting}, and any NetworkPolicy or firewall on the way."
        );
        self.fault(subject, error, advice);
    }
}

fn print(lines: String) {
    // The exit status still tells the result.
    let _ = process::print(lines);
}
