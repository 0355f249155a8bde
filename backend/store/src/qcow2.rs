//! A qcow2 image, through `imago`.
//!
//! `imago` keeps changed tables in memory and puts no barriers between its writes. Left so, a kill
//! would lose completed writes, and a power cut could leave a table pointing at a cluster that was
//! never written, taking flushed data with it. So its writes go through a descriptor opened
//! `O_DSYNC`, and its tables are written before a change ends. Writes to clusters that are already
//! allocated change no table, and go the quick way, as to a raw file.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use drowse_prefetch::Extent;
use imago::format::gate::ImplicitOpenGate;
use imago::{FormatAccess, FormatDriverBuilder, Mapping, StorageOpenOptions};
use rustix::fs::{OFlags, fcntl_getfl};

use crate::Spans;
use crate::image::Layer;
use crate::lock::open_locked;
use crate::raw::Raw;

/// Guest memory cannot be lent to `imago`, so data is copied, this much at a time.
const BOUNCE_BYTES: usize = 256 << 10;
const MAX_BACKING_FILES: usize = 16;

const MAGIC: [u8; 4] = *b"QFI\xfb";
const CRYPT_METHOD_OFFSET: u64 = 32;

type Storage = imago::file::File;

pub(crate) struct Qcow2 {
    tables: RwLock<FormatAccess<Storage>>,
    /// The same file, for data whose place is known.
    file: Raw,
}

impl Qcow2 {
    /// Also returns the size of the disk.
    pub fn open(path: &Path, file: File, writable: bool) -> io::Result<(Self, u64)> {
        refuse_encrypted(&file)?;
        let flags = libc::O_DSYNC | (fcntl_getfl(&file)? & OFlags::NOATIME).bits() as i32;
        let ordered = (File::options().read(true).write(writable).custom_flags(flags))
            .open(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
        let options = StorageOpenOptions::new().filename(path).write(writable);
        let builder =
            imago::qcow2::Qcow2::<Storage>::builder(Storage::from_open_file(ordered, options)?);
        let image = builder.write(writable).open(BackingFiles { depth: 0 })?;
        if image.requires_external_data_file() {
            return Err(io::Error::other("it keeps its data in another file"));
        }
        let tables = FormatAccess::new(image);
        let bytes = tables.size();
        Ok((Self { tables: RwLock::new(tables), file: Raw::new(file) }, bytes))
    }

    fn shared(&self) -> RwLockReadGuard<'_, FormatAccess<Storage>> {
        self.tables.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// After a panic in the middle of a change, the tables cannot be trusted with another.
    fn exclusive(&self) -> io::Result<RwLockWriteGuard<'_, FormatAccess<Storage>>> {
        self.tables.write().map_err(|_| io::Error::other("an earlier change failed half way"))
    }

    /// Writes as much as lies in clusters that can be overwritten, and says how much that was.
    fn write_in_place(&self, offset: u64, from: &Spans) -> io::Result<usize> {
        match self.shared().get_mapping(offset, from.bytes() as u64)? {
            (Mapping::Raw { offset, writable: true, .. }, len) => {
                let len = from.bytes().min(len as usize);
                self.file.write(offset, &from.part(0, len)).map(|()| len)
            }
            _ => Ok(0),
        }
    }
}

impl Layer for Qcow2 {
    fn read(&self, offset: u64, to: &Spans) -> io::Result<()> {
        let mut bounce = vec![0; to.bytes().min(BOUNCE_BYTES)];
        for done in (0..to.bytes()).step_by(BOUNCE_BYTES) {
            bounce.truncate(to.bytes() - done);
            self.shared().read(&mut bounce[..], offset + done as u64)?;
            to.part(done, bounce.len()).fill(&mut bounce);
        }
        Ok(())
    }

    fn write(&self, offset: u64, from: &Spans) -> io::Result<()> {
        let mut done = 0;
        while done < from.bytes() {
            let at = offset + done as u64;
            let part = from.part(done, BOUNCE_BYTES.min(from.bytes() - done));
            done += match self.write_in_place(at, &part)? {
                0 => {
                    let tables = self.exclusive()?;
                    tables.write(&part.to_vec()[..], at)?;
                    tables.flush()?;
                    part.bytes()
                }
                written => written,
            };
        }
        Ok(())
    }

    fn zero(&self, extent: Extent, unmap: bool) -> io::Result<()> {
        let mut tables = self.exclusive()?;
        let zeroed = if unmap {
            tables.discard_to_zero(extent.offset, extent.len)
        } else {
            tables.write_zeroes(extent.offset, extent.len)
        };
        match zeroed {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                overwrite_with_zeros(&tables, extent)?
            }
            result => result?,
        }
        tables.flush()
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }
}

pub(crate) fn is_qcow2(file: &File) -> io::Result<bool> {
    Ok(header_field(file, 0)? == MAGIC)
}

/// `imago` would serve the ciphertext, and write plain data among it.
fn refuse_encrypted(file: &File) -> io::Result<()> {
    if is_qcow2(file)? && header_field(file, CRYPT_METHOD_OFFSET)? != [0; 4] {
        return Err(io::Error::other("it is encrypted"));
    }
    Ok(())
}

fn header_field(file: &File, offset: u64) -> io::Result<[u8; 4]> {
    let mut field = [0; 4];
    file.read_at(&mut field, offset).map(|_| field)
}

/// Version 2 of the format cannot mark a cluster as zeros.
fn overwrite_with_zeros(tables: &FormatAccess<Storage>, extent: Extent) -> io::Result<()> {
    let (zeros, mut at) = (vec![0; BOUNCE_BYTES], extent.offset);
    while at < extent.end() {
        let (mapping, len) = tables.get_mapping(at, extent.end() - at)?;
        let mut len = len.clamp(1, extent.end() - at);
        if !matches!(mapping, Mapping::Zero { .. }) {
            len = len.min(BOUNCE_BYTES as u64);
            tables.write(&zeros[..len as usize], at)?;
        }
        at += len;
    }
    Ok(())
}

/// Opens the chain of backing files, each locked against writers.
struct BackingFiles {
    depth: usize,
}

impl ImplicitOpenGate<Storage> for BackingFiles {
    fn open_format<F: FormatDriverBuilder<Storage>>(
        &mut self,
        builder: F,
    ) -> io::Result<FormatAccess<Storage>> {
        Ok(FormatAccess::new(builder.open(Self { depth: self.depth + 1 })?))
    }

    fn open_storage(&mut self, options: StorageOpenOptions) -> io::Result<Storage> {
        if self.depth >= MAX_BACKING_FILES {
            return Err(io::Error::other(format!("it has over {MAX_BACKING_FILES} backing files")));
        }
        let path = options.get_filename().ok_or(io::ErrorKind::NotFound)?;
        let file = open_locked(path, false).map_err(io::Error::other)?;
        refuse_encrypted(&file)?;
        Storage::from_open_file(file, options.write(false))
    }
}
