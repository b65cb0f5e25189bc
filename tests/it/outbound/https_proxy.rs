//! Tests which outgoing connections use `HTTPS_PROXY`, and how its failures are reported.

use base64::{Engine, prelude::BASE64_STANDARD};
use http::Response;
use serde_json::json;

use super::{connect_proxy::ConnectProxy, *};
use crate::policies::TRANSLATE_PATH;

const ASSUME_ROLE_RESPONSE: &str = "<AssumeRoleResponse><AssumeRoleResult><Credentials>\
    <AccessKeyId>dummy</AccessKeyId><SecretAccessKey>dummy</SecretAccessKey>\
    <SessionToken>dummy</SessionToken><Expiration>2099-01-01T00:00:00Z</Expiration>\
    </Credentials></AssumeRoleResult></AssumeRoleResponse>";

/// Every service that a sidecar calls, each served over TLS.
struct Cloud {
    authority: CertificateAuthority,
    platform: Platform,
    upstream: Mock,
    opa: Mock,
    sts: Mock,
    dynamodb: (Relay, DynamoDb),
}

impl Cloud {
    fn start() -> Self {
        let authority = CertificateAuthority::new();
        let dynamodb = DynamoDb::start();
        let certificate = authority.issue();
        let tls = Some(&certificate);
        Self {
            platform: Platform::start_with(tls),
            upstream: json_server(json!({"query": {"match_all": {}}}), tls),
            opa: json_server(json!({"result": {"match_all": {}}}), tls),
            sts: Mock::start(tls, |_| Response::new(ASSUME_ROLE_RESPONSE.into())),
            dynamodb: (Relay::start(dynamodb.port, tls), dynamodb),
            authority,
        }
    }

    fn settings(&self) -> Settings {
        self.platform
            .settings()
            .on_dynamodb(&self.dynamodb.0.url("https"))
            .assuming_a_role(&self.sts.url)
            .set("SIDECAR_CA_FILE", &self.authority.file)
            .set("SIDECAR_UPSTREAM_URL", &self.upstream.url)
            .set("SIDECAR_SEARCH_RULE", "searchfilter.clause")
            .set("SIDECAR_OPA_URL", &self.opa.url)
            .set("SIDECAR_USE_HTTPS_PROXY", "true")
    }

    /// Makes a sidecar call each service, and returns the names of those reached through `proxy`.
    fn tunnelled(&self, settings: &Settings, proxy: &ConnectProxy) -> Vec<&'static str> {
        let sidecar = settings.start();
        sidecar.put_country("ana", "US");
        assert_eq!(sidecar.get("ana").country(), "US");
        let translate = sidecar.call("POST", TRANSLATE_PATH).partition(PARTITION);
        translate
            .bearer(&self.platform.admin_token)
            .send()
            .expect(200);
        let services = [
            ("dynamodb", &self.dynamodb.0.url("https")),
            ("entitlements", &self.platform.entitlements.url),
            ("issuer", &self.platform.issuer.url),
            ("opa", &self.opa.url),
            ("sts", &self.sts.url),
            ("upstream", &self.upstream.url),
        ];
        let used = services.iter().filter(|(_, url)| proxy.was_used_for(url));
        used.map(|(name, _)| *name).collect()
    }
}

const ALL_BUT_OPA: [&str; 5] = ["dynamodb", "entitlements", "issuer", "sts", "upstream"];

#[test]
fn every_service_but_opa_is_reached_through_the_proxy() {
    let cloud = Cloud::start();
    for (variable, spelling) in [
        ("HTTPS_PROXY", "http://LOGIN@HOST/"),
        ("https_proxy", " LOGIN@HOST\n"),
    ] {
        let proxy = ConnectProxy::start(Some("corp\\ana:p@ss/#"));
        let url = spelling.replace("LOGIN", "corp%5Cana:p@ss%2F%23");
        let settings = cloud
            .settings()
            .set(variable, url.replace("HOST", &proxy.address()));
        assert_eq!(cloud.tunnelled(&settings, &proxy), ALL_BUT_OPA);
    }
}

#[test]
fn the_proxy_itself_may_speak_tls() {
    let cloud = Cloud::start();
    let proxy = ConnectProxy::start(None);
    let front = Relay::start(proxy.port, Some(&cloud.authority.issue()));
    let settings = cloud.settings().set("HTTPS_PROXY", front.url("https"));
    assert_eq!(cloud.tunnelled(&settings, &proxy), ALL_BUT_OPA);
}

#[test]
fn the_hosts_in_no_proxy_go_direct() {
    let cloud = Cloud::start();
    let sts = port_in(&cloud.sts.url);
    let upstream = port_in(&cloud.upstream.url);
    let sts_and_upstream = format!(".svc, <local>, 127.0.0.1:{sts},127.0.0.1:{upstream}");
    for (variable, list, tunnelled) in [
        ("NO_PROXY", &*sts_and_upstream, &ALL_BUT_OPA[..3]),
        ("no_proxy", "127.0.0.0/8", &[]),
    ] {
        let proxy = ConnectProxy::start(None);
        let settings = cloud.settings().set("HTTPS_PROXY", proxy.address());
        assert_eq!(
            cloud.tunnelled(&settings.set(variable, list), &proxy),
            tunnelled
        );
    }
}

#[test]
fn with_the_setting_off_or_over_plain_http_every_call_goes_direct() {
    let cloud = Cloud::start();
    let proxy = ConnectProxy::start(None);
    let with_proxy_variables = |settings: Settings| {
        let names = [
            "HTTPS_PROXY",
            "https_proxy",
            "HTTP_PROXY",
            "http_proxy",
            "ALL_PROXY",
        ];
        let set =
            |settings: Settings, name| settings.set(name, format!("http://{}", proxy.address()));
        names.into_iter().fold(settings, set)
    };
    let off = with_proxy_variables(cloud.settings()).set("SIDECAR_USE_HTTPS_PROXY", "");
    cloud.tunnelled(&off.clone().set("https_proxy", "not a URL"), &proxy);
    cloud.tunnelled(&off, &proxy);

    let plain = Platform::start();
    let settings = plain.settings().on_dynamodb(&cloud.dynamodb.1.endpoint());
    let on = with_proxy_variables(settings).set("SIDECAR_USE_HTTPS_PROXY", "true");
    on.start().put_country("ana", "US");
    assert!(proxy.is_unused());
}

#[test]
fn a_failure_names_the_proxy_and_the_fix_but_never_the_password() {
    let cloud = Cloud::start();
    let proxy = ConnectProxy::start(Some("ana:open-sesame"));
    let with = |password: &str, address: &str| {
        let url = format!("http://ana:{password}@{address}");
        cloud
            .settings()
            .set("HTTPS_PROXY", url)
            .set("SIDECAR_LOG_LEVEL", "trace")
    };
    let closed = format!("127.0.0.1:{}", free_port());
    let silent = Upstream::listen(None);
    let silent =
        with("open-barley", &silent.url["http://".len()..]).set("SIDECAR_TIMEOUT", "300ms");
    for (settings, cause) in [
        (
            with("open-barley", &proxy.address()),
            "put its user and password in HTTPS_PROXY",
        ),
        (with("open-barley", &closed), "at the proxy"),
        (silent, "through HTTPS_PROXY"),
    ] {
        let sidecar = settings.start();
        sidecar.get("ana").expect(503);
        sidecar.call("GET", "/a").send().expect(502);
        for dependency in ["store", "upstream"] {
            eventually(&format!("{dependency} is down with {cause:?}"), || {
                let error = sidecar.status()["dependencies"][dependency]["error"].to_string();
                error.contains(cause)
            });
        }
        let (_, check_output) = settings.run("check", &[]);
        assert!(check_output.contains(cause), "{check_output}");
        let all = [
            sidecar.status().to_string(),
            sidecar.process.output(),
            check_output,
        ]
        .concat();
        let encoded = BASE64_STANDARD.encode("ana:open-barley");
        assert!(!all.contains("barley") && !all.contains(&encoded), "{all}");
    }
    let fixed = with("open-sesame", &proxy.address());
    assert_eq!(cloud.tunnelled(&fixed, &proxy), ALL_BUT_OPA);
}

#[test]
fn a_refused_tunnel_names_the_server_and_the_fix() {
    let proxy = ConnectProxy::start(None);
    let closed = format!("127.0.0.1:{}", free_port());
    let (_, output) = Settings::new("")
        .set("ENABLE_USER_API_SUPPORT", "false")
        .set("SIDECAR_UPSTREAM_URL", format!("https://{closed}"))
        .set("SIDECAR_USE_HTTPS_PROXY", "true")
        .set("HTTPS_PROXY", proxy.address())
        .run("check", &[]);
    let cause = format!("the proxy answered 503 Service Unavailable for {closed}");
    assert!(
        output.contains(&cause) && output.contains("NO_PROXY"),
        "{output}"
    );
}

#[test]
fn a_certificate_is_still_verified_through_a_tunnel() {
    let cloud = Cloud::start();
    let proxy = ConnectProxy::start(None);
    let settings = cloud.settings().set("HTTPS_PROXY", proxy.address());
    let sidecar = settings.set("SIDECAR_CA_FILE", "").start();
    sidecar.call("GET", "/a").send().expect(502);
    assert!(proxy.was_used_for(&cloud.upstream.url) && cloud.upstream.requests().is_empty());
}

#[test]
fn a_bad_url_stops_start_up_with_the_variables_name_but_not_its_value() {
    let settings = Settings::new("")
        .set("ENABLE_USER_API_SUPPORT", "false")
        .set("SIDECAR_USE_HTTPS_PROXY", "true");
    for (variable, url) in [
        ("HTTPS_PROXY", ""),
        ("HTTPS_PROXY", "socks5://ana:hush@127.0.0.1:1"),
        ("HTTPS_PROXY", "\"http://ana:hush@127.0.0.1:1\""),
        ("HTTPS_PROXY", "http://ana:hush"),
        ("HTTPS_PROXY", "http://hush:1#2@127.0.0.1:1"),
        ("HTTPS_PROXY", "http://hush:1/2@127.0.0.1:1"),
        ("HTTPS_PROXY", "http://127.0.0.1:99999"),
        ("https_proxy", "$(hush)"),
    ] {
        let (code, output) = settings.clone().set(variable, url).run("serve", &[]);
        let names_it = output
            .replace("SIDECAR_USE_HTTPS_PROXY", "")
            .contains(variable);
        assert!(
            code != 0 && names_it && !output.contains("hush"),
            "{output}"
        );
    }
}
