//! The mark on an image that says its newest writes may be in a log.
//!
//! It is put on before the log's first record and taken off after the last write-back, so the image's
//! disk is left alone in between. It is an extended attribute where there are any, since that follows
//! the file through renames and links. Otherwise it is a file: beside the image, or for a block
//! device in the state folder, under the device's own identity.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{XattrFlags, fgetxattr, fremovexattr, fsetxattr, major, minor};
use rustix::io::Errno;

use crate::error::{Doing, Error};
use crate::format::{Stamp, VERSION};
use crate::storage::sync_folder_of;

const ATTRIBUTE: &str = "user.drowse.nvcache";
const SUFFIX: &str = "drowse-nvcache";
const STATE_FOLDER: &str = "/var/lib/drowse";
const STATE_FOLDER_VARIABLE: &str = "DROWSE_STATE_DIR";
const MAX_MARK_BYTES: usize = 8192;
/// Longer than the coarsest tick of the clock that Linux stamps files by.
const CLOCK_TICK: Duration = Duration::from_millis(20);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mark {
    pub claim: u64,
    /// If not, the image is whole, and the log with this claim must be ignored.
    pub needed: bool,
    pub log: PathBuf,
}

impl Mark {
    fn encode(&self) -> Vec<u8> {
        let state = if self.needed { "needed" } else { "void" };
        let front = format!("{VERSION} {state} {:016x} ", self.claim);
        [front.as_bytes(), self.log.as_os_str().as_bytes()].concat()
    }

    fn decode(bytes: &[u8], image: &Path) -> Result<Self, Error> {
        let mut fields = bytes.splitn(4, |&byte| byte == b' ');
        let mut word = || str::from_utf8(fields.next()?).ok();
        let version = word().and_then(|word| word.parse().ok());
        if let Some(version) = version.filter(|&version| version > VERSION) {
            return Err(Error::Newer { path: image.into(), version });
        }
        let (state, claim) = (word(), word().and_then(|word| u64::from_str_radix(word, 16).ok()));
        match (version, state, claim, fields.next()) {
            (Some(VERSION), Some(state @ ("needed" | "void")), Some(claim), Some(log)) => {
                Ok(Self { claim, needed: state == "needed", log: OsStr::from_bytes(log).into() })
            }
            _ => Err(Error::BadMark { image: image.into() }),
        }
    }
}

pub trait Guard: Send {
    fn image(&self) -> &Path;
    fn mark(&self) -> Result<Option<Mark>, Error>;
    /// Durably.
    fn set_mark(&mut self, mark: Option<&Mark>) -> Result<(), Error>;
    /// Something that any later change to the image will alter, if there is such a thing.
    fn stamp(&self) -> Option<Stamp>;
}

pub struct ImageGuard {
    file: File,
    path: PathBuf,
    /// Where the mark is if it cannot be an attribute.
    mark_file: PathBuf,
    metadata: Metadata,
}

impl ImageGuard {
    pub fn open(image: &Path) -> Result<Self, Error> {
        let path = image.canonicalize().doing("open the image", image)?;
        let file = File::open(&path).doing("open the image", image)?;
        let metadata = file.metadata().doing("open the image", image)?;
        let mark_file = if metadata.file_type().is_block_device() {
            let folder = std::env::var_os(STATE_FOLDER_VARIABLE).unwrap_or(STATE_FOLDER.into());
            let (major, minor) = (major(metadata.rdev()), minor(metadata.rdev()));
            let name = device_name(Path::new(&format!("/sys/dev/block/{major}:{minor}")), &path);
            Path::new(&folder).join(name).with_added_extension(SUFFIX)
        } else {
            path.with_added_extension(SUFFIX)
        };
        Ok(Self { file, path, mark_file, metadata })
    }

    pub fn is_same_file_as(&self, path: &Path) -> bool {
        let identity = |file: &Metadata| match file.file_type().is_block_device() {
            true => (file.rdev(), None),
            false => (file.dev(), Some(file.ino())),
        };
        path.metadata().is_ok_and(|other| identity(&other) == identity(&self.metadata))
    }

    fn write_mark_file(&self, bytes: &[u8]) -> io::Result<()> {
        let draft = self.mark_file.with_added_extension("new");
        self.mark_file.parent().map_or(Ok(()), fs::create_dir_all)?;
        // Never through a link that someone has left in its place.
        let _ = fs::remove_file(&draft);
        let mut file = File::create_new(&draft)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, &self.mark_file)?;
        sync_folder_of(&self.mark_file)
    }

    fn remove_mark_file(&self) -> Result<(), Error> {
        match fs::remove_file(&self.mark_file) {
            Err(error) if is_absence(&error) => Ok(()),
            result => result
                .and_then(|()| sync_folder_of(&self.mark_file))
                .doing("remove", &self.mark_file),
        }
    }
}

impl Guard for ImageGuard {
    fn image(&self) -> &Path {
        &self.path
    }

    fn mark(&self) -> Result<Option<Mark>, Error> {
        let mut value = vec![0; MAX_MARK_BYTES];
        match fgetxattr(&self.file, ATTRIBUTE, &mut value[..]) {
            Ok(len) => value.truncate(len),
            Err(Errno::NODATA | Errno::OPNOTSUPP) => match fs::read(&self.mark_file) {
                Err(error) if is_absence(&error) => return Ok(None),
                result => value = result.doing("read", &self.mark_file)?,
            },
            Err(errno) => return Err(errno.into()).doing("read the attributes of", &self.path),
        }
        Mark::decode(&value, &self.path).map(Some)
    }

    fn set_mark(&mut self, mark: Option<&Mark>) -> Result<(), Error> {
        let bytes = mark.map(Mark::encode);
        let result = match &bytes {
            _ if !self.metadata.is_file() => Err(Errno::OPNOTSUPP),
            Some(bytes) => fsetxattr(&self.file, ATTRIBUTE, bytes, XattrFlags::empty()),
            None => fremovexattr(&self.file, ATTRIBUTE),
        };
        match (result, bytes) {
            (Ok(()), _) | (Err(Errno::NODATA), None) => {
                self.file.sync_all().doing("sync", &self.path)?;
                self.remove_mark_file()
            }
            (Err(Errno::OPNOTSUPP), None) => {
                self.remove_mark_file()?;
                // Whoever removed it before may not have. The folder need not exist.
                let _ = sync_folder_of(&self.mark_file);
                Ok(())
            }
            (Err(Errno::OPNOTSUPP), Some(bytes)) => {
                let action = match self.metadata.is_file() {
                    true => "write the image's NVCache mark (its folder must be writable) to",
                    false => {
                        "write the device's NVCache mark (set DROWSE_STATE_DIR to a lasting folder that you may write to) to"
                    }
                };
                self.write_mark_file(&bytes).doing(action, &self.mark_file)
            }
            (Err(errno), _) => Err(errno.into()).doing("change the NVCache mark of", &self.path),
        }
    }

    /// A block device keeps no times, and whole seconds are too coarse to trust.
    fn stamp(&self) -> Option<Stamp> {
        let now = self.file.metadata().ok().filter(|now| now.is_file() && now.ctime_nsec() != 0)?;
        // The image is still locked, so whoever writes to it next does so in a later tick.
        std::thread::sleep(CLOCK_TICK);
        let nanos = |seconds: i64, nanos: i64| {
            (seconds as u64).wrapping_mul(1_000_000_000).wrapping_add(nanos as u64)
        };
        let (changed, modified) =
            (nanos(now.ctime(), now.ctime_nsec()), nanos(now.mtime(), now.mtime_nsec()));
        Some([now.dev(), now.ino(), now.len(), modified, changed])
    }
}

/// The log that an image is not whole without, if there is one.
pub fn needed_log(image: &Path) -> Result<Option<PathBuf>, Error> {
    Ok(ImageGuard::open(image)?.mark()?.filter(|mark| mark.needed).map(|mark| mark.log))
}

/// Refuses an image that is stale without its log.
pub fn check_image(image: &Path) -> Result<(), Error> {
    needed_log(image)?.map_or(Ok(()), |log| Err(Error::StaleImage { image: image.into(), log }))
}

fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename)
}

/// A file name for the block device with this folder in sysfs. Names such as `sdb` change between
/// boots, so `node` is only the last resort.
fn device_name(sysfs: &Path, node: &Path) -> String {
    let read = |path: PathBuf| {
        Some(fs::read_to_string(path).ok()?.trim().to_owned()).filter(|text| !text.is_empty())
    };
    let partition = read(sysfs.join("partition"));
    let disk = if partition.is_some() { sysfs.join("..") } else { sysfs.into() };
    let sources = [
        "dm/uuid",
        "md/uuid",
        "wwid",
        "device/wwid",
        "serial",
        "device/serial",
        "loop/backing_file",
    ];
    let id = sources.iter().find_map(|source| read(disk.join(source)));
    let id =
        format!("{}-{}", id.unwrap_or(node.display().to_string()), partition.unwrap_or_default());
    let plain: String = id.chars().filter(char::is_ascii_alphanumeric).take(128).collect();
    format!("{plain}-{:08x}", crc32fast::hash(id.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_mark_is_read_and_a_newer_one_refused() {
        let mark = Mark { claim: 0xabc, needed: true, log: "/flash/my vm.nv".into() };
        let decode = |bytes: &[u8]| Mark::decode(bytes, Path::new("image"));
        assert_eq!(decode(b"1 needed 0000000000000abc /flash/my vm.nv").unwrap(), mark);
        assert_eq!(decode(&mark.encode()).unwrap(), mark);
        assert!(matches!(decode(b"2 whatever"), Err(Error::Newer { version: 2, .. })));
        assert!(matches!(decode(b"1 needed"), Err(Error::BadMark { .. })));
    }

    #[test]
    fn without_attributes_the_mark_is_a_file() {
        let folder = tempfile::tempdir().unwrap();
        let image = folder.path().join("disk.img");
        fs::write(&image, []).unwrap();
        let mut guard = ImageGuard::open(&image).unwrap();
        // What is not a regular file takes no attributes.
        guard.metadata = folder.path().metadata().unwrap();
        guard.set_mark(Some(&Mark { claim: 1, needed: true, log: "/log".into() })).unwrap();
        assert!(folder.path().join("disk.img.drowse-nvcache").exists());
        assert!(matches!(check_image(&image), Err(Error::StaleImage { .. })));
        guard.set_mark(None).unwrap();
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_partition_is_known_by_its_disks_identity_whatever_its_node() {
        let disk = tempfile::tempdir().unwrap();
        fs::write(disk.path().join("wwid"), "naa.5000c500\n").unwrap();
        let name = |number: &str, node: &str| {
            let sysfs = disk.path().join(number);
            fs::create_dir_all(&sysfs).unwrap();
            fs::write(sysfs.join("partition"), number).unwrap();
            device_name(&sysfs, Path::new(node))
        };
        assert_eq!(name("1", "/dev/sdb1"), name("1", "/dev/sdc1"));
        assert_ne!(name("1", "/dev/sdb1"), name("2", "/dev/sdb1"));
    }
}
