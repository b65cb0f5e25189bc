//! Parsers for the kinds of value that settings have.
//!
//! Each error says what was expected. None repeats the text, which may be a secret.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    ops::RangeInclusive,
    str::FromStr,
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytesize::ByteSize;
use http::Uri;
use url::Url;

use crate::record::Ttl;

const HOUR: Duration = Duration::from_secs(3600);

pub use crate::time_text::duration;

pub fn boolean(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err("expected true or false".into()),
    }
}

pub fn duration_in(range: RangeInclusive<Duration>) -> impl Fn(&str) -> Result<Duration, String> {
    move |text| {
        let [min, max] = [range.start(), range.end()].map(|d| humantime::format_duration(*d));
        Some(duration(text)?)
            .filter(|duration| range.contains(duration))
            .ok_or_else(|| format!("expected a time from {min} to {max}; a bare number is seconds"))
    }
}

pub fn up_to_an_hour(text: &str) -> Result<Duration, String> {
    duration_in(Duration::ZERO..=HOUR)(text)
}

pub fn timeout(text: &str) -> Result<Duration, String> {
    duration_in(Duration::from_millis(10)..=HOUR)(text)
}

/// A bare number is bytes.
pub fn size(text: &str) -> Result<u64, String> {
    let bytes = whole_number(text).or_else(|| Some(text.parse::<ByteSize>().ok()?.as_u64()));
    bytes
        .filter(|bytes| (64 << 10..=64 << 30).contains(bytes))
        .ok_or_else(|| "expected a size from 64KiB to 64GiB, such as 32MiB".into())
}

/// Also accepts the forms that templates print, such as `2.0` and `3.3554432e+07`.
pub fn whole_number<T: TryFrom<u64>>(text: &str) -> Option<T> {
    let number: f64 = text.parse().ok()?;
    let whole = (number >= 0.0 && number.fract() == 0.0).then_some(number as u64)?;
    whole.try_into().ok()
}

/// Splits at commas and line ends, and refuses a list in YAML or JSON syntax.
pub fn list(text: &str) -> Result<Vec<String>, &'static str> {
    let items = text
        .split([',', '\n', '\r'])
        .map(str::trim)
        .filter(|item| !item.is_empty());
    let items: Vec<_> = items.map(String::from).collect();
    if items.is_empty() {
        return Err("expected a comma-separated list with at least one item");
    }
    let has_syntax = |item: &String| {
        ["[", "\"", "'", "- ", "map["]
            .iter()
            .any(|start| item.starts_with(start))
    };
    if items.iter().any(has_syntax) {
        return Err(
            "expected a comma-separated list with no brackets, dashes or quotes; in Helm, use join",
        );
    }
    Ok(items)
}

/// Brackets may hold IPv4 too, so that `[$(POD_IP)]:8191` works in IPv4 and IPv6 clusters.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let parsed = text.rsplit_once(':').and_then(|(host, port)| {
        let ip: IpAddr = match host
            .strip_prefix('[')
            .and_then(|host| host.strip_suffix(']'))
        {
            Some(bracketed) => bracketed.parse().ok()?,
            None if host == "localhost" => Ipv4Addr::LOCALHOST.into(),
            None => IpAddr::V4(host.parse().ok()?),
        };
        Some(SocketAddr::new(ip, port.parse().ok()?))
    });
    parsed.ok_or_else(|| "expected IP:PORT or [IP]:PORT, such as 0.0.0.0:8191".into())
}

pub fn loopback_address(text: &str) -> Result<SocketAddr, String> {
    Some(address(text)?)
        .filter(|address| address.ip().is_loopback())
        .ok_or_else(|| "expected a loopback address such as 127.0.0.1:8190".into())
}

pub fn http_url(text: &str) -> Result<Uri, &'static str> {
    const EXPECTED: &str = "expected a URL that starts with http:// or https://";
    let url = Url::parse(text).map_err(|_| EXPECTED)?;
    if !matches!(url.scheme(), "http" | "https") {
        return Err(EXPECTED);
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Err("expected a URL with no user name or password");
    }
    url.as_str().parse().map_err(|_| EXPECTED)
}

pub fn ttl(text: &str) -> Result<Ttl, String> {
    let ttl = Ttl::from_seconds(duration(text)?.as_secs_f64());
    ttl.ok_or_else(|| format!("{}, or a time up to 365d", Ttl::EXPECTED))
}

/// Parses a URL that has only a scheme, a host and an optional port.
pub fn origin(text: &str) -> Result<Uri, &'static str> {
    let url = http_url(text.trim_end_matches('/'))?;
    if url.path() != "/" || url.query().is_some() {
        return Err("expected scheme://host[:port], with no path or query");
    }
    Ok(url)
}

pub fn loopback_origin(text: &str) -> Result<Uri, &'static str> {
    let url = origin(text)?;
    let host = url.host().unwrap_or_default();
    loopback_address(&format!("{host}:0"))
        .map_err(|_| "expected a loopback URL such as http://127.0.0.1:8181")?;
    Ok(url)
}

/// Decodes base64, ignoring whitespace.
pub(super) fn base64(text: &str) -> Option<Vec<u8>> {
    let joined: String = text.split_whitespace().collect();
    BASE64_STANDARD.decode(joined).ok()
}

/// The path, under `data.osdu.partition[P]`, of the Rego rule that filters Search's queries. It is
/// safe to put in a URL or a Rego query without escaping.
#[derive(Clone, Debug)]
pub struct SearchRule(Box<str>);

impl SearchRule {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for SearchRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl FromStr for SearchRule {
    type Err = &'static str;

    fn from_str(path: &str) -> Result<Self, Self::Err> {
        let is_name = |name: &str| {
            name.starts_with(|c: char| !c.is_ascii_digit())
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
        };
        let includes_root = path.starts_with("data.") || path.starts_with("osdu.partition");
        if includes_root || !path.split('.').all(is_name) {
            return Err(
                "expected only the names after data.osdu.partition[P], joined by dots, such as searchfilter.clause",
            );
        }
        // A word such as `off` is a valid rule name, but every search would then fail.
        if boolean(path).is_ok() || path.eq_ignore_ascii_case("none") {
            return Err(
                "expected a rule such as searchfilter.clause; to turn filtering off, leave it empty",
            );
        }
        Ok(Self(path.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_seconds_unless_they_name_a_unit() {
        for (text, millis) in [
            ("2", 2000),
            ("0.5", 500),
            ("1e+03", 1_000_000),
            ("1m 5s", 65_000),
            ("1h30m", 5_400_000),
            ("2 minutes", 120_000),
            ("1 500ms", 1500),
            ("1month", 2_630_016_000),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in [
            "",
            "-1",
            "NaN",
            "inf",
            "soon",
            "1h30",
            "1h30M",
            "1 M",
            "1 5m",
            "18446744073709551615s 1000ms",
        ] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_may_be_written_as_kubernetes_writes_them() {
        for text in ["32MiB", "32Mi", "32 mib", "33554432", "3.3554432e+07"] {
            assert_eq!(size(text), Ok(32 << 20), "{text}");
        }
    }

    #[test]
    fn brackets_may_hold_ipv4_or_ipv6() {
        assert_eq!(
            address("[10.0.0.7]:8191").unwrap().to_string(),
            "10.0.0.7:8191"
        );
        assert_eq!(
            address("[fd00::7]:8191").unwrap().to_string(),
            "[fd00::7]:8191"
        );
        assert!(address("fd00::7:8191").is_err());
    }

    #[test]
    fn an_origin_is_normalised() {
        for text in ["http://policy", "HTTP://Policy:80//", "http://policy/"] {
            assert_eq!(origin(text).unwrap(), "http://policy/", "{text}");
        }
        assert_eq!(origin("https://[::1]:8443").unwrap(), "https://[::1]:8443/");
        for text in [
            "policy:80",
            "http://policy/api",
            "http://a:b@policy",
            "ftp://policy",
        ] {
            assert!(origin(text).is_err(), "{text}");
        }
    }
}
