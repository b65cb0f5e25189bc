//! What a proxy must change in the headers that pass through it.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderName, HeaderValue, Uri, header::*, request};

use super::remote::Remote;
use crate::{
    ops::{CORRELATION_ID, RequestIds},
    outbound,
};

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Names this process, so that a chain of two sidecars is not taken for a loop.
static OWN_VIA: LazyLock<String> =
    LazyLock::new(|| format!("1.1 policy-sidecar-{:08x}", fastrand::u32(..)));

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

    pub fn has_seen(&self, headers: &HeaderMap) -> bool {
        items(headers, VIA).any(|hop| hop == self.via.as_bytes())
    }

    pub fn prepare_request(
        &self,
        head: &mut request::Parts,
        is_streamed: bool,
        remote: Remote,
        ids: &RequestIds,
    ) {
        let headers = &mut head.headers;
        drop_hop_by_hop(headers);
        headers.reserve(6);
        if is_streamed {
            // Left to itself, hyper would send a GET's streamed body as no body.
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

    pub fn prepare_reply(&self, headers: &mut HeaderMap) {
        drop_hop_by_hop(headers);
        extend_list(headers, VIA, self.via.clone());
        if let Some(path) = headers
            .get(LOCATION)
            .and_then(|location| self.own_path(location))
        {
            headers.insert(LOCATION, path);
        }
    }

    /// Upstream builds redirects from the `Host` that we set, which the client may be unable to
    /// reach. A bare path works by whichever way the client came.
    fn own_path(&self, location: &HeaderValue) -> Option<HeaderValue> {
        let (scheme, rest) = str::from_utf8(location.as_bytes()).ok()?.split_once("//")?;
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        // The scheme may follow `X-Forwarded-Proto`, so only a port that is spelled out can differ.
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
        // As bytes, because a header made from text must be ASCII.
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
                // With both, the length is not the body's.
                dropped.push(CONTENT_LENGTH);
                // hyper undoes only the chunking. Any other coding is still on the bytes, and stays named.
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
            // We answer it ourselves, when upstream is ready for the body.
            "expect" => {}
            _ => continue,
        }
        dropped.push(name.clone());
    }
    for name in dropped {
        headers.remove(name);
    }
}

fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let values = headers.get_all(name).into_iter();
    values
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
}

/// Leaves one header line, since many servers read only the first.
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
            let rewritten = rewriter.own_path(&HeaderValue::from_static(location));
            assert_eq!(rewritten, path.map(HeaderValue::from_static), "{location}");
        }
    }
}
