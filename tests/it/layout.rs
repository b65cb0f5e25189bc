//! The source keeps the shape that docs/architecture.md draws.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use syn::{UseTree, visit::Visit};

use crate::support::project_file;

/// Such as `["store", "redis", "link"]`.
type Module = Vec<String>;

fn file_of(module: &[String]) -> Option<PathBuf> {
    let name = module.join("/");
    [format!("src/{name}.rs"), format!("src/{name}/mod.rs")]
        .into_iter()
        .map(|path| project_file(&path))
        .find(|path| path.is_file())
}

fn parsed(file: &Path) -> syn::File {
    syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap()
}

/// What one file names of the crate's other files.
struct Imports {
    module: Module,
    children: Vec<Module>,
    named: BTreeSet<Module>,
    /// The modules that it has brought in under their own names.
    imported: BTreeMap<String, Module>,
}

impl Imports {
    fn of(module: Module, file: &Path) -> Self {
        let mut imports = Self {
            module,
            children: Vec::new(),
            named: BTreeSet::new(),
            imported: BTreeMap::new(),
        };
        imports.visit_file(&parsed(file));
        imports.named.remove(&imports.module);
        imports
    }

    fn note(&mut self, path: &[String]) -> Module {
        let imported = path.first().and_then(|name| self.imported.get(name));
        let (mut module, path) = match imported {
            Some(module) => (module.clone(), &path[1..]),
            None => (self.module.clone(), path),
        };
        for step in path {
            match step.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ if file_of(&[&module[..], std::slice::from_ref(step)].concat()).is_none() => {
                    break;
                }
                _ => module.push(step.clone()),
            }
        }
        self.named.insert(module.clone());
        module
    }

    fn note_tree(&mut self, start: &[String], tree: &UseTree) {
        let and = |name: &syn::Ident| [start, &[name.to_string()]].concat();
        match tree {
            UseTree::Path(path) => self.note_tree(&and(&path.ident), &path.tree),
            UseTree::Group(group) => group.items.iter().for_each(|it| self.note_tree(start, it)),
            UseTree::Name(name) => {
                let path = and(&name.ident);
                let (module, name) = (self.note(&path), path.iter().rfind(|it| *it != "self"));
                if let Some(name) = name.filter(|name| module.last() == Some(name)) {
                    self.imported.insert(name.clone(), module);
                }
            }
            UseTree::Rename(rename) => drop(self.note(&and(&rename.ident))),
            UseTree::Glob(_) => drop(self.note(start)),
        }
    }
}

impl Visit<'_> for Imports {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.note_tree(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let steps: Vec<_> = path
            .segments
            .iter()
            .map(|it| it.ident.to_string())
            .collect();
        if steps.len() > 1 {
            self.note(&steps);
        }
        syn::visit::visit_path(self, path);
    }

    /// syn leaves a macro's arguments as tokens.
    fn visit_macro(&mut self, call: &syn::Macro) {
        let text = call.tokens.to_string().replace(" :: ", "::");
        let words = text.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c));
        for path in words.filter(|word| word.contains("::")) {
            self.note(&Vec::from_iter(path.split("::").map(String::from)));
        }
    }

    /// Only unit tests are in a module with a body, and they may import anything.
    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        assert!(item.content.is_none() || item.ident == "tests");
        if item.content.is_none() {
            let child = [&self.module[..], &[item.ident.to_string()]].concat();
            self.children.push(child);
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

fn imports_by_module() -> BTreeMap<Module, BTreeSet<Module>> {
    let mut unread = Imports::of(Vec::new(), &project_file("src/lib.rs")).children;
    let mut all = BTreeMap::new();
    while let Some(module) = unread.pop() {
        let imports = Imports::of(module.clone(), &file_of(&module).unwrap());
        unread.extend(imports.children);
        all.insert(module, imports.named);
    }
    all
}

#[test]
fn no_file_imports_itself_by_way_of_others() {
    let all = imports_by_module();
    let module = |name: &str| Vec::from_iter(name.split("::").map(String::from));
    assert!(all[&module("server::listener")].contains(&module("server::table")));
    let mut circles = Vec::new();
    for start in all.keys() {
        let (mut ways, mut reached) = (vec![vec![start]], BTreeSet::new());
        while !ways.is_empty() {
            let way = ways.remove(0);
            let next = all.get(way[way.len() - 1]).into_iter().flatten();
            for module in next.filter(|module| reached.insert(*module)) {
                let way = [&way[..], &[module]].concat();
                if module == start {
                    let names: Vec<_> = way.iter().map(|it| it.join("::")).collect();
                    circles.push(names.join(" > "));
                } else {
                    ways.push(way);
                }
            }
        }
    }
    assert!(circles.is_empty(), "{}", circles.join("\n"));
}

#[test]
fn each_module_imports_only_from_the_rows_below_its_own() {
    let page = fs::read_to_string(project_file("docs/architecture.md")).unwrap();
    let table = page.split("\n## ").find(|it| it.starts_with("Modules"));
    let rows = table.unwrap().lines().filter(|it| it.starts_with("| `"));
    let mut row_of = BTreeMap::new();
    for (number, row) in rows.enumerate() {
        let names = row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2);
        row_of.extend(names.map(|name| (name, number)));
    }
    let row = |module: &Module| {
        let row = row_of.get(module[0].as_str());
        *row.unwrap_or_else(|| panic!("docs/architecture.md has no row for {}", module[0]))
    };
    for (module, named) in imports_by_module() {
        for other in named.iter().filter(|other| other[0] != module[0]) {
            let (importer, imported) = (module.join("::"), other.join("::"));
            assert!(row(&module) < row(other), "{importer} imports {imported}");
        }
    }
}
