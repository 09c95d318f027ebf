//! Dependencies between the top-level modules of a crate point one way. Cargo sees to that only between crates.

mod manual;
mod paths;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// For each top-level module, the others that it uses, each with one file that does so.
type Graph = BTreeMap<String, BTreeMap<String, PathBuf>>;

fn entries(dir: &Path) -> Vec<PathBuf> {
    let mut entries: Vec<PathBuf> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    entries.sort();
    entries
}

fn rust_files(path: &Path) -> Vec<PathBuf> {
    if path.is_dir() {
        return entries(path).iter().flat_map(|entry| rust_files(entry)).collect();
    }
    Vec::from_iter(path.extension().is_some_and(|extension| extension == "rs").then(|| path.to_owned()))
}

fn module_name(entry: &Path) -> String {
    entry.file_stem().unwrap().to_str().unwrap().to_owned()
}

fn module_graph(src: &Path) -> Graph {
    let top_level: Vec<PathBuf> = entries(src).into_iter().filter(|entry| !entry.ends_with("lib.rs")).collect();
    let modules: BTreeSet<String> = top_level.iter().map(|entry| module_name(entry)).collect();
    let reexports = paths::reexports(&fs::read_to_string(src.join("lib.rs")).unwrap());

    let mut graph = Graph::new();
    for entry in &top_level {
        let module = module_name(entry);
        let used_modules = graph.entry(module.clone()).or_default();
        // Unit tests may use anything.
        for file in rust_files(entry).into_iter().filter(|file| !file.ends_with("tests.rs")) {
            let relative = file.strip_prefix(src).unwrap();
            let depth = relative.components().count() - usize::from(file.ends_with("mod.rs"));
            for name in paths::root_names(&fs::read_to_string(&file).unwrap(), depth) {
                let used = if modules.contains(&name) { Some(&name) } else { reexports.get(&name) };
                if let Some(used) = used.filter(|used| modules.contains(*used) && **used != module) {
                    used_modules.entry(used.clone()).or_insert_with(|| relative.to_owned());
                }
            }
        }
    }
    graph
}

/// Describes one cycle of the graph, if it has any.
fn find_cycle(mut graph: Graph) -> Option<String> {
    // A module that uses none of the remaining ones is on no cycle.
    while let Some(leaf) = graph.iter().find(|(_, used)| used.is_empty()).map(|(module, _)| module.clone()) {
        graph.remove(&leaf);
        for used in graph.values_mut() {
            used.remove(&leaf);
        }
    }
    // Every module that is left uses another, so a walk from any of them comes back on itself.
    let mut walk = vec![graph.keys().next()?];
    loop {
        let next = graph[*walk.last()?].keys().next()?;
        let start = walk.iter().position(|module| *module == next);
        walk.push(next);
        if let Some(start) = start {
            let describe = |pair: &[&String]| format!("{} uses {}", graph[pair[0]][pair[1]].display(), pair[1]);
            return Some(walk[start..].windows(2).map(describe).collect::<Vec<_>>().join(", "));
        }
    }
}

#[test]
fn no_crate_has_a_cycle_between_its_modules() {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut crates = entries(&repository.join("crates"));
    crates.extend([repository.join("runtime"), repository.join("proof")]);

    let engine = module_graph(&repository.join("crates/engine/src"));
    assert!(engine["store"].contains_key("run"), "the engine's modules were not understood");

    let describe = |dir: &PathBuf| Some(format!("{}: {}", dir.display(), find_cycle(module_graph(&dir.join("src")))?));
    let cycles: Vec<String> = crates.iter().filter_map(describe).collect();
    assert!(cycles.is_empty(), "modules depend on each other:\n{}", cycles.join("\n"));
}

/// The cycle of a crate in which `upper` uses `lower`, and the file `lower/inner.rs` has this text.
fn cycle_with(inner: &str) -> Option<String> {
    let src = tempfile::tempdir().unwrap();
    fs::create_dir(src.path().join("lower")).unwrap();
    let files = [
        ("lib.rs", "mod lower; mod upper; pub use self::upper::{Exported, Thing as Renamed}; pub use other::Foreign;"),
        ("upper.rs", "use super::lower::Base;"),
        ("lower/mod.rs", "mod inner;"),
        ("lower/inner.rs", inner),
    ];
    for (name, text) in files {
        fs::write(src.path().join(name), text).unwrap();
    }
    find_cycle(module_graph(src.path()))
}

#[test]
fn a_cycle_is_found_however_its_path_is_written() {
    for inner in [
        "use crate::upper::Thing;",
        "use crate::{Foreign, upper::{self, Thing}};",
        "use crate::Exported;",
        "use crate::{Foreign, Renamed};",
        "use super::super::upper;",
        "mod nested { use super::super::super::upper; }",
        "fn f() { println!(\"{}\", crate::upper::VALUE) }",
    ] {
        assert_eq!(cycle_with(inner).as_deref(), Some("lower/inner.rs uses upper, upper.rs uses lower"), "{inner}");
    }
}

#[test]
fn comments_strings_unit_tests_and_namesakes_make_no_cycle() {
    for inner in [
        "/// See [`crate::upper`].\nconst TEXT: &str = \"crate::upper\";",
        "#[cfg(test)] mod tests { use crate::upper; }",
        "use super::upper; use crate::{Foreign, lower::upper};",
        "mod nested { use super::super::upper; }",
    ] {
        assert_eq!(cycle_with(inner), None, "{inner}");
    }
}
