//! Classifies Redis's error replies and connection errors, and removes secrets from their text.

use crate::{
    config::Address,
    outbound::describe_certificate_error,
    store::error::{Cause, Outage},
};

#[derive(Debug)]
pub enum CommandError {
    /// Another Cluster node has the key: permanently (`MOVED`), or for this command only (`ASK`).
    Redirect {
        to: Address,
        ask: bool,
    },
    /// The key holds something other than a string.
    WrongType,
    /// The connection closed while the command was in flight, so it may or may not have run.
    Disconnected(Outage),
    Failed(Outage),
}

impl CommandError {
    /// Parses an error reply that the server at `from` sent.
    pub(super) fn parse(reply: &str, from: &Address) -> Self {
        // Before Redis 7, an error in a script reads `@user_script:LINE: -CODE text`.
        let in_script = reply
            .starts_with("@user_script")
            .then(|| reply.split_once(" -"))
            .flatten();
        let reply = without_arguments(in_script.map_or(reply, |(_, error)| error));
        let mut words = reply.split(' ');
        let code = words.next().unwrap_or_default();
        let cause = match code {
            "MOVED" | "ASK" => match words.nth(1).and_then(Address::parse) {
                Some(to) => {
                    return Self::Redirect {
                        to: to.or_host_of(from),
                        ask: code == "ASK",
                    };
                }
                None => Cause::Other,
            },
            "WRONGTYPE" => return Self::WrongType,
            "NOAUTH" | "WRONGPASS" => Cause::Login,
            "OOM" => {
                let detail = "it has reached maxmemory, so it refuses writes";
                return Self::Failed(Outage::new(Cause::Full, detail).context(from));
            }
            "NOPERM" => Cause::Permission,
            "READONLY" | "MASTERDOWN" => Cause::NotPrimary,
            "NOREPLICAS" => Cause::Unreplicated,
            "CLUSTERDOWN" => Cause::ClusterDown,
            "LOADING" | "BUSY" | "TRYAGAIN" => Cause::Failing,
            "MISCONF" => {
                let detail = "MISCONF it cannot save to its disk, so it refuses writes";
                return Self::Failed(Outage::new(Cause::CannotSave, detail).context(from));
            }
            _ if reply.contains("max number of clients") => Cause::TooManyClients,
            _ if reply.contains("password") => Cause::Login,
            _ if reply.contains("cluster support disabled") => Cause::WrongLayout,
            _ => Cause::Other,
        };
        Self::Failed(Outage::new(cause, reply).context(from))
    }

    /// Whether the server rejected just this command, so that a different one may still work.
    pub(super) fn affects_only_this_command(&self) -> bool {
        use Cause::*;
        matches!(self, Self::Failed(outage) if !matches!(outage.cause, Login | NotPrimary | WrongLayout))
    }

    pub(super) fn is_not_primary(&self) -> bool {
        matches!(self, Self::Failed(outage) if outage.cause == Cause::NotPrimary)
    }
}

/// Cuts a reply at its first quote, because it may quote arguments such as passwords or attributes.
fn without_arguments(reply: &str) -> &str {
    // NOPERM quotes only the forbidden command or key, which the operator needs to know.
    if reply.starts_with("NOPERM ") {
        return reply;
    }
    let quotes = [" '", " `", " \""]
        .iter()
        .filter_map(|quote| reply.find(quote));
    &reply[..quotes.min().unwrap_or(reply.len())]
}

impl From<Outage> for CommandError {
    fn from(outage: Outage) -> Self {
        Self::Failed(outage)
    }
}

impl From<CommandError> for Outage {
    fn from(error: CommandError) -> Self {
        match error {
            CommandError::Disconnected(outage) | CommandError::Failed(outage) => outage,
            CommandError::Redirect { .. } => Self::new(
                Cause::WrongLayout,
                "the server is part of a Cluster, but SIDECAR_STORE_URL is not redis-cluster://",
            ),
            CommandError::WrongType => {
                Self::new(Cause::Other, "a key holds something other than a string")
            }
        }
    }
}

/// Explains a connection error from its `Debug` text, which is all that fred keeps. An example is
/// `Os { code: 111, kind: ConnectionRefused, message: "Connection refused" }`.
pub(super) fn connection_outage(debug: &str) -> Outage {
    if let Some(problem) = describe_certificate_error(debug) {
        return Outage::new(Cause::Untrusted, problem);
    }
    if let Some((_, detail)) = TLS_ALERTS.iter().find(|(name, _)| debug.contains(name)) {
        return Outage::new(Cause::ClientCertificate, detail);
    }
    let detail = match debug.split('"').nth(1) {
        _ if debug.contains("InvalidMessage") => "the server did not reply with TLS",
        Some(quoted) => quoted,
        None if debug.contains(['{', '(']) => "the connection failed",
        None => debug,
    };
    Outage::new(Cause::Unreachable, detail)
}

/// The names that rustls gives to alerts about the client certificate, and what each one means.
const TLS_ALERTS: [(&str, &str); 4] = [
    ("CertificateRequired", "it requires a client certificate"),
    ("UnknownCA", "it does not trust the client certificate's CA"),
    ("Certificate", "it rejected the client certificate"),
    (
        "HandshakeFailure",
        "it rejected the TLS handshake, and may require a client certificate",
    ),
];

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(reply: &str) -> CommandError {
        CommandError::parse(reply, &Address::parse("seed:1").unwrap())
    }

    #[test]
    fn a_redirect_with_no_host_stays_on_the_same_one() {
        for (reply, target) in [
            ("MOVED 7 :6380", "seed:6380"),
            ("MOVED 7 fd00::2:6380", "[fd00::2]:6380"),
        ] {
            assert!(
                matches!(parse(reply), CommandError::Redirect { to, ask: false } if to.to_string() == target)
            );
        }
    }

    #[test]
    fn quoted_arguments_are_removed() {
        let outage = Outage::from(parse(
            "ERR unknown command `SET`, with args beginning with: `k`, `password`",
        ));
        assert_eq!(outage.cause, Cause::Other);
        assert_eq!(outage.to_string(), "seed:1: ERR unknown command");
    }
}
