//! The cache that `run` uses when it is given none.

use std::env;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::{Context, Result};

/// The default cache's path, in a directory that is made if need be.
pub fn path() -> Result<PathBuf> {
    let in_home = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
    let caches = [
        env::var_os("XDG_CACHE_HOME").map(PathBuf::from),
        env::home_dir().map(|it| it.join(in_home)),
    ];
    let caches = caches.into_iter().flatten().find(|path| path.is_absolute());
    let directory =
        caches.context("there is no home directory; name a cache file")?.join("ringcache");
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&directory);
    made.with_context(|| {
        format!("{}: cannot create the directory; name a cache file", directory.display())
    })?;
    Ok(directory.join("run.cache"))
}
