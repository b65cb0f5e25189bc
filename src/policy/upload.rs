//! Plans an upload through the Policy Service: which modules, in which order, and what they replace.

use anyhow::{bail, ensure};
use serde::Deserialize;
use serde_json::json;

use super::{
    ast,
    folder::{FIXED_MODULES, Folder, Module, RULE},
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

    /// This reads the text, because the local OPA may be unable to parse an older module.
    fn defines(&self, rule: &str) -> bool {
        self.raw.lines().any(|line| {
            let words = line.split(|c: char| !c.is_alphanumeric() && !"_#".contains(c));
            words
                .filter(|word| !["", "default"].contains(word))
                .take(1)
                .eq([rule])
        })
    }

    fn has_conditions(&self) -> bool {
        let mut code = self
            .raw
            .lines()
            .filter(|it| !it.trim_start().starts_with('#'));
        code.any(|line| line.contains(r#""any_of""#) || line.contains(r#""none_of""#))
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
    /// Describes a restriction in the loaded module that the upload may lift.
    pub restriction: Option<&'static str>,
}

impl Upload<'_> {
    pub fn is_unchanged(&self) -> bool {
        self.replaces.is_some_and(|it| it.raw == self.module.source)
    }
}

pub fn plan<'a>(folder: &'a Folder, loaded: &'a [Loaded]) -> anyhow::Result<Vec<Upload<'a>>> {
    let partition = &folder.partition;
    let find_loaded = |name: &str| loaded.iter().find(|it| it.name_in(partition) == Some(name));
    // An older fixed module would apply the new `allow` without its `visible`. So it is replaced
    // before the rule is, while the old rule is there for its successor to apply.
    let applies_only_allow = |name: &&str| {
        let old = find_loaded(RULE).and(find_loaded(name));
        old.is_some_and(|old| old.raw.contains(RULE) && !old.defines("conditions"))
    };
    let outdated = FIXED_MODULES.into_iter().filter(applies_only_allow);
    let mut first = folder.with_dependencies(outdated.filter_map(|name| folder.module(name)));
    let rule = folder.with_dependencies(folder.module(RULE));
    // A rule that imports the whole partition seems to depend on the fixed modules too.
    let is_fixed = |module: &Module| FIXED_MODULES.iter().any(|name| module.is_named(name));
    first.retain(|module| is_fixed(module) || rule.iter().all(|it| it.file != module.file));
    let mut modules = folder.with_dependencies(folder.deployed());
    modules.sort_by_key(|module| first.iter().all(|it| it.file != module.file));

    // A computed `visible` may be a plain boolean, so the rule must also spell out an operator.
    let has_conditions = folder.has_conditions()
        && (rule.iter()).any(|it| !is_fixed(it) && ast::has_operator(&it.tree));

    let upload = |module: &'a Module| {
        let name = upload_name(folder, module, loaded)?;
        let replaces = find_loaded(&name);
        let changed = replaces.filter(|old| old.raw != module.source);
        let restriction = changed.and_then(|old| match name.as_str() {
            RULE if old.defines("visible") && folder.visible_definitions().is_empty() => {
                Some("defines visible, and the new one does not")
            }
            RULE if old.has_conditions() && !has_conditions => {
                Some("has conditions on OSDU records, and the new one has none")
            }
            name if FIXED_MODULES.contains(&name) => match Origin::of(&old.raw, partition) {
                Origin::ThisRelease | Origin::EarlierRelease => None,
                Origin::ByRecordExample => Some("shows records only in their own countries"),
                Origin::Other => Some("is not ours, and may have checks of its own"),
            },
            _ => None,
        });
        Ok(Upload {
            name,
            module,
            replaces,
            restriction,
        })
    };
    modules.into_iter().map(upload).collect()
}

/// Fails if the module would keep OPA from loading the bundle, or would be merged with another.
fn upload_name(folder: &Folder, module: &Module, loaded: &[Loaded]) -> anyhow::Result<String> {
    let (file, partition) = (&module.file, &folder.partition);
    let Some((_, name)) = module.partition_and_name() else {
        bail!(
            "{file} has a package outside the partition, so OPA would reject the partition's whole bundle; move it out of the folder, and load it into OPA as a file"
        );
    };
    let has_same_package = |other: &&Module| other.package == module.package && other.file != *file;
    if let Some(duplicate) = folder.deployed().find(has_same_package) {
        bail!(
            "{file} and {} have the same package, and the Policy Service keeps one file for each; join them",
            duplicate.file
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
