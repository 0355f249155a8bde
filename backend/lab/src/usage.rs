//! Measures a folder, for the cache's listing and to size a disk.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::Result;
use crate::disk::BLOCK_BYTES;
use crate::error::Doing;

/// The unit of `st_blocks`, on any file system.
const STAT_BLOCK_BYTES: u64 = 512;

/// What the files under a folder take up.
#[derive(Default)]
pub(crate) struct Usage {
    /// On the host, where holes are free.
    pub(crate) host_bytes: u64,
    /// In whole blocks, with holes filled.
    pub(crate) filled_bytes: u64,
    pub(crate) entries: u64,
}

pub(crate) fn disk_usage(dir: &Path) -> Result<Usage> {
    let (mut usage, mut unread) = (Usage::default(), vec![dir.to_owned()]);
    while let Some(dir) = unread.pop() {
        for entry in dir.read_dir().doing("list", &dir)?.flatten() {
            let meta = entry.metadata().doing("read", entry.path())?;
            usage.host_bytes += meta.blocks() * STAT_BLOCK_BYTES;
            usage.filled_bytes += meta.len().next_multiple_of(BLOCK_BYTES);
            usage.entries += 1;
            unread.extend(meta.is_dir().then(|| entry.path()));
        }
    }
    Ok(usage)
}
