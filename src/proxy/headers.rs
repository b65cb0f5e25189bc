//! Rewrites the headers that pass between a client and the Policy Service ("upstream"): it drops
//! hop-by-hop headers, adds the forwarding headers, and makes redirects relative.

use std::{net::IpAddr, sync::LazyLock};

use http::{HeaderMap, HeaderName, HeaderValue, Uri, header::*};

use crate::{
    ops::{CORRELATION_ID, RequestIds},
    outbound,
};

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Our entry in `Via`. It is unique to this process, so a chain of two sidecars is not a loop.
static OWN_VIA: LazyLock<String> =
    LazyLock::new(|| format!("1.1 policy-sidecar-{:08x}", fastrand::u32(..)));

/// The client's address, and whether it connected with TLS.
#[derive(Clone, Copy)]
pub struct Remote {
    pub ip: IpAddr,
    pub tls: bool,
}

pub(super) struct Rewriter {
    upstream: Uri,
    host: HeaderValue,
    via: HeaderValue,
}

impl Rewriter {
    pub fn new(upstream: &Uri) -> Self {
        let host = upstream
            .authority()
            .map_or("", |authority| authority.as_str());
        Self {
            upstream: upstream.clone(),
            host: HeaderValue::from_str(host).expect("an authority is a valid header value"),
            via: HeaderValue::from_static(&OWN_VIA),
        }
    }

    /// Whether the request has already passed through this process.
    pub fn is_loop(&self, headers: &HeaderMap) -> bool {
        items(headers, VIA).any(|hop| hop == self.via.as_bytes())
    }

    /// `is_streamed` means that the request has a body of unknown length.
    pub fn rewrite_request(
        &self,
        headers: &mut HeaderMap,
        is_streamed: bool,
        remote: Remote,
        ids: &RequestIds,
    ) {
        drop_hop_by_hop(headers);
        headers.reserve(6);
        if is_streamed {
            // Without this header, hyper would drop the streamed body of a GET.
            headers
                .entry(TRANSFER_ENCODING)
                .or_insert(HeaderValue::from_static("chunked"));
        }
        match headers.insert(HOST, self.host.clone()) {
            Some(host) => headers.insert(X_FORWARDED_HOST, host),
            None => headers.remove(X_FORWARDED_HOST),
        };
        headers.insert(
            X_FORWARDED_PROTO,
            HeaderValue::from_static(if remote.tls { "https" } else { "http" }),
        );
        if let Ok(ip) = HeaderValue::try_from(remote.ip.to_canonical().to_string()) {
            extend_list(headers, X_FORWARDED_FOR, ip);
        }
        extend_list(headers, VIA, self.via.clone());
        headers
            .entry(CORRELATION_ID)
            .or_insert_with(|| ids.correlation_header().clone());
    }

    pub fn rewrite_response(&self, headers: &mut HeaderMap) {
        drop_hop_by_hop(headers);
        extend_list(headers, VIA, self.via.clone());
        if let Some(path) = headers
            .get(LOCATION)
            .and_then(|location| self.relative_location(location))
        {
            headers.insert(LOCATION, path);
        }
    }

    /// Returns the path of a `Location` that points at upstream. Upstream builds its redirects from
    /// the `Host` that we set, which the client may be unable to reach.
    fn relative_location(&self, location: &HeaderValue) -> Option<HeaderValue> {
        let (scheme, rest) = str::from_utf8(location.as_bytes()).ok()?.split_once("//")?;
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        // Upstream may take the scheme from `X-Forwarded-Proto`, so either scheme is accepted.
        let default_port = format!(":{}", outbound::default_port(&self.upstream));
        let authority = authority.strip_suffix(&default_port).unwrap_or(authority);
        let names_upstream = ["", "http:", "https:"]
            .iter()
            .any(|known| scheme.eq_ignore_ascii_case(known))
            && authority
                .as_bytes()
                .eq_ignore_ascii_case(self.host.as_bytes());
        let root = match path.as_bytes() {
            // A path that began with two slashes would name another host.
            [b'/', b'/' | b'\\', ..] => "/.",
            [b'/', ..] => "",
            _ => "/",
        };
        // The value is built from bytes, because one that is built from a string must be ASCII.
        names_upstream.then(|| HeaderValue::try_from([root, path].concat().into_bytes()).ok())?
    }
}

fn drop_hop_by_hop(headers: &mut HeaderMap) {
    let mut dropped = Vec::new();
    for name in headers.keys() {
        match name.as_str() {
            "connection" => {
                let named = items(headers, CONNECTION).flat_map(HeaderName::from_bytes);
                dropped.extend(named.filter(|name| name != HOST && name != TRANSFER_ENCODING));
            }
            "transfer-encoding" => {
                // When both headers are present, `Content-Length` does not describe the body.
                dropped.push(CONTENT_LENGTH);
                // hyper decodes only `chunked`, so the header stays if it lists another coding.
                let mut codings = items(headers, TRANSFER_ENCODING);
                if !codings.all(|coding| coding.eq_ignore_ascii_case(b"chunked")) {
                    continue;
                }
            }
            "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "trailer"
            | "upgrade" => {}
            // We send `100 Continue` ourselves, when upstream is ready for the body.
            "expect" => {}
            _ => continue,
        }
        dropped.push(name.clone());
    }
    for name in dropped {
        headers.remove(name);
    }
}

/// The comma-separated items of every header called `name`.
fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let values = headers.get_all(name).into_iter();
    values
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
}

/// Appends `item` and joins the values into one line, because many servers read only the first.
fn extend_list(headers: &mut HeaderMap, name: HeaderName, item: HeaderValue) {
    match headers.entry(name) {
        Entry::Vacant(entry) => drop(entry.insert(item)),
        Entry::Occupied(mut entry) => {
            let list: Vec<_> = entry
                .iter()
                .chain([&item])
                .map(HeaderValue::as_bytes)
                .collect();
            if let Ok(joined) = HeaderValue::try_from(list.join(&b", "[..])) {
                entry.insert(joined);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_location_that_names_upstream_becomes_a_path() {
        let rewriter = Rewriter::new(&Uri::from_static("http://policy/"));
        for (location, path) in [
            ("http://policy/a?b#c", Some("/a?b#c")),
            ("HTTPS://Policy:80", Some("/")),
            ("//policy?a", Some("/?a")),
            ("http://policy//elsewhere/", Some("/.//elsewhere/")),
            ("http://policy:81/a", None),
            ("http://policy.example/a", None),
            ("/login?next=http://policy/a", None),
        ] {
            let rewritten = rewriter.relative_location(&HeaderValue::from_static(location));
            assert_eq!(rewritten, path.map(HeaderValue::from_static), "{location}");
        }
    }
}
