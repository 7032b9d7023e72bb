use std::fmt::Write as _;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Store;
use crate::error::{ErrorKind, Result};
use crate::sys::unpublished::Unpublished;
use crate::sys::{descriptor, file, host};

/// Longer names are replaced by a hash. Every Linux file system allows this many bytes.
const MAX_NAME_LEN: usize = 200;
/// What direct I/O asks of buffers and lengths.
const DIRECT_ALIGN: usize = 4096;

/// A directory with one file for each key.
///
/// A file's name is its key, with each byte other than `a-z`, `0-9`, `-`, `_` and an inner `.`
/// written as `%XX`, and its content is the value. If that name would pass 200 bytes, it is `#`
/// and a hash of the key, and the content starts with the escaped key and a newline. A value is
/// written to a new file, synced and renamed into place, so none is ever seen in part.
#[derive(Clone, Debug)]
pub struct DirectoryStore {
    directory: PathBuf,
    mode: u32,
    direct: bool,
}

/// Where a key's value is, and what comes before it in that file.
struct Place {
    path: PathBuf,
    preamble: Vec<u8>,
}

impl DirectoryStore {
    /// Uses the directory, creating it if need be.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        let directory = std::path::absolute(directory).map_err(ErrorKind::Store)?;
        if !directory.is_dir() {
            fs::create_dir_all(&directory)
                .and_then(|()| file::sync_directory(file::directory_of(&directory)))
                .map_err(|error| ErrorKind::Store(naming(&directory, error)))?;
        }
        Ok(Self { directory, mode: 0o600, direct: false })
    }

    /// The permission bits of new files. The default is `0o600`.
    #[must_use]
    pub fn mode(self, mode: u32) -> Self {
        Self { mode, ..self }
    }

    /// Reads and writes with `O_DIRECT`, so that the files do not push the cache out of memory.
    #[must_use]
    pub fn bypass_page_cache(self, bypass: bool) -> Self {
        Self { direct: bypass, ..self }
    }

    fn place(&self, key: &[u8]) -> Place {
        let mut name = String::new();
        for &byte in key {
            match byte {
                b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' => name.push(byte.into()),
                b'.' if !name.is_empty() => name.push('.'),
                _ => drop(write!(name, "%{byte:02X}")),
            }
        }
        if (1..=MAX_NAME_LEN).contains(&name.len()) {
            return Place { path: self.directory.join(name), preamble: Vec::new() };
        }
        let hashed = format!("#{:032x}", twox_hash::XxHash3_128::oneshot(key));
        Place { path: self.directory.join(hashed), preamble: (name + "\n").into() }
    }

    fn read(&self, path: &Path) -> io::Result<Option<Vec<u8>>> {
        let mut file = match descriptor::open(path, false) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && self.directory.is_dir() => {
                return Ok(None);
            }
            opened => opened?,
        };
        let mut content = Vec::new();
        if !self.direct {
            return file.read_to_end(&mut content).map(|_| Some(content));
        }
        host::bypass_page_cache(&file)?;
        let len = file.metadata()?.len() as usize;
        let (buffer, mut filled) = (aligned(&mut content, len), 0);
        while filled < len {
            filled += match file.read(&mut buffer[filled..])? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                read => read,
            };
        }
        Ok(Some(buffer[..len].to_vec()))
    }

    fn write(&self, place: &Place, value: &[u8]) -> io::Result<()> {
        let new = Unpublished::beside(&place.path, self.mode)?;
        let (file, len) = (new.file().get()?, place.preamble.len() + value.len());
        if self.direct {
            let mut storage = Vec::new();
            let buffer = aligned(&mut storage, len);
            buffer[..place.preamble.len()].copy_from_slice(&place.preamble);
            buffer[place.preamble.len()..len].copy_from_slice(value);
            host::bypass_page_cache(&file)?;
            file::write_at(&file, 0, buffer)?;
            file.set_len(len as u64)?;
        } else {
            file::write_at(&file, 0, &place.preamble)?;
            file::write_at(&file, place.preamble.len() as u64, value)?;
        }
        file.sync_data()?;
        new.rename_over(&place.path)
    }

    /// Whether the place holds another key whose hash is the same.
    fn is_taken(&self, place: &Place) -> io::Result<bool> {
        Ok(!place.preamble.is_empty()
            && self.read(&place.path)?.is_some_and(|it| !it.starts_with(&place.preamble)))
    }
}

impl Store for DirectoryStore {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let Place { path, preamble } = self.place(key);
        let mut content = self.read(&path).map_err(|error| naming(&path, error))?;
        content.take_if(|content| !content.starts_with(&preamble));
        if let Some(content) = &mut content {
            content.drain(..preamble.len());
        }
        Ok(content)
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let place = self.place(key);
        let written = self.is_taken(&place).and_then(|taken| {
            if taken {
                return Err(io::Error::new(io::ErrorKind::AlreadyExists, "it holds another key"));
            }
            self.write(&place, value)
        });
        written.map_err(|error| naming(&place.path, error))
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        let place = self.place(key);
        match self
            .is_taken(&place)
            .and_then(|taken| if taken { Ok(()) } else { fs::remove_file(&place.path) })
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound && self.directory.is_dir() => {
                Ok(())
            }
            removed => removed.map_err(|error| naming(&place.path, error)),
        }
    }

    fn sync(&self) -> io::Result<()> {
        file::sync_directory(&self.directory).map_err(|error| naming(&self.directory, error))
    }
}

/// Zeroed room in `storage` for at least `len` bytes, fit for direct I/O.
fn aligned(storage: &mut Vec<u8>, len: usize) -> &mut [u8] {
    let len = len.next_multiple_of(DIRECT_ALIGN);
    storage.resize(len + DIRECT_ALIGN, 0);
    let start = storage.as_ptr().addr().wrapping_neg() % DIRECT_ALIGN;
    &mut storage[start..][..len]
}

fn naming(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
