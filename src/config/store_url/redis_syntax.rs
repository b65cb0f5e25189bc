//! Redis URLs, as we document them and as other clients write them.

use url::{Host, Url};

use super::redis::{Address, Layout, Login, RedisUrl};
use crate::config::{
    parse,
    slip::{self, Slip},
};

pub const PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;
pub const SENTINEL: &str =
    "for Sentinels, write redis-sentinel://HOST:PORT,HOST:PORT?sentinelServiceName=NAME";
const MALFORMED: &str = "expected redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]; percent-encode \
    any of / ? # in the password, or use SIDECAR_STORE_PASSWORD_FILE";
const TWICE: &str =
    "the URL gives its login, database, service or TLS twice, in two ways; keep one";

/// `rest` follows the scheme, whose suffix is `layout`.
pub fn parse(rest: &str, tls: bool, layout: &str) -> Result<RedisUrl, &'static str> {
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
    if tail.starts_with("//") && hosts.ends_with(':') {
        return Err(
            "expected one scheme, at the start; list further hosts of a Cluster or Sentinels as \
            redis-cluster://HOST:PORT,HOST:PORT or redis-sentinel://HOST:PORT,HOST:PORT",
        );
    }
    if hosts.contains(',') && hosts.contains('=') {
        return Err("a connection string with commas and = takes no scheme; remove the scheme");
    }
    let port = if layout == "sentinel" {
        SENTINEL_PORT
    } else {
        PORT
    };
    let hosts = hosts
        .split([',', ';'])
        .filter(|host| !host.trim().is_empty());
    let addresses: Option<Vec<_>> = hosts.map(|host| address(host, port)).collect();
    let addresses = addresses.filter(|all| !all.is_empty()).ok_or(MALFORMED)?;

    let url = Url::parse(&format!("redis://{login}@host{tail}")).map_err(|_| MALFORMED)?;
    let mut parts = Parts {
        addresses,
        tls: tls.then_some(true),
        login: Login {
            username: decoded(url.username())?,
            password: decoded(url.password().unwrap_or_default())?,
        },
        ..Parts::default()
    };
    parts.read_path(&url, layout)?;
    // Not form decoding, which would turn the `+` of a password into a space.
    for pair in url
        .query()
        .unwrap_or_default()
        .split('&')
        .filter(|pair| !pair.is_empty())
    {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        parts.read_parameter(name, value, layout, port)?;
    }
    if is_placeholder(login) {
        return Err(
            "the login is a placeholder; if it really is the password, percent-encode its first character",
        );
    }
    parts.finish(layout)
}

/// `HOST[:PORT]`
pub fn address(text: &str, default_port: u16) -> Option<Address> {
    let url = Url::parse(&format!("redis://{}", text.trim())).ok()?;
    let host = match url.host()? {
        Host::Ipv6(ip) => ip.to_string(),
        host => Some(host.to_string()).filter(|name| is_host(name))?,
    };
    let port = url.port().unwrap_or(default_port);
    (!text.contains(['@', '/', '?', '#'])).then_some(Address { host, port })
}

fn is_host(text: &str) -> bool {
    !text.is_empty() && (text.chars()).all(|c| c.is_ascii_alphanumeric() || ".-_:".contains(c))
}

fn is_placeholder(login: &str) -> bool {
    login.splitn(2, ':').any(slip::is_placeholder)
}

#[derive(Default)]
struct Parts {
    addresses: Vec<Address>,
    tls: Option<bool>,
    login: Login,
    database: Option<u8>,
    service: Option<String>,
    sentinel_login: Login,
}

impl Parts {
    /// Python's clients name the Sentinels' service in the path, and Java's in the fragment.
    fn read_path(&mut self, url: &Url, layout: &str) -> Result<(), &'static str> {
        let is_service = |name: &str| layout == "sentinel" && is_host(name) && !name.contains(':');
        for segment in url.path().split('/').filter(|segment| !segment.is_empty()) {
            match segment.parse() {
                Ok(number) if self.database.is_none() => self.database = Some(number),
                Err(_) if is_service(segment) && segment.parse::<u64>().is_err() => {
                    set(&mut self.service, Some(segment.into()))?;
                }
                _ => return Err(MALFORMED),
            }
        }
        match url.fragment() {
            Some(name) if is_service(name) => set(&mut self.service, Some(name.into())),
            Some(_) => Err(MALFORMED),
            None => Ok(()),
        }
    }

    fn read_parameter(
        &mut self,
        name: &str,
        raw: &str,
        layout: &str,
        port: u16,
    ) -> Result<(), &'static str> {
        if slip::is_placeholder(raw) {
            return Err(
                "a parameter is a placeholder; if it really is meant, percent-encode its first character",
            );
        }
        let value = decoded(raw)?;
        let text = value.as_deref().unwrap_or_default();
        match (&*name.to_ascii_lowercase().replace(['_', '-'], ""), layout) {
            ("node" | "addr", _) => {
                for node in text.split(',') {
                    let unbracketed =
                        || Address::parse(node).filter(|address| is_host(&address.host));
                    let node = address(node, port).or_else(unbracketed);
                    self.addresses.push(node.ok_or("expected node=HOST:PORT")?);
                }
            }
            ("ssl" | "tls", _) => {
                let is_on = parse::boolean(text).map_err(|_| "expected ssl=true or ssl=false")?;
                set(&mut self.tls, Some(is_on))?;
            }
            ("db" | "database", _) => set(
                &mut self.database,
                Some(text.parse().map_err(|_| MALFORMED)?),
            )?,
            // With an @, this may be the end of a password that has a ? in it.
            ("username" | "password", _) if raw.contains('@') => return Err(MALFORMED),
            ("username", _) => set(&mut self.login.username, value)?,
            ("password", _) => set(&mut self.login.password, value)?,
            ("sentinelservicename", "sentinel") => self.service = value,
            ("sentinelmasterid" | "mastername", "sentinel") => set(&mut self.service, value)?,
            ("sentinelusername", "sentinel") => self.sentinel_login.username = value,
            ("sentinelpassword", "sentinel") => self.sentinel_login.password = value,
            (name, _) => return Err(advice_on_parameter(name)),
        }
        Ok(())
    }

    fn finish(self, layout: &str) -> Result<RedisUrl, &'static str> {
        let database = self.database.unwrap_or(0);
        let is_name = |name: &String| {
            !name.contains(char::is_whitespace)
                && !matches!(
                    Slip::find(name),
                    Some(Slip::Quotes | Slip::Unexpanded | Slip::Missing | Slip::Stray)
                )
        };
        let layout = match layout {
            "cluster" if database != 0 => return Err("a Cluster has only database 0"),
            "cluster" => Layout::Cluster,
            "sentinel" => Layout::Sentinel {
                service: self.service.filter(is_name).ok_or(
                    "a Sentinel URL needs ?sentinelServiceName=NAME, with the name that SENTINEL MASTERS gives",
                )?,
                login: self.sentinel_login,
            },
            _ if self.addresses.len() > 1 => {
                return Err("redis:// takes one host; for a Cluster write redis-cluster://, and for Sentinels \
                    redis-sentinel:// with ?sentinelServiceName=NAME; with TLS, write rediss for redis");
            }
            _ => Layout::Single,
        };
        Ok(RedisUrl {
            layout,
            addresses: self.addresses,
            tls: self.tls.unwrap_or(false),
            login: self.login,
            database,
        })
    }
}

fn set<T: PartialEq>(part: &mut Option<T>, value: Option<T>) -> Result<(), &'static str> {
    match (&*part, value) {
        (Some(old), Some(new)) if *old != new => return Err(TWICE),
        (_, Some(new)) => *part = Some(new),
        (_, None) => {}
    }
    Ok(())
}

fn advice_on_parameter(name: &str) -> &'static str {
    let has = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
    if has(&["sentinel", "master"]) {
        SENTINEL
    } else if has(&["cluster"]) {
        "remove the cluster parameter; for a Cluster, write redis-cluster:// or rediss-cluster://"
    } else if has(&["ssl", "tls", "cert", "verify", "insecure"]) {
        "remove the parameters about certificates, and write rediss for TLS; the server is always verified, \
        a private CA goes in SIDECAR_CA_FILE, and a client certificate in SIDECAR_STORE_TLS_CERT"
    } else if has(&["timeout"]) {
        "remove the timeout parameters; SIDECAR_TIMEOUT bounds every call"
    } else {
        "remove the unknown query parameter: the known ones are ssl, db, username, password and node, and for \
        Sentinels sentinelServiceName, sentinelUsername and sentinelPassword; a ? in a password must be \
        percent-encoded"
    }
}

fn decoded(text: &str) -> Result<Option<String>, &'static str> {
    let text = percent_encoding::percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| MALFORMED)?;
    Ok((!text.is_empty()).then(|| text.into()))
}
