//! Runs a real OpenSearch with one index of OSDU records. `scripts/check-opensearch` installs it.

use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Process, TestResponse, call, free_port, tool};

const NOBODY: u32 = 65534;

pub struct OpenSearch {
    _process: Process,
    _home: TempDir,
    url: String,
}

/// Returns the folder above the `bin` that holds a program.
fn installation_of(name: &str) -> PathBuf {
    let program = fs::canonicalize(tool(name).get_program());
    let program = program.unwrap_or_else(|error| {
        panic!("cannot find {name}: {error}; scripts/check-opensearch installs it")
    });
    program.ancestors().nth(2).unwrap().into()
}

impl OpenSearch {
    /// Starts the server, and indexes each record under its position.
    pub fn start(records: &[Value]) -> Self {
        let home = TempDir::new().unwrap();
        let port = free_port();
        let mut command = Command::new(home.path().join("bin/opensearch"));
        command.current_dir(&home).env_clear();
        command.env("PATH", "/usr/bin:/bin");
        command.env("OPENSEARCH_TMPDIR", home.path());
        command.env("OPENSEARCH_JAVA_OPTS", "-Xms256m -Xmx256m");
        command.args([
            "-Ediscovery.type=single-node",
            "-Enetwork.host=127.0.0.1",
            &format!("-Ehttp.port={port}"),
            &format!("-Etransport.port={}", free_port()),
            "-Ecluster.routing.allocation.disk.threshold_enabled=false",
        ]);
        // OpenSearch refuses to run as root. Another user may be unable to read the checkout, so
        // the home gets copies, with Java where OpenSearch looks for its own.
        let copy = |from: &Path, to: &Path| {
            let status = Command::new("cp").arg("-R").args([from, to]).status();
            assert!(status.unwrap().success());
        };
        copy(&installation_of("opensearch").join("."), home.path());
        copy(&installation_of("java_21"), &home.path().join("jdk"));
        fs::create_dir_all(home.path().join("plugins")).unwrap();
        if rustix::process::geteuid().is_root() {
            for folder in ["", "config", "logs"] {
                chown(home.path().join(folder), Some(NOBODY), Some(NOBODY)).unwrap();
            }
            command.uid(NOBODY).gid(NOBODY);
        }
        let mut process = Process::spawn(&mut command);
        // Each wait has its own time limit, as Java starts slowly on a busy machine.
        for stage in ["JVM home", "] initialized", "] started"] {
            process.wait_until("OpenSearch starts", |it| it.output().contains(stage));
        }
        let server = Self {
            _process: process,
            _home: home,
            url: format!("http://127.0.0.1:{port}/records"),
        };
        server.index(records);
        server
    }

    /// Maps the fields as OSDU's Indexer does.
    fn index(&self, records: &[Value]) {
        let keyword = json!({"type": "keyword"});
        let properties = json!({
            "id": keyword,
            "kind": keyword,
            "acl": {"properties": {"viewers": keyword, "owners": keyword}},
            "legal": {"properties": {"legaltags": keyword, "otherRelevantDataCountries": keyword}},
        });
        let mappings = json!({"mappings": {"dynamic": false, "properties": properties}});
        self.send("PUT", "", &mappings).expect(200);
        for (position, record) in records.iter().enumerate() {
            self.send("PUT", &format!("/_doc/{position}"), record)
                .expect(201);
        }
        let refresh = call("POST", &format!("{}/_refresh", self.url));
        refresh.send().expect(200);
    }

    /// Returns the sorted positions of the records that match, or the server's error.
    pub fn search(&self, query: &Value) -> Result<Vec<usize>, String> {
        let request = json!({"query": query, "size": 1000, "_source": false});
        let reply = self.send("POST", "/_search", &request);
        if reply.status != 200 {
            return Err(reply.text());
        }
        let hits = reply.json()["hits"]["hits"].take();
        let position = |hit: &Value| hit["_id"].as_str().unwrap().parse().unwrap();
        let mut found: Vec<_> = hits.as_array().unwrap().iter().map(position).collect();
        found.sort();
        Ok(found)
    }

    fn send(&self, method: &str, path: &str, body: &Value) -> TestResponse {
        call(method, &format!("{}{path}", self.url))
            .header("content-type", "application/json")
            .body(body.to_string())
            .send()
    }
}
