//! Redis's error replies, sorted by what to do about them.

use crate::{
    config::Address,
    store::error::{Cause, Outage},
};

#[derive(Debug)]
pub enum Refusal {
    /// Another Cluster node has the key: for good, or with `ask` for this command only.
    Redirect {
        to: Address,
        ask: bool,
    },
    WrongType,
    /// The connection ended while the command was on it.
    Lost(Outage),
    Other(Outage),
}

impl Refusal {
    /// `from` is the server that gave the reply.
    pub(super) fn parse(reply: &str, from: &Address) -> Self {
        // Before version 7, a script's errors have their code after the place.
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
                None => Cause::Refused,
            },
            "WRONGTYPE" => return Self::WrongType,
            "NOAUTH" | "WRONGPASS" => Cause::Login,
            "OOM" => {
                return Self::Other(Outage::new(Cause::Full, "it has reached maxmemory").at(from));
            }
            "NOPERM" => Cause::Permission,
            "READONLY" | "MASTERDOWN" => Cause::NotPrimary,
            "NOREPLICAS" => Cause::Unreplicated,
            "CLUSTERDOWN" => Cause::ClusterDown,
            "LOADING" | "BUSY" | "TRYAGAIN" => Cause::Failing,
            "MISCONF" => {
                let detail = "MISCONF it cannot save to its disk, so it refuses writes";
                return Self::Other(Outage::new(Cause::CannotSave, detail).at(from));
            }
            _ if reply.contains("max number of clients") => Cause::Crowded,
            _ if reply.contains("password") => Cause::Login,
            _ if reply.contains("cluster support disabled") => Cause::WrongLayout,
            _ => Cause::Refused,
        };
        Self::Other(Outage::new(cause, reply).at(from))
    }

    /// Whether the server answered, and only declined the command.
    pub(super) fn is_declined(&self) -> bool {
        use Cause::*;
        matches!(self, Self::Other(outage) if !matches!(outage.cause, Login | NotPrimary | WrongLayout))
    }
}

/// A reply may go on to quote the command's arguments, which are passwords and attributes.
fn without_arguments(reply: &str) -> &str {
    // This one quotes only the command or key that is not allowed, which is what to grant.
    if reply.starts_with("NOPERM ") {
        return reply;
    }
    let quotes = [" '", " `", " \""]
        .iter()
        .filter_map(|quote| reply.find(quote));
    &reply[..quotes.min().unwrap_or(reply.len())]
}

impl From<Outage> for Refusal {
    fn from(outage: Outage) -> Self {
        Self::Other(outage)
    }
}

impl From<Refusal> for Outage {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Lost(outage) | Refusal::Other(outage) => outage,
            Refusal::Redirect { .. } => {
                Self::new(Cause::WrongLayout, "the server is part of a Cluster")
            }
            Refusal::WrongType => {
                Self::new(Cause::Refused, "a key holds something other than a string")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(reply: &str) -> Refusal {
        Refusal::parse(
            reply,
            &Address {
                host: "seed".into(),
                port: 1,
            },
        )
    }

    #[test]
    fn a_redirect_with_no_host_stays_on_the_same_one() {
        for (reply, target) in [
            ("MOVED 7 :6380", "seed:6380"),
            ("MOVED 7 fd00::2:6380", "[fd00::2]:6380"),
        ] {
            assert!(
                matches!(parse(reply), Refusal::Redirect { to, ask: false } if to.to_string() == target)
            );
        }
    }

    #[test]
    fn quoted_arguments_are_cut() {
        let outage = Outage::from(parse(
            "ERR unknown command `SET`, with args beginning with: `k`, `password`",
        ));
        assert_eq!(outage.cause, Cause::Refused);
        assert_eq!(outage.to_string(), "seed:1: ERR unknown command");
    }
}
