//! A stand-in for the Policy Service, which serves the uploaded modules to a real OPA as a bundle.
//!
//! Its routes, statuses and upload form follow the service's OpenAPI document. That document gives
//! no schema for the list, and says that it comes from OPA, so this passes on OPA's own.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use http::{Request, Response};
use parking_lot::Mutex;

use super::*;

#[derive(Default)]
pub struct Bundle {
    pub modules: BTreeMap<String, String>,
    /// The file name of each accepted upload, oldest first.
    pub uploads: Vec<String>,
    /// An upload with this file name gets 503.
    pub failing: Option<&'static str>,
}

pub struct PolicyService {
    pub opa: Opa,
    pub bundle: Arc<Mutex<Bundle>>,
    root: String,
    mock: Mock,
}

impl PolicyService {
    /// Starts the service and its OPA, and an author whose sidecar proxies to it.
    pub fn start(version: OpaVersion, partition: &'static str) -> (Self, Author) {
        let (bundle, opa_port) = (Arc::<Mutex<Bundle>>::default(), free_port());
        let root = format!("osdu/partition/{partition}");
        let (shared, bundle_root) = (bundle.clone(), root.clone());
        let mock = Mock::start(None, move |request| {
            if request.uri().path() == "/bundle" {
                return archive(&bundle_root, &shared.lock().modules);
            }
            respond(request, partition, opa_port, &shared)
        });
        let settings = [
            format!("services.policy.url={}", mock.url),
            format!("bundles.{root}.resource=bundle"),
            format!("bundles.{root}.service=policy"),
            format!("bundles.{root}.polling.min_delay_seconds=1"),
            format!("bundles.{root}.polling.max_delay_seconds=1"),
        ];
        let mut arguments = settings.map(|setting| format!("--set={setting}")).to_vec();
        // The manual says that the log mask can be loaded as a file, beside the bundles.
        let files = ["examples/instance_stand_in.rego", "rego/log_mask.rego"];
        arguments.extend(files.map(|file| project_file(file).display().to_string()));
        let service = Self {
            opa: version.start(opa_port, "", &arguments),
            bundle,
            root,
            mock,
        };
        let upstream = |settings: Settings| settings.set("SIDECAR_UPSTREAM_URL", &service.mock.url);
        let author = Author::start_with(version, partition, upstream);
        (service, author)
    }

    /// Puts modules in the bundle, and waits until OPA has loaded them.
    pub fn load(&self, modules: &[(&str, String)]) {
        let files = modules
            .iter()
            .map(|(name, source)| (format!("{name}.rego"), source.clone()));
        self.bundle.lock().modules.extend(files);
        eventually("OPA loads the bundle", || {
            let loaded = self.opa.policies();
            let loaded = loaded["result"].as_array().unwrap();
            let is_in_bundle = |it: &Value| it["id"].as_str().unwrap().contains(&self.root);
            let is_loaded = |source| {
                loaded
                    .iter()
                    .any(|it| is_in_bundle(it) && it["raw"] == source)
            };
            modules.iter().all(|(_, source)| is_loaded(source.as_str()))
        });
    }

    pub fn take_uploads(&self) -> Vec<String> {
        let uploads = std::mem::take(&mut self.bundle.lock().uploads);
        uploads
            .iter()
            .map(|file| file.replace(".rego", ""))
            .collect()
    }
}

fn respond(
    request: &Request<Bytes>,
    partition: &str,
    opa_port: u16,
    bundle: &Mutex<Bundle>,
) -> Response<Bytes> {
    let error = |status, detail: &str| json_response(status, &json!({"detail": detail}));
    let header = |name| {
        request
            .headers()
            .get(name)
            .map_or("", |it| it.to_str().unwrap())
    };
    if !header("authorization").starts_with("Bearer ") {
        return error(401, "Not authenticated");
    }
    if header("data-partition-id") != partition {
        return error(400, "wrong partition");
    }
    let path = request.uri().path();
    let upload_path = format!("/api/policy/v1/policies/osdu/partition/{partition}/");
    let file = match (request.method().as_str(), path.strip_prefix(&upload_path)) {
        ("GET", _) if path == "/api/policy/v1/policies" => {
            let list = call("GET", &format!("http://127.0.0.1:{opa_port}/v1/policies")).send();
            return json_response(200, &list.json());
        }
        ("PUT", Some(file)) => file,
        _ => return error(404, "Not Found"),
    };
    let source = file_field(header("content-type"), request.body());
    let suits_path = |source: &&str| {
        let package = source
            .lines()
            .find(|line| line.starts_with("package "))
            .unwrap();
        let package = package.replace("[\"", ".").replace("\"]", "");
        format!("{package}.rego") == format!("package osdu.partition.{partition}.{file}")
    };
    let Some(source) = source.filter(suits_path) else {
        return error(422, "no file, or its package does not suit the path");
    };
    let mut bundle = bundle.lock();
    if bundle.failing == Some(file) {
        return error(503, "the bundle server is down");
    }
    bundle.modules.insert(file.into(), source.into());
    bundle.uploads.push(file.into());
    json_response(
        202,
        &json!({"policy_id": file, "data_partition": partition, "status": true}),
    )
}

/// Returns the form's only part, if it is the file upload named `file`.
fn file_field<'a>(content_type: &str, body: &'a [u8]) -> Option<&'a str> {
    let boundary = content_type.strip_prefix("multipart/form-data; boundary=")?;
    let part = str::from_utf8(body)
        .ok()?
        .strip_prefix(&format!("--{boundary}\r\n"))?;
    let part = part.strip_suffix(&format!("\r\n--{boundary}--\r\n"))?;
    let (head, contents) = part.split_once("\r\n\r\n")?;
    head.starts_with("Content-Disposition: form-data; name=\"file\"; filename=")
        .then_some(contents)
}

fn archive(root: &str, modules: &BTreeMap<String, String>) -> Response<Bytes> {
    let folder = TempDir::new().unwrap();
    fs::write(
        folder.path().join(".manifest"),
        json!({"roots": [root]}).to_string(),
    )
    .unwrap();
    for (file, source) in modules {
        fs::write(folder.path().join(file), source).unwrap();
    }
    let mut tar = Command::new("tar");
    tar.current_dir(&folder).args(["czf", "-", ".manifest"]);
    Response::new(tar.args(modules.keys()).output().unwrap().stdout.into())
}
