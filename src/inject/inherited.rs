//! Gives the sidecar the URLs that OPA has, whichever way OPA gets them.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{fields, overrides::Overrides, refusal::Refusal, warning::Warning};
use crate::config::{parse, settings::*};

pub const POLICY_BASE_URL: &str = "POLICY_BASE_URL";

struct Inheritance<'a> {
    from: &'static str,
    to: &'static str,
    annotation: &'static str,
    annotated: Option<&'a str>,
    if_missing: Warning,
}

/// The sidecar's `env` entries for both URLs, each after the variables that it refers to.
pub fn variables(
    opa: &Value,
    overrides: &Overrides,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<Value>, Refusal> {
    let upstream = Inheritance {
        from: POLICY_BASE_URL,
        to: SIDECAR_UPSTREAM_URL.variable,
        annotation: "upstream-url",
        annotated: overrides.upstream_url.as_deref(),
        if_missing: Warning::NoUpstream,
    };
    let entitlements = Inheritance {
        from: ENTITLEMENTS_BASE_URL.variable,
        to: ENTITLEMENTS_BASE_URL.variable,
        annotation: "entitlements-url",
        annotated: overrides.entitlements_url.as_deref(),
        if_missing: Warning::NoEntitlements,
    };
    let mut variables = Vec::new();
    for inheritance in [upstream, entitlements] {
        let mut more = inheritance.variables(opa, overrides.local_port)?;
        warnings.extend(inheritance.warning(&more, opa));
        more.retain(|variable| !variables.contains(variable));
        variables.extend(more);
    }
    if !overrides.redirect_opa && may_call_a_gateway(opa) {
        warnings.push(Warning::Gateway);
    }
    Ok(variables)
}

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

impl Inheritance<'_> {
    /// `variables` are those that it gave.
    fn warning(self, variables: &[Value], opa: &Value) -> Option<Warning> {
        let Some(last) = variables.last() else {
            return self.annotated.is_none().then_some(self.if_missing);
        };
        let mut own = fields::list(opa, "env").unwrap_or_default().iter();
        if own.any(|variable| variable["valueFrom"] == last["valueFrom"]) {
            return None;
        }
        let kinds = [("configMapKeyRef", "ConfigMap"), ("secretKeyRef", "Secret")];
        kinds.into_iter().find_map(|(field, kind)| {
            Some(Warning::AssumedSource {
                variable: self.from,
                kind,
                name: last["valueFrom"][field]["name"].as_str()?.into(),
                annotation: self.annotation,
            })
        })
    }

    fn variables(&self, opa: &Value, local_port: u16) -> Result<Vec<Value>, Refusal> {
        match self.annotated {
            Some("") => return Ok(Vec::new()),
            Some(url) => return Ok(vec![json!({"name": self.to, "value": url})]),
            None => {}
        }
        let mut variables = self.definition(opa)?;
        let Some(Value::Object(last)) = variables.last_mut() else {
            return Ok(variables);
        };
        last.insert("name".into(), self.to.into());

        let value = last
            .get("value")
            .and_then(Value::as_str)
            .unwrap_or_default()
            .trim();
        if last.get("valueFrom").is_some_and(Value::is_object) || references(value).next().is_some()
        {
            return Ok(variables);
        }
        if value.is_empty() {
            return Ok(Vec::new());
        }
        // The sidecar would refuse to start on a bad URL, and OPA would wait for it for ever.
        let url = parse::origin(value).map_err(|_| Refusal::NotAnOrigin {
            variable: self.from,
            annotation: self.annotation,
        })?;
        let is_loopback = matches!(url.host(), Some("127.0.0.1" | "localhost" | "[::1]"));
        if is_loopback && url.port_u16() == Some(local_port) {
            return Ok(Vec::new());
        }
        Ok(variables)
    }

    /// The variable comes last. As in the kubelet, a later entry wins, `env` beats `envFrom`, and
    /// `$(NAME)` sees only what came before.
    fn definition(&self, opa: &Value) -> Result<Vec<Value>, Refusal> {
        let mut wanted = BTreeSet::from([self.from]);
        let mut variables = Vec::new();
        for variable in fields::list(opa, "env")?.iter().rev() {
            if wanted.remove(fields::name(variable)) {
                wanted.extend(references(variable["value"].as_str().unwrap_or_default()));
                variables.push(variable.clone());
            }
        }
        for name in wanted {
            variables.extend(self.through_env_from(opa, name)?);
        }
        variables.reverse();
        Ok(variables)
    }

    /// Refers to one key, so the rest of OPA's settings, its AWS keys among them, stay OPA's.
    /// The key is optional because the source cannot be read here.
    fn through_env_from(&self, opa: &Value, name: &str) -> Result<Option<Value>, Refusal> {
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
                    return Ok(Some(
                        json!({"name": name, "valueFrom": {key_kind: reference}}),
                    ));
                }
                _ => {
                    return Err(Refusal::AmbiguousSource {
                        variable: name.to_owned(),
                        sources: sources
                            .iter()
                            .map(|(source, _)| (*source).to_owned())
                            .collect(),
                        annotation: self.annotation,
                    });
                }
            }
        }
        Ok(None)
    }
}

/// The names in `$(NAME)`. `$$` is a plain dollar sign.
pub fn references(value: &str) -> impl Iterator<Item = &str> {
    value
        .split("$$")
        .flat_map(|part| part.split("$(").skip(1))
        .filter_map(|rest| Some(rest.split_once(')')?.0))
        .filter(|name| !name.is_empty())
}
