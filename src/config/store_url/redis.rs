//! The parsed form of a Redis URL: where the servers are, and how to log in to them.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedisUrl {
    pub layout: Layout,
    /// The single server, the Cluster's seed nodes or the Sentinels. There is at least one.
    pub addresses: Vec<Address>,
    pub tls: bool,
    pub login: Login,
    pub database: u8,
}

/// The topology of the Redis deployment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Layout {
    Single,
    Cluster,
    Sentinel { service: String, login: Login },
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Login {
    pub username: Option<String>,
    pub password: Option<String>,
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// A name or an IP address, with no brackets.
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Parses `host:port`. Brackets around an IPv6 host are optional, because Redis omits them.
    pub fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.trim().rsplit_once(':')?;
        Some(Self {
            host: host.trim_matches(['[', ']']).into(),
            port: port.parse().ok()?,
        })
    }

    /// Fills in an unknown host from `other`. A Cluster node reports an empty host or `?` to mean
    /// the host on which it was reached.
    pub fn or_host_of(self, other: &Self) -> Self {
        match self.host.as_str() {
            "" | "?" => Self {
                host: other.host.clone(),
                ..self
            },
            _ => self,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}
