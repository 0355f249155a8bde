//! File descriptors, where the standard library stops short.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::path::PathBuf;

/// A link to the open file. Reading it gives the file's name, and opening it opens the same file
/// whatever has that name by now.
pub(crate) fn path(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Turns the result of a system call that opens something into an owned descriptor or its error.
///
/// # Safety
///
/// `fd` is what a system call has just returned: -1, or a descriptor that nothing else owns.
pub(crate) unsafe fn adopt(fd: RawFd) -> io::Result<OwnedFd> {
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the caller's promise.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}
