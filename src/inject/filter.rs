//! Injects the sidecar into the opted-in workloads of a stream of manifests, for `inject`.

use serde_json::Value;

use super::{
    annotations::Annotation,
    error::InjectError,
    fields, manifest,
    names::OPT_IN_LABEL,
    pod::{Injector, PatchOutcome},
    warning,
};
use crate::config::redacted_word;

/// The `--workload` and `--annotate` flags, which opt workloads in without editing their manifests.
#[derive(Debug, Default)]
pub struct OptIn {
    pub workloads: Vec<String>,
    pub annotations: Vec<Annotation>,
}

#[derive(Debug, Default)]
pub struct FilterOutput {
    pub text: String,
    /// Warnings and notes to print on standard error.
    pub notes: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Unreadable(#[from] manifest::Error),
    #[error("document {document} ({workload}, line {line}): {cause}")]
    Refused {
        document: usize,
        line: usize,
        workload: String,
        cause: InjectError,
    },
    #[error(
        "no workload is named {}. {}",
        redacted_word(name),
        describe_input(seen)
    )]
    NoSuchWorkload { name: String, seen: Vec<String> },
    #[error(
        "nothing opted in. Give OPA's pod template (in a Deployment, spec.template.metadata.labels) \
         the label {OPT_IN_LABEL}: \"true\", or pass --workload NAME. {}",
        describe_input(.0)
    )]
    NothingOptedIn(Vec<String>),
}

fn describe_input(workloads: &[String]) -> String {
    if workloads.is_empty() {
        return "The input contains no workload.".into();
    }
    format!("The input contains {}.", workloads.join(", "))
}

/// Returns the whole output or an error, so that `kubectl apply` never receives partial output.
pub fn apply(injector: &Injector, text: &str, opt_in: &OptIn) -> Result<FilterOutput, Error> {
    let text = manifest::with_unix_line_ends(text);
    let mut output = FilterOutput::default();
    let mut unmatched: Vec<_> = opt_in.workloads.iter().collect();
    let mut seen = Vec::new();
    let mut opted_in = false;

    for document in manifest::documents(&text) {
        let document = document?;
        let mut object = document.object.clone();
        for workload in find_workloads(&mut object) {
            let title = format!("{} {:?}", workload.kind, workload.name);
            let refused = |cause| Error::Refused {
                document: document.number,
                line: document.line,
                workload: title.clone(),
                cause,
            };
            let annotations = workload.template["metadata"]["annotations"].clone();
            if opt_in.workloads.contains(&workload.name) {
                unmatched.retain(|name| **name != workload.name);
                opt_in.apply_to(workload.template).map_err(refused)?;
            }
            let outcome = injector.patch(workload.template).map_err(refused)?;
            opted_in |= outcome != PatchOutcome::NotOptedIn;
            let mut warnings = warning::for_metadata(&workload.outer_metadata, workload.template);
            match outcome {
                PatchOutcome::NotOptedIn => {}
                PatchOutcome::AlreadyInjected
                    if workload.template["metadata"]["annotations"] != annotations =>
                {
                    return Err(refused(InjectError::AnnotateAfterInjection));
                }
                PatchOutcome::AlreadyInjected => output.notes.push(format!(
                    "{title} has the sidecar already, and keeps it as it is"
                )),
                PatchOutcome::Injected(more) => warnings.extend(more),
            }
            let warnings = warnings
                .iter()
                .map(|warning| format!("warning: {title}: {warning}"));
            output.notes.extend(warnings);
            seen.push(title);
        }
        document.write(&object, &mut output.text)?;
    }

    match unmatched.first() {
        Some(name) => Err(Error::NoSuchWorkload {
            name: (*name).clone(),
            seen,
        }),
        None if !opted_in => Err(Error::NothingOptedIn(seen)),
        None => Ok(output),
    }
}

impl OptIn {
    fn apply_to(&self, template: &mut Value) -> Result<(), InjectError> {
        fields::metadata_mut(template, "labels")?.insert(OPT_IN_LABEL.into(), "true".into());
        for Annotation { key, value } in &self.annotations {
            fields::metadata_mut(template, "annotations")?
                .insert(key.clone(), value.as_str().into());
        }
        Ok(())
    }
}

/// Where the pod template is in a CronJob, a Deployment or similar, a PodTemplate and a Pod.
/// Matching by path covers custom workloads, and the items of a typed list, which have no kind.
const TEMPLATE_PATHS: [&str; 4] = [
    "/spec/jobTemplate/spec/template",
    "/spec/template",
    "/template",
    "",
];

struct Workload<'a> {
    kind: String,
    name: String,
    template: &'a mut Value,
    /// The metadata outside the pod template: the workload's own, and a CronJob's job template's.
    outer_metadata: Vec<Value>,
}

/// Returns the workload that `object` is, or those in it if it is a list.
fn find_workloads(object: &mut Value) -> Vec<Workload<'_>> {
    if object["items"].is_array() {
        let items = object["items"].as_array_mut().into_iter().flatten();
        return items.flat_map(find_workloads).collect();
    }
    let metadata = &object["metadata"];
    let name = metadata["name"]
        .as_str()
        .or(metadata["generateName"].as_str());
    let name = name.unwrap_or_default().to_owned();
    let kind = object["kind"].as_str().unwrap_or("Pod").to_owned();

    let path = TEMPLATE_PATHS.into_iter().find(|path| {
        // A Service or a ConfigMap may carry the label too, as one of a chart's common labels.
        (!path.is_empty() || kind == "Pod") && object.pointer(path).is_some_and(is_template)
    });
    let outer_metadata = ["/metadata", "/spec/jobTemplate/metadata"]
        .iter()
        .filter(|_| path != Some(""))
        .filter_map(|path| object.pointer(path).cloned())
        .collect();
    let template = path.and_then(|path| object.pointer_mut(path));
    Vec::from_iter(template.map(|template| Workload {
        kind,
        name,
        template,
        outer_metadata,
    }))
}

/// A labelled template counts even without containers, so that it is refused instead of ignored.
fn is_template(template: &Value) -> bool {
    let labelled = !template["metadata"]["labels"][OPT_IN_LABEL].is_null();
    labelled || template["spec"].get("containers").is_some()
}
