//! Copies the Policy Service and Entitlements URLs from OPA's environment to the sidecar's, whether
//! OPA gets them from `env` or from `envFrom`.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{annotations::PodOptions, error::InjectError, fields, warning::PodWarning};
use crate::config::{parse, settings::*};

pub const POLICY_BASE_URL: &str = "POLICY_BASE_URL";

/// A URL that the sidecar takes from OPA, unless an annotation sets it.
struct InheritedUrl<'a> {
    opa_variable: &'static str,
    sidecar_variable: &'static str,
    annotation: &'static str,
    annotation_value: Option<&'a str>,
    if_missing: PodWarning,
}

/// Returns the sidecar's `env` entries for both URLs, each after the variables that it refers to.
pub fn variables(
    opa: &Value,
    options: &PodOptions,
    warnings: &mut Vec<PodWarning>,
) -> Result<Vec<Value>, InjectError> {
    let upstream = InheritedUrl {
        opa_variable: POLICY_BASE_URL,
        sidecar_variable: SIDECAR_UPSTREAM_URL.variable,
        annotation: "upstream-url",
        annotation_value: options.upstream_url.as_deref(),
        if_missing: PodWarning::NoUpstream,
    };
    let entitlements = InheritedUrl {
        opa_variable: ENTITLEMENTS_BASE_URL.variable,
        sidecar_variable: ENTITLEMENTS_BASE_URL.variable,
        annotation: "entitlements-url",
        annotation_value: options.entitlements_url.as_deref(),
        if_missing: PodWarning::NoEntitlements,
    };
    let mut variables = Vec::new();
    for url in [upstream, entitlements] {
        let mut added = url.variables(opa, options.local_port)?;
        warnings.extend(url.warning(&added, opa));
        added.retain(|variable| !variables.contains(variable));
        variables.extend(added);
    }
    if !options.redirect_opa && may_call_a_gateway(opa) {
        warnings.push(PodWarning::Gateway);
    }
    Ok(variables)
}

/// Whether OPA's `POLICY_BASE_URL` looks like a gateway instead of the Policy Service's own Service.
fn may_call_a_gateway(opa: &Value) -> bool {
    let mut variables = fields::list(opa, "env").unwrap_or_default().iter();
    let url = variables.rfind(|variable| fields::name(variable) == POLICY_BASE_URL);
    let url = url.and_then(|url| parse::http_url(url["value"].as_str()?).ok());
    url.is_some_and(|url| {
        let labels: Vec<_> = url.host().unwrap_or_default().split('.').collect();
        let is_a_service =
            labels.len() <= 2 && url.scheme_str() == Some("http") || labels.get(2) == Some(&"svc");
        !is_a_service
            || ["gateway", "ingress"]
                .iter()
                .any(|word| labels[0].contains(word))
    })
}

impl InheritedUrl<'_> {
    /// Warns if the URL is missing, or is only assumed to be in an `envFrom` source. `variables` is
    /// the result of [`Self::variables`].
    fn warning(self, variables: &[Value], opa: &Value) -> Option<PodWarning> {
        let Some(last) = variables.last() else {
            return self.annotation_value.is_none().then_some(self.if_missing);
        };
        let mut own = fields::list(opa, "env").unwrap_or_default().iter();
        if own.any(|variable| variable["valueFrom"] == last["valueFrom"]) {
            return None;
        }
        let kinds = [("configMapKeyRef", "ConfigMap"), ("secretKeyRef", "Secret")];
        kinds.into_iter().find_map(|(field, kind)| {
            Some(PodWarning::AssumedSource {
                variable: self.opa_variable,
                kind,
                name: last["valueFrom"][field]["name"].as_str()?.into(),
                annotation: self.annotation,
            })
        })
    }

    /// Returns the `env` entries that give the sidecar this URL. There are none if the URL is empty,
    /// or is the sidecar's own address.
    fn variables(&self, opa: &Value, local_port: u16) -> Result<Vec<Value>, InjectError> {
        match self.annotation_value {
            Some("") => return Ok(Vec::new()),
            Some(url) => return Ok(vec![json!({"name": self.sidecar_variable, "value": url})]),
            None => {}
        }
        let mut variables = self.definition(opa)?;
        let Some(last) = variables.last_mut() else {
            return Ok(variables);
        };
        last["name"] = self.sidecar_variable.into();

        let value = last["value"].as_str().unwrap_or_default().trim();
        if last["valueFrom"].is_object() || references(value).next().is_some() {
            return Ok(variables);
        }
        if value.is_empty() {
            return Ok(Vec::new());
        }
        // The sidecar would refuse to start on a bad URL, and OPA would wait for it for ever.
        let url = parse::origin(value).map_err(|_| InjectError::NotAnOrigin {
            variable: self.opa_variable,
            annotation: self.annotation,
        })?;
        let is_loopback = matches!(url.host(), Some("127.0.0.1" | "localhost" | "[::1]"));
        if is_loopback && url.port_u16() == Some(local_port) {
            return Ok(Vec::new());
        }
        Ok(variables)
    }

    /// Returns the entries that OPA's variable refers to, followed by the variable itself. As in the
    /// kubelet, a later entry wins, `env` wins over `envFrom`, and `$(NAME)` expands earlier entries.
    fn definition(&self, opa: &Value) -> Result<Vec<Value>, InjectError> {
        let mut wanted = BTreeSet::from([self.opa_variable]);
        let mut variables = Vec::new();
        for variable in fields::list(opa, "env")?.iter().rev() {
            if wanted.remove(fields::name(variable)) {
                wanted.extend(references(variable["value"].as_str().unwrap_or_default()));
                variables.push(variable.clone());
            }
        }
        for name in wanted {
            variables.extend(self.env_from_reference(opa, name)?);
        }
        variables.reverse();
        Ok(variables)
    }

    /// Builds a reference to a single key of OPA's `envFrom` source, so that the sidecar does not get
    /// OPA's other settings, such as AWS keys. The key is optional, because it may not exist.
    fn env_from_reference(&self, opa: &Value, name: &str) -> Result<Option<Value>, InjectError> {
        // A URL is likelier to be in a ConfigMap than in the Secret beside it.
        for (source_kind, key_kind) in [
            ("configMapRef", "configMapKeyRef"),
            ("secretRef", "secretKeyRef"),
        ] {
            let sources: Vec<_> = fields::list(opa, "envFrom")?
                .iter()
                .filter(|source| source[source_kind].is_object())
                .filter_map(|source| {
                    let key = name.strip_prefix(source["prefix"].as_str().unwrap_or_default())?;
                    (!key.is_empty()).then_some((fields::name(&source[source_kind]), key))
                })
                .collect();
            match sources[..] {
                [] => {}
                [(source, key)] => {
                    let reference = json!({"name": source, "key": key, "optional": true});
                    let variable = json!({"name": name, "valueFrom": {key_kind: reference}});
                    return Ok(Some(variable));
                }
                _ => {
                    return Err(InjectError::AmbiguousSource {
                        variable: name.to_owned(),
                        sources: sources.iter().map(|&(source, _)| source.into()).collect(),
                        annotation: self.annotation,
                    });
                }
            }
        }
        Ok(None)
    }
}

/// Returns the names that `value` refers to as `$(NAME)`. `$$` is an escaped dollar sign.
pub fn references(value: &str) -> impl Iterator<Item = &str> {
    value
        .split("$$")
        .flat_map(|part| part.split("$(").skip(1))
        .filter_map(|rest| Some(rest.split_once(')')?.0))
        .filter(|name| !name.is_empty())
}
