//! The library's modules import in one direction.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// Each may name only those before it.
const LEVELS: [&str; 12] = [
    "properties",
    "types",
    "error",
    "format",
    "sys",
    "engine",
    "cache",
    "backing",
    "shards",
    "typed",
    "disk",
    "venti",
];

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

fn first_name(path: &str) -> &str {
    path.trim_start().split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap()
}

/// The first name of the path that `text` starts with or, for a group, of each path in the group.
fn first_names(text: &str) -> Vec<&str> {
    if !text.starts_with('{') {
        return vec![first_name(text)];
    }
    let mut names = Vec::new();
    let mut depth = 0;
    for (place, character) in text.char_indices() {
        match character {
            '{' => depth += 1,
            '}' => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            break;
        }
        if depth == 1 && matches!(character, '{' | ',') {
            names.push(first_name(&text[place + 1..]));
        }
    }
    // A group may end with a comma.
    names.retain(|name| !name.is_empty());
    names
}

fn without_comments(source: &str) -> String {
    Vec::from_iter(source.lines().filter(|line| !line.trim_start().starts_with("//"))).join("\n")
}

fn level_of_module(module: &str) -> Option<usize> {
    LEVELS.iter().position(|level| *level == module)
}

/// The level of what `crate::name` is: a module, or an item that `root` re-exports from one. The
/// root's own items are above every module.
fn level_of(name: &str, root: &str) -> usize {
    let reexports = root.split("pub use ").skip(1).filter_map(|rest| rest.split_once("::"));
    for (module, items) in reexports {
        if first_names(items).contains(&name) {
            return level_of_module(module).unwrap();
        }
    }
    level_of_module(name).unwrap_or(LEVELS.len())
}

/// The names after `crate::` in `source` that are above `module`.
fn upward_imports(module: &str, source: &str) -> Vec<String> {
    let root = without_comments(include_str!("../src/lib.rs"));
    let own_level = level_of_module(module).unwrap();
    let code = without_comments(source);
    let names = code.split("crate::").skip(1).flat_map(first_names);
    names.filter(|name| level_of(name, &root) > own_level).map(String::from).collect()
}

#[test]
fn no_module_imports_one_above_it() {
    let source = source_folder();
    let mut found = Vec::new();
    for module in LEVELS {
        for file in files_under(&source.join(module)) {
            for name in upward_imports(module, &fs::read_to_string(&file).unwrap()) {
                let file = file.strip_prefix(&source).unwrap().display();
                found.push(format!("{file} imports {name}"));
            }
        }
    }
    assert!(found.is_empty(), "{found:?}");
}

#[test]
fn only_the_types_that_own_the_headers_words_name_them() {
    let source = source_folder();
    let names_a_word = |file: &PathBuf| fs::read_to_string(file).unwrap().contains("Word::");
    let files = files_under(&source).into_iter().filter(names_a_word);
    let folders = files.map(|file| file.parent().unwrap().to_owned());
    assert_eq!(BTreeSet::from_iter(folders), BTreeSet::from([source.join("engine/header")]));
}

#[test]
fn every_module_has_a_level() {
    let entries = source_folder().read_dir().unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let modules = BTreeSet::from_iter(names.filter(|name| name != "bin" && name != "lib.rs"));
    assert_eq!(modules, BTreeSet::from(LEVELS.map(String::from)));
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for (source, expected) in [
        ("use crate::typed::Typed;", &["typed"][..]),
        ("use crate::Cache;", &["Cache"]),
        ("let shard = crate::Shards::route(key, crate::MAX_KEY_LEN);", &["Shards", "MAX_KEY_LEN"]),
        ("use crate::{error, cache, Options};", &["cache", "Options"]),
        ("use crate::{\n    sys::{disk, file},\n    backing::Store,\n};", &["backing"]),
        ("use crate::{Error, Stats, engine::Engine};\nuse other::{disk, venti};", &[]),
        ("/// See [`crate::Cache`].", &[]),
    ] {
        assert_eq!(upward_imports("engine", source), expected, "{source}");
    }
}
