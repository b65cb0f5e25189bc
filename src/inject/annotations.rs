//! Parses a pod's `policy-sidecar/` annotations into the options for its sidecar.

use std::{str::FromStr, time::Duration};

use serde_json::{Map, Value};

use super::{
    error::InjectError,
    fields,
    names::{ANNOTATION_PREFIX, ANNOTATIONS, NAME},
};
use crate::config::{parse, redacted_word, settings::*};

/// A pod's removal from its Service reaches every node and gateway well within this time.
const SHUTDOWN_DELAY: Duration = Duration::from_secs(5);
/// `serve` has no default for this port, because its service listener is optional.
const SERVICE_PORT: u16 = 8191;

/// An `--annotate NAME=VALUE` argument, with or without `policy-sidecar/` before the name.
#[derive(Debug, Clone)]
pub struct Annotation {
    pub(super) key: String,
    pub(super) value: String,
}

impl FromStr for Annotation {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
        let name = name.strip_prefix(ANNOTATION_PREFIX).unwrap_or(name);
        Ok(Self {
            key: format!("{ANNOTATION_PREFIX}{name}"),
            value: value.to_owned(),
        })
    }
}

#[derive(Debug, thiserror::Error)]
#[error("--image must be an image reference, such as policy-sidecar:0.2.0, not {0}")]
pub struct InvalidImage(String);

/// The sidecar's image reference, from `--image` or from an annotation.
#[derive(Debug, Clone)]
pub struct Image(pub(super) String);

impl Image {
    /// Whether the tag is a 0.1 release, which has no `probe` command.
    pub(super) fn lacks_probe_command(&self) -> bool {
        let last_part = self.0.rsplit('/').next().unwrap_or_default();
        let tag = last_part.split(':').nth(1).unwrap_or_default();
        tag.trim_start_matches('v').starts_with("0.1.")
    }

    /// Refuses what an unset variable or an unrendered template leaves. Full validation is left to
    /// the kubelet.
    fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let valid = text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '[')
            && !text.ends_with([':', '@', '/'])
            && text
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "._-:/@[]".contains(c));
        valid.then(|| Self(text.to_owned()))
    }
}

impl FromStr for Image {
    type Err = InvalidImage;

    fn from_str(text: &str) -> Result<Self, InvalidImage> {
        Self::parse(text).ok_or_else(|| InvalidImage(redacted_word(text)))
    }
}

/// There is one field for each annotation. It has the default if the annotation is missing.
pub struct PodOptions {
    pub opa_container: Option<String>,
    pub image: Option<Image>,
    pub image_pull_secrets: Vec<String>,
    pub redirect_opa: bool,
    pub shutdown_delay: Duration,
    /// For both URLs, an empty string leaves the setting to the sidecar's ConfigMap and Secret.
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

impl PodOptions {
    /// The pod's own annotations take precedence over `defaults`.
    pub fn from_pod(pod: &Value, defaults: &[Annotation]) -> Result<Self, InjectError> {
        let given = RawAnnotations::from_pod(pod, defaults)?;
        let object = |name| given.get(name, "the name of a Kubernetes object", object_name);
        let objects =
            |name| given.get(name, "a comma-separated list of object names", object_names);
        let url = |name| given.get(name, "scheme://host[:port], or empty", origin_or_empty);
        let port = |name| given.get(name, "a port from 1024 to 65535", unprivileged_port);
        let amount = |name| given.get(name, "a quantity, such as 100m or 64Mi", quantity);
        let flag = |name| given.get(name, "\"true\" or \"false\"", boolean);
        let delay = |name| given.get(name, "a time of up to an hour, such as 5s", duration);

        let options = Self {
            opa_container: object("opa-container")?,
            image: given.get("image", "an image reference", Image::parse)?,
            image_pull_secrets: objects("image-pull-secrets")?.unwrap_or_default(),
            redirect_opa: flag("redirect-opa")?.unwrap_or(true),
            shutdown_delay: delay("shutdown-delay")?.unwrap_or(SHUTDOWN_DELAY),
            upstream_url: url("upstream-url")?,
            entitlements_url: url("entitlements-url")?,
            config_map: object("config-map")?.unwrap_or_else(|| NAME.into()),
            secret: object("secret")?.unwrap_or_else(|| NAME.into()),
            mount_secrets: objects("mount-secrets")?.unwrap_or_default(),
            mount_config_maps: objects("mount-config-maps")?.unwrap_or_default(),
            local_port: port("local-port")?.unwrap_or(default_port(SIDECAR_LOCAL_ADDR)),
            service_port: port("service-port")?.unwrap_or(SERVICE_PORT),
            ops_port: port("ops-port")?.unwrap_or(default_port(SIDECAR_OPS_ADDR)),
            cpu_request: amount("cpu-request")?.unwrap_or_else(|| "50m".into()),
            cpu_limit: amount("cpu-limit")?,
            memory_request: amount("memory-request")?.unwrap_or_else(|| "32Mi".into()),
            memory_limit: amount("memory-limit")?.unwrap_or_else(|| "256Mi".into()),
        };
        let [local, service, ops] = options.ports();
        for ((name, one), (_, other)) in [(local, service), (service, ops), (ops, local)] {
            if one == other {
                let expected = "different from the sidecar's other two ports";
                return Err(InjectError::BadAnnotation { name, expected });
            }
        }
        Ok(options)
    }

    /// Returns each port with the name of the annotation that sets it.
    pub fn ports(&self) -> [(&'static str, u16); 3] {
        [
            ("local-port", self.local_port),
            ("service-port", self.service_port),
            ("ops-port", self.ops_port),
        ]
    }
}

/// The unparsed values, by annotation name without the prefix.
struct RawAnnotations(Map<String, Value>);

impl RawAnnotations {
    fn from_pod(pod: &Value, defaults: &[Annotation]) -> Result<Self, InjectError> {
        let own = &pod["metadata"]["annotations"];
        if !own.is_object() && !own.is_null() {
            return Err(fields::malformed("annotations", "a mapping"));
        }
        let defaults = defaults
            .iter()
            .map(|it| (&it.key, it.value.as_str().into()));
        let own = own.as_object().into_iter().flatten();
        let mut by_name = Map::new();
        for (key, value) in defaults.chain(own.map(|(key, value)| (key, value.clone()))) {
            match key.strip_prefix(ANNOTATION_PREFIX) {
                Some(name) if ANNOTATIONS.contains(&name) => {
                    by_name.insert(name.into(), value);
                }
                // A misspelt annotation would otherwise go unnoticed.
                Some(_) => return Err(InjectError::UnknownAnnotation(key.clone())),
                None => {}
            }
        }
        Ok(Self(by_name))
    }

    fn get<T>(
        &self,
        name: &'static str,
        expected: &'static str,
        parse: fn(&str) -> Option<T>,
    ) -> Result<Option<T>, InjectError> {
        let bad = |expected| InjectError::BadAnnotation { name, expected };
        match self.0.get(name).unwrap_or(&Value::Null) {
            Value::Null => Ok(None),
            Value::String(text) => parse(text.trim()).map(Some).ok_or(bad(expected)),
            _ => Err(bad("a string: put it in quotes")),
        }
    }
}

fn default_port(setting: &Setting) -> u16 {
    let address = parse::address(setting.default.unwrap_or_default());
    address.expect("its default is an address").port()
}

fn boolean(text: &str) -> Option<bool> {
    parse::boolean(text).ok()
}

fn duration(text: &str) -> Option<Duration> {
    parse::up_to_an_hour(text).ok()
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
    parse_quantity(text).map(|_| text.to_owned())
}

/// Converts a Kubernetes quantity, such as `100m` or `64Mi`, to cores or bytes.
pub fn parse_quantity(text: &str) -> Option<f64> {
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
