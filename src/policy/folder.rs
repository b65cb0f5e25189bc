//! An author's folder of Rego modules, all for one partition.

use std::{fs, path::Path};

use anyhow::{Context, bail, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    ast::{self, Reference},
    opa::Opa,
    shipped::package_prefix,
};
use crate::{
    record::{Partition, Timestamp},
    text,
};

pub const HELPER: &str = "userattributes";
pub const RULE: &str = "locationrestriction";
/// The modules that apply the rule to Storage and to Search.
pub const FIXED_MODULES: [&str; 2] = ["dataauthz", "searchfilter"];

pub struct Module {
    /// The path inside the folder.
    pub file: String,
    pub source: String,
    pub tree: Value,
    pub package: Reference,
    pub references: Vec<Reference>,
}

impl Module {
    fn parse(opa: &Opa, file: String, source: String) -> anyhow::Result<Self> {
        let tree = serde_json::from_str(&opa.run(&["parse", "--format=json", &file], b"")?)?;
        Ok(Self {
            package: ast::package(&tree),
            references: ast::references(&tree),
            file,
            source,
            tree,
        })
    }

    /// Returns the partition id and the rest of the package's name, unless it is in no partition.
    pub fn partition_and_name(&self) -> Option<(&str, String)> {
        match &self.package[..] {
            [_, osdu, partition, id, name @ ..]
                if osdu == "osdu" && partition == "partition" && !name.is_empty() =>
            {
                Some((id, name.join(".")))
            }
            _ => None,
        }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.partition_and_name()
            .is_some_and(|(_, own)| own == name)
    }

    pub fn is_test(&self) -> bool {
        self.file.ends_with("_test.rego")
    }

    /// Whether the module is meant for the partition's OPA, unlike tests and the stand-in.
    fn is_deployed(&self) -> bool {
        !self.is_test() && !is_in_instance(&self.package)
    }

    /// Whether `reference` names this package, something in it, or something that contains it.
    pub fn is_target_of(&self, reference: &Reference) -> bool {
        !reference.is_empty() && reference.iter().zip(&self.package).all(|(a, b)| a == b)
    }
}

fn is_in_instance(reference: &Reference) -> bool {
    reference
        .get(1..3)
        .is_some_and(|it| it == ["osdu", "instance"])
}

pub struct Folder {
    pub opa: Opa,
    pub partition: Partition,
    pub modules: Vec<Module>,
    /// If this is set, decisions get it from `time.now_ns()` in place of the real time.
    pub time: Option<Timestamp>,
}

impl Folder {
    /// Fails unless the modules compile.
    pub fn read(directory: &Path) -> anyhow::Result<Self> {
        let shown = directory.display();
        let opa = Opa::new(directory)?;
        let files = rego_files(directory, ".").with_context(|| format!("cannot read {shown}"))?;
        ensure!(
            !files.is_empty(),
            "{shown} has no .rego file; create them with `policy-sidecar policy init`"
        );
        let read = |file: &String| {
            let path = directory.join(&file[2..]);
            read_utf8(&path).with_context(|| format!("cannot read {}", path.display()))
        };
        let sources = files.iter().map(read).collect::<Result<Vec<_>, _>>()?;
        let check = ["check"]
            .into_iter()
            .chain(files.iter().map(String::as_str));
        opa.run(&check.collect::<Vec<_>>(), b"")
            .with_context(|| format!("cannot compile the modules in {shown}"))?;
        let parse = |(file, source)| Module::parse(&opa, file, source);
        let modules = files.into_iter().zip(sources).map(parse);
        let modules = modules.collect::<Result<Vec<_>, _>>()?;
        let mut ids: Vec<_> = modules
            .iter()
            .filter_map(|it| Some(it.partition_and_name()?.0))
            .collect();
        ids.sort_unstable();
        ids.dedup();
        let partition: Partition = match ids[..] {
            [id] => id.parse()?,
            [] => bail!("{shown} has no module with a package under osdu.partition"),
            _ => bail!(
                "{shown} has modules of several partitions ({}); keep one folder for each",
                ids.join(", ")
            ),
        };
        ensure!(
            ids == [partition.as_str()],
            "the packages in {shown} must spell the partition as {partition}"
        );
        Ok(Self {
            opa,
            partition,
            modules,
            time: None,
        })
    }

    pub fn deployed(&self) -> impl Iterator<Item = &Module> {
        self.modules.iter().filter(|module| module.is_deployed())
    }

    pub fn module(&self, name: &str) -> Option<&Module> {
        self.deployed().find(|module| module.is_named(name))
    }

    pub fn files(&self) -> Vec<&str> {
        self.modules.iter().map(|it| it.file.as_str()).collect()
    }

    pub fn visible_definitions(&self) -> Vec<&Value> {
        let rules = self.deployed().filter(|module| module.is_named(RULE));
        rules
            .flat_map(|rule| ast::definitions(&rule.tree, "visible"))
            .collect()
    }

    /// Whether `visible` can be anything but true or false.
    pub fn has_conditions(&self) -> bool {
        let mut values = self.visible_definitions().into_iter().flat_map(ast::values);
        values.any(|term| term["type"] != "boolean")
    }

    /// Returns `roots` and the deployed modules that they need, each after its dependencies.
    pub fn with_dependencies<'a>(
        &'a self,
        roots: impl IntoIterator<Item = &'a Module>,
    ) -> Vec<&'a Module> {
        let (mut seen, mut ordered) = (Vec::new(), Vec::new());
        for root in roots {
            self.visit(root, &mut seen, &mut ordered);
        }
        ordered
    }

    fn visit<'a>(&'a self, module: &'a Module, seen: &mut Vec<&'a str>, out: &mut Vec<&'a Module>) {
        if seen.contains(&module.file.as_str()) {
            return;
        }
        seen.push(&module.file);
        for other in self.deployed() {
            if module.references.iter().any(|it| other.is_target_of(it)) {
                self.visit(other, seen, out);
            }
        }
        out.push(module);
    }

    /// Returns what the rule reads from outside this folder, such as `input.token` or `data.lists`.
    pub fn outside_references(&self) -> Vec<String> {
        let modules = self.with_dependencies(self.module(RULE)).into_iter();
        let mut found: Vec<_> = modules
            .filter(|module| !module.is_named(HELPER))
            .flat_map(|module| &module.references)
            .filter_map(|reference| match reference.first()?.as_str() {
                "input" => Some(reference[..reference.len().min(2)].join(".")),
                "data" if !self.deployed().any(|it| it.is_target_of(reference)) => {
                    Some(reference.join("."))
                }
                _ => None,
            })
            .filter(|reference| reference != "input.datapartitionid")
            .collect();
        found.sort_unstable();
        found.dedup();
        found
    }

    /// Evaluates `query` on the deployed modules. In it, `$` stands for the partition's packages,
    /// as in `$dataauthz.records`.
    pub fn evaluate<T: DeserializeOwned>(&self, query: &str, input: &str) -> anyhow::Result<T> {
        let files: Vec<_> = self.deployed().map(|it| it.file.as_str()).collect();
        self.opa.evaluate(&files, &self.expand(query), input)
    }

    pub fn expand(&self, query: &str) -> String {
        query.replace('$', &format!("data.{}", package_prefix(&self.partition)))
    }
}

/// The file is uploaded as it is, so it is not decoded from another encoding.
fn read_utf8(path: &Path) -> anyhow::Result<String> {
    let source = String::from_utf8(text::read_bytes(path)?);
    source.ok().context("it is not UTF-8; save it as UTF-8")
}

/// Returns the `.rego` files under `directory`, sorted, as paths that start with `./`. Other files
/// are left out, because the Policy Service takes nothing else.
fn rego_files(directory: &Path, inside: &str) -> std::io::Result<Vec<String>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory.join(inside))? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let path = format!("{inside}/{name}");
        if name.starts_with('.') {
            continue;
        } else if entry.file_type()?.is_dir() {
            files.extend(rego_files(directory, &path)?);
        } else if name.ends_with(".rego") {
            files.push(path);
        }
    }
    files.sort_unstable();
    Ok(files)
}
