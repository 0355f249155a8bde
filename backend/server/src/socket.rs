//! Unix sockets that appear ready and leave nothing behind.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};

use crate::ServerError;
use crate::outputs::folder_of;

/// Removes the socket's path when dropped, unless another server has taken it over.
pub(crate) struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Clears `path` of a socket that a killed server left, and refuses anything else that is there.
pub(crate) fn make_way(path: &Path) -> Result<(), ServerError> {
    let failed = |error| ServerError::Listen(path.into(), error);
    if fs::symlink_metadata(path).is_ok_and(|old| !old.file_type().is_socket()) {
        return Err(ServerError::NotASocket(path.into()));
    }
    // A live stream socket answers a datagram socket with "wrong type", and its owner never knows.
    match UnixDatagram::unbound().and_then(|probe| probe.connect(path)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path).map_err(failed)
        }
        Err(error) if error.raw_os_error() != Some(rustix::io::Errno::PROTOTYPE.raw_os_error()) => {
            Err(failed(error))
        }
        _ => Err(ServerError::SocketInUse(path.into())),
    }
}

/// Listens on `path`, which does not exist until a connection to it would succeed.
pub(crate) fn listen(path: &Path) -> Result<(UnixListener, SocketFile), ServerError> {
    make_way(path)?;
    bind_then_name(path).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => ServerError::SocketInUse(path.into()),
        _ => ServerError::Listen(path.into(), error),
    })
}

fn bind_then_name(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    // Reached through its descriptor, the folder's own length does not count against the limit.
    let folder = File::open(folder_of(path))?;
    let bound = (tempfile::Builder::new().prefix(".drowse"))
        .make_in(format!("/proc/self/fd/{}", folder.as_raw_fd()), |name| {
            UnixListener::bind(name)
        })?;
    let inode = fs::metadata(bound.path())?.ino();
    Ok((bound.persist_noclobber(path)?, SocketFile { path: path.into(), inode }))
}
