//! The file systems on the drowse disk, and opening files on them.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use drowse_prefetch::Extent;
use rustix::fs::{major, minor};

use crate::descriptor;
use crate::disk::{Disk, Mount};

#[derive(Clone, Debug)]
pub struct Volume {
    pub mount: Mount,
    /// As `statfs` gives it. For ext4 it comes from the UUID.
    pub id: u64,
    pub place: Extent,
}

impl Volume {
    /// Each ext4 or XFS once, by its first mount: later ones may show only a part of it.
    pub fn all(disk: &Disk) -> Vec<Self> {
        let mut volumes: Vec<Self> = Vec::new();
        for mount in disk.mounts() {
            if mount.is_visible()
                && matches!(mount.fs_type.as_str(), "ext2" | "ext3" | "ext4" | "xfs")
                && volumes.iter().all(|known| known.mount.device != mount.device)
                && let Ok(place) = disk.placement(mount.device)
                && let Ok(statistics) = rustix::fs::statvfs(&mount.point)
            {
                volumes.push(Self { mount, id: statistics.f_fsid, place });
            }
        }
        volumes
    }

    /// Its block device. The mount table may name one that does not exist, such as `/dev/root`.
    pub fn open_device(&self) -> Option<File> {
        let device = self.mount.device;
        let node = Path::new("/dev").join(device_name(device)?);
        File::open(node).ok().filter(|file| file.metadata().is_ok_and(|node| node.rdev() == device))
    }
}

/// The kernel's name for a block device, such as `vda1`.
pub fn device_name(device: u64) -> Option<PathBuf> {
    let link = fs::read_link(format!("/sys/dev/block/{}:{}", major(device), minor(device))).ok()?;
    link.file_name().map(PathBuf::from)
}

/// Opens a regular file, and has no effect on a device or FIFO that has taken its place.
pub fn open_regular(path: &Path) -> Option<(File, fs::Metadata)> {
    let open = |path: &Path, flags| File::options().read(true).custom_flags(flags).open(path).ok();
    let handle = open(path, libc::O_PATH)?;
    let metadata = handle.metadata().ok().filter(fs::Metadata::is_file)?;
    Some((open(&descriptor::path(&handle), libc::O_NONBLOCK)?, metadata))
}
