//! Tests TLS on the service listener, with a certificate from a mounted Kubernetes Secret.

use std::{fs, os::unix::fs::symlink, path::Path};

use tempfile::TempDir;

use super::*;

/// A directory laid out as the kubelet mounts a Secret: each file is a symbolic link through
/// `..data`, which is itself a link that an update replaces.
struct Secret(TempDir);

impl Secret {
    fn mount(certificate: &Certificate) -> Self {
        let secret = Self(TempDir::new().unwrap());
        secret.swap(&certificate.chain, &certificate.key);
        for name in ["tls.crt", "tls.key"] {
            symlink(Path::new("..data").join(name), secret.0.path().join(name)).unwrap();
        }
        secret
    }

    fn swap(&self, chain: &Path, key: &Path) {
        let root = self.0.path();
        let old = fs::read_link(root.join("..data"));
        let new = TempDir::new_in(root).unwrap().keep();
        fs::copy(chain, new.join("tls.crt")).unwrap();
        fs::copy(key, new.join("tls.key")).unwrap();
        symlink(new, root.join("..data_tmp")).unwrap();
        fs::rename(root.join("..data_tmp"), root.join("..data")).unwrap();
        if let Ok(old) = old {
            fs::remove_dir_all(old).unwrap();
        }
    }

    fn serve(&self) -> Served {
        Served::start_with(|settings| {
            settings
                .set("SIDECAR_TLS_CERT", self.0.path().join("tls.crt"))
                .set("SIDECAR_TLS_KEY", self.0.path().join("tls.key"))
                .start()
        })
    }
}

#[test]
fn a_certificate_file_whose_read_hangs_stops_no_request() {
    let authority = CertificateAuthority::new();
    let secret = Secret::mount(&authority.issue());
    let served = secret.serve();
    let path = secret.0.path().join("tls.crt");
    replace_with_pipe(&path);
    // Opening a pipe waits for its reader, whose read then hangs until this is dropped.
    let _writer = fs::File::options().write(true).open(path).unwrap();
    let mut client = RawConnection::connect_tls(served.service, &authority).unwrap();
    client.send(served.self_read()).message().expect(200);
}

#[test]
fn the_service_listener_has_the_same_routes_over_tls_and_none_in_plain_text() {
    let authority = CertificateAuthority::new();
    let secret = Secret::mount(&authority.issue());
    let served = secret.serve();
    let mut client = RawConnection::connect_tls(served.service, &authority).unwrap();
    served.assert_reads(&mut client);
    client.send(self_read_by("bad")).message().expect(401);

    client.send(request_head("GET /a", &[]));
    let mut upstream = served.upstream.accept();
    assert_eq!(upstream.message().header("x-forwarded-proto"), "https");
    upstream.send(OK_AND_CLOSE);
    client.message().expect(200);

    let head = served.put_head("a", "Content-Length: 16000000");
    client
        .send(head)
        .send(vec![b' '; 16_000_000])
        .message()
        .expect(413);
    assert!(
        !open(served.service, served.self_read())
            .read_until_closed()
            .contains("HTTP")
    );
}

#[test]
fn a_swapped_certificate_is_served_and_open_connections_stay_open() {
    let old = CertificateAuthority::new();
    let new = CertificateAuthority::new();
    let secret = Secret::mount(&old.issue());
    let served = secret.serve();
    let mut before = RawConnection::connect_tls(served.service, &old).unwrap();

    let renewed = new.issue();
    secret.swap(&renewed.chain, &renewed.key);
    eventually("the new certificate is served", || {
        RawConnection::connect_tls(served.service, &new).is_ok()
    });
    assert!(RawConnection::connect_tls(served.service, &old).is_err());
    served.assert_reads(&mut before);
}

#[test]
fn a_broken_swap_keeps_the_last_good_certificate_until_a_good_one_comes() {
    let old = CertificateAuthority::new();
    let new = CertificateAuthority::new();
    let current = old.issue();
    let renewed = new.issue();
    for (chain, key, setting) in [
        (&renewed.chain, &current.key, "SIDECAR_TLS_KEY"),
        (&renewed.key, &renewed.key, "SIDECAR_TLS_CERT"),
    ] {
        let secret = Secret::mount(&current);
        let served = secret.serve();
        secret.swap(chain, key);
        let process = &served.sidecar.process;
        let warnings = || process.logged("message", "still serving the last good TLS certificate");
        eventually("the bad files are noticed", || !warnings().is_empty());
        assert!(warnings()[0]["error"].to_string().contains(setting));
        served.assert_reads(&mut RawConnection::connect_tls(served.service, &old).unwrap());

        secret.swap(&renewed.chain, &renewed.key);
        eventually("the good files are served", || {
            RawConnection::connect_tls(served.service, &new).is_ok()
        });
        assert_eq!(warnings().len(), 1);
    }
}

#[test]
fn a_stalled_handshake_blocks_no_other_client_and_times_out() {
    let authority = CertificateAuthority::new();
    let secret = Secret::mount(&authority.issue());
    let served = secret.serve();
    let mut stalled = [
        open(served.service, ""),
        open(served.service, b"\x16\x03\x01"),
    ];
    served.assert_reads(&mut RawConnection::connect_tls(served.service, &authority).unwrap());
    assert_eq!(
        stalled.each_mut().map(RawConnection::read_until_closed),
        ["", ""]
    );
}
