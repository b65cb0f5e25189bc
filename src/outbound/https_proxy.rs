//! Reads `HTTPS_PROXY` and `NO_PROXY`, decides which servers are reached through the proxy, and
//! opens `CONNECT` tunnels to them.

use std::{
    env::{self, VarError},
    fmt,
    net::IpAddr,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http::{HeaderValue, Request, StatusCode, Uri, header};
use http_body_util::Empty;
use hyper::{
    client::conn::http1,
    rt::{Read, Write},
    upgrade::Upgraded,
};
use hyper_util::client::proxy::matcher::Matcher;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use url::Url;

use super::failure::{Unreachable, describe_error};
use crate::task::AbortOnDrop;

/// The error for a malformed URL does not quote it, because any part of it may be the password.
const EXPECTED_URL: &str = "expected http://[USER:PASSWORD@]HOST:PORT or the same with https://, \
    with no quotes, and with any of / ? # \\ in the user or password percent-encoded";
/// Clouds serve credentials at these addresses. A proxy would fetch those of its own machine.
const LINK_LOCAL: &str = "169.254.0.0/16,fe80::/10,fd00:ec2::/32";
const LOOPBACK: &str = "localhost,127.0.0.0/8,::1";

pub(super) struct HttpsProxy {
    /// The user and password are removed from this URL, so it may be logged.
    pub url: Uri,
    authorization: Option<HeaderValue>,
    bypass: HostList,
    opa: Option<Uri>,
}

impl HttpsProxy {
    pub fn from_environment(opa: Option<&Uri>) -> Result<Self, String> {
        let (name, url) = first_variable(["HTTPS_PROXY", "https_proxy"])?
            .ok_or("needs HTTPS_PROXY, which is not set")?;
        let (_, no_proxy) = first_variable(["NO_PROXY", "no_proxy"])?.unwrap_or_default();
        let proxy =
            Self::new(&url, &no_proxy, opa).ok_or_else(|| format!("{name}: {EXPECTED_URL}"))?;
        tracing::info!(proxy = %proxy.url, "https:// calls go through HTTPS_PROXY");
        Ok(proxy)
    }

    fn new(url: &str, no_proxy: &str, opa: Option<&Uri>) -> Option<Self> {
        let scheme = if url.contains("://") { "" } else { "http://" };
        let parsed = Url::parse(&format!("{scheme}{url}")).ok()?;
        let is_origin =
            parsed.path() == "/" && parsed.query().is_none() && parsed.fragment().is_none();
        if !is_origin || !matches!(parsed.scheme(), "http" | "https") {
            return None;
        }
        let host = parsed.host_str()?;
        normalize_host(host)?;
        let port = parsed.port_or_known_default()?;
        let url = format!("{}://{host}:{port}", parsed.scheme())
            .parse()
            .ok()?;

        let mut bypass = format!("{no_proxy},{LINK_LOCAL}");
        // A proxy on another machine would connect to its own loopback address.
        if !HostList::parse(LOOPBACK).contains(&url) {
            bypass = format!("{bypass},{LOOPBACK}");
        }
        Some(Self {
            url,
            authorization: basic_authorization(&parsed),
            bypass: HostList::parse(&bypass),
            opa: opa.cloned(),
        })
    }

    pub fn applies_to(&self, server: &Uri) -> bool {
        let is_opa = server.authority() == self.opa.as_ref().and_then(Uri::authority);
        server.scheme_str() == Some("https") && !is_opa && !self.bypass.contains(server)
    }

    /// Turns `stream`, which is connected to the proxy, into a tunnel to `server`.
    ///
    /// hyper-util's `Tunnel` is not used, because it hides the status of a refusal. Only that status
    /// is reported, because a proxy's error page may quote the request and its password.
    pub async fn open_tunnel(
        &self,
        stream: impl Read + Write + Send + Unpin + 'static,
        server: &Uri,
    ) -> Result<Upgraded, Unreachable> {
        let target = format!("{}:{}", server.host().unwrap_or_default(), port(server));
        let mut request = Request::connect(&target).header(header::HOST, &target);
        if let Some(authorization) = &self.authorization {
            request = request.header(header::PROXY_AUTHORIZATION, authorization);
        }
        let request = request
            .body(Empty::<Bytes>::new())
            .map_err(|_| Unreachable(format!("{target} is not a valid host and port")))?;

        let invalid = |error| {
            Unreachable(format!(
                "the proxy sent no valid response: {}",
                describe_error(&error)
            ))
        };
        // Some proxies recognise header names only in title case.
        let mut http = http1::Builder::new();
        let handshake = http.title_case_headers(true).handshake(stream);
        let (mut sender, connection) = handshake.await.map_err(invalid)?;
        let _connection = AbortOnDrop::spawn(connection.with_upgrades());
        let response = sender.send_request(request).await.map_err(invalid)?;
        let status = response.status();
        let advice = match status {
            _ if status.is_success() => return hyper::upgrade::on(response).await.map_err(invalid),
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => "put its user and password in HTTPS_PROXY",
            _ => "let it reach that host, or list the host in NO_PROXY",
        };
        Err(Unreachable(format!(
            "the proxy answered {status} for {target}; {advice}"
        )))
    }
}

impl fmt::Display for HttpsProxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.url.authority().map_or("", |it| it.as_str());
        write!(f, "HTTPS_PROXY ({address})")
    }
}

/// A list in the syntax of `NO_PROXY`, which has no standard. Whatever curl or Go accepts is
/// rewritten for [`Matcher`]. A matcher ignores ports, so each entry's port is kept beside it.
struct HostList(Vec<(Matcher, Option<u16>)>);

impl HostList {
    /// An invalid entry is only a warning, because other programs read the variable too.
    fn parse(list: &str) -> Self {
        let entries = list.split(|c: char| c == ',' || c == ';' || c.is_whitespace());
        let mut matchers = Vec::new();
        for (entry, position) in entries.filter(|entry| !entry.is_empty()).zip(1..) {
            let Some((pattern, port)) = normalize_entry(entry) else {
                tracing::warn!(
                    position,
                    "an entry of NO_PROXY is ignored: expected *, a name, an address or a CIDR range, with no quotes"
                );
                continue;
            };
            // A matcher needs some proxy address. We only check whether it bypasses that proxy.
            matchers.push((Matcher::builder().all("unused").no(pattern).build(), port));
        }
        Self(matchers)
    }

    fn contains(&self, url: &Uri) -> bool {
        let host = url.host().and_then(normalize_host);
        let Some(origin) = host.and_then(|host| format!("https://{host}").parse().ok()) else {
            return false;
        };
        self.0.iter().any(|(matcher, only_port)| {
            only_port.is_none_or(|only| only == port(url)) && matcher.intercept(&origin).is_none()
        })
    }
}

/// Returns the entry as a pattern for [`Matcher`], and its port if it has one.
fn normalize_entry(entry: &str) -> Option<(String, Option<u16>)> {
    if entry == "*" {
        // The matcher's wildcard covers names only.
        return Some(("*,0.0.0.0/0,::/0".into(), None));
    }
    if entry.parse::<IpNet>().is_ok() {
        return Some((entry.into(), None));
    }
    let entry = entry.strip_prefix("*.").unwrap_or(entry);
    let entry = entry.strip_prefix('.').unwrap_or(entry);
    let (host, port) = match normalize_host(entry) {
        Some(host) => (host, None),
        None => {
            let (host, port) = entry.rsplit_once(':')?;
            (normalize_host(host)?, Some(port.parse().ok()?))
        }
    };
    Some((host.replace(['[', ']'], ""), port))
}

/// Returns a valid host as a URL spells it, with no trailing dot and no IPv4-mapped IPv6 address.
fn normalize_host(host: &str) -> Option<String> {
    if let Ok(address) = host.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Some(match address.to_canonical() {
            IpAddr::V4(address) => address.to_string(),
            IpAddr::V6(address) => format!("[{address}]"),
        });
    }
    let name = host.trim_end_matches('.');
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
    (!name.is_empty() && name.chars().all(is_allowed)).then(|| name.into())
}

fn port(https_url: &Uri) -> u16 {
    https_url.port_u16().unwrap_or(443)
}

/// Returns the name and value of the first variable that is not empty. A byte order mark and
/// surrounding whitespace, which Kubernetes Secrets often have, are removed.
fn first_variable(names: [&'static str; 2]) -> Result<Option<(&'static str, String)>, String> {
    for name in names {
        match env::var(name) {
            Ok(value) => match value.trim_start_matches('\u{feff}').trim() {
                "" => {}
                value => return Ok(Some((name, value.into()))),
            },
            Err(VarError::NotPresent) => {}
            Err(VarError::NotUnicode(_)) => return Err(format!("{name}: expected UTF-8 text")),
        }
    }
    Ok(None)
}

fn basic_authorization(url: &Url) -> Option<HeaderValue> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let login: Vec<u8> = percent_decode_str(&login).collect();
    let value = format!("Basic {}", BASE64_STANDARD.encode(login));
    let mut value = HeaderValue::try_from(value).ok()?;
    value.set_sensitive(true);
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxy(url: &str) -> HttpsProxy {
        HttpsProxy::new(url, "", Some(&Uri::from_static("https://127.0.0.1:8181"))).unwrap()
    }

    fn is_listed(list: &str, host: &str) -> bool {
        HostList::parse(list).contains(&format!("https://{host}").parse().unwrap())
    }

    #[test]
    fn the_proxy_url_is_parsed_as_other_tools_parse_it() {
        for (given, url, login) in [
            ("squid:3128", "http://squid:3128/", None),
            ("HTTP://Squid/", "http://squid:80/", None),
            ("https://[fd00::1]", "https://[fd00::1]:443/", None),
            ("ana:p@ss@squid:1", "http://squid:1/", Some("ana:p@ss")),
            (
                "http://a%5Cb:%23@squid:1",
                "http://squid:1/",
                Some("a\\b:#"),
            ),
            ("http://token@squid:1", "http://squid:1/", Some("token:")),
        ] {
            let proxy = proxy(given);
            assert_eq!(proxy.url.to_string(), url);
            let header = login.map(|login| format!("Basic {}", BASE64_STANDARD.encode(login)));
            assert_eq!(proxy.authorization, header.map(|it| it.parse().unwrap()));
        }
    }

    #[test]
    fn plain_http_opa_link_local_and_loopback_bypass_the_proxy() {
        let applies = |url, server| proxy(url).applies_to(&Uri::from_static(server));
        for url in ["squid:3128", "localhost:3128"] {
            assert!(applies(url, "https://issuer.example/keys"));
            for server in [
                "http://entitlements.example",
                "https://127.0.0.1:8181/v1/data",
                "https://169.254.0.1",
                "https://[::ffff:169.254.0.1]",
                "https://[fe80::1]",
                "https://[fd00:ec2::1]",
            ] {
                assert!(!applies(url, server), "{server}");
            }
        }
        for server in ["https://localhost", "https://127.0.0.2", "https://[::1]"] {
            assert!(!applies("squid:3128", server) && applies("localhost:3128", server));
        }
    }

    #[test]
    fn each_form_of_no_proxy_entry_matches_its_hosts_and_no_others() {
        for (list, listed, other) in [
            ("example.com", "example.com", "notexample.com"),
            ("example.com", "a.b.Example.COM.", "example.com.example"),
            (".svc", "policy.osdu.svc", "policy.osdu.svc.cluster.local"),
            (".example.com", "example.com", "com"),
            ("*.EXAMPLE.com.", "a.example.com", "example.org"),
            ("a:443,b:8443", "a", "b"),
            (".a:8443", "b.a:8443", "b.a"),
            ("<local>; a\n b ,,", "b", "local"),
            ("10.0.0.1", "10.0.0.1", "110.0.0.1"),
            (".10.0.0.1", "10.0.0.1", "110.0.0.1"),
            ("::ffff:10.0.0.1", "10.0.0.1", "10.0.0.2"),
            ("10.1.2.3/8", "10.9.9.9", "11.0.0.1"),
            ("fd00::1", "[fd00:0::1]", "[fd00::2]"),
            ("[fd00::1]:443,[fd00::2]:1", "[fd00::1]", "[fd00::2]"),
            ("fd00::/8", "[fd12::1]", "[fc00::1]"),
        ] {
            assert!(is_listed(list, listed) && !is_listed(list, other), "{list}");
        }
        for host in ["example.com", "10.0.0.1", "[fd00::1]"] {
            assert!(is_listed("a,*", host), "{host}");
        }
    }
}
