//! A file or block device that holds the disk byte for byte.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use drowse_prefetch::Extent;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::Spans;
use crate::image::Layer;

const ZEROS_AT_ONCE: u64 = 256 << 10;

pub(crate) struct Raw {
    file: File,
    /// Whether the file system can say that a read would wait.
    tells_if_cached: AtomicBool,
}

impl Raw {
    pub fn new(file: File) -> Self {
        Self { file, tells_if_cached: AtomicBool::new(true) }
    }

    #[inline]
    fn read_with(&self, offset: u64, to: &Spans, flags: i32) -> io::Result<()> {
        to.transfer(|pieces, done| {
            let (fd, count, at) = (self.file.as_raw_fd(), pieces.len() as i32, offset + done);
            // SAFETY: spans are writable memory.
            unsafe { libc::preadv2(fd, pieces.as_ptr(), count, at as i64, flags) }
        })
    }
}

impl Layer for Raw {
    fn read(&self, offset: u64, to: &Spans) -> io::Result<()> {
        self.read_with(offset, to, 0)
    }

    #[inline]
    fn read_if_cached(&self, offset: u64, to: &Spans) -> Option<bool> {
        if !self.tells_if_cached.load(Ordering::Relaxed) {
            return None;
        }
        match self.read_with(offset, to, libc::RWF_NOWAIT) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                self.tells_if_cached.store(false, Ordering::Relaxed);
                None
            }
            result => Some(result.is_ok()),
        }
    }

    fn write(&self, offset: u64, from: &Spans) -> io::Result<()> {
        from.transfer(|pieces, done| {
            let (fd, count, at) = (self.file.as_raw_fd(), pieces.len() as i32, offset + done);
            // SAFETY: spans are readable memory.
            unsafe { libc::pwritev(fd, pieces.as_ptr(), count, at as i64) }
        })
    }

    fn zero(&self, extent: Extent, unmap: bool) -> io::Result<()> {
        let punch = unmap.then_some(FallocateFlags::PUNCH_HOLE);
        for way in punch.into_iter().chain([FallocateFlags::ZERO_RANGE]) {
            match fallocate(&self.file, way | FallocateFlags::KEEP_SIZE, extent.offset, extent.len)
            {
                // A block device says "invalid" to a range that is not in its own sectors.
                Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::NOSYS | Errno::INTR) => {}
                result => return Ok(result?),
            }
        }
        let zeros = vec![0; extent.len.min(ZEROS_AT_ONCE) as usize];
        (extent.offset..extent.end()).step_by(ZEROS_AT_ONCE as usize).try_for_each(|at| {
            self.file.write_all_at(&zeros[..zeros.len().min((extent.end() - at) as usize)], at)
        })
    }

    /// Not `fdatasync`, which leaves the file's times to be written later, waking a real disk.
    fn sync(&self) -> io::Result<()> {
        self.file.sync_all()
    }
}
