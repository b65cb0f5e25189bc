//! The `policy-sidecar/` annotations of a pod, validated into the choices that they override.

use serde_json::Value;

use super::{ANNOTATION_PREFIX, Image, NAME, Refusal, fields};
use crate::config::parse;

pub const NAMES: [&str; 15] = [
    "opa-container",
    "image",
    "upstream-url",
    "entitlements-url",
    "config-map",
    "secret",
    "mount-secrets",
    "mount-config-maps",
    "local-port",
    "service-port",
    "ops-port",
    "cpu-request",
    "cpu-limit",
    "memory-request",
    "memory-limit",
];

pub struct Overrides {
    pub opa_container: Option<String>,
    pub image: Option<Image>,
    /// For both URLs, an empty one leaves the setting to the sidecar's ConfigMap and Secret.
    pub upstream_url: Option<String>,
    pub entitlements_url: Option<String>,
    pub config_map: String,
    pub secret: String,
    pub mount_secrets: Vec<String>,
    pub mount_config_maps: Vec<String>,
    pub local_port: u16,
    pub service_port: u16,
    pub ops_port: u16,
    pub cpu_request: String,
    pub cpu_limit: Option<String>,
    pub memory_request: String,
    pub memory_limit: String,
}

impl Overrides {
    pub fn of(pod: &Value) -> Result<Self, Refusal> {
        let given = Annotations::of(pod)?;
        let object = |name| given.get(name, "the name of a Kubernetes object", object_name);
        let objects = |name| given.get(name, "a comma list of object names", object_names);
        let url = |name| given.get(name, "scheme://host[:port], or empty", origin_or_empty);
        let port = |name| given.get(name, "a port from 1024 to 65535", unprivileged_port);
        let amount = |name| given.get(name, "a quantity, such as 100m or 64Mi", quantity);

        let overrides = Self {
            opa_container: object("opa-container")?,
            image: given.get("image", "an image reference", Image::parse)?,
            upstream_url: url("upstream-url")?,
            entitlements_url: url("entitlements-url")?,
            config_map: object("config-map")?.unwrap_or_else(|| NAME.into()),
            secret: object("secret")?.unwrap_or_else(|| NAME.into()),
            mount_secrets: objects("mount-secrets")?.unwrap_or_default(),
            mount_config_maps: objects("mount-config-maps")?.unwrap_or_default(),
            local_port: port("local-port")?.unwrap_or(8190),
            service_port: port("service-port")?.unwrap_or(8191),
            ops_port: port("ops-port")?.unwrap_or(8192),
            cpu_request: amount("cpu-request")?.unwrap_or_else(|| "50m".into()),
            cpu_limit: amount("cpu-limit")?,
            memory_request: amount("memory-request")?.unwrap_or_else(|| "32Mi".into()),
            memory_limit: amount("memory-limit")?.unwrap_or_else(|| "256Mi".into()),
        };
        let [local, service, ops] = overrides.ports();
        for ((name, one), (_, other)) in [(local, service), (service, ops), (ops, local)] {
            if one == other {
                let expected = "different from the sidecar's other two ports";
                return Err(Refusal::BadAnnotation { name, expected });
            }
        }
        Ok(overrides)
    }

    /// Each port, with the annotation that moves it.
    pub fn ports(&self) -> [(&'static str, u16); 3] {
        [
            ("local-port", self.local_port),
            ("service-port", self.service_port),
            ("ops-port", self.ops_port),
        ]
    }
}

struct Annotations<'a>(&'a Value);

impl<'a> Annotations<'a> {
    fn of(pod: &'a Value) -> Result<Self, Refusal> {
        let annotations = &pod["metadata"]["annotations"];
        if !annotations.is_object() && !annotations.is_null() {
            return Err(fields::malformed("annotations", "a mapping"));
        }
        // A misspelt override would otherwise go unnoticed.
        for (key, _) in annotations.as_object().into_iter().flatten() {
            if key
                .strip_prefix(ANNOTATION_PREFIX)
                .is_some_and(|name| !NAMES.contains(&name))
            {
                return Err(Refusal::UnknownAnnotation(key.clone()));
            }
        }
        Ok(Self(annotations))
    }

    fn get<T>(
        &self,
        name: &'static str,
        expected: &'static str,
        parse: fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Refusal> {
        let bad = |expected| Refusal::BadAnnotation { name, expected };
        match &self.0[format!("{ANNOTATION_PREFIX}{name}")] {
            Value::Null => Ok(None),
            Value::String(text) => parse(text.trim()).map(Some).ok_or(bad(expected)),
            _ => Err(bad("a string: put it in quotes")),
        }
    }
}

fn origin_or_empty(text: &str) -> Option<String> {
    // The kubelet would expand `$(NAME)`, and so put the sidecar's secrets in a host name.
    (text.is_empty() || (parse::origin(text).is_ok() && !text.contains('$')))
        .then(|| text.to_owned())
}

fn object_name(text: &str) -> Option<String> {
    let alphanumeric = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let valid = text.len() <= 253
        && text.starts_with(alphanumeric)
        && text.ends_with(alphanumeric)
        && text
            .chars()
            .all(|c| alphanumeric(c) || c == '-' || c == '.');
    valid.then(|| text.to_owned())
}

fn object_names(text: &str) -> Option<Vec<String>> {
    let names = text
        .split(',')
        .map(str::trim)
        .filter(|name| !name.is_empty());
    let mut names: Vec<_> = names.map(object_name).collect::<Option<_>>()?;
    names.sort();
    names.dedup();
    Some(names)
}

fn unprivileged_port(text: &str) -> Option<u16> {
    text.parse().ok().filter(|port| *port >= 1024)
}

fn quantity(text: &str) -> Option<String> {
    magnitude(text).map(|_| text.to_owned())
}

/// A quantity in cores or bytes.
pub fn magnitude(text: &str) -> Option<f64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number: f64 = text.strip_suffix(unit)?.parse().ok()?;
    let scaled = |base: f64, units: [&str; 5]| {
        let power = units.iter().position(|known| *known == unit)?;
        Some(number * base.powi(power as i32))
    };
    let value = match unit {
        "m" => Some(number / 1000.0),
        _ => scaled(1000.0, ["", "k", "M", "G", "T"])
            .or(scaled(1024.0, ["", "Ki", "Mi", "Gi", "Ti"])),
    };
    value.filter(|value| value.is_finite())
}
