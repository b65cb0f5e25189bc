//! Tests of certificate and key files in the formats that OpenSSL and other real tools write.

use std::process::Command;

use tempfile::TempDir;

use super::{assert_passes, assert_refused};
use crate::support::*;

const CA: &str = "SIDECAR_CA_FILE";
const CERT: &str = "SIDECAR_TLS_CERT";
const KEY: &str = "SIDECAR_TLS_KEY";

/// A folder with `ca.crt`, `other.crt`, `tls.crt` and `tls.key`, and mock services whose
/// certificate was issued by `ca.crt`.
struct Fixture {
    folder: TempDir,
    platform: Platform,
}

impl Fixture {
    fn new() -> Self {
        let authority = CertificateAuthority::new();
        let other = CertificateAuthority::new();
        let folder = TempDir::new().unwrap();
        let certificate = authority.issue();
        for (name, file) in [
            ("ca.crt", &authority.file),
            ("other.crt", &other.file),
            ("tls.crt", &certificate.chain),
            ("tls.key", &certificate.key),
        ] {
            std::fs::copy(file, folder.path().join(name)).unwrap();
        }
        Self {
            folder,
            platform: Platform::start_with(Some(&certificate)),
        }
    }

    #[track_caller]
    fn run(&self, script: &str) {
        let mut shell = Command::new("sh");
        let output = shell
            .args(["-ec", script])
            .current_dir(&self.folder)
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{script}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
    }

    /// Returns valid settings, except that `variable` names the file `name`.
    fn with(&self, variable: &str, name: &str) -> Settings {
        let files = [
            (CA, "ca.crt"),
            (CERT, "tls.crt"),
            (KEY, "tls.key"),
            (variable, name),
        ];
        files
            .iter()
            .fold(self.platform.settings(), |settings, (variable, name)| {
                settings.set(variable, self.folder.path().join(name))
            })
    }

    /// Returns valid settings, except that `variable` names a file with the output of `script`.
    #[track_caller]
    fn given(&self, variable: &str, script: &str) -> Settings {
        self.run(&format!("umask 077; ({script}) > given"));
        self.with(variable, "given")
    }

    /// Finds the command in `output` that contains `words`, and runs it on the file `given`.
    #[track_caller]
    fn run_advice(&self, output: &str, words: &str, extra_arguments: &str) {
        let mut commands = output.split('`').skip(1).step_by(2);
        let command = commands.find(|it| it.contains(words)).unwrap();
        let command = command.replace("FILE", "given");
        self.run(&format!("{command} {extra_arguments}"));
    }
}

#[test]
fn each_supported_format_is_read() {
    let fixture = Fixture::new();
    for (variable, script) in [
        (CA, "openssl x509 -in ca.crt -outform DER"),
        (
            CA,
            "for name in other ca; do openssl x509 -in $name.crt -outform DER; done",
        ),
        (
            CA,
            "cat other.crt; openssl x509 -in ca.crt -addtrust serverAuth",
        ),
        (CA, "openssl x509 -in ca.crt -trustout"),
        (CA, "openssl x509 -in ca.crt -text"),
        (CA, "cat other.crt ca.crt | openssl base64"),
        (CA, "grep -v CERTIFICATE ca.crt"),
        (CA, "cat other.crt ca.crt | tr '\\n' ' '"),
        (CA, r#"awk '{ printf "%s\\n", $0 }' ca.crt"#),
        (CA, "printf 'Troms\\370\\n'; cat ca.crt"),
        (CA, "iconv -t UTF-16LE ca.crt"),
        (CA, "printf '# 20\\202\\314\\217\\330\\n'; cat ca.crt"),
        (
            CA,
            "echo ----- BEGIN OUR CERTIFICATE -----; cat ca.crt; echo ----- END OUR CERTIFICATE -----",
        ),
        (
            CA,
            "sed 's/^/; /' other.crt; sed 's,^,//,' other.crt; cat ca.crt",
        ),
        (CERT, "openssl x509 -in tls.crt -outform DER"),
        (CERT, "cat tls.key tls.crt ca.crt"),
        (KEY, "cat tls.crt ca.crt tls.key"),
        (
            KEY,
            "openssl pkcs8 -topk8 -nocrypt -in tls.key -outform DER",
        ),
        (KEY, "openssl ec -in tls.key -outform DER"),
        (
            KEY,
            "openssl ecparam -name prime256v1; openssl ec -in tls.key",
        ),
        (KEY, "openssl base64 -A -in tls.key"),
    ] {
        let output = assert_passes(&fixture.given(variable, script));
        assert!(!output.contains("settings:"), "{script}: {output}");
    }
}

#[test]
fn each_unsupported_format_is_named_with_the_command_that_converts_it() {
    const PKCS7: &str = "openssl crl2pkcs7 -nocrl -certfile other.crt -certfile ca.crt";
    const PKCS12: &str =
        "openssl pkcs12 -export -in tls.crt -inkey tls.key -certfile ca.crt -passout pass:secret";
    const ENCRYPT: &str = "openssl pkcs8 -topk8 -in tls.key -passout pass:secret";
    const PASSWORD: &str = "-passin pass:secret";
    let fixture = Fixture::new();
    let der_pkcs7 = format!("{PKCS7} -outform DER");
    let mislabelled_pkcs7 = format!("{PKCS7} | sed s/PKCS7/CERTIFICATE/");
    let der_encrypted = format!("{ENCRYPT} -outform DER");
    let legacy_encrypted = "openssl ec -aes256 -in tls.key -passout pass:secret";
    for (variable, script, format, command, extra_arguments) in [
        (CA, PKCS7, "PKCS#7", "pkcs7", ""),
        (CA, &der_pkcs7, "PKCS#7", "pkcs7", "-inform DER"),
        (CA, &mislabelled_pkcs7, "PKCS#7", "pkcs7", ""),
        (CA, PKCS12, "PKCS#12", "-nokeys", PASSWORD),
        (CERT, PKCS12, "PKCS#12", "-nokeys", PASSWORD),
        (KEY, PKCS12, "PKCS#12", "-nocerts", PASSWORD),
        (KEY, ENCRYPT, "encrypted", "pkey", PASSWORD),
        (KEY, &der_encrypted, "encrypted", "pkey", PASSWORD),
        (KEY, legacy_encrypted, "encrypted", "pkey", PASSWORD),
    ] {
        let output = assert_refused(&fixture.given(variable, script), variable, format);
        fixture.run_advice(&output, command, extra_arguments);
        assert!(!output.contains("not used"), "{output}");
        let converted = if variable == KEY {
            "converted-key.pem"
        } else {
            "converted-certificates.pem"
        };
        assert_passes(&fixture.with(variable, converted));
    }

    let output = assert_refused(&fixture.given(CERT, PKCS12), CERT, "PKCS#12");
    fixture.run_advice(&output, "-nokeys", PASSWORD);
    fixture.run_advice(&output, "-nocerts", PASSWORD);
    let key = fixture.folder.path().join("converted-key.pem");
    assert_passes(
        &fixture
            .with(CERT, "converted-certificates.pem")
            .set(KEY, key),
    );

    let openssh = fixture.given(
        KEY,
        "cat tls.key > ssh; ssh-keygen -q -p -N '' -f ssh >&2; cat ssh",
    );
    fixture.run("chmod 644 given");
    fixture.run_advice(&assert_refused(&openssh, KEY, "OpenSSH"), "ssh-keygen", "");
    assert_passes(&fixture.with(KEY, "converted-key.pem"));

    let encoded = fixture.given(KEY, &format!("{PKCS12} | openssl base64 | sed 's/$/\\r/'"));
    fixture.run_advice(&assert_refused(&encoded, KEY, "base64 -d"), "base64 -d", "");
    assert_refused(&fixture.with(KEY, "decoded"), KEY, "PKCS#12");
}

#[test]
fn a_wrong_or_damaged_file_is_named() {
    let fixture = Fixture::new();
    for (variable, script, words) in [
        (CA, "true", "is empty"),
        (CA, "echo '<html>'", "nothing in PEM or DER"),
        (
            CA,
            "printf '\\376\\355\\376\\355\\0\\0\\0\\2'",
            "keytool -list",
        ),
        (CA, "sed 3d other.crt; cat ca.crt", "cut short"),
        (CA, "sed '$d' other.crt; cat ca.crt", "damaged"),
        (CA, "cat ca.crt; sed '3s/./!/' other.crt", "damaged"),
        (CA, "echo ca.crt: $(base64 -w0 ca.crt)", "base64 -d"),
        (
            CA,
            "openssl x509 -in ca.crt -outform DER | head -c 99",
            "cut short",
        ),
        (
            CA,
            "openssl x509 -in ca.crt -addreject serverAuth",
            "not trusted",
        ),
        (
            CA,
            "openssl x509 -in ca.crt -addtrust emailProtection",
            "not trusted",
        ),
        (CERT, "cat tls.key", "holds a private key"),
        (CERT, "cat tls.crt; sed 3d ca.crt", "damaged"),
        (
            CERT,
            "cat ca.crt tls.crt",
            "does not match the first certificate",
        ),
        (CERT, "openssl req -new -key tls.key -subj /CN=a", "request"),
        (KEY, "cat tls.crt", "holds a certificate"),
        (KEY, "openssl pkey -in tls.key -pubout", "public key"),
        (KEY, "sed 3d tls.key", "damaged"),
        (KEY, "openssl genpkey -algorithm ed25519", "does not match"),
        (KEY, "openssl genpkey -algorithm ed448", "unsupported type"),
    ] {
        assert_refused(&fixture.given(variable, script), variable, words);
    }
    let damaged = fixture.given(CA, "echo; sed 3d other.crt; cat ca.crt");
    assert_refused(&damaged, CA, "line 2 of");
}

#[test]
fn an_unused_part_gets_a_warning_and_a_commented_out_root_is_not_trusted() {
    let fixture = Fixture::new();
    for (variable, script, words) in [
        (CA, "cat ca.crt tls.key", "holds a private key"),
        (
            KEY,
            "cat tls.key; openssl genpkey -algorithm ed25519",
            "holds a private key",
        ),
        (CA, "sed 1d other.crt; cat ca.crt", "no BEGIN and END"),
        (
            CA,
            "sed 's/^-/#-/' other.crt; cat ca.crt",
            "no BEGIN and END",
        ),
        (CA, "cat ca.crt; base64 -w0 other.crt", "base64 -d"),
        (
            CA,
            "cat ca.crt; openssl crl2pkcs7 -nocrl -certfile other.crt",
            "PKCS#7",
        ),
        (
            CA,
            "cat ca.crt; openssl x509 -in other.crt -outform DER",
            "joined to text",
        ),
        (
            CA,
            "cat ca.crt; openssl x509 -in other.crt -addtrust emailProtection",
            "not trusted",
        ),
    ] {
        let settings = fixture.given(variable, script);
        for output in [assert_passes(&settings), settings.start().process.output()] {
            assert!(
                output.contains(words) && output.contains("not used"),
                "{output}"
            );
        }
    }
    let (code, output) = fixture
        .given(CA, "cat other.crt; sed 's/^/# /' ca.crt")
        .run("check", &[]);
    assert!(code == 1 && output.contains("FAULT  issuer"), "{output}");
}

#[test]
fn an_rsa_key_of_1024_bits_is_refused_and_such_a_root_gets_a_warning() {
    const CERTIFY: &str = "openssl req -x509 -key tls.key -subj /CN=localhost -out tls.crt";
    let fixture = Fixture::new();
    fixture.run(&format!("openssl genrsa -out tls.key 1024; {CERTIFY}"));
    let settings = fixture.with(KEY, "tls.key");
    assert_refused(&settings, KEY, "RSA of 2048");
    let as_a_root = assert_passes(
        &fixture
            .given(CA, "cat ca.crt tls.crt")
            .set(CERT, "")
            .set(KEY, ""),
    );
    assert!(as_a_root.contains("fewer than 2048 bits"), "{as_a_root}");

    let (code, output) = settings.run("serve", &[]);
    assert!(code == 1 && output.contains("RSA of 2048"), "{output}");
    fixture.run(&format!("openssl genrsa -out tls.key 2048; {CERTIFY}"));
    assert_passes(&settings);
}

#[test]
fn a_version_1_certificate_is_refused_for_a_listener_but_not_for_redis() {
    // Later versions of OpenSSL write version 3 unless they are given -x509v1.
    const VERSION_1: &str = "openssl req -x509 -x509v1 -config /dev/null -key tls.key -subj /CN=a";
    const SIGN: &str =
        "openssl req -new -key tls.key -subj /CN=a | openssl x509 -req -signkey tls.key";
    let fixture = Fixture::new();
    let listener = fixture.given(CERT, &format!("{VERSION_1} || {SIGN}"));
    assert_refused(&listener, CERT, "-extfile");

    let redis_client = |key| {
        fixture
            .with("SIDECAR_STORE_TLS_CERT", "given")
            .set("SIDECAR_STORE_TLS_KEY", fixture.folder.path().join(key))
            .on("rediss://127.0.0.1:1")
    };
    redis_client("tls.key").start();
    fixture.run("openssl genpkey -algorithm ed25519 -out other.key");
    assert_refused(
        &redis_client("other.key"),
        "SIDECAR_STORE_TLS_KEY",
        "does not match",
    );

    fixture.run("echo subjectAltName=DNS:localhost > names");
    assert_passes(&fixture.given(CERT, &format!("{SIGN} -extfile names")));
}
