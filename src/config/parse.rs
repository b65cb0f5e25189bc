//! The kinds of value that settings have. Each error says what was expected, and never repeats
//! the text, which may be a secret.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    ops::RangeInclusive,
    time::Duration,
};

use bytesize::ByteSize;
use http::Uri;
use url::Url;

use crate::record::Ttl;

pub fn boolean(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err("expected true or false".into()),
    }
}

/// A bare number is seconds. That includes `1e+06`, which is how Helm prints a large one.
pub fn duration(text: &str) -> Result<Duration, String> {
    const EXPECTED: &str = "expected seconds, or a time such as 500ms, 30s, 2m, 1h or 7d";
    if let Ok(seconds) = text.parse() {
        return Duration::try_from_secs_f64(seconds).map_err(|_| EXPECTED.into());
    }
    let mut total = None;
    for term in terms(text) {
        let time = humantime::parse_duration(term).map_err(|_| EXPECTED)?;
        let number = term.trim_end_matches(char::is_alphabetic);
        if &term[number.len()..] == "M" {
            return Err(
                "the unit M may mean minutes or months; write m for minutes, or d for days".into(),
            );
        }
        // humantime would read `1 5m` as `15m`.
        if number
            .split_whitespace()
            .skip(1)
            .any(|group| group.len() != 3)
        {
            return Err("expected a unit after each number, as in 1h 5m".into());
        }
        total = Some(
            time.checked_add(total.unwrap_or_default())
                .ok_or(EXPECTED)?,
        );
    }
    total.ok_or_else(|| EXPECTED.into())
}

/// Each number with its unit.
fn terms(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let unit = text.trim_start_matches(|c: char| !c.is_alphabetic());
        let rest = unit.trim_start_matches(char::is_alphabetic);
        let term = text[..text.len() - rest.len()].trim();
        text = rest;
        Some(term).filter(|term| !term.is_empty())
    })
}

pub fn duration_in(range: RangeInclusive<Duration>) -> impl Fn(&str) -> Result<Duration, String> {
    move |text| {
        let [least, most] = [range.start(), range.end()].map(|d| humantime::format_duration(*d));
        Some(duration(text)?)
            .filter(|duration| range.contains(duration))
            .ok_or_else(|| {
                format!("expected a time from {least} to {most}; a bare number is seconds")
            })
    }
}

pub fn up_to_an_hour(text: &str) -> Result<Duration, String> {
    duration_in(Duration::ZERO..=Duration::from_secs(3600))(text)
}

/// A bare number is bytes.
pub fn size(text: &str) -> Result<u64, String> {
    let bytes = whole_number(text).or_else(|| Some(text.parse::<ByteSize>().ok()?.as_u64()));
    bytes
        .filter(|bytes| (64 << 10..=64 << 30).contains(bytes))
        .ok_or_else(|| "expected a size from 64KiB to 64GiB, such as 32MiB".into())
}

/// Also as templates print one: `2.0` or `3.3554432e+07`.
pub fn whole_number<T: TryFrom<u64>>(text: &str) -> Option<T> {
    let number: f64 = text.parse().ok()?;
    let whole = (number >= 0.0 && number.fract() == 0.0).then_some(number as u64)?;
    whole.try_into().ok()
}

/// Items parted by commas or line ends.
pub fn list(text: &str) -> Result<Vec<String>, &'static str> {
    let items = text
        .split([',', '\n', '\r'])
        .map(str::trim)
        .filter(|item| !item.is_empty());
    let items: Vec<_> = items.map(String::from).collect();
    if items.is_empty() {
        return Err("expected a comma list with at least one item");
    }
    let is_marked = |item: &String| {
        ["[", "\"", "'", "- ", "map["]
            .iter()
            .any(|mark| item.starts_with(mark))
    };
    if items.iter().any(is_marked) {
        return Err(
            "expected a plain comma list, with no brackets, dashes or quotes; in Helm, use join",
        );
    }
    Ok(items)
}

/// Brackets may hold IPv4 too, so that `[$(POD_IP)]:8191` works in a cluster of either family.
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

/// A URL that names a host and nothing more.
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
    fn either_family_fits_in_brackets() {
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
    fn an_origin_has_one_form() {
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
