//! Asks a server whether it is a primary, in whichever way its version and our rights allow.

use fred::types::Value;

use super::{
    command::Command,
    context::Context,
    link::{Link, field},
    refusal::Refusal,
};
use crate::store::error::{Cause, Outage};

#[derive(Clone)]
pub(super) enum Probe {
    /// Every user may run it, from Redis 6.2.2.
    Hello,
    Role,
    /// Of a key that is never written. It changes nothing, yet a replica refuses it.
    Delete(String),
}

impl Probe {
    pub async fn choose(link: &Link, context: &Context) -> Result<Self, Outage> {
        for probe in [Self::Hello, Self::Role] {
            match probe.confirm_primary(link).await {
                Ok(()) => return Ok(probe),
                Err(refusal) if refusal.is_declined() => {}
                Err(refusal) => return Err(refusal.into()),
            }
        }
        let probe = Self::Delete(context.own_key("role"));
        probe.confirm_primary(link).await?;
        Ok(probe)
    }

    pub async fn confirm_primary(&self, link: &Link) -> Result<(), Refusal> {
        let role = match self {
            Self::Hello => {
                let hello = link.run_one(Command::new("HELLO", ["2"])).await?;
                field(&hello, "role")
                    .or_else(|| field(&hello, "mode").filter(|mode| mode == "sentinel"))
            }
            Self::Role => {
                let role = link.run_one(Command::new("ROLE", [])).await?;
                role.into_array().first().and_then(Value::as_string)
            }
            Self::Delete(key) => match link.run_one(Command::new("DEL", [key.as_str()])).await {
                Err(Refusal::Other(outage)) if outage.cause == Cause::NotPrimary => {
                    Some("replica".into())
                }
                // A Cluster's replica sends every read on too, so it is never believed.
                Ok(_) | Err(Refusal::Redirect { .. }) => None,
                Err(refusal) if refusal.is_declined() => None,
                Err(refusal) => return Err(refusal),
            },
        };
        let outage = match role.as_deref() {
            Some("replica" | "slave") => Outage::new(Cause::NotPrimary, "it is a replica"),
            Some("sentinel") => Outage::new(Cause::WrongLayout, "it is a Sentinel"),
            _ => return Ok(()),
        };
        Err(outage.at(link.address()).into())
    }
}
