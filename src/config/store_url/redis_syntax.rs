//! Parses Redis URLs and connection strings, including the forms that other Redis clients use.

use url::{Host, Url};

use super::redis::{Address, Layout, Login, RedisUrl};
use crate::config::{
    mangling::{Mangling, is_placeholder},
    parse,
};

const PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;
/// StackExchange.Redis uses this port for a connection string that has `ssl=True` and no port.
const TLS_PORT: u16 = 6380;

const MALFORMED: &str = "expected redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]; percent-encode \
    any of / ? # in the password, or use SIDECAR_STORE_PASSWORD_FILE";
const PLACEHOLDER: &str = "the login or a parameter is a placeholder such as $(NAME); if that is the \
    real value, percent-encode its first character";
const UNKNOWN_PARAMETER: &str = "the URL has an unknown query parameter; the known ones are ssl, db, \
    username, password and node, and with redis-sentinel:// also sentinelServiceName, sentinelUsername \
    and sentinelPassword; use SIDECAR_CA_FILE for a private CA and SIDECAR_TIMEOUT for timeouts";
const CONFLICT: &str =
    "the URL gives two different values for its login, database, service name or TLS; keep one";
const BAD_CONNECTION_STRING: &str = "expected a connection string such as \
    HOST:PORT,password=PASSWORD,ssl=True, with one host and optionally user and defaultDatabase; for a \
    Cluster or Sentinels, use a redis-cluster:// or redis-sentinel:// URL";

/// These connection string options only tune StackExchange.Redis itself.
const IGNORED_OPTIONS: [&str; 7] = [
    "abortconnect",
    "allowadmin",
    "asynctimeout",
    "connectretry",
    "connecttimeout",
    "keepalive",
    "synctimeout",
];

/// Parses what follows `://`. `layout` is the scheme's suffix: `cluster`, `sentinel` or empty.
pub fn parse_url(rest: &str, tls: bool, layout: &str) -> Result<RedisUrl, &'static str> {
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
    if tail.starts_with("//") && hosts.ends_with(':') {
        return Err(
            "expected only one scheme; list several hosts as in redis-cluster://HOST:PORT,HOST:PORT",
        );
    }
    if hosts.contains('=') && hosts.contains(',') {
        return Err("a connection string with commas and = takes no scheme; remove the scheme");
    }
    if login.splitn(2, ':').any(is_placeholder) {
        return Err(PLACEHOLDER);
    }
    // The hosts are parsed separately, because a standard URL has only one.
    let url = Url::parse(&format!("redis://{login}@host{tail}")).map_err(|_| MALFORMED)?;
    let mut parts = UrlParts {
        layout,
        tls: tls.then_some(true),
        login: Login {
            username: percent_decode(url.username())?,
            password: percent_decode(url.password().unwrap_or_default())?,
        },
        ..UrlParts::default()
    };
    parts.read_hosts(hosts)?;
    parts.read_path(&url)?;
    // Form decoding is not used, because it would turn a `+` in a password into a space.
    let query = url.query().unwrap_or_default();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        parts.read_parameter(name, value)?;
    }
    parts.finish()
}

/// Parses `HOST:PORT,password=…,ssl=True`, which Azure's portal gives for StackExchange.Redis.
pub fn parse_connection_string(text: &str) -> Result<RedisUrl, &'static str> {
    let mut hosts = Vec::new();
    let mut tls = None;
    let mut login = Login::default();
    let mut database = 0;
    let items = text.split(',').map(str::trim);
    for item in items.filter(|item| !item.is_empty()) {
        let Some((name, value)) = item.split_once('=') else {
            hosts.push(item);
            continue;
        };
        let value = value.trim();
        let non_empty = (!value.is_empty()).then(|| value.to_owned());
        match &*name.trim().to_ascii_lowercase() {
            _ if is_placeholder(value) || value.contains(" #") => {
                return Err(BAD_CONNECTION_STRING);
            }
            "password" => login.password = non_empty,
            "user" => login.username = non_empty,
            "ssl" => tls = Some(parse::boolean(value).map_err(|_| BAD_CONNECTION_STRING)?),
            "defaultdatabase" => database = value.parse().map_err(|_| BAD_CONNECTION_STRING)?,
            name if IGNORED_OPTIONS.contains(&name) => {}
            _ => return Err(BAD_CONNECTION_STRING),
        }
    }
    let [host] = hosts[..] else {
        return Err(BAD_CONNECTION_STRING);
    };
    let tls = tls
        .ok_or("add ,ssl=True to the connection string, or ,ssl=False if the server has no TLS")?;
    let default_port = if tls { TLS_PORT } else { PORT };
    Ok(RedisUrl {
        layout: Layout::Single,
        addresses: vec![address(host, default_port).ok_or(BAD_CONNECTION_STRING)?],
        tls,
        login,
        database,
    })
}

/// Parses `HOST[:PORT]`.
fn address(text: &str, default_port: u16) -> Option<Address> {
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

/// Collects the parts of a URL. Several of them can be given in more than one place.
#[derive(Default)]
struct UrlParts<'a> {
    layout: &'a str,
    addresses: Vec<Address>,
    tls: Option<bool>,
    login: Login,
    database: Option<u8>,
    service: Option<String>,
    sentinel_login: Login,
}

impl UrlParts<'_> {
    fn address(&self, text: &str) -> Option<Address> {
        match self.layout {
            "sentinel" => address(text, SENTINEL_PORT),
            _ => address(text, PORT),
        }
    }

    fn read_hosts(&mut self, hosts: &str) -> Result<(), &'static str> {
        for host in hosts.split([',', ';']).filter(|it| !it.trim().is_empty()) {
            self.addresses.push(self.address(host).ok_or(MALFORMED)?);
        }
        if self.addresses.is_empty() {
            return Err(MALFORMED);
        }
        Ok(())
    }

    /// Python's clients put the Sentinel service name in the path, and Java's in the fragment.
    fn read_path(&mut self, url: &Url) -> Result<(), &'static str> {
        let is_sentinel = self.layout == "sentinel";
        let is_service = |name: &str| is_sentinel && is_host(name) && !name.contains(':');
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

    fn read_parameter(&mut self, name: &str, raw: &str) -> Result<(), &'static str> {
        if is_placeholder(raw) {
            return Err(PLACEHOLDER);
        }
        let name = name.to_ascii_lowercase().replace(['_', '-'], "");
        let value = percent_decode(raw)?;
        let text = value.as_deref().unwrap_or_default();
        match (name.as_str(), self.layout) {
            ("node" | "addr", _) => {
                for node in text.split(',') {
                    let unbracketed =
                        || Address::parse(node).filter(|address| is_host(&address.host));
                    let node = self.address(node).or_else(unbracketed);
                    self.addresses.push(node.ok_or("expected node=HOST:PORT")?);
                }
            }
            ("ssl" | "tls", _) => {
                let is_on = parse::boolean(text).map_err(|_| "expected ssl=true or ssl=false")?;
                set(&mut self.tls, Some(is_on))?;
            }
            ("db" | "database", _) => {
                let number = text.parse().map_err(|_| MALFORMED)?;
                set(&mut self.database, Some(number))?;
            }
            // With an @, this may be the end of a password that has a ? in it.
            ("username" | "password", _) if raw.contains('@') => return Err(MALFORMED),
            ("username", _) => set(&mut self.login.username, value)?,
            ("password", _) => set(&mut self.login.password, value)?,
            ("sentinelservicename", "sentinel") => self.service = value,
            ("sentinelmasterid" | "mastername", "sentinel") => set(&mut self.service, value)?,
            ("sentinelusername", "sentinel") => self.sentinel_login.username = value,
            ("sentinelpassword", "sentinel") => self.sentinel_login.password = value,
            _ => return Err(UNKNOWN_PARAMETER),
        }
        Ok(())
    }

    fn finish(self) -> Result<RedisUrl, &'static str> {
        let database = self.database.unwrap_or(0);
        let layout = match self.layout {
            "cluster" if database != 0 => return Err("a Cluster has only database 0"),
            "cluster" => Layout::Cluster,
            "sentinel" => Layout::Sentinel {
                service: self.service.filter(|name| is_service_name(name)).ok_or(
                    "a Sentinel URL needs ?sentinelServiceName=NAME, with the name that SENTINEL MASTERS gives",
                )?,
                login: self.sentinel_login,
            },
            _ if self.addresses.len() > 1 => {
                return Err("redis:// takes one host; for a Cluster write redis-cluster://, and for Sentinels \
                    redis-sentinel:// with ?sentinelServiceName=NAME; for TLS, write rediss in place of redis");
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

fn is_service_name(name: &str) -> bool {
    use Mangling::*;
    let mangling = Mangling::detect(name);
    !name.contains(char::is_whitespace)
        && !matches!(
            mangling,
            Some(Quotes | Unexpanded | Null | InvisibleCharacter)
        )
}

/// Stores `value`, if there is one, unless `part` already has a different value.
fn set<T: PartialEq>(part: &mut Option<T>, value: Option<T>) -> Result<(), &'static str> {
    match (&*part, value) {
        (Some(old), Some(new)) if *old != new => return Err(CONFLICT),
        (_, Some(new)) => *part = Some(new),
        (_, None) => {}
    }
    Ok(())
}

/// Returns `None` for empty text.
fn percent_decode(text: &str) -> Result<Option<String>, &'static str> {
    let text = percent_encoding::percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| MALFORMED)?;
    Ok((!text.is_empty()).then(|| text.into()))
}
