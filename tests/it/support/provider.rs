//! Runs a real OpenID provider, npm's `oidc-provider`, as `provider.mjs` configures it.

use serde_json::Value;

use super::{Process, call, free_port, project_file, tool};

pub struct OpenIdProvider {
    pub url: String,
    port: u16,
    process: Process,
}

impl OpenIdProvider {
    pub fn start() -> Self {
        Self::start_on(free_port())
    }

    fn start_on(port: u16) -> Self {
        let package = project_file("target/tools/oidc-provider");
        assert!(package.exists(), "scripts/test installs oidc-provider");
        let script = project_file("tests/it/support/provider.mjs");
        let mut node = tool("node");
        let mut process = Process::spawn(node.args([script, package]).arg(port.to_string()));
        process.wait_for_port(port);
        let url = format!("http://127.0.0.1:{port}");
        Self { url, port, process }
    }

    /// Restarts it at the same address, with new keys.
    pub fn rotate_keys(&mut self) {
        self.process.kill();
        *self = Self::start_on(self.port);
    }

    /// Returns an access token for `CLIENT@example.com`. `format` is an algorithm, or `opaque`.
    pub fn token(&self, client: &str, format: &str) -> String {
        let form = format!("grant_type=client_credentials&resource=urn:{format}");
        let reply = post_form(&format!("{}/token", self.url), client, &form);
        reply["access_token"].as_str().unwrap().into()
    }

    /// Returns what the provider at `url` knows about an opaque token.
    pub fn introspect(url: &str, token: &str) -> Value {
        let url = format!("{url}/token/introspection");
        post_form(&url, "admin", &format!("token={token}"))
    }
}

fn post_form(url: &str, client: &str, form: &str) -> Value {
    let request = call("POST", url).header("content-type", "application/x-www-form-urlencoded");
    let form = format!("client_id={client}&client_secret=secret&{form}");
    request.body(form).send().expect(200).json()
}
