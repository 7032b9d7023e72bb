//! A listening socket that only its owner can use, and that takes no one else's place.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nix::sys::stat::{Mode, umask};

/// Its name is removed when it is dropped.
pub struct Socket {
    listener: UnixListener,
    path: PathBuf,
    node: Metadata,
}

impl Socket {
    pub fn bind(path: &Path) -> Result<Self> {
        let bind = || {
            let listener = match bind_privately(path) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                    remove_if_stale(path)?;
                    bind_privately(path)?
                }
                bound => bound?,
            };
            anyhow::Ok(Self { listener, path: path.to_owned(), node: path.symlink_metadata()? })
        };
        bind().with_context(|| format!("{}: cannot listen", path.display()))
    }

    pub fn listener(&self) -> &UnixListener {
        &self.listener
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // A socket that is left behind is replaced by the next server.
        let _ = remove_if_still(&self.path, &self.node);
    }
}

/// A `chmod` afterwards would leave a moment in which anyone could connect.
fn bind_privately(path: &Path) -> io::Result<UnixListener> {
    let previous = umask(Mode::from_bits_truncate(0o177));
    let bound = UnixListener::bind(path);
    umask(previous);
    bound
}

fn remove_if_stale(path: &Path) -> Result<()> {
    let node = path.symlink_metadata()?;
    if !node.file_type().is_socket() {
        bail!("something that is not a socket has this name; choose another");
    }
    match UnixStream::connect(path) {
        Ok(_) => bail!("a server is listening there; stop it, or choose another name"),
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            Ok(remove_if_still(path, &node)?)
        }
        Err(error) => Err(error.into()),
    }
}

/// The name may have passed to another server's socket.
fn remove_if_still(path: &Path, node: &Metadata) -> io::Result<()> {
    let identity = |node: &Metadata| (node.dev(), node.ino(), node.created().ok());
    let is_same = identity(&path.symlink_metadata()?) == identity(node);
    if is_same { fs::remove_file(path) } else { Ok(()) }
}
