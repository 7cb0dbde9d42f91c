//! A Unix socket that we bind ourselves, and remove again.

use std::fs::{self, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::sys::socket::{UnixAddr, connect};
use nix::sys::stat::{Mode, umask};
use tokio::net::{UnixListener, UnixSocket};

use crate::Result;

pub(crate) struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
    remove_folder: bool,
}

impl SocketFile {
    /// Creates the folder if need be, and replaces a dead socket but nothing else.
    pub(crate) fn bind(path: &Path, mode: u32) -> Result<(UnixListener, Self)> {
        let bound = Self::try_bind(path, mode)
            .map_err(|error| format!("cannot listen on {path:?}: {error}"))?;
        tracing::info!("listening on {path:?}");
        Ok(bound)
    }

    fn try_bind(path: &Path, mode: u32) -> io::Result<(UnixListener, Self)> {
        let address = UnixAddr::new(path)
            .map_err(|_| io::Error::other("the path is too long for a socket"))?;
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        remove_if_dead(path, &address)?;
        // Private from its first instant. No other thread is creating files yet.
        let usual = umask(Mode::S_IRWXG | Mode::S_IRWXO);
        let listener = UnixListener::bind(path);
        umask(usual);
        let listener = listener?;
        let identity = identity(&fs::symlink_metadata(path)?);
        let file = Self {
            path: path.to_owned(),
            identity,
            remove_folder: false,
        };
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        Ok((listener, file))
    }

    /// As GNUnet's services do with their runtime folder.
    pub(crate) fn remove_empty_folder_too(&mut self) {
        self.remove_folder = true;
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // Another service may have taken the name meanwhile.
        if fs::symlink_metadata(&self.path).is_ok_and(|found| identity(&found) == self.identity) {
            _ = fs::remove_file(&self.path);
            if let Some(folder) = self.path.parent().filter(|_| self.remove_folder) {
                _ = fs::remove_dir(folder);
            }
        }
    }
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

fn remove_if_dead(path: &Path, address: &UnixAddr) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Ok(found) if !found.file_type().is_socket() => {
            return Err(io::Error::other("something is there that is not a socket"));
        }
        found => found?,
    };
    // The probe does not block, so a service whose backlog is full cannot hang us.
    let probe = UnixSocket::new_stream()?;
    match connect(probe.as_raw_fd(), address) {
        Err(Errno::ECONNREFUSED) => fs::remove_file(path),
        Ok(()) | Err(Errno::EAGAIN) => {
            Err(io::Error::other("a service is already listening there"))
        }
        Err(error) => Err(error.into()),
    }
}
