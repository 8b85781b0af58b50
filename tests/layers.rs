//! Imports run one way: between the layers, and between the files of the boundary layers and of
//! the trace readers.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{ItemMod, ItemUse, UseTree, Visibility};

/// Each may import only those before it. The last two may not import each other.
const LAYERS: [&str; 9] =
    ["error", "sketch", "scope", "policy", "evict", "advisor", "syntax", "ffi", "redis"];

/// From the crate's root, such as `["redis", "api", "Ctx"]`.
type Name = Vec<String>;

#[derive(Default)]
struct File {
    module: Name,
    uses: Vec<Name>,
    reexports: Vec<Name>,
}

impl File {
    fn absolute(&self, written: &[String]) -> Name {
        let mut name = self.module.clone();
        for part in written {
            match part.as_str() {
                "crate" => name.clear(),
                "super" => _ = name.pop(),
                "self" => {}
                _ => name.push(part.clone()),
            }
        }
        name
    }
}

fn leaves(tree: &UseTree, above: &[String]) -> Vec<Name> {
    let with = |last: &syn::Ident| [above, &[last.to_string()]].concat();
    match tree {
        UseTree::Path(path) => leaves(&path.tree, &with(&path.ident)),
        UseTree::Name(name) => vec![with(&name.ident)],
        UseTree::Rename(rename) => vec![with(&rename.ident)],
        UseTree::Glob(_) => vec![above.to_vec()],
        UseTree::Group(group) => group.items.iter().flat_map(|item| leaves(item, above)).collect(),
    }
}

impl Visit<'_> for File {
    fn visit_item_use(&mut self, item: &ItemUse) {
        for name in leaves(&item.tree, &[]) {
            let name = self.absolute(&name);
            match item.vis {
                Visibility::Inherited => self.uses.push(name),
                _ => self.reexports.push(name),
            }
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let written: Name = path.segments.iter().map(|part| part.ident.to_string()).collect();
        if written.len() > 1 {
            self.uses.push(self.absolute(&written));
        }
        visit::visit_path(self, path);
    }

    /// The only modules written within a file are its tests.
    fn visit_item_mod(&mut self, _: &ItemMod) {}
}

fn read(folder: &Path, module: &[String], files: &mut BTreeMap<Name, File>) {
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let module = match path.file_stem().unwrap().to_str().unwrap() {
            "mod" | "lib" => module.to_vec(),
            stem => [module, &[stem.into()]].concat(),
        };
        if path.is_dir() {
            read(&path, &module, files);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let mut file = File { module: module.clone(), ..File::default() };
            file.visit_file(&syn::parse_file(&std::fs::read_to_string(path).unwrap()).unwrap());
            files.insert(module, file);
        }
    }
}

fn definer<'a>(name: &[String], files: &'a BTreeMap<Name, File>) -> &'a Name {
    let file = (0..=name.len()).rev().find_map(|len| files.get(&name[..len])).unwrap();
    let item = name.get(file.module.len());
    let source = file.reexports.iter().find(|source| source.last() == item && *source != name);
    source.map_or(&file.module, |source| definer(source, files))
}

/// Each file of a crate with the other files that it imports from, by names such as `redis::server::acl`.
fn imports(folder: &str) -> BTreeMap<String, BTreeSet<String>> {
    let mut files = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder), &[], &mut files);
    let sources = |file: &File| {
        let definers = file.uses.iter().map(|name| definer(name, &files));
        definers.filter(|other| **other != file.module).map(|other| other.join("::")).collect()
    };
    files.values().map(|file| (file.module.join("::"), sources(file))).collect()
}

/// The files under `prefix` that import themselves by way of others.
fn in_circles(imports: &BTreeMap<String, BTreeSet<String>>, prefix: &str) -> Vec<String> {
    let comes_back = |start: &&String| {
        let (mut reached, mut open) = (BTreeSet::new(), vec![*start]);
        while let Some(file) = open.pop() {
            open.extend(imports[file].iter().filter(|&next| reached.insert(next)));
        }
        reached.contains(start)
    };
    imports.keys().filter(|file| file.starts_with(prefix)).filter(comes_back).cloned().collect()
}

#[test]
fn a_layer_imports_only_those_below_it() {
    let height =
        |file: &str| LAYERS.iter().position(|layer| file.split("::").next() == Some(layer));
    for (file, sources) in
        imports("src").iter().filter(|(file, _)| !["", "superseded"].contains(&&file[..]))
    {
        assert!(height(file).is_some(), "{file} is in no layer");
        for source in sources {
            let crosses = file.starts_with("redis") && source.starts_with("ffi");
            assert!(height(source) <= height(file) && !crosses, "{file} imports {source}");
        }
    }
}

#[test]
fn the_server_api_knows_nothing_of_its_callers() {
    let imports = imports("src");
    assert!(imports["redis::server::acl"].contains("redis::api::acl"));
    for (file, sources) in imports.iter().filter(|(file, _)| file.starts_with("redis::api")) {
        assert_eq!(sources.iter().find(|source| !source.starts_with("redis::api")), None, "{file}");
    }
}

#[test]
fn the_modules_parts_import_only_those_above_them_in_its_map() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/redis");
    let map = std::fs::read_to_string(folder.join("mod.rs")).unwrap();
    let rows =
        map.lines().filter_map(|line| line.strip_prefix("//! | `")?.split(['/', '.']).next());
    let rows: Vec<_> = rows.collect();
    let row = |file: &str| {
        let part = file.strip_prefix("redis::")?.split("::").next()?;
        Some(
            rows.iter()
                .position(|row| *row == part)
                .unwrap_or_else(|| panic!("the map lacks {part}")),
        )
    };
    for (file, sources) in imports("src").iter().filter(|(file, _)| row(file).is_some()) {
        assert_eq!(sources.iter().find(|source| row(source) > row(file)), None, "{file}");
    }
    let loose_files =
        std::fs::read_dir(folder).unwrap().flatten().filter(|entry| entry.path().is_file());
    assert!(loose_files.count() <= 6);
}

#[test]
fn no_files_import_each_other() {
    let (library, sim) = (imports("src"), imports("tools/sim/src"));
    let found =
        [in_circles(&library, "redis"), in_circles(&library, "ffi"), in_circles(&sim, "trace")];
    assert_eq!(found.concat(), Vec::<String>::new());
}

#[test]
fn a_circle_would_be_found() {
    let edges = [("a", "b"), ("b", "c"), ("c", "b")];
    let imports = edges.map(|(file, source)| (file.into(), BTreeSet::from([source.into()])));
    assert_eq!(in_circles(&imports.into(), ""), ["b", "c"]);
}
