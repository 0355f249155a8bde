//! Opens an image so that no other program can write to it, nor read it while drowse writes.
//!
//! Programs disagree on how to lock, so this takes both kinds: `flock`, and the open-file byte locks
//! that QEMU and its tools use. In QEMU's scheme a lock on byte 100 + N says "I use permission N",
//! and one on 200 + N says "nobody else may".

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use crate::ImageError;

const USES_READ: i64 = 100;
const USES_WRITE: i64 = 101;
const FORBIDS_WRITE: i64 = 201;

pub(crate) fn open_locked(path: &Path, writable: bool) -> Result<File, ImageError> {
    let explain = |error: io::Error| match error.kind() {
        ErrorKind::NotFound => ImageError::Missing(path.into()),
        ErrorKind::ResourceBusy | ErrorKind::WouldBlock => ImageError::Locked(path.into()),
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem if writable => {
            ImageError::NotWritable(path.into(), error)
        }
        _ => ImageError::Open(path.into(), error),
    };
    // Asked first, since opening a pipe would wait for ever.
    let kind = fs::metadata(path).map_err(explain)?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return Err(ImageError::NotADisk(path.into()));
    }
    // On a block device O_EXCL fails if it is mounted.
    let exclusive = if writable && kind.is_block_device() { libc::O_EXCL } else { 0 };
    let open = |flags| File::options().read(true).write(writable).custom_flags(flags).open(path);
    // A new access time would be written back later, and wake a real disk. Only the owner may ask.
    let file = open(exclusive | libc::O_NOATIME).or_else(|_| open(exclusive)).map_err(explain)?;
    lock(&file, writable).map_err(explain)?;
    Ok(file)
}

fn lock(file: &File, writable: bool) -> io::Result<()> {
    if writable {
        file.try_lock()?;
        return byte_lock(file, libc::F_OFD_SETLK, libc::F_WRLCK, 0, 0).map(drop);
    }
    file.try_lock_shared()?;
    for byte in [USES_READ, FORBIDS_WRITE] {
        byte_lock(file, libc::F_OFD_SETLK, libc::F_RDLCK, byte, 1)?;
    }
    match byte_lock(file, libc::F_OFD_GETLK, libc::F_WRLCK, USES_WRITE, 1)? {
        libc::F_UNLCK => Ok(()),
        _ => Err(ErrorKind::WouldBlock.into()),
    }
}

/// Returns the kind of lock in the kernel's answer. A `len` of zero is the whole file.
fn byte_lock(file: &File, command: i32, kind: i32, start: i64, len: i64) -> io::Result<i32> {
    let mut lock = libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: start,
        l_len: len,
        l_pid: 0,
    };
    // SAFETY: these commands take a pointer to a `flock`, which lives through the call.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(lock.l_type.into()),
    }
}
