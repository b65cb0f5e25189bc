//! Parses `SIDECAR_STORE_URL`. No error repeats any part of it, because it may hold a password.

mod redis;
mod redis_syntax;

use std::{fmt, str::FromStr};

pub use self::redis::{Address, Layout, Login, RedisUrl};

const BAD_SCHEME: &str = "the scheme is missing or unknown; expected redis://HOST:PORT, \
    redis-cluster://HOST:PORT,HOST:PORT, redis-sentinel://HOST:PORT,HOST:PORT?sentinelServiceName=NAME, \
    dynamodb://TABLE or memory://; for Redis with TLS, write rediss in place of redis";
const BAD_TABLE: &str = "expected dynamodb://TABLE, with a table's name or its ARN; the region goes in \
    AWS_REGION, and a custom endpoint in AWS_ENDPOINT_URL";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreUrl {
    Memory,
    Redis(RedisUrl),
    DynamoDb { table: String },
}

/// Omits the login, so the result is safe to log.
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
                let hosts = hosts.join(",");
                write!(f, "redis{tls}{layout}://{hosts}/{}", url.database)
            }
        }
    }
}

impl FromStr for StoreUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let Some((scheme, rest)) = text.split_once("://") else {
            return without_scheme(text);
        };
        let scheme = scheme.to_ascii_lowercase().replacen("valkey", "redis", 1);
        let (base, layout) = scheme.split_once(['-', '+']).unwrap_or((&scheme, ""));
        match (base, layout) {
            ("memory", "") if rest.trim_matches('/').is_empty() => Ok(Self::Memory),
            ("dynamodb", "") => dynamodb(rest.trim_end_matches('/')),
            ("redis" | "rediss", "" | "cluster" | "sentinel") => {
                redis_syntax::parse_url(rest, base == "rediss", layout).map(Self::Redis)
            }
            ("redis", "tls" | "ssl") => redis_syntax::parse_url(rest, true, "").map(Self::Redis),
            _ => Err(BAD_SCHEME),
        }
    }
}

/// Accepts a table's ARN or a Redis connection string. A bare address is refused, because it does
/// not say whether the server uses TLS, and a wrong guess could send the password unencrypted.
fn without_scheme(text: &str) -> Result<StoreUrl, &'static str> {
    let has_options = text.split_once(',').is_some_and(|(_, it)| it.contains('='));
    if text.starts_with("arn:") && text.contains(":dynamodb:") {
        dynamodb(text)
    } else if has_options {
        redis_syntax::parse_connection_string(text).map(StoreUrl::Redis)
    } else {
        Err(BAD_SCHEME)
    }
}

fn dynamodb(table: &str) -> Result<StoreUrl, &'static str> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'-');
    let is_name = |name: &str| (3..=255).contains(&name.len()) && name.bytes().all(allowed);
    let is_arn = table.split_once(":table/").is_some_and(|(owner, name)| {
        owner.starts_with("arn:")
            && owner.bytes().all(|byte| byte == b':' || allowed(byte))
            && is_name(name)
    });
    if !is_name(table) && !is_arn {
        return Err(BAD_TABLE);
    }
    Ok(StoreUrl::DynamoDb {
        table: table.into(),
    })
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
            (
                "redis-cluster://:a,b@a:1, b,[::1]:3/0",
                "redis-cluster://a:1,b:6379,[::1]:3/0",
            ),
            (
                "redis+sentinel://a,b:2/m/3",
                "redis-sentinel://a:26379,b:2/3",
            ),
            ("redis://a?ssl=True&db=2", "rediss://a:6379/2"),
            (
                "a,password=b+/=,ssl=True,abortConnect=False",
                "rediss://a:6380/0",
            ),
            (
                "arn:aws:dynamodb:eu-west-1:1:table/users",
                "dynamodb://arn:aws:dynamodb:eu-west-1:1:table/users",
            ),
        ] {
            assert_eq!(text.parse::<StoreUrl>().unwrap().to_string(), shown);
        }
    }

    #[test]
    fn an_invalid_host_is_refused() {
        for text in [
            "redis://$(HOST)",
            "redis://<nil>:1",
            "redis-cluster://a?node=${HOST}:1",
            "redis://,",
        ] {
            assert!(text.parse::<StoreUrl>().is_err(), "{text}");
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
            "redis://app:12?password=34@h",
            "redis-sentinel://app:12/34@h",
            "redis-sentinel://app:12#34@h",
            "redis-cluster://app:12,34/@h",
        ] {
            assert!(text.parse::<StoreUrl>().is_err(), "{text}");
        }
    }
}
