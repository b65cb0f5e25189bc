//! Injection into a stream of manifests.

use serde_json::Value;

use super::{
    fields, manifest,
    names::OPT_IN_LABEL,
    overrides::Annotation,
    pod::{Injector, Outcome},
    refusal::Refusal,
    warning, workload,
};
use crate::config::redacted_word;

/// Workloads to opt in from outside, for a chart that cannot be edited.
#[derive(Debug, Default)]
pub struct OptIn {
    pub workloads: Vec<String>,
    pub annotations: Vec<Annotation>,
}

#[derive(Debug, Default)]
pub struct Filtered {
    pub text: String,
    /// For the person who runs it.
    pub notes: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Unreadable(#[from] manifest::Error),
    #[error("document {document} ({workload}, line {line}): {refusal}")]
    Refused {
        document: usize,
        line: usize,
        workload: String,
        refusal: Refusal,
    },
    #[error("no workload is named {}. {}", redacted_word(name), listing(seen))]
    NoSuchWorkload { name: String, seen: Vec<String> },
    #[error(
        "nothing opted in. Give OPA's pod template (in a Deployment, spec.template.metadata.labels) \
         the label {OPT_IN_LABEL}: \"true\", or pass --workload NAME. {}",
        listing(.0)
    )]
    NothingOptedIn(Vec<String>),
}

fn listing(workloads: &[String]) -> String {
    if workloads.is_empty() {
        return "The input holds no workload.".into();
    }
    format!("The input holds {}.", workloads.join(", "))
}

/// All of the output or none of it, so that a pipe into `kubectl apply` never gets half.
pub fn apply(injector: &Injector, text: &str, opt_in: &OptIn) -> Result<Filtered, Error> {
    let text = manifest::with_unix_line_ends(text);
    let mut filtered = Filtered::default();
    let mut unmatched: Vec<_> = opt_in.workloads.iter().collect();
    let mut seen = Vec::new();
    let mut opted_in = false;

    for document in manifest::documents(&text) {
        let document = document?;
        let mut object = document.object.clone();
        for workload in workload::find(&mut object) {
            let title = format!("{} {:?}", workload.kind, workload.name);
            let refused = |refusal| Error::Refused {
                document: document.number,
                line: document.line,
                workload: title.clone(),
                refusal,
            };
            let annotations = workload.template["metadata"]["annotations"].clone();
            if opt_in.workloads.contains(&workload.name) {
                unmatched.retain(|name| **name != workload.name);
                opt_in.mark(workload.template).map_err(refused)?;
            }
            let outcome = injector.patch(workload.template).map_err(refused)?;
            opted_in |= outcome != Outcome::NotOptedIn;
            let mut warnings = warning::about_metadata(&workload.outer_metadata, workload.template);
            match outcome {
                Outcome::NotOptedIn => {}
                Outcome::AlreadyInjected
                    if workload.template["metadata"]["annotations"] != annotations =>
                {
                    return Err(refused(Refusal::TooLateToAnnotate));
                }
                Outcome::AlreadyInjected => filtered.notes.push(format!(
                    "{title} has the sidecar already, and keeps it as it is"
                )),
                Outcome::Injected(more) => warnings.extend(more),
            }
            let warnings = warnings
                .iter()
                .map(|warning| format!("warning: {title}: {warning}"));
            filtered.notes.extend(warnings);
            seen.push(title);
        }
        document.write(&object, &mut filtered.text)?;
    }

    match unmatched.first() {
        Some(name) => Err(Error::NoSuchWorkload {
            name: (*name).clone(),
            seen,
        }),
        None if !opted_in => Err(Error::NothingOptedIn(seen)),
        None => Ok(filtered),
    }
}

impl OptIn {
    fn mark(&self, template: &mut Value) -> Result<(), Refusal> {
        fields::metadata_mut(template, "labels")?.insert(OPT_IN_LABEL.into(), "true".into());
        for Annotation { key, value } in &self.annotations {
            fields::metadata_mut(template, "annotations")?
                .insert(key.clone(), value.as_str().into());
        }
        Ok(())
    }
}
