//! The files of a directory of shards. One named `shards` holds their number, and is made first.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, process};

use super::MOST_SHARDS;
use crate::error::{Context, Error, Result};
use crate::sys::unpublished::Unpublished;
use crate::sys::{descriptor, file};

const COUNT_FILE: &str = "shards";
const SET_GROUP_ID: u32 = 0o2000;

pub(super) fn paths(directory: &Path, count: usize) -> impl Iterator<Item = PathBuf> {
    (0..count).map(move |number| directory.join(format!("{number}-of-{count}.cache")))
}

pub(super) fn count(directory: &Path) -> Result<usize> {
    let mut text = String::new();
    descriptor::open(&directory.join(COUNT_FILE), false)
        .and_then(|file| file.take(32).read_to_string(&mut text))
        .context("read the number of shards")?;
    let count = text.trim().parse().ok().filter(|count| (1..=MOST_SHARDS).contains(count));
    let count = count
        .ok_or_else(|| Error::invalid("the file `shards` does not hold a number of shards"))?;
    // A process that outlived an emptying of the directory makes its own files again.
    match counts_in_names(directory).find(|&other| other != count) {
        None => Ok(count),
        Some(other) => Err(Error::invalid(format!(
            "it has files for both {count} and {other} shards; stop what uses it, and delete one set"
        ))),
    }
}

/// Fails unless the directory has `wanted` shards. With a mode, one that has none gets that many.
pub(super) fn agree(directory: &Path, wanted: usize, mode: Option<u32>) -> Result<()> {
    if directory.as_os_str().is_empty() {
        return Err(Error::invalid("the name of the directory is empty"));
    }
    let found = match (count(directory), mode) {
        (Err(error), Some(mode)) if error.io_kind() == io::ErrorKind::NotFound => {
            create(directory, wanted, mode).context("create the directory")?;
            // A cleaner of old files may have taken the number, which is never written again.
            let number = counts_in_names(directory).next().unwrap_or(wanted);
            match publish(directory, number, mode) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                published => published.context("write the number of shards")?,
            }
            count(directory)?
        }
        (found, _) => found?,
    };
    if found == wanted {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "it has {found} shards, not {wanted}; open it with {found}, or use another directory"
    )))
}

/// The directory appears with its mode and its number, so that another user can join at once.
fn create(directory: &Path, count: usize, mode: u32) -> io::Result<()> {
    if directory.exists() {
        return Ok(());
    }
    let directory = &file::end_of_links(directory.components().as_path())?;
    let parent = file::directory_of(directory);
    fs::create_dir_all(parent)?;
    let new = parent.join(format!(".shards-{:016x}", RandomState::new().hash_one(process::id())));
    fs::create_dir(&new)?;
    let created = furnish(&new, count, mode).and_then(|()| fs::rename(&new, directory));
    if created.is_err() {
        let _ = fs::remove_dir_all(&new);
    }
    match created {
        Err(error) if !directory.is_dir() => Err(error),
        _ => file::sync_directory(parent),
    }
}

/// Whoever may read the shards may enter their directory, and whoever may write may add to it.
fn furnish(directory: &Path, count: usize, mode: u32) -> io::Result<()> {
    publish(directory, count, mode)?;
    let inherited = fs::metadata(directory)?.mode() & SET_GROUP_ID;
    let mode = inherited | 0o700 | mode | (mode & 0o044) >> 2;
    fs::set_permissions(directory, fs::Permissions::from_mode(mode))
}

fn counts_in_names(directory: &Path) -> impl Iterator<Item = usize> {
    fs::read_dir(directory).into_iter().flatten().flatten().filter_map(|entry| {
        let name = entry.file_name();
        let (number, count) = name.to_str()?.strip_suffix(".cache")?.split_once("-of-")?;
        let (number, count) = (number.parse::<usize>().ok()?, count.parse().ok()?);
        (number < count && count <= MOST_SHARDS).then_some(count)
    })
}

/// The file appears whole or not at all, and only for one of any who race.
fn publish(directory: &Path, count: usize, mode: u32) -> io::Result<()> {
    let path = directory.join(COUNT_FILE);
    let new = Unpublished::beside(&path, mode)?;
    new.file().get()?.write_all_at(format!("{count}\n").as_bytes(), 0)?;
    new.file().sync_all()?;
    new.link(&path)
}
