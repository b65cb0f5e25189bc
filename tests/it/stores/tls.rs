//! Redis over TLS as cloud services run it: the server's certificate lists only the URL's host,
//! and the client needs a certificate too.

use super::{check::*, *};

/// A CA, and the certificates that it issued to a Redis server and to the sidecar.
pub(super) struct MutualTls {
    authority: CertificateAuthority,
    server: Certificate,
    client: Certificate,
}

fn issue_for(authority: &CertificateAuthority, host: &str) -> Certificate {
    let names = rcgen::CertificateParams::new([host.into()])
        .unwrap()
        .subject_alt_names;
    authority.issue_with(|params| params.subject_alt_names = names)
}

impl MutualTls {
    pub fn new() -> Self {
        let authority = CertificateAuthority::new();
        Self {
            server: issue_for(&authority, "localhost"),
            client: issue_for(&authority, "sidecar"),
            authority,
        }
    }

    pub fn variant(&self) -> RedisVariant {
        RedisVariant::mutual_tls(&self.authority, &self.server)
    }

    pub fn trusted_by(&self, settings: Settings) -> Settings {
        settings
            .set("SIDECAR_CA_FILE", &self.authority.file)
            .set("SIDECAR_STORE_TLS_CERT", &self.client.chain)
            .set("SIDECAR_STORE_TLS_KEY", &self.client.key)
    }
}

#[test]
fn a_missing_client_certificate_is_fixed_as_advised() {
    let platform = Platform::start();
    let tls = MutualTls::new();
    let redis = tls.variant().start(&[]);
    let settings = platform.settings().on(&redis.url());
    let without = settings.clone().set("SIDECAR_CA_FILE", &tls.authority.file);
    let finding = assert_finds(&without, "FAULT", &["SIDECAR_STORE_TLS_CERT"]);
    assert!(!finding.contains(['{', '}']), "{finding}");
    assert_clean(&tls.trusted_by(settings));
}

#[test]
fn a_client_certificate_is_read_again_at_each_connect() {
    let platform = Platform::start();
    let tls = MutualTls::new();
    let redis = tls.variant().start(&[]);
    let untrusted = CertificateAuthority::new().issue();
    let settings = tls
        .trusted_by(platform.settings().on(&redis.url()))
        .set("SIDECAR_STORE_TLS_CERT", &untrusted.chain)
        .set("SIDECAR_STORE_TLS_KEY", &untrusted.key);
    let sidecar = settings.start();
    assert_all_refused(&sidecar);
    std::fs::copy(&tls.client.chain, &untrusted.chain).unwrap();
    std::fs::copy(&tls.client.key, &untrusted.key).unwrap();
    wait_for_status(&sidecar, 404);
    sidecar.put_country(USER, "US");
}

#[test]
fn a_client_key_that_hangs_blocks_no_request() {
    let platform = Platform::start();
    let tls = MutualTls::new();
    let redis = tls.variant().start(&[]);
    let settings = tls.trusted_by(platform.settings().on(&redis.url()));
    super::stuck_files::assert_survives_a_pipe(
        settings,
        &redis,
        &tls.client.key,
        "client certificate",
    );
}

#[test]
fn a_primary_named_by_ip_needs_a_certificate_for_itself_or_for_the_urls_host() {
    let platform = Platform::start();
    let authority = CertificateAuthority::new();
    for (host, is_trusted) in [
        ("localhost", true),
        ("127.0.0.1", true),
        ("other.example", false),
    ] {
        let certificate = issue_for(&authority, host);
        let (_primary, url) = Redis::start_with_tls(&certificate);
        let own = issue_for(&authority, "localhost");
        let options = ["--tls-auth-clients", "no", "--sentinel"];
        let sentinel = RedisVariant::mutual_tls(&authority, &own).start(&options);
        sentinel.ok(&format!(
            "SENTINEL MONITOR main 127.0.0.1 {} 1",
            url.rsplit(':').next().unwrap()
        ));
        let settings = platform
            .settings()
            .set("SIDECAR_CA_FILE", &authority.file)
            .on(&(sentinel.url_for("-sentinel") + "?sentinelServiceName=main"));
        if is_trusted {
            assert_clean(&settings);
        } else {
            assert_finds(&settings, "FAULT", &["does not list the host's name"]);
        }
    }
}
