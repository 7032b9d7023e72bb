//! The library's modules import in one direction.

use std::path::Path;

/// Each may name only those before it.
const LEVELS: [&str; 10] =
    ["types", "error", "format", "sys", "engine", "cache", "backing", "shards", "disk", "venti"];

/// The first name of each `crate::` path in the code under `path`, with its file.
fn imports(path: &Path) -> Vec<(String, String)> {
    if let Ok(entries) = path.read_dir() {
        return entries.flat_map(|entry| imports(&entry.unwrap().path())).collect();
    }
    let source = std::fs::read_to_string(path).unwrap();
    let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    code.flat_map(|line| line.split("crate::").skip(1))
        .map(|rest| rest.chars().take_while(char::is_ascii_lowercase).collect())
        .map(|name| (name, path.display().to_string()))
        .collect()
}

#[test]
fn no_module_imports_one_above_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut checked = 0;
    for (level, module) in LEVELS.iter().enumerate() {
        for (name, file) in imports(&source.join(module)) {
            assert!(!LEVELS[level + 1..].contains(&name.as_str()), "{file} imports {name}");
            checked += 1;
        }
    }
    assert!(checked > 100);
}
