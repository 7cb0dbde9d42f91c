//! Checks of the source files themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|e| e.unwrap().path());
    let expand = |path: PathBuf| match path.is_dir() {
        true => files_in(&path),
        false => vec![path],
    };
    paths.flat_map(expand).collect()
}

/// A module's path, without an extension or a last `mod`.
fn module_of(file: &Path) -> PathBuf {
    match file.ends_with("mod.rs") {
        true => file.parent().unwrap().to_owned(),
        false => file.with_extension(""),
    }
}

/// The module that a path such as `super::hand::Hands` leads into, as seen from module `from`.
fn resolve(path: &str, from: &Path, source: &Path, all: &BTreeSet<PathBuf>) -> Option<PathBuf> {
    let mut module = from.to_owned();
    for part in path.split("::") {
        match part {
            "crate" => module = source.to_owned(),
            "super" => _ = module.pop(),
            _ if all.contains(&module.join(part)) => module.push(part),
            _ => break,
        }
    }
    all.contains(&module).then_some(module)
}

/// Each file can then be understood from those below it.
#[test]
fn the_engines_files_form_no_cycle() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = files_in(&source.join("engine"));
    let modules: BTreeSet<_> = files.iter().map(|file| module_of(file)).collect();
    let mut uses = BTreeMap::new();
    for file in &files {
        let (text, from) = (fs::read_to_string(file).unwrap(), module_of(file));
        let code = text.lines().filter(|line| !line.trim().starts_with("//"));
        let is_in_path = |c: char| c.is_alphanumeric() || "_:".contains(c);
        let paths = code.flat_map(|line| line.split(move |c| !is_in_path(c)));
        let used: BTreeSet<_> = (paths.filter(|path| path.contains("::")))
            .filter_map(|path| resolve(path, &from, &source, &modules))
            .filter(|used| *used != from)
            .collect();
        uses.insert(from, used);
    }
    assert!(uses.values().flatten().count() > files.len());

    // What is left after taking away, again and again, the files at either end.
    loop {
        let (before, used) = (uses.clone(), uses.values().flatten().cloned().collect());
        let used: BTreeSet<_> = used;
        uses.retain(|module, own| {
            own.retain(|other| before.contains_key(other));
            !own.is_empty() && used.contains(module)
        });
        if uses == before {
            break;
        }
    }
    assert!(uses.is_empty(), "{uses:#?}");
}

#[test]
fn the_readme_and_the_crates_page_word_the_promises_alike() {
    let promises = |text: &str| {
        let (first, last) = (text.find("1. **").unwrap(), text.find("say so.").unwrap());
        text[first..last].replace("//! ", "")
    };
    let (readme, page) = (
        include_str!("../../README.md"),
        include_str!("../../src/lib.rs"),
    );
    assert_eq!(promises(readme), promises(page));
}
