//! Builds the example commands that `dev` prints. The whole text can be pasted into a shell.

use std::{
    env, io,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::{Path, PathBuf},
};

use http::Uri;

use super::mocks::{DevTokens, USER, policies};
use crate::app::App;

pub fn commands(app: &App, tokens: &DevTokens, opa_address: SocketAddr, mocks: &str) -> String {
    let sidecar = app.listeners.local.address;
    let ops = app.listeners.ops.address;
    let DevTokens { admin, user } = tokens;
    let (opa, opa_note) = match find_opa() {
        Some(path) => (shell_quote(&path), ""),
        None => (
            "opa".into(),
            "\n# There is no opa on the PATH. Install it first: https://www.openpolicyagent.org/docs",
        ),
    };
    let program =
        env::current_exe().map_or_else(|_| "policy-sidecar".into(), |path| shell_quote(&path));
    let modules = policies().map(|(name, _)| name).join(",");
    let record = format!("'http://{sidecar}/api/policy/v1/user/{USER}'");
    let trip = format!("'http://{sidecar}/api/policy/v1/user/{USER}/overrides/trip'");
    let rules = format!("http://{opa_address}/v1/data/osdu/partition/osdu");
    let caller = r#""datapartitionid": "osdu", "token": "'"$USER_TOKEN"'""#;
    let decision = format!(r#"{rules}/locationrestriction/allow -d '{{"input": {{{caller}}}}}'"#);
    let as_user = r#"-H "Authorization: Bearer $USER_TOKEN" -H 'data-partition-id: osdu'"#;
    let batch = r#""operation": "view", "records": [{"id": "osdu:well:1"}, {"id": "osdu:well:2"}]"#;
    let search = r#"{"query": "data.osdu.partition.osdu.search.allow == true", "unknowns": ["input.record"], "input": {"operation": "view", "groups": []}}"#;
    let as_admin = r#"-H "Authorization: Bearer $ADMIN_TOKEN" -H 'data-partition-id: osdu'"#;
    format!(
        r#"# Paste these lines into another terminal.
# The sidecar is at http://{sidecar}, and its status at http://{ops}/status.

ADMIN_TOKEN={admin}
USER_TOKEN={user}

# An admin puts a user in the US for ten minutes, and the user reads that back.
curl -sS -w '\n' -X PUT {record} {as_admin} -d '{{"user_detail": {{"country_code": "US"}}, "ttl": 600}}'
curl -sS -w '\n' 'http://{sidecar}/api/policy/v1/user' {as_user}

# The same admin lists every record.
echo "$ADMIN_TOKEN" | {program} users list --url 'http://{sidecar}' --partition osdu --token-file -

# Start OPA with a rule that allows only the US, and query it. The result is true.{opa_note}
POLICIES=$(mktemp -d)
curl -sS '{mocks}/rego/{{{modules}}}' -o "$POLICIES/#1.rego"
POLICY_BASE_URL='http://{sidecar}' {opa} run --server --disable-telemetry --log-level error --addr {opa_address} "$POLICIES" &
curl -s -w '\n' --retry 120 --retry-delay 1 --retry-connrefused {decision}

# Send the requests that Storage and Search would send. No record has an error, and the filter is match_all.
as_storage() {{ curl -sS -w '\n' {rules}/dataauthz/records -d '{{"input": {{{caller}, {batch}}}}}'; }}
as_search() {{ curl -sS -w '\n' 'http://{sidecar}/api/policy/v1/translate' {as_user} -d '{search}'; }}
as_storage
as_search

# An override puts the user in France for ten seconds, and leaves the stored record as it is.
curl -sS -w '\n' -X PUT {trip} {as_admin} -d '{{"user_detail": {{"country_code": "FR"}}, "ttl": 10}}'
curl -sS -w '\n' 'http://{sidecar}/api/policy/v1/user' {as_user}

# Delete the record, and repeat the requests. The result is false, each record has an error, and the filter is match_none.
curl -sS -w '\n' -X DELETE {record} {as_admin}
curl -sS -w '\n' {decision}
as_storage
as_search

# When you have finished, stop OPA with: kill $!

# Paste all of the above into another terminal, from the line that sets ADMIN_TOKEN. Ctrl-C here stops the sidecar.
"#
    )
}

fn shell_quote(path: &Path) -> String {
    let path = path.to_string_lossy();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-".contains(c);
    if path.chars().all(is_plain) {
        path.into()
    } else {
        format!("'{}'", path.replace('\'', r"'\''"))
    }
}

/// Tries `$OPA`, then the `PATH`, and then the checkout's script that fetches the pinned version.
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

/// Picks an address for the OPA that the walkthrough starts. If the wanted port is in use, another
/// is chosen, so that no token is sent to whichever process listens there.
pub fn free_address(wanted: &Uri) -> io::Result<SocketAddr> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    let free = bind(wanted.port_u16().unwrap_or(0)).or_else(|_| bind(0));
    free?.local_addr()
}
