//! `SIDECAR_STORE_URL`. No error repeats any part of it, as it may hold a password.

use std::{fmt, str::FromStr};

use url::{Host, Url};

const EXPECTED: &str = "expected redis://, rediss://, redis[s]-cluster://, redis[s]-sentinel://, \
    dynamodb://TABLE or memory://";
const MALFORMED: &str = "expected redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]; percent-encode \
    any of / ? # in the password, or use SIDECAR_STORE_PASSWORD_FILE";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreUrl {
    Memory,
    Redis(RedisUrl),
    DynamoDb { table: String },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedisUrl {
    pub layout: Layout,
    /// The server, or the Cluster's seeds, or the Sentinels. Never empty.
    pub addresses: Vec<Address>,
    pub tls: bool,
    pub login: Login,
    pub database: u8,
}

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
    /// Reads `host:port`. Redis writes an IPv6 host with no brackets, people with them.
    pub fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.trim().rsplit_once(':')?;
        Some(Self {
            host: host.trim_matches(['[', ']']).into(),
            port: port.parse().ok()?,
        })
    }

    /// A Cluster node that does not know a peer's host means the one that it was reached on.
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
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

/// Safe to log.
impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str("memory://"),
            Self::DynamoDb { table } => write!(f, "dynamodb://{table}"),
            Self::Redis(url) => {
                let tls = if url.tls { "s" } else { "" };
                let layout = match url.layout {
                    Layout::Single => "",
                    Layout::Cluster => "-cluster",
                    Layout::Sentinel { .. } => "-sentinel",
                };
                let hosts: Vec<_> = url.addresses.iter().map(Address::to_string).collect();
                write!(
                    f,
                    "redis{tls}{layout}://{}/{}",
                    hosts.join(","),
                    url.database
                )
            }
        }
    }
}

impl FromStr for StoreUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.split_once("://").ok_or(EXPECTED)?;
        let scheme = scheme.to_ascii_lowercase().replacen("valkey", "redis", 1);
        let (base, layout) = scheme.split_once('-').unwrap_or((&scheme, ""));
        match (base, layout) {
            ("memory", "") if rest.trim_matches('/').is_empty() => Ok(Self::Memory),
            ("dynamodb", "") => dynamodb(rest.trim_end_matches('/')),
            ("redis" | "rediss", "" | "cluster" | "sentinel") => {
                redis(text, base == "rediss", layout).map(Self::Redis)
            }
            _ => Err(EXPECTED),
        }
    }
}

fn dynamodb(table: &str) -> Result<StoreUrl, &'static str> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'-');
    let is_name = (3..=255).contains(&table.len()) && table.bytes().all(allowed);
    let is_arn = table.starts_with("arn:") && table.contains(":table/");
    if !is_name && !is_arn {
        return Err("expected dynamodb://TABLE, with a table's name or its ARN");
    }
    Ok(StoreUrl::DynamoDb {
        table: table.into(),
    })
}

fn redis(text: &str, tls: bool, layout: &str) -> Result<RedisUrl, &'static str> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| url.fragment().is_none())
        .ok_or(MALFORMED)?;
    let host = match url.host().ok_or(MALFORMED)? {
        Host::Ipv6(ip) => ip.to_string(),
        host if host.to_string().contains(',') => {
            return Err("list further hosts as ?node=HOST:PORT");
        }
        host => host.to_string(),
    };
    let port = url
        .port()
        .unwrap_or(if layout == "sentinel" { 26379 } else { 6379 });
    let database = match url.path().trim_matches('/') {
        "" => 0,
        number => number.parse().map_err(|_| MALFORMED)?,
    };
    let mut addresses = vec![Address { host, port }];
    let (mut service, mut sentinel_login) = (None, Login::default());
    // Not form decoding, which would turn the `+` of a password into a space.
    for pair in url
        .query()
        .unwrap_or_default()
        .split('&')
        .filter(|pair| !pair.is_empty())
    {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        match (name, layout) {
            ("node", "cluster" | "sentinel") => addresses.push(
                decoded(value)?
                    .as_deref()
                    .and_then(Address::parse)
                    .ok_or("expected node=HOST:PORT")?,
            ),
            ("sentinelServiceName", "sentinel") => service = decoded(value)?,
            ("sentinelUsername", "sentinel") => sentinel_login.username = decoded(value)?,
            ("sentinelPassword", "sentinel") => sentinel_login.password = decoded(value)?,
            _ => {
                return Err(
                    "unknown query parameter: Cluster takes node; Sentinel takes node, \
                    sentinelServiceName, sentinelUsername and sentinelPassword; a ? in a password \
                    must be percent-encoded",
                );
            }
        }
    }
    let layout = match layout {
        "cluster" if database != 0 => return Err("a Cluster has only database 0"),
        "cluster" => Layout::Cluster,
        "sentinel" => Layout::Sentinel {
            service: service.ok_or("a Sentinel URL needs ?sentinelServiceName=NAME")?,
            login: sentinel_login,
        },
        _ => Layout::Single,
    };
    let login = Login {
        username: decoded(url.username())?,
        password: decoded(url.password().unwrap_or_default())?,
    };
    Ok(RedisUrl {
        layout,
        addresses,
        tls,
        login,
        database,
    })
}

fn decoded(text: &str) -> Result<Option<String>, &'static str> {
    let text = percent_encoding::percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| MALFORMED)?;
    Ok((!text.is_empty()).then(|| text.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn redis(text: &str) -> RedisUrl {
        match text.parse().unwrap() {
            StoreUrl::Redis(url) => url,
            other => panic!("{other} is not Redis"),
        }
    }

    #[test]
    fn every_form_is_read_and_shown_without_its_password() {
        for (text, shown) in [
            ("memory://", "memory://"),
            ("dynamodb://User_Details/", "dynamodb://User_Details"),
            ("redis://cache/", "redis://cache:6379/0"),
            ("REDISS://app:secret@[::1]:6380/3/", "rediss://[::1]:6380/3"),
            ("valkeys://cache", "rediss://cache:6379/0"),
            (
                "redis-cluster://:secret@a:1?node=b:2&node=[::1]:3",
                "redis-cluster://a:1,b:2,[::1]:3/0",
            ),
            (
                "rediss-sentinel://a/2?sentinelServiceName=m",
                "rediss-sentinel://a:26379/2",
            ),
        ] {
            assert_eq!(text.parse::<StoreUrl>().unwrap().to_string(), shown);
        }
    }

    #[test]
    fn passwords_are_decoded_once() {
        let url = redis(
            "redis-sentinel://a%40b:p@s+%2F%25@h?sentinelServiceName=m&sentinelPassword=a+b=",
        );
        assert_eq!(url.login.username.unwrap(), "a@b");
        assert_eq!(url.login.password.unwrap(), "p@s+/%");
        let login = Login {
            username: None,
            password: Some("a+b=".into()),
        };
        assert_eq!(
            url.layout,
            Layout::Sentinel {
                service: "m".into(),
                login
            }
        );
    }

    #[test]
    fn an_unescaped_password_is_never_taken_for_a_host() {
        for text in [
            "redis://app:12/34@h",
            "redis://app:12?34@h",
            "redis://app:12#34@h",
        ] {
            assert!(text.parse::<StoreUrl>().is_err(), "{text}");
        }
    }
}
