//! Plans an upload through the Policy Service: which modules, in which order, and what they replace.

use anyhow::{bail, ensure};
use serde::Deserialize;
use serde_json::json;

use super::{
    ast,
    folder::{FIXED_MODULES, Folder, Module, RULE, place_of},
    shipped::Origin,
};
use crate::record::Partition;

/// A module in OPA, as the Policy Service lists it.
#[derive(Deserialize)]
pub struct Loaded {
    id: String,
    pub raw: String,
    ast: Option<LoadedTree>,
}

#[derive(Deserialize)]
struct LoadedTree {
    package: serde_json::Value,
}

impl Loaded {
    /// Returns the name under which it was uploaded, unless it is outside the partition.
    pub fn name_in(&self, partition: &Partition) -> Option<&str> {
        let (_, file) = self
            .id
            .rsplit_once(&format!("osdu/partition/{partition}/"))?;
        file.strip_suffix(".rego")
    }

    fn package(&self) -> Option<ast::Reference> {
        Some(ast::package(
            &json!({"package": self.ast.as_ref()?.package}),
        ))
    }
}

pub struct Upload<'a> {
    /// The Policy Service requires the name of the package, whatever the file is called.
    pub name: String,
    pub module: &'a Module,
    pub replaces: Option<&'a Loaded>,
    /// Whether the loaded module may hold restrictions of its own, which the upload would lift.
    pub needs_consent: bool,
}

impl Upload<'_> {
    pub fn is_unchanged(&self) -> bool {
        self.replaces.is_some_and(|it| it.raw == self.module.source)
    }
}

pub fn plan<'a>(folder: &'a Folder, loaded: &'a [Loaded]) -> anyhow::Result<Vec<Upload<'a>>> {
    let partition = &folder.partition;
    let find_loaded = |name: &str| loaded.iter().find(|it| it.name_in(partition) == Some(name));
    let (mut first, mut uploads) = (Vec::new(), Vec::new());
    for module in folder.with_dependencies(folder.deployed()) {
        let name = upload_name(folder, module, loaded)?;
        let replaces = find_loaded(&name);
        let origin = replaces
            .filter(|old| FIXED_MODULES.contains(&name.as_str()) && old.raw != module.source)
            .map(|old| Origin::of(&old.raw, partition));
        let needs_consent = match origin {
            Some(Origin::Other) => true,
            Some(Origin::ByRecordExample) => folder.visible_definitions().is_empty(),
            _ => false,
        };
        // An earlier release's module would apply the new `allow` without its `visible`. Its own
        // dependencies are loaded already, so it is replaced before the rule is.
        let goes_first = origin == Some(Origin::EarlierRelease) && find_loaded(RULE).is_some();
        let list = if goes_first { &mut first } else { &mut uploads };
        list.push(Upload {
            name,
            module,
            replaces,
            needs_consent,
        });
    }
    first.extend(uploads);
    Ok(first)
}

/// Fails if the module would keep OPA from loading the bundle, or would be merged with another.
fn upload_name(folder: &Folder, module: &Module, loaded: &[Loaded]) -> anyhow::Result<String> {
    let (file, partition) = (&module.file, &folder.partition);
    let Some((_, name)) = place_of(&module.package) else {
        bail!(
            "{file} has a package outside the partition, so OPA would reject the partition's whole bundle; move it out of the folder, and load it into OPA as a file"
        );
    };
    let is_twin = |other: &&Module| other.package == module.package && other.file != *file;
    if let Some(twin) = folder.deployed().find(is_twin) {
        bail!(
            "{file} and {} have the same package, and the Policy Service keeps one file for each; join them",
            twin.file
        );
    }
    for other in loaded {
        ensure!(
            other.package().as_ref() != Some(&module.package)
                || other.name_in(partition) == Some(&name),
            "OPA has the package of {file} from {} too, and would merge the two; remove that module first",
            other.id
        );
    }
    Ok(name)
}
