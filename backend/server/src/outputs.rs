//! Checks, before anything is written, that no output would replace something it should not.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::{ServerError, Settings};

/// Equal for two paths to one file, whether or not it exists yet.
#[derive(PartialEq)]
enum Identity {
    File { device: u64, inode: u64 },
    Name(PathBuf),
}

fn identity(path: &Path) -> Identity {
    if let Ok(file) = fs::metadata(path) {
        return Identity::File { device: file.dev(), inode: file.ino() };
    }
    let folder = folder_of(path).canonicalize().ok();
    Identity::Name(folder.zip(path.file_name()).map_or(path.into(), |(at, name)| at.join(name)))
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(crate) fn check_distinct(settings: &Settings) -> Result<(), ServerError> {
    let forwarded = settings.forwarded_socket();
    let named = [
        ("--image", Some(&settings.image)),
        ("--nvcache", settings.nvcache.as_ref()),
        ("--socket", Some(&settings.socket)),
        ("--control", Some(&settings.control)),
        ("--vsock", settings.vsock.as_ref()),
        ("--vsock-connect", settings.vsock_connect.as_ref()),
        ("the forwarded vsock socket", forwarded.as_ref()),
        ("--guest-clock", settings.guest_clock.as_ref()),
        ("--report", settings.report.as_ref()),
        ("--record", settings.record.as_ref()),
    ];
    let mut seen: Vec<_> =
        settings.inputs.iter().map(|(flag, path)| (*flag, identity(path))).collect();
    for (second, path) in named.into_iter().filter_map(|(flag, path)| Some((flag, path?))) {
        let this = identity(path);
        if let Some(&(first, _)) = seen.iter().find(|(_, other)| *other == this) {
            return Err(ServerError::SamePath { first, second, path: path.clone() });
        }
        seen.push((second, this));
    }
    Ok(())
}

/// A locked file is some server's image, backing file, NVCache or recording.
pub(crate) fn check_writable(flag: &'static str, path: &Path) -> Result<(), ServerError> {
    let failed = |cause| ServerError::Output { flag, path: path.into(), cause };
    if let Ok(old) = fs::metadata(path) {
        if !old.is_file() {
            return Err(failed(io::Error::other("it is not a plain file")));
        }
        let old = File::options().write(true).open(path).map_err(failed)?;
        if let Err(TryLockError::WouldBlock) = old.try_lock() {
            return Err(ServerError::OutputInUse { flag, path: path.into() });
        }
    }
    tempfile::tempfile_in(folder_of(path)).map(drop).map_err(failed)
}

/// Whether writing `output` would use the disk that `image` is on.
pub(crate) fn shares_a_disk(image: &Path, output: &Path) -> bool {
    let device = |path: &Path| fs::metadata(path).map(|file| file.dev()).ok();
    device(image) == device(folder_of(output))
}
