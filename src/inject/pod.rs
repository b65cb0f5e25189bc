//! Patches a Pod or a pod template: finds OPA, adds the sidecar, and points OPA at it.

use serde_json::{Value, json};

use super::{
    annotations::{Annotation, Image, PodOptions},
    error::InjectError,
    fields,
    inherited::{POLICY_BASE_URL, references},
    names::{NAME, OPT_IN_LABEL},
    sidecar,
    warning::{self, PodWarning},
};

#[derive(Debug, Clone)]
pub struct Injector {
    image: Image,
    defaults: Vec<Annotation>,
}

#[derive(Debug, PartialEq)]
pub(super) enum PatchOutcome {
    NotOptedIn,
    /// The pod is left unchanged, which preserves other webhooks' changes to the sidecar.
    AlreadyInjected,
    Injected(Vec<PodWarning>),
}

impl Injector {
    pub fn new(image: Image) -> Self {
        Self {
            image,
            defaults: Vec::new(),
        }
    }

    /// Sets the annotation values that apply to pods without their own.
    pub fn with_defaults(self, defaults: Vec<Annotation>) -> Result<Self, InjectError> {
        PodOptions::from_pod(&Value::Null, &defaults)?;
        Ok(Self { defaults, ..self })
    }

    /// After an error the pod may be half patched, and must be discarded.
    pub(super) fn patch(&self, pod: &mut Value) -> Result<PatchOutcome, InjectError> {
        match &pod["metadata"]["labels"][OPT_IN_LABEL] {
            Value::String(value) if value == "true" => {}
            Value::Bool(true) => return Err(InjectError::UnquotedLabel),
            _ => return Ok(PatchOutcome::NotOptedIn),
        }
        let mut init_containers = fields::list(&pod["spec"], "initContainers")?.iter();
        if init_containers.any(|init| fields::name(init) == NAME && fields::is_native_sidecar(init))
        {
            return Ok(PatchOutcome::AlreadyInjected);
        }
        let options = PodOptions::from_pod(pod, &self.defaults)?;
        let spec = pod
            .get_mut("spec")
            .ok_or_else(|| fields::malformed("spec", "a mapping"))?;
        check_compatible(spec, &options)?;

        let opa = find_opa(spec, options.opa_container.as_deref())?;
        let mut warnings = Vec::new();
        let looks_like_opa = fields::name(opa.container) == "opa" || has_opa_image(opa.container);
        if options.opa_container.is_none() && !looks_like_opa {
            warnings.push(PodWarning::OnlyContainer(
                fields::name(opa.container).into(),
            ));
        }
        let sidecar = sidecar::build(&self.image, spec, opa.container, &options, &mut warnings)?;
        let (opa_list, opa_index) = (opa.list, opa.index);

        if options.redirect_opa {
            point_at_sidecar(&mut spec[opa_list][opa_index], options.local_port)?;
        }
        let init_containers = fields::list_mut(spec, "initContainers")?;
        // The sidecar starts as late as possible before OPA, so that a mesh's proxy is up first.
        let position = if opa_list == "initContainers" {
            opa_index
        } else {
            init_containers.len()
        };
        init_containers.insert(position, sidecar.container);
        add_volumes(spec, sidecar.volumes)?;
        add_pull_secrets(spec, &options.image_pull_secrets)?;
        warnings.extend(warning::for_spec(spec, &options));
        Ok(PatchOutcome::Injected(warnings))
    }
}

/// Refuses a pod in which the sidecar cannot run safely, or whose names or ports clash with it.
fn check_compatible(spec: &Value, options: &PodOptions) -> Result<(), InjectError> {
    if spec["hostNetwork"] == true {
        return Err(InjectError::HostNetwork);
    }
    if spec["os"]["name"] == "windows" || spec["nodeSelector"]["kubernetes.io/os"] == "windows" {
        return Err(InjectError::Windows);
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
            return Err(InjectError::NameTaken("container", NAME.into()));
        }
        let declared = fields::list(container, "ports")?;
        for (annotation, port) in options.ports() {
            let is_tcp = |other: &Value| other["protocol"].is_null() || other["protocol"] == "TCP";
            if declared
                .iter()
                .any(|other| other["containerPort"] == port && is_tcp(other))
            {
                let container = fields::name(container).to_owned();
                return Err(InjectError::PortTaken {
                    port,
                    container,
                    annotation,
                });
            }
        }
    }
    Ok(())
}

/// Sets OPA's `POLICY_BASE_URL` to the sidecar. `$(NAME)` expands only earlier `env` entries, so the
/// new value must come before every reference to it.
fn point_at_sidecar(opa: &mut Value, port: u16) -> Result<(), InjectError> {
    let local = json!({"name": POLICY_BASE_URL, "value": format!("http://127.0.0.1:{port}")});
    let variables = fields::list_mut(opa, "env")?;
    let defines = |variable: &Value| fields::name(variable) == POLICY_BASE_URL;
    let uses = |variable: &Value| {
        let mut names = references(variable["value"].as_str().unwrap_or_default());
        !defines(variable) && names.any(|name| name == POLICY_BASE_URL)
    };
    match (
        variables.iter().rposition(defines),
        variables.iter().position(uses),
    ) {
        (Some(definition), first_use) if first_use.is_none_or(|it| it > definition) => {
            variables[definition] = local;
        }
        _ => {
            variables.retain(|variable| !defines(variable));
            let first_use = variables.iter().position(uses);
            variables.insert(first_use.unwrap_or(variables.len()), local);
        }
    }
    Ok(())
}

fn add_pull_secrets(spec: &mut Value, names: &[String]) -> Result<(), InjectError> {
    for name in names {
        let secrets = fields::list_mut(spec, "imagePullSecrets")?;
        if secrets.iter().all(|other| fields::name(other) != name) {
            secrets.push(json!({"name": name}));
        }
    }
    Ok(())
}

fn add_volumes(spec: &mut Value, added: Vec<Value>) -> Result<(), InjectError> {
    for volume in added {
        let volumes = fields::list_mut(spec, "volumes")?;
        let name = fields::name(&volume);
        if volumes.iter().any(|other| fields::name(other) == name) {
            return Err(InjectError::NameTaken("volume", name.into()));
        }
        volumes.push(volume);
    }
    Ok(())
}

/// A container that is or may be OPA, and its position in the pod spec.
#[derive(Clone, Copy)]
struct OpaContainer<'a> {
    container: &'a Value,
    /// This is `containers`, or `initContainers` when OPA is a native sidecar itself.
    list: &'static str,
    index: usize,
}

/// Unless an annotation has `chosen` a container, looks for the name `opa`, then for the only OPA
/// image, and then for the only main container.
fn find_opa<'a>(spec: &'a Value, chosen: Option<&str>) -> Result<OpaContainer<'a>, InjectError> {
    let mut running = Vec::new();
    for list in ["containers", "initContainers"] {
        for (index, container) in fields::list(spec, list)?.iter().enumerate() {
            if list == "containers" || fields::is_native_sidecar(container) {
                running.push(OpaContainer {
                    container,
                    list,
                    index,
                });
            }
        }
    }
    let only = |test: &dyn Fn(&OpaContainer) -> bool| {
        let mut matches = running.iter().copied().filter(test);
        matches.next().filter(|_| matches.next().is_none())
    };
    let named = |name| only(&|opa| fields::name(opa.container) == name);

    let found = match chosen {
        Some(name) => named(name),
        None => named("opa")
            .or_else(|| only(&|opa| has_opa_image(opa.container)))
            .or_else(|| only(&|opa| opa.list == "containers")),
    };
    found.ok_or_else(|| {
        let names = running.iter().map(|opa| fields::name(opa.container).into());
        match chosen {
            Some(name) => InjectError::NoSuchContainer(name.into(), names.collect()),
            None => InjectError::NoOpa(names.collect()),
        }
    })
}

/// Compares only the last part of the repository, since clusters pull from mirrors.
fn has_opa_image(container: &Value) -> bool {
    let image = container["image"].as_str().unwrap_or_default();
    let last_part = image.rsplit('/').next().unwrap_or_default();
    last_part.split([':', '@']).next() == Some("opa")
}
