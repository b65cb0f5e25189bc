//! Runs real Redis and Valkey servers, and sends them commands with `redis-cli`.

use std::process::Command;

use tempfile::TempDir;

use super::{
    Certificate, CertificateAuthority, PARTITION, Process, Settings, eventually, free_port, tool,
};

/// Returns the key of a user's record under the default prefix. Every store uses the same key.
pub fn stored_key(user: &str) -> String {
    format!("user-details:{PARTITION}:{user}")
}

impl Settings {
    pub fn on(self, store_url: &str) -> Self {
        self.set("SIDECAR_STORE_URL", store_url)
    }
}

/// Selects the server program, and whether it uses TLS.
#[derive(Clone)]
pub struct RedisVariant {
    program: &'static str,
    /// The server's TLS flags, which are empty without TLS.
    tls_options: Vec<String>,
}

impl RedisVariant {
    pub const REDIS: Self = Self::plain("redis-server");
    pub const REDIS_6: Self = Self::plain("redis_6");
    pub const VALKEY: Self = Self::plain("valkey");

    const fn plain(program: &'static str) -> Self {
        Self {
            program,
            tls_options: Vec::new(),
        }
    }

    /// Selects Redis with TLS, also between servers. Each client needs a certificate from `authority`.
    pub fn mutual_tls(authority: &CertificateAuthority, certificate: &Certificate) -> Self {
        let [ca, chain, key] = [&authority.file, &certificate.chain, &certificate.key]
            .map(|file| file.to_str().unwrap());
        let options = [
            ["--tls-ca-cert-file", ca],
            ["--tls-cert-file", chain],
            ["--tls-key-file", key],
            ["--tls-replication", "yes"],
            ["--tls-cluster", "yes"],
        ];
        Self {
            tls_options: options
                .as_flattened()
                .iter()
                .map(|word| word.to_string())
                .collect(),
            ..Self::REDIS
        }
    }

    /// `options` are extra command-line arguments for the server.
    pub fn start(&self, options: &[&str]) -> Redis {
        let port = free_port();
        let folder = TempDir::new().unwrap();
        let tls_port = (!self.tls_options.is_empty()).then(free_port);
        // Sentinel does not start without a writable configuration file.
        let settings = format!("bind 127.0.0.1\nport {port}\n");
        std::fs::write(folder.path().join("redis.conf"), settings).unwrap();
        let mut command = tool(self.program);
        command.arg("redis.conf").current_dir(folder.path());
        if !options.contains(&"--sentinel") {
            command.args(["--save", "", "--repl-diskless-sync-delay", "0"]);
        }
        if let Some(port) = tls_port {
            command
                .args(["--tls-port", &port.to_string()])
                .args(&self.tls_options);
        }
        let mut process = Process::spawn(command.args(options));
        if let Some(tls_port) = tls_port {
            process.wait_for_port(tls_port);
        }
        process.wait_for_port(port);
        Redis {
            process,
            port,
            tls_port,
            command,
            folder,
        }
    }
}

/// A real server that keeps nothing on disk.
pub struct Redis {
    pub process: Process,
    /// This port never uses TLS, so that the test can send its own commands.
    pub port: u16,
    tls_port: Option<u16>,
    command: Command,
    pub folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(options: &[&str]) -> Self {
        RedisVariant::REDIS.start(options)
    }

    /// Starts a server with an extra TLS port, and also returns that port's `rediss://` URL.
    pub fn start_with_tls(certificate: &Certificate) -> (Self, String) {
        let port = free_port();
        let [chain, key] =
            [&certificate.chain, &certificate.key].map(|file| file.to_str().unwrap());
        let options = [
            ["--tls-port", &port.to_string()],
            ["--tls-cert-file", chain],
            ["--tls-key-file", key],
            ["--tls-auth-clients", "no"],
        ];
        let mut redis = Self::start_with(options.as_flattened());
        redis.process.wait_for_port(port);
        (redis, format!("rediss://localhost:{port}"))
    }

    /// Starts a server on which these commands do not exist.
    pub fn start_without(commands: &[&str]) -> Self {
        let hidden = commands
            .iter()
            .flat_map(|name| ["--rename-command", name, ""]);
        Self::start_with(&hidden.collect::<Vec<_>>())
    }

    /// Returns the port that sidecars and other servers connect to.
    pub fn served_port(&self) -> u16 {
        self.tls_port.unwrap_or(self.port)
    }

    pub fn address(&self) -> String {
        match self.tls_port {
            Some(port) => format!("localhost:{port}"),
            None => format!("127.0.0.1:{}", self.port),
        }
    }

    pub fn url(&self) -> String {
        self.url_for("")
    }

    /// `layout` is the suffix of the URL's scheme, such as `-cluster`.
    pub fn url_for(&self, layout: &str) -> String {
        let tls = self.tls_port.map_or("", |_| "s");
        format!("redis{tls}{layout}://{}", self.address())
    }

    /// Runs `redis-cli` with these arguments, and returns what it prints.
    pub fn cli(&self, words: &[&str]) -> String {
        let output = tool("redis-cli")
            .args(["-h", "127.0.0.1", "-p", &self.port.to_string()])
            .args(words)
            .output();
        String::from_utf8_lossy(&output.unwrap().stdout)
            .trim_end()
            .into()
    }

    /// Runs a command whose arguments are separated by spaces, and asserts that it returns `OK`.
    #[track_caller]
    pub fn ok(&self, command: &str) {
        let reply = self.cli(&command.split_whitespace().collect::<Vec<_>>());
        assert!(reply.starts_with("OK"), "{command}: {reply}");
    }

    /// Returns how many times the server has run each command.
    pub fn calls(&self) -> std::collections::BTreeMap<String, u64> {
        let count = |line: &str| {
            let (name, counts) = line.strip_prefix("cmdstat_")?.split_once(":calls=")?;
            Some((name.to_owned(), counts.split(',').next()?.parse().ok()?))
        };
        self.cli(&["INFO", "commandstats"])
            .lines()
            .filter_map(count)
            .collect()
    }

    /// Waits until `replica` has everything that has been written here.
    pub fn wait_for_replica(&self, replica: &Self) {
        let offset = |server: &Self, name: &str| {
            let info = server.cli(&["INFO", "replication"]);
            let offset = info
                .lines()
                .find_map(|line| line.strip_prefix(name)?.parse::<u64>().ok());
            offset.filter(|_| !info.contains("master_link_status:down"))
        };
        let written = offset(self, "master_repl_offset:").unwrap();
        eventually("the replica catches up", || {
            offset(replica, "slave_repl_offset:") >= Some(written)
        });
    }

    /// Stops replication to `replica`. `CONFIG SET masterauth ""` on the replica resumes it.
    pub fn cut_off(&self, replica: &Self) {
        replica.ok("CONFIG SET masterauth wrong");
        eventually("the replica is cut off", || {
            self.cli(&["CLIENT", "KILL", "TYPE", "replica"]);
            replica
                .cli(&["INFO", "replication"])
                .contains("master_link_status:down")
        });
    }

    pub fn stop(&mut self) {
        self.process.kill();
    }

    /// Restarts the server on the same port, with no data.
    pub fn restart(&mut self) {
        self.stop();
        self.process = Process::spawn(&mut self.command);
        self.process.wait_for_port(self.port);
    }
}
