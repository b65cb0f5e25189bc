//! The servers, tokens and files that a fixture names as `${name}`. Each is made on first use.

use std::{
    any::Any,
    cell::{LazyCell, RefCell},
    collections::{BTreeMap, HashMap},
    io::Write,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use http::{Request, Response};
use serde_json::{Value, json};

use crate::support::*;

const USER: &str = "user@example.com";
const PASSWORD: &str = "secret";

pub type Variables = BTreeMap<String, String>;

pub struct Environment {
    pub platform: Platform,
    pub authority: CertificateAuthority,
    pub redis: LazyCell<Redis>,
    /// Answers each request with a description of it.
    pub upstream: LazyCell<Mock>,
    /// Accepts calls and never answers.
    pub silent: Upstream,
    certificate: Certificate,
    pub release: PathBuf,
    known: RefCell<HashMap<String, String>>,
    kept: RefCell<Vec<Box<dyn Any>>>,
}

impl Environment {
    pub fn new(release: &Path) -> Self {
        let authority = CertificateAuthority::new();
        Self {
            platform: Platform::start(),
            certificate: authority.issue(),
            authority,
            redis: LazyCell::new(Redis::start),
            upstream: LazyCell::new(|| Mock::start(None, echo)),
            silent: Upstream::listen(None),
            release: release.into(),
            known: RefCell::default(),
            kept: RefCell::default(),
        }
    }

    pub fn settings(&self, set: &Variables) -> Settings {
        let usual = self.platform.settings();
        set.iter().fold(usual, |settings, (variable, value)| {
            settings.set(variable, self.expand(value))
        })
    }

    pub fn expand(&self, text: &str) -> String {
        let Some((before, rest)) = text.split_once("${") else {
            return text.into();
        };
        let (name, after) = rest.split_once('}').unwrap();
        format!("{before}{}{}", self.get(name), self.expand(after))
    }

    pub fn expand_json(&self, value: &Value) -> Value {
        match value {
            Value::String(text) => self.expand(text).into(),
            Value::Array(items) => items.iter().map(|item| self.expand_json(item)).collect(),
            Value::Object(fields) => fields
                .iter()
                .map(|(name, field)| (name, self.expand_json(field)))
                .collect(),
            other => other.clone(),
        }
    }

    pub fn get(&self, name: &str) -> String {
        if let Some(known) = self.known.borrow().get(name) {
            return known.clone();
        }
        let made = self.make(name);
        self.known.borrow_mut().insert(name.into(), made.clone());
        made
    }

    fn make(&self, name: &str) -> String {
        let (platform, shown) = (&self.platform, |path: &Path| path.display().to_string());
        match name {
            "release" => shown(&self.release),
            "ca_file" => shown(&self.authority.file),
            "cert_file" => shown(&self.certificate.chain),
            "key_file" => shown(&self.certificate.key),
            "password" => PASSWORD.into(),
            "password_file" => self.file(PASSWORD),
            "user_token_file" => self.file(&self.get("user")),
            "admin_token_file" => self.file(&self.get("admin")),
            // The first recording calls an invalid token `stranger`.
            "invalid_token_file" | "stranger_token_file" => self.file(&self.get("invalid_token")),
            "scratch_file" => self.file(""),
            "in_an_hour" => {
                let time = SystemTime::now() + Duration::from_secs(3600);
                humantime::format_rfc3339_seconds(time).to_string()
            }

            // The ports are chosen here, because a text log or a quiet log level hides the line that
            // reports the bound addresses.
            "local" | "service" | "ops" | "webhook" | "spare" => {
                format!("127.0.0.1:{}", free_port())
            }
            "closed" => {
                let socket = tokio::net::TcpSocket::new_v4().unwrap();
                socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
                self.keep(socket, |socket| socket.local_addr().unwrap().to_string())
            }
            "issuer" => platform.issuer.url.clone(),
            "entitlements" => platform.entitlements.url.clone(),
            "silent" => self.silent.url.clone(),
            "upstream" => self.upstream.url.clone(),
            "opa" => {
                let (port, sidecar) = (free_port(), self.expand("http://${local}"));
                let modules = ["rego", "files/opa"].map(|folder| self.release.join(folder));
                let opa = OpaVersion::V0.start(port, &sidecar, &modules);
                self.keep(opa, |_| format!("http://127.0.0.1:{port}"))
            }
            "tls_upstream" => self.keep(Mock::start(Some(&self.certificate), echo), |mock| {
                mock.url.clone()
            }),

            "admin" => platform.admin_token.clone(),
            "user" => self.member(&platform.claims(USER), "users"),
            "steward" => self.member(&platform.claims("steward@example.com"), "users.stewards"),
            "unverified" => {
                let mut claims = platform.claims(USER);
                claims["email_verified"] = false.into();
                claims["sub"] = "subject-1".into();
                self.member(&claims, "users")
            }
            "invalid_token" | "stranger" => "not-a-token".into(),

            "redis" => self.redis.address(),
            "locked_redis" => self.keep(
                Redis::start_with(&["--requirepass", PASSWORD]),
                Redis::address,
            ),
            "tls_redis" => {
                let (redis, port) = self.tls_redis(&[]);
                self.keep(redis, |_| format!("127.0.0.1:{port}"))
            }
            "mutual_tls_redis" => {
                let (redis, port) = self.tls_redis(&["--tls-auth-clients", "yes"]);
                self.keep(redis, |_| format!("127.0.0.1:{port}"))
            }
            "cluster" => self.cluster(false),
            "tls_cluster" => self.cluster(true),
            "sentinel" => {
                let sentinel = Redis::start_with(&["--sentinel"]);
                self.monitor(&sentinel, "redis");
                self.keep(sentinel, Redis::address)
            }
            "locked_sentinel" => {
                let sentinel = Redis::start_with(&["--sentinel"]);
                self.monitor(&sentinel, "redis");
                sentinel.ok(&format!("ACL SETUSER app on >{PASSWORD} &* +@all"));
                sentinel.ok("ACL SETUSER default off");
                self.keep(sentinel, Redis::address)
            }
            "tls_sentinel" => {
                let (sentinel, port) = self.tls_redis(&["--tls-replication", "yes", "--sentinel"]);
                self.monitor(&sentinel, "tls_redis");
                self.keep(sentinel, |_| format!("127.0.0.1:{port}"))
            }
            "dynamodb" => self.keep(DynamoDb::start(), DynamoDb::endpoint),

            _ if name.starts_with("answers ") => {
                let status = name["answers ".len()..].parse().unwrap();
                let body = json!({"query": {"term": {"from": "upstream"}}});
                let mock = Mock::start(None, move |_| json_response(status, &body));
                self.keep(mock, |mock| mock.url.clone())
            }
            _ => match name.strip_suffix(" bytes") {
                Some(count) => "x".repeat(count.parse().unwrap()),
                None => panic!("a fixture names ${{{name}}}, which is unknown"),
            },
        }
    }

    fn keep<T: 'static>(&self, thing: T, describe: impl FnOnce(&T) -> String) -> String {
        let description = describe(&thing);
        self.kept.borrow_mut().push(Box::new(thing));
        description
    }

    fn file(&self, text: &str) -> String {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(text.as_bytes()).unwrap();
        self.keep(file, |file| file.path().display().to_string())
    }

    fn member(&self, claims: &Value, group: &str) -> String {
        let (token, email) = (self.platform.key.sign(claims), claims["email"].as_str());
        self.platform
            .add_member(&token, PARTITION, email.unwrap(), &[group]);
        token
    }

    /// Also returns its TLS port.
    fn tls_redis(&self, options: &[&str]) -> (Redis, String) {
        let port = free_port().to_string();
        let [chain, key, ca] = ["cert_file", "key_file", "ca_file"].map(|name| self.get(name));
        let tls = [
            ["--tls-port", &port],
            ["--tls-cert-file", &chain],
            ["--tls-key-file", &key],
            ["--tls-ca-cert-file", &ca],
            ["--tls-auth-clients", "no"],
        ];
        (
            Redis::start_with(&[tls.as_flattened(), options].concat()),
            port,
        )
    }

    /// Starts one node that owns every slot, which is quicker to form than three.
    fn cluster(&self, tls: bool) -> String {
        let bus = free_port().to_string();
        let options = [
            ["--cluster-enabled", "yes"],
            ["--cluster-port", &bus],
            ["--cluster-announce-ip", "127.0.0.1"],
            ["--tls-cluster", if tls { "yes" } else { "no" }],
        ];
        let (node, tls_port) = self.tls_redis(options.as_flattened());
        node.ok("CLUSTER ADDSLOTSRANGE 0 16383");
        eventually("the Cluster has formed", || {
            node.cli(&["CLUSTER", "INFO"]).contains("cluster_state:ok")
        });
        self.keep(node, |node| match tls {
            true => format!("127.0.0.1:{tls_port}"),
            false => node.address(),
        })
    }

    fn monitor(&self, sentinel: &Redis, primary: &str) {
        let primary = self.get(primary).replace(':', " ");
        sentinel.ok(&format!("SENTINEL MONITOR main {primary} 1"));
    }
}

/// Its status is one that the sidecar never gives by itself.
fn echo(request: &Request<Bytes>) -> Response<Bytes> {
    json_response(202, &request_as_json(request))
}

pub fn request_as_json(request: &Request<Bytes>) -> Value {
    json!({
        "method": request.method().as_str(),
        "target": request.uri().to_string(),
        "headers": headers_as_json(request.headers()),
        "body": String::from_utf8_lossy(request.body()),
    })
}

pub fn headers_as_json(headers: &http::HeaderMap) -> Value {
    let pairs = headers.iter();
    pairs
        .map(|(name, value)| (name.as_str(), value.to_str().unwrap()))
        .collect()
}
