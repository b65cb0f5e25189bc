//! The patch, on a Pod or a pod template.

use serde_json::{Value, json};

use super::inherited::{self, POLICY_BASE_URL};
use super::overrides::Overrides;
use super::{Injector, NAME, OPT_IN_LABEL, Refusal, fields, opa, sidecar};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Outcome {
    NotOptedIn,
    /// Left alone, so that what other webhooks have since added to the sidecar survives.
    AlreadyInjected,
    Injected {
        /// OPA's URLs were taken to be in its ConfigMap, not in the Secret beside it.
        guessed_urls: bool,
    },
}

impl Injector {
    /// After an error the pod may be half patched, and must be dropped.
    pub(super) fn patch(&self, pod: &mut Value) -> Result<Outcome, Refusal> {
        match &pod["metadata"]["labels"][OPT_IN_LABEL] {
            Value::String(value) if value == "true" => {}
            Value::Bool(true) => return Err(Refusal::UnquotedLabel),
            _ => return Ok(Outcome::NotOptedIn),
        }
        let mut init_containers = fields::list(&pod["spec"], "initContainers")?.iter();
        if init_containers.any(|init| fields::name(init) == NAME && opa::is_native_sidecar(init)) {
            return Ok(Outcome::AlreadyInjected);
        }
        let overrides = Overrides::of(pod)?;
        let spec = pod
            .get_mut("spec")
            .ok_or_else(|| fields::malformed("spec", "a mapping"))?;
        check_room(spec, &overrides)?;

        let opa = opa::find(spec, overrides.opa_container.as_deref())?;
        let sidecar = sidecar::build(&self.image, spec, opa.container, &overrides)?;
        let variables = fields::list(&sidecar.container, "env")?;
        let guessed_urls = inherited::rest_on_a_guess(variables, opa.container);
        let (opa_list, opa_index) = (opa.list, opa.index);

        point_at_sidecar(&mut spec[opa_list][opa_index], overrides.local_port)?;
        let init_containers = fields::list_mut(spec, "initContainers")?;
        // As late as still precedes OPA, so that a mesh's proxy is up first.
        let position = if opa_list == "initContainers" {
            opa_index
        } else {
            init_containers.len()
        };
        init_containers.insert(position, sidecar.container);
        add_volumes(spec, sidecar.volumes)?;
        Ok(Outcome::Injected { guessed_urls })
    }
}

fn check_room(spec: &Value, overrides: &Overrides) -> Result<(), Refusal> {
    if spec["hostNetwork"] == true {
        return Err(Refusal::HostNetwork);
    }
    if spec["os"]["name"] == "windows" || spec["nodeSelector"]["kubernetes.io/os"] == "windows" {
        return Err(Refusal::Windows);
    }
    let containers = fields::list(spec, "containers")?;
    if containers.is_empty() {
        return Err(fields::malformed("containers", "a list that holds OPA"));
    }
    for container in containers
        .iter()
        .chain(fields::list(spec, "initContainers")?)
    {
        if fields::name(container) == NAME {
            return Err(Refusal::NameTaken("container", NAME.into()));
        }
        let declared = fields::list(container, "ports")?;
        for (annotation, port) in overrides.ports() {
            let is_tcp = |other: &Value| other["protocol"].is_null() || other["protocol"] == "TCP";
            if declared
                .iter()
                .any(|other| other["containerPort"] == port && is_tcp(other))
            {
                let container = fields::name(container).to_owned();
                return Err(Refusal::PortTaken {
                    port,
                    container,
                    annotation,
                });
            }
        }
    }
    Ok(())
}

/// In place, because the order of variables decides what `$(NAME)` means.
fn point_at_sidecar(opa: &mut Value, port: u16) -> Result<(), Refusal> {
    let local = json!({"name": POLICY_BASE_URL, "value": format!("http://127.0.0.1:{port}")});
    let variables = fields::list_mut(opa, "env")?;
    match variables
        .iter_mut()
        .rfind(|variable| fields::name(variable) == POLICY_BASE_URL)
    {
        Some(variable) => *variable = local,
        None => variables.push(local),
    }
    Ok(())
}

fn add_volumes(spec: &mut Value, added: Vec<Value>) -> Result<(), Refusal> {
    for volume in added {
        let volumes = fields::list_mut(spec, "volumes")?;
        let name = fields::name(&volume);
        if volumes.iter().any(|other| fields::name(other) == name) {
            return Err(Refusal::NameTaken("volume", name.into()));
        }
        volumes.push(volume);
    }
    Ok(())
}
