//! `HOST:PORT,password=…,ssl=True`, as Azure's portal gives it for StackExchange.Redis.

use super::{
    redis::{Layout, Login, RedisUrl},
    redis_syntax::{self, PORT, SENTINEL},
};
use crate::config::{parse, slip};

const AS_A_URL: &str = "expected a connection string such as HOST:PORT,password=PASSWORD,ssl=True, with one host \
    and no other option but user and defaultDatabase; or write rediss://:PASSWORD@HOST:PORT, with \
    rediss-cluster:// for a Cluster";

/// That client's default.
const TLS_PORT: u16 = 6380;

/// These tune that client's own retries, and say nothing of the server.
const TUNING: [&str; 7] = [
    "abortconnect",
    "allowadmin",
    "asynctimeout",
    "connectretry",
    "connecttimeout",
    "keepalive",
    "synctimeout",
];

pub fn is_one(text: &str) -> bool {
    text.split_once(',')
        .is_some_and(|(_, options)| options.contains('='))
}

pub fn parse(text: &str) -> Result<RedisUrl, &'static str> {
    let (mut hosts, mut tls, mut login, mut database) = (Vec::new(), None, Login::default(), 0);
    for item in text
        .split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty())
    {
        let Some((name, value)) = item.split_once('=') else {
            hosts.push(item);
            continue;
        };
        let value = value.trim();
        let given = (!value.is_empty()).then(|| value.to_owned());
        match &*name.trim().to_ascii_lowercase() {
            _ if slip::is_placeholder(value) || value.contains(" #") => return Err(AS_A_URL),
            "password" => login.password = given,
            "user" => login.username = given,
            "ssl" => tls = Some(parse::boolean(value).map_err(|_| AS_A_URL)?),
            "defaultdatabase" => database = value.parse().map_err(|_| AS_A_URL)?,
            "servicename" => return Err(SENTINEL),
            name if TUNING.contains(&name) => {}
            _ => return Err(AS_A_URL),
        }
    }
    let [host] = hosts[..] else {
        return Err(AS_A_URL);
    };
    let tls = tls
        .ok_or("add ,ssl=True to the connection string, or ,ssl=False if the server has no TLS")?;
    let address = redis_syntax::address(host, if tls { TLS_PORT } else { PORT }).ok_or(AS_A_URL)?;
    Ok(RedisUrl {
        layout: Layout::Single,
        addresses: vec![address],
        tls,
        login,
        database,
    })
}
