use http::Uri;

/// That of the URL's scheme.
pub fn default_port(url: &Uri) -> u16 {
    match url.scheme_str() {
        Some("https") => 443,
        _ => 80,
    }
}

pub(super) fn port_of(url: &Uri) -> u16 {
    url.port_u16().unwrap_or(default_port(url))
}
