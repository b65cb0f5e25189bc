//! The commands that `dev` prints. All of its output can be pasted into a shell.

use std::{
    env, fs, io,
    net::{Ipv4Addr, TcpListener},
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use super::stand_ins::{Tokens, USER};
use crate::{app::App, commands::rego::HELPER};

const POLICY: &str = include_str!("../../../rego/allow_country.rego");
const USUAL_OPA_PORT: u16 = 8181;

/// An installed binary has no checkout to point OPA at.
pub fn write_policies() -> io::Result<TempDir> {
    let folder = TempDir::with_prefix("policy-sidecar-")?;
    fs::write(folder.path().join("userattributes.rego"), HELPER)?;
    fs::write(folder.path().join("allow_country.rego"), POLICY)?;
    Ok(folder)
}

pub fn commands(app: &App, tokens: &Tokens, policies: &Path) -> String {
    let (sidecar, ops, Tokens { admin, user }) = (app.local_address, app.ops_address, tokens);
    let (opa, opa_note) = match find_opa() {
        Some(path) => (quoted(&path), ""),
        None => (
            "opa".into(),
            "\n# There is no opa on the PATH. Install it first: https://www.openpolicyagent.org/docs",
        ),
    };
    let (policies, port) = (quoted(policies), free_port());
    let record = format!("'http://{sidecar}/api/policy/v1/user/{USER}'");
    let decision =
        format!("http://127.0.0.1:{port}/v1/data/osdu/partition/osdu/locationrestriction/allow");
    let input = r#"-d '{"input": {"datapartitionid": "osdu", "token": "'"$USER_TOKEN"'"}}'"#;
    let as_admin = r#"-H "Authorization: Bearer $ADMIN_TOKEN" -H 'data-partition-id: osdu'"#;
    format!(
        r#"
# The sidecar is at http://{sidecar}, and its status at http://{ops}/status.
# Paste these lines into another terminal.

ADMIN_TOKEN={admin}
USER_TOKEN={user}

# An admin puts a user in the US for ten minutes, and the user reads that back.
curl -sS -w '\n' -X PUT {record} {as_admin} -d '{{"user_detail": {{"country_code": "US"}}, "ttl": 600}}'
curl -sS -w '\n' 'http://{sidecar}/api/policy/v1/user' -H "Authorization: Bearer $USER_TOKEN" -H 'data-partition-id: osdu'

# Start OPA with a policy that allows only the US, and ask it. The result is true.{opa_note}
POLICY_BASE_URL='http://{sidecar}' {opa} run --server --disable-telemetry --log-level error --addr 127.0.0.1:{port} {policies} &
curl -s --retry 120 --retry-delay 1 --retry-connrefused {decision} {input}

# Delete the record, and ask again. The result is false.
curl -sS -w '\n' -X DELETE {record} {as_admin}
curl -sS {decision} {input}

# When you have finished, stop OPA with: kill $!
"#
    )
}

/// Failing `$OPA` and the `PATH`, the checkout has a script that fetches the pinned version.
fn find_opa() -> Option<PathBuf> {
    let on_path = env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .any(|folder| folder.join("opa").is_file());
    let named = env::var_os("OPA")
        .filter(|path| !path.is_empty())
        .map(PathBuf::from);
    let in_checkout =
        || Some(PathBuf::from(env::var_os("CARGO_MANIFEST_DIR")?).join("scripts/opa"));
    named
        .or_else(|| on_path.then(|| "opa".into()))
        .or_else(|| in_checkout().filter(|script| script.is_file()))
}

fn free_port() -> u16 {
    let free = |port| {
        Some(
            TcpListener::bind((Ipv4Addr::LOCALHOST, port))
                .ok()?
                .local_addr()
                .ok()?
                .port(),
        )
    };
    free(USUAL_OPA_PORT)
        .or_else(|| free(0))
        .unwrap_or(USUAL_OPA_PORT)
}

fn quoted(path: &Path) -> String {
    let path = path.to_string_lossy();
    match path
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte))
    {
        true => path.into(),
        false => format!("'{}'", path.replace('\'', r"'\''")),
    }
}
