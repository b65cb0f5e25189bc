//! Runs a pod's containers as the kubelet would, but as plain processes on loopback.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    os::unix::fs::symlink,
    process::Command,
};

use serde_json::Value;
use tempfile::TempDir;

use crate::{
    inject::named,
    support::{Certificate, CertificateAuthority, Process, binary, call, free_port},
};

const POD_IP: &str = "127.0.0.1";

pub type Data = BTreeMap<String, String>;

pub struct Kubelet {
    /// ConfigMaps and Secrets, keyed by kind (`configMap` or `secret`) and name.
    objects: HashMap<(String, String), Data>,
    /// Maps each port in the manifests to the free port that replaces it.
    ports: HashMap<u16, u16>,
    root: TempDir,
    pub authority: CertificateAuthority,
}

pub fn data(entries: &[(&str, &str)]) -> Data {
    entries
        .iter()
        .map(|&(key, value)| (key.into(), value.into()))
        .collect()
}

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

impl Kubelet {
    /// Each of `ports` is replaced by a free port in the containers' arguments and variables.
    pub fn new(ports: &[u16]) -> Self {
        Self {
            objects: HashMap::new(),
            ports: ports.iter().map(|&port| (port, free_port())).collect(),
            root: TempDir::new().unwrap(),
            authority: CertificateAuthority::new(),
        }
    }

    pub fn create(&mut self, kind: &str, name: &str, data: Data) {
        self.objects.insert((kind.into(), name.into()), data);
    }

    pub fn create_tls_secret(&mut self, name: &str) {
        let Certificate { chain, key, .. } = &self.authority.issue();
        let [chain, key] = [chain, key].map(|file| fs::read_to_string(file).unwrap());
        self.create(
            "secret",
            name,
            data(&[("tls.crt", &chain), ("tls.key", &key)]),
        );
    }

    /// Returns the URL at which a port from the manifest can be reached.
    pub fn url(&self, port: &Value) -> String {
        format!(
            "http://{POD_IP}:{}",
            self.ports[&(port.as_u64().unwrap() as u16)]
        )
    }

    /// Returns once each of the container's probes has passed. `program` runs in place of its image.
    pub fn start(&self, pod: &Value, container: &Value, mut program: Command) -> Process {
        let environment = self.environment(pod, container);
        let mut mount_paths = Vec::new();
        for mount in items(&container["volumeMounts"]) {
            let volume = named(&pod["spec"]["volumes"], text(&mount["name"]));
            mount_paths.push(self.mount(volume, text(&mount["mountPath"])));
        }
        let relocate = |word: &str| {
            if mount_paths.iter().any(|path| word.starts_with(path)) {
                return format!("{}{word}", self.root.path().display());
            }
            self.replace_port(&word.replace("--addr=:", &format!("--addr={POD_IP}:")))
        };
        program
            .args(items(&container["args"]).map(|arg| relocate(&expand(text(arg), &environment))));
        program.envs(
            environment
                .iter()
                .map(|(name, value)| (name, relocate(value))),
        );

        let mut process = Process::spawn(program.current_dir(self.root.path()));
        for name in ["startupProbe", "readinessProbe", "livenessProbe"] {
            if container[name]
                .get("httpGet")
                .or(container[name].get("exec"))
                .is_some()
            {
                process.wait_until(name, |_| self.passes(pod, container, name));
            }
        }
        process
    }

    fn replace_port(&self, word: &str) -> String {
        let replaced = word.rsplit_once(':').and_then(|(host, port)| {
            Some(format!("{host}:{}", self.ports.get(&port.parse().ok()?)?))
        });
        replaced.unwrap_or_else(|| word.into())
    }

    /// Runs one of the container's probes, such as `readinessProbe`, once.
    pub fn passes(&self, pod: &Value, container: &Value, probe: &str) -> bool {
        let Some(command) = container[probe]["exec"]["command"].as_array() else {
            return self.http_probe_passes(&container[probe]["httpGet"]);
        };
        assert_eq!(command[0], "policy-sidecar");
        let environment = self.environment(pod, container);
        let mut exec = binary();
        exec.args(command[1..].iter().map(text));
        exec.envs(
            environment
                .iter()
                .map(|(name, value)| (name, self.replace_port(value))),
        );
        exec.output().unwrap().status.success()
    }

    fn http_probe_passes(&self, probe: &Value) -> bool {
        let mut get = call("GET", &(self.url(&probe["port"]) + text(&probe["path"])));
        if probe["scheme"] == "HTTPS" {
            get = get.trusting(&self.authority);
        }
        get.try_send().is_ok_and(|response| response.status == 200)
    }

    fn object(&self, kind: &str, reference: &Value) -> Option<&Data> {
        let name = text(reference.get("secretName").unwrap_or(&reference["name"]));
        let object = self.objects.get(&(kind.into(), name.into()));
        assert!(
            object.is_some() || reference["optional"] == true,
            "no {kind} {name}"
        );
        object
    }

    pub fn environment(&self, pod: &Value, container: &Value) -> Data {
        let mut environment = Data::new();
        for source in items(&container["envFrom"]) {
            let (field, reference) = only_entry(source);
            let object = self.object(field.trim_end_matches("Ref"), reference);
            environment.extend(object.cloned().unwrap_or_default());
        }
        for variable in items(&container["env"]) {
            let value = match variable.get("valueFrom").map(only_entry) {
                None => Some(expand(text(&variable["value"]), &environment)),
                Some(("fieldRef", field)) => Some(pod_field(pod, text(&field["fieldPath"])).into()),
                Some((field, reference)) => {
                    let object = self.object(field.trim_end_matches("KeyRef"), reference);
                    object
                        .and_then(|object| object.get(text(&reference["key"])))
                        .cloned()
                }
            };
            environment.extend(value.map(|value| (text(&variable["name"]).into(), value)));
        }
        environment
    }

    /// Writes a volume in the kubelet's layout: each file is a link, through `..data`, into a hidden directory.
    fn mount<'a>(&self, volume: &Value, path: &'a str) -> &'a str {
        let kind = if volume["secret"].is_object() {
            "secret"
        } else {
            "configMap"
        };
        let directory = self.root.path().join(path.trim_start_matches('/'));
        fs::create_dir_all(directory.join("..1")).unwrap();
        symlink("..1", directory.join("..data")).unwrap();
        for (name, content) in self.object(kind, &volume[kind]).unwrap() {
            fs::write(directory.join("..1").join(name), content).unwrap();
            symlink(format!("..data/{name}"), directory.join(name)).unwrap();
        }
        path
    }
}

fn only_entry(object: &Value) -> (&str, &Value) {
    let entries = object.as_object().unwrap();
    assert_eq!(entries.len(), 1);
    entries
        .iter()
        .map(|(key, value)| (key.as_str(), value))
        .next()
        .unwrap()
}

fn pod_field<'a>(pod: &'a Value, path: &str) -> &'a str {
    if let Some(name) = path.strip_prefix("metadata.annotations['") {
        return text(&pod["metadata"]["annotations"][name.trim_end_matches("']")]);
    }
    assert_eq!(path, "status.podIP");
    POD_IP
}

/// Expands `$(NAME)` references, as Kubernetes does.
fn expand(text: &str, environment: &Data) -> String {
    environment.iter().fold(text.into(), |text, (name, value)| {
        text.replace(&format!("$({name})"), value)
    })
}
