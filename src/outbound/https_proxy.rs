//! `HTTPS_PROXY`: which calls go through it, and the tunnel that each asks for.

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
use percent_encoding::percent_decode_str;
use url::Url;

use super::{
    failure::{Unreachable, describe_error},
    no_proxy::{Host, NoProxy},
    port::port_of,
};
use crate::task::AbortOnDrop;

/// It quotes nothing, as any part of a malformed URL may be its password.
const EXPECTED: &str = "expected http://[USER:PASSWORD@]HOST:PORT or the same with https://, \
    with no quotes, and with any of / ? # \\ in the user or password percent-encoded";

pub(super) struct HttpsProxy {
    /// Without its user and password.
    pub url: Uri,
    login: Option<HeaderValue>,
    exceptions: NoProxy,
    opa: Option<Uri>,
}

impl HttpsProxy {
    pub fn from_environment(opa: Option<&Uri>) -> Result<Self, String> {
        let (name, url) = variable(["HTTPS_PROXY", "https_proxy"])?
            .ok_or("needs HTTPS_PROXY, which is not set")?;
        let exceptions = variable(["NO_PROXY", "no_proxy"])?.unwrap_or_default().1;
        let proxy =
            Self::new(&url, &exceptions, opa).ok_or_else(|| format!("{name}: {EXPECTED}"))?;
        tracing::info!(proxy = %proxy.url, "https:// calls go through HTTPS_PROXY");
        Ok(proxy)
    }

    fn new(url: &str, exceptions: &str, opa: Option<&Uri>) -> Option<Self> {
        let scheme = if url.contains("://") { "" } else { "http://" };
        let url = Url::parse(&format!("{scheme}{url}")).ok()?;
        let is_bare = url.path() == "/" && url.query().is_none() && url.fragment().is_none();
        if !is_bare || !matches!(url.scheme(), "http" | "https") {
            return None;
        }
        let (host, port) = (url.host_str()?, url.port_or_known_default()?);
        Host::parse(host)?;
        Some(Self {
            url: format!("{}://{host}:{port}", url.scheme()).parse().ok()?,
            login: login(&url),
            exceptions: NoProxy::parse(exceptions),
            opa: opa.cloned(),
        })
    }

    pub fn serves(&self, server: &Uri) -> bool {
        if server.scheme_str() != Some("https")
            || server.authority() == self.opa.as_ref().and_then(Uri::authority)
        {
            return false;
        }
        match Host::of(server) {
            Some(Host::Address(address)) if is_link_local(address) => false,
            // A proxy elsewhere would reach its own loopback.
            Some(host) if host.is_loopback() && !self.is_on_loopback() => false,
            Some(host) => !self.exceptions.lists(&host, port_of(server)),
            None => true,
        }
    }

    fn is_on_loopback(&self) -> bool {
        Host::of(&self.url).is_some_and(|host| host.is_loopback())
    }

    /// Nothing of a refusal is kept but its status, as a proxy's error page quotes the request.
    pub async fn open_tunnel(
        &self,
        stream: impl Read + Write + Send + Unpin + 'static,
        server: &Uri,
    ) -> Result<Upgraded, Unreachable> {
        let target = format!("{}:{}", server.host().unwrap_or_default(), port_of(server));
        let mut request = Request::connect(&target).header(header::HOST, &target);
        if let Some(login) = &self.login {
            request = request.header(header::PROXY_AUTHORIZATION, login);
        }
        let request = request
            .body(Empty::<Bytes>::new())
            .map_err(|_| Unreachable(format!("{target} is not a valid host and port")))?;

        let broken = |error| {
            Unreachable(format!(
                "the proxy gave no reply: {}",
                describe_error(&error)
            ))
        };
        // Some proxies read header names only as browsers write them.
        let mut http = http1::Builder::new();
        let handshake = http.title_case_headers(true).handshake(stream);
        let (mut connection, driver) = handshake.await.map_err(broken)?;
        let _driver = AbortOnDrop::spawn(driver.with_upgrades());
        let reply = connection.send_request(request).await.map_err(broken)?;
        let advice = match reply.status() {
            status if status.is_success() => {
                return hyper::upgrade::on(reply).await.map_err(broken);
            }
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => "put its user and password in HTTPS_PROXY",
            _ => "let it reach that host, or list the host in NO_PROXY",
        };
        Err(Unreachable(format!(
            "the proxy answered {} for {target}; {advice}",
            reply.status()
        )))
    }
}

impl fmt::Display for HttpsProxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.url.authority().map_or("", |it| it.as_str());
        write!(f, "HTTPS_PROXY ({address})")
    }
}

/// The first that is not empty, without the spaces and line ends that Secrets add.
fn variable(names: [&'static str; 2]) -> Result<Option<(&'static str, String)>, String> {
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

fn login(url: &Url) -> Option<HeaderValue> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let pair: Vec<u8> = percent_decode_str(&pair).collect();
    let mut value =
        HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(pair))).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// Where a cloud hands out credentials. A proxy would be given its own machine's.
fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => {
            address.is_unicast_link_local() || address.segments()[..2] == [0xfd00, 0xec2]
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxy(url: &str) -> Option<HttpsProxy> {
        HttpsProxy::new(url, "", Some(&Uri::from_static("https://127.0.0.1:8181")))
    }

    #[test]
    fn a_url_is_read_as_other_tools_read_it() {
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
            let proxy = proxy(given).unwrap();
            assert_eq!(proxy.url.to_string(), url);
            let login = login.map(|pair| format!("Basic {}", BASE64_STANDARD.encode(pair)));
            assert_eq!(proxy.login, login.map(|login| login.parse().unwrap()));
        }
    }

    #[test]
    fn what_only_this_machine_can_reach_goes_direct() {
        let serves = |url, server| proxy(url).unwrap().serves(&Uri::from_static(server));
        for url in ["squid:3128", "localhost:3128"] {
            assert!(serves(url, "https://issuer.example/keys"));
            for server in [
                "http://entitlements.example",
                "https://127.0.0.1:8181/v1/data",
                "https://169.254.0.1",
                "https://[::ffff:169.254.0.1]",
                "https://[fe80::1]",
                "https://[fd00:ec2::1]",
            ] {
                assert!(!serves(url, server), "{server}");
            }
        }
        for server in ["https://localhost", "https://127.0.0.2", "https://[::1]"] {
            assert!(!serves("squid:3128", server) && serves("localhost:3128", server));
        }
    }
}
