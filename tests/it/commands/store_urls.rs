//! Tests of store URLs in the forms that cloud consoles and other Redis clients use.

use super::{assert_passes, assert_refused};
use crate::support::*;

const STORE_URL: &str = "SIDECAR_STORE_URL";

#[test]
fn a_cluster_may_be_a_comma_separated_list() {
    let platform = Platform::start();
    let cluster = Cluster::start();
    let on = |url: &str| platform.settings().on(url);
    let hosts = format!("127.0.0.1:1,{}", cluster.nodes[1].address());
    assert_passes(&on(&format!("redis-cluster://{hosts}")));
    assert_passes(&on(&format!(
        "redis+cluster://{}/0",
        hosts.replace(',', ", ")
    )));

    assert_refused(
        &on(&format!("redis://{hosts}")),
        STORE_URL,
        "write redis-cluster://",
    );
    assert_refused(
        &on("redis://127.0.0.1:1,redis://127.0.0.1:2"),
        STORE_URL,
        "redis-cluster://HOST:PORT,HOST:PORT",
    );
    assert_refused(
        &on(&hosts),
        STORE_URL,
        "redis-cluster://HOST:PORT,HOST:PORT",
    );
}

#[test]
fn sentinels_may_be_listed_as_other_clients_list_them() {
    let platform = Platform::start();
    let group = Sentinels::start();
    let on = |url: &str| platform.settings().on(url);
    let hosts = group.sentinels.each_ref().map(Redis::address).join(",");
    for tail in [
        "?sentinelServiceName=main",
        "/0#main",
        "/main/0",
        "?master_name=main",
    ] {
        assert_passes(&on(&format!("redis-sentinel://{hosts}{tail}")));
    }
    for pasted in [format!("sentinel://{hosts}"), "127.0.0.1:26379".into()] {
        let form = "redis-sentinel://HOST:PORT,HOST:PORT?sentinelServiceName=NAME";
        assert_refused(&on(&pasted), STORE_URL, form);
    }
    let connection_string = format!("{hosts},serviceName=main");
    assert_refused(&on(&connection_string), STORE_URL, "redis-sentinel://");
    let quoted = format!("redis-sentinel://{hosts}?sentinelServiceName=\"main\"");
    assert_refused(&on(&quoted), STORE_URL, "sentinelServiceName=NAME");
}

#[test]
fn a_connection_string_and_ssl_true_reach_a_server_with_tls() {
    const PASSWORD: &str = "hunter2+/x=";
    let platform = Platform::start();
    let authority = CertificateAuthority::new();
    let (redis, url) = Redis::start_with_tls(&authority.issue());
    redis.ok(&format!("CONFIG SET requirepass {PASSWORD}"));
    let on = |url: &str| {
        platform
            .settings()
            .set("SIDECAR_CA_FILE", &authority.file)
            .on(url)
    };
    let host = url.trim_start_matches("rediss://");
    let azure = format!("{host},password={PASSWORD},ssl=True,abortConnect=False");
    for url in [
        &azure,
        &format!("redis://{host}?ssl=true&password={PASSWORD}&db=2"),
    ] {
        assert!(!assert_passes(&on(url)).contains("hunter2"));
    }
    for (url, advice) in [
        (format!("rediss://{azure}"), "remove the scheme"),
        (format!("{host},password={PASSWORD}"), "add ,ssl=True"),
        (format!("{url}?ssl=false"), "keep one"),
        (format!("{url}?ssl_cert_reqs=none"), "SIDECAR_CA_FILE"),
        (format!("{url}?socket_timeout=5"), "SIDECAR_TIMEOUT"),
    ] {
        assert!(!assert_refused(&on(&url), STORE_URL, advice).contains("hunter2"));
    }
}

#[test]
fn an_unsupported_address_is_refused_with_the_expected_form() {
    let platform = Platform::start();
    let on = |url: &str| platform.settings().on(url);
    for (pasted, advice) in [
        ("127.0.0.1:1", "scheme is missing"),
        ("tcp://127.0.0.1:1", "redis://HOST:PORT"),
        ("redis-cli -h 127.0.0.1 -p 1", "redis://HOST:PORT"),
        ("dynamodb://127.0.0.1:1/users", "AWS_ENDPOINT_URL"),
        ("dynamodb://users?region=eu-west-1", "AWS_REGION"),
        (
            "dynamodb://arn:aws:dynamodb:us-east-1:1:table/users # live",
            "# comment",
        ),
    ] {
        assert_refused(&on(pasted), STORE_URL, advice);
    }
}

#[test]
fn a_password_is_refused_only_if_all_of_it_is_a_placeholder() {
    let platform = Platform::start();
    let redis = Redis::start();
    redis.ok("ACL SETUSER default >$(PASSWORD) >a$(b)'");
    let with = |password| {
        platform
            .settings()
            .on(&format!("redis://:{password}@{}", redis.address()))
    };
    assert_refused(&with("${PASSWORD}"), STORE_URL, "not expanded");
    assert_refused(
        &with("$(PASSWORD)"),
        STORE_URL,
        "percent-encode its first character",
    );
    assert_passes(&with("%24(PASSWORD)"));
    assert_passes(&with("a$(b)'"));
}
