//! The bytes under an NVCache: a file or block device, or the crash simulation's stand-in.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, FsWord, OFlags, fallocate, fstatfs};
use rustix::io::Errno;

use crate::error::{Doing, Error};

const CHUNK_BYTES: usize = 1 << 20;
const TMPFS_MAGIC: FsWord = 0x0102_1994;

pub trait Storage: Send {
    /// For messages, and for the image's mark.
    fn path(&self) -> &Path;
    /// Past the end there are zeros.
    fn read_at(&self, data: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&mut self, data: &[u8], offset: u64) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
    /// Whether it holds nothing that anyone could miss.
    fn is_blank(&self) -> io::Result<bool>;
    /// Its size, if that cannot be changed.
    fn fixed_bytes(&self) -> Option<u64>;
    fn resize(&mut self, bytes: u64) -> io::Result<()>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Inspect,
    Write,
    Create,
}

pub struct FileStorage {
    file: File,
    path: PathBuf,
    device_bytes: Option<u64>,
}

impl FileStorage {
    /// Opens and locks it.
    pub fn open(path: &Path, mode: Mode) -> Result<Self, Error> {
        let mut options = OpenOptions::new();
        let is_device = path.metadata().is_ok_and(|found| found.file_type().is_block_device());
        let creates = mode == Mode::Create && !is_device;
        // Only its owner may read a guest's data.
        options.read(true).write(mode != Mode::Inspect).create(creates).mode(0o600);
        // A mounted device must not be used, and opening a FIFO must not block.
        let flags = if is_device { OFlags::EXCL } else { OFlags::NONBLOCK };
        options.custom_flags(flags.bits() as i32);
        let mut file = options.open(path).doing("open the NVCache", path)?;
        if !is_device && !file.metadata().doing("open the NVCache", path)?.is_file() {
            return Err(Error::NotAnNvCache { log: path.into() });
        }
        match if mode == Mode::Inspect { file.try_lock_shared() } else { file.try_lock() } {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(Error::Locked { log: path.into() }),
            Err(TryLockError::Error(error)) => return Err(error).doing("lock", path),
        }
        let path = path.canonicalize().doing("find", path)?;
        let device_bytes =
            is_device.then(|| file.seek(SeekFrom::End(0))).transpose().doing("measure", &path)?;
        if creates {
            sync_folder_of(&path).doing("sync the folder of", &path)?;
            if fstatfs(&file).is_ok_and(|found| found.f_type == TMPFS_MAGIC) {
                tracing::warn!(
                    "{path:?} is in RAM, so a reboot would lose flushed writes: put it on flash"
                );
            }
        }
        Ok(Self { file, path, device_bytes })
    }
}

impl Storage for FileStorage {
    fn path(&self) -> &Path {
        &self.path
    }

    fn read_at(&self, mut data: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !data.is_empty() {
            match self.file.read_at(data, offset) {
                Ok(0) => break,
                Ok(read) => (data, offset) = (&mut data[read..], offset + read as u64),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        data.fill(0);
        Ok(())
    }

    fn write_at(&mut self, data: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(data, offset)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// A device is judged by its first MiB, where every partition table and file system leaves a sign.
    fn is_blank(&self) -> io::Result<bool> {
        let bytes = if self.device_bytes.is_some() { 1 } else { self.file.metadata()?.len() };
        let (zeros, mut chunk) = (vec![0; CHUNK_BYTES], vec![0; CHUNK_BYTES]);
        for offset in (0..bytes).step_by(CHUNK_BYTES) {
            self.read_at(&mut chunk, offset)?;
            if chunk != zeros {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn fixed_bytes(&self) -> Option<u64> {
        self.device_bytes
    }

    fn resize(&mut self, bytes: u64) -> io::Result<()> {
        self.file.set_len(bytes)?;
        match fallocate(&self.file, FallocateFlags::empty(), 0, bytes) {
            Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
            Err(Errno::NOSPC | Errno::DQUOT) => {
                tracing::warn!(
                    "there is not room for all of the NVCache {:?}: when it runs out, writes will go to the drive",
                    self.path
                );
                Ok(())
            }
            Err(errno) => Err(errno.into()),
        }
    }
}

/// Makes it durable that the file at this absolute path exists, or does not.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}
