//! The drowse disk as the guest sees it, and where files lie on it.
//!
//! A file is mapped only if every step is known to be plain arithmetic: ext4 or XFS, directly on
//! the disk or on one of its partitions. Everything else is refused with the reason.

mod fiemap;
pub(crate) mod mounts;

use std::fs::{self, File};
use std::hash::{Hash, Hasher};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use drowse_prefetch::{Extent, SECTOR_BYTES};
use rustix::fs::{major, makedev, minor};

pub(crate) use self::fiemap::{FileMap, maps_without_io};
pub(crate) use self::mounts::Mount;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DiskError {
    #[error(
        "no disk here has the host's serial {serial:?} and size of {bytes} bytes: load virtio_blk, \
         or name the disk with --disk"
    )]
    NotFound { serial: String, bytes: u64 },
    #[error(
        "several disks have the serial {0:?} and the same size: give each server its own --name, \
         or name the disk with --disk"
    )]
    Ambiguous(String),
    #[error("{0:?} is not a whole disk: give a device such as /dev/vda")]
    NotADisk(PathBuf),
    #[error("{0:?} is not the size of the host's disk: correct --disk or leave it out")]
    WrongSize(PathBuf),
}

/// Why a file's place on the disk cannot be given.
#[derive(Debug, thiserror::Error)]
pub(crate) enum MapError {
    #[error("it is not a regular file or a directory")]
    NotAFile,
    #[error("it is on {0}, and only on ext4 and XFS can the agent tell where blocks are")]
    FileSystem(&'static str),
    #[error("it is on {0}, whose offsets are not the disk's: put it on a plain partition")]
    Stacked(&'static str),
    #[error("it is not on the drowse disk")]
    OtherDisk,
    #[error("it has no blocks on the disk: it is empty, all holes, or not yet written back")]
    NoBlocks,
    #[error("the kernel does not say where it is: {0}")]
    Io(#[from] io::Error),
}

/// One whole disk.
#[derive(Debug)]
pub(crate) struct Disk {
    /// The root of sysfs.
    sys: PathBuf,
    /// The disk's own directory there, with no links in the path.
    directory: PathBuf,
    device: u64,
    bytes: u64,
}

fn attribute(directory: &Path, name: &str) -> Option<String> {
    let bytes = fs::read(directory.join(name)).ok()?;
    Some(String::from_utf8_lossy(&bytes).trim().to_owned())
}

/// sysfs counts in 512-byte sectors whatever the disk's block size.
fn sectors_as_bytes(directory: &Path, name: &str) -> Option<u64> {
    attribute(directory, name)?.parse::<u64>().ok()?.checked_mul(SECTOR_BYTES)
}

fn parse_device(text: &str) -> Option<u64> {
    let (major, minor) = text.split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

fn device_directory(sys: &Path, device: u64) -> PathBuf {
    sys.join(format!("dev/block/{}:{}", major(device), minor(device)))
}

/// The id of a file in the hoard, which is the same in every boot.
pub(crate) fn hoard_id(placement: Extent, inode: u64) -> u64 {
    let mut hasher = rustc_hash::FxHasher::default();
    (placement.offset, inode).hash(&mut hasher);
    hasher.finish()
}

impl Disk {
    /// The disk behind a device node such as `/dev/vda`.
    pub(crate) fn at(node: &Path) -> Result<Self, DiskError> {
        let sys = Path::new("/sys");
        fs::metadata(node)
            .ok()
            .filter(|metadata| metadata.file_type().is_block_device())
            .and_then(|metadata| Self::open(sys, &device_directory(sys, metadata.rdev())))
            .ok_or_else(|| DiskError::NotADisk(node.into()))
    }

    /// The one disk that fits the host's description.
    pub(crate) fn find(sys: &Path, serial: &str, bytes: u64) -> Result<Self, DiskError> {
        let mut matching = (fs::read_dir(sys.join("block")).into_iter().flatten().flatten())
            .filter_map(|entry| Self::open(sys, &entry.path()))
            .filter(|disk| disk.bytes == bytes)
            .filter(|disk| disk.serial().as_deref() == Some(serial.trim()));
        match (matching.next(), matching.next()) {
            (Some(disk), None) => Ok(disk),
            (Some(_), Some(_)) => Err(DiskError::Ambiguous(serial.into())),
            (None, _) => Err(DiskError::NotFound { serial: serial.into(), bytes }),
        }
    }

    fn open(sys: &Path, directory: &Path) -> Option<Self> {
        let directory = directory.canonicalize().ok()?;
        let device = parse_device(&attribute(&directory, "dev")?)?;
        let bytes = sectors_as_bytes(&directory, "size")?;
        let is_whole = !directory.join("partition").exists();
        is_whole.then(|| Self { sys: sys.into(), directory, device, bytes })
    }

    /// Asks the device, which a drowse server answers without waking the drive.
    pub(crate) fn serial(&self) -> Option<String> {
        attribute(&self.directory, "serial")
    }

    /// The kernel's name for it, such as `vda`.
    pub(crate) fn name(&self) -> String {
        self.directory.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// The device number of the whole disk.
    pub(crate) fn device(&self) -> u64 {
        self.device
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The part of the disk that a block device is.
    pub(crate) fn placement(&self, device: u64) -> Result<Extent, MapError> {
        if device == self.device {
            return Ok(Extent::new(0, self.bytes));
        }
        let directory =
            device_directory(&self.sys, device).canonicalize().map_err(|_| MapError::OtherDisk)?;
        if let Some(uuid) = attribute(&directory, "dm/uuid") {
            return Err(MapError::Stacked(match uuid.split('-').next() {
                Some("LVM") => "an LVM volume",
                Some("CRYPT") => "a dm-crypt volume",
                _ => "a device-mapper volume",
            }));
        }
        for (entry, kind) in [("md", "a RAID array"), ("loop", "a loop device")] {
            if directory.join(entry).exists() {
                return Err(MapError::Stacked(kind));
            }
        }
        let is_ours = directory.parent() == Some(&self.directory);
        match (sectors_as_bytes(&directory, "start"), sectors_as_bytes(&directory, "size")) {
            (Some(start), Some(len)) if is_ours => Ok(Extent::new(start, len)),
            _ => Err(MapError::OtherDisk),
        }
    }

    /// The part of the disk that holds a file's file system. This never reads the disk.
    pub(crate) fn placement_of(&self, file: &File) -> Result<Extent, MapError> {
        fiemap::check_kind(file)?;
        self.placement(file.metadata()?.dev())
    }

    /// Where each part of a file is. It can read the disk unless [`maps_without_io`].
    pub(crate) fn map(&self, file: &File) -> Result<FileMap, MapError> {
        FileMap::read(file, self.placement_of(file)?)
    }

    /// A file's blocks in file order, without its holes.
    pub(crate) fn extents(&self, file: &File) -> Result<Vec<Extent>, MapError> {
        Ok(self.map(file)?.extents())
    }

    /// The mounts of file systems that lie directly on the disk or its partitions.
    pub(crate) fn mounts(&self) -> Vec<Mount> {
        let mut mounts = mounts::all();
        mounts.retain(|mount| self.placement(mount.device).is_ok());
        mounts
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    const GIB: u64 = 1 << 30;

    /// A sysfs with two disks of one size, a partition on each, and an LVM volume.
    fn sysfs(second_serial: &str) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        let sys = root.path();
        let partition = [("partition", "1"), ("start", "2048"), ("size", "4096")];
        let devices: [(_, _, &[_]); 5] = [
            ("vda", "254:0", &[("size", "2097152"), ("serial", "ours")]),
            ("vda/vda1", "254:1", &partition),
            ("vdb", "254:16", &[("size", "2097152"), ("serial", second_serial)]),
            ("vdb/vdb1", "254:17", &partition),
            ("dm-0", "253:0", &[("size", "4096"), ("dm/uuid", "LVM-abc")]),
        ];
        fs::create_dir_all(sys.join("dev/block")).unwrap();
        for (name, number, attributes) in devices {
            let directory = sys.join("block").join(name);
            for (attribute, value) in attributes.iter().chain(&[("dev", number)]) {
                fs::create_dir_all(directory.join(attribute).parent().unwrap()).unwrap();
                fs::write(directory.join(attribute), format!("{value}\n")).unwrap();
            }
            symlink(&directory, sys.join("dev/block").join(number)).unwrap();
        }
        root
    }

    #[test]
    fn a_partition_is_placed_at_its_start() {
        let sys = sysfs("other");
        let disk = Disk::find(sys.path(), "ours", GIB).unwrap();
        assert_eq!(disk.placement(makedev(254, 1)).unwrap(), Extent::new(1 << 20, 2 << 20));
    }

    #[test]
    fn another_disk_and_its_partitions_have_no_place() {
        let sys = sysfs("other");
        let disk = Disk::find(sys.path(), "ours", GIB).unwrap();
        for device in [makedev(254, 16), makedev(254, 17), makedev(0, 30)] {
            assert!(matches!(disk.placement(device), Err(MapError::OtherDisk)));
        }
    }

    #[test]
    fn an_lvm_volume_is_refused_by_name() {
        let sys = sysfs("other");
        let disk = Disk::find(sys.path(), "ours", GIB).unwrap();
        assert!(disk.placement(makedev(253, 0)).unwrap_err().to_string().contains("LVM"));
    }

    #[test]
    fn two_disks_that_fit_the_description_are_not_chosen_between() {
        let sys = sysfs("ours");
        assert!(matches!(Disk::find(sys.path(), "ours", GIB), Err(DiskError::Ambiguous(_))));
    }

    #[test]
    fn the_serial_alone_does_not_identify_the_disk() {
        let sys = sysfs("other");
        assert!(matches!(Disk::find(sys.path(), "ours", 512), Err(DiskError::NotFound { .. })));
    }
}
