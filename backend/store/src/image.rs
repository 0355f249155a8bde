//! An open, locked image of any format.

use std::io::{self, Seek, SeekFrom};
use std::path::Path;

use drowse_prefetch::Extent;

use crate::lock::open_locked;
use crate::qcow2::{Qcow2, is_qcow2};
use crate::raw::Raw;
use crate::snapshot::Snapshot;
use crate::{ImageError, Spans};

/// How the file holds the disk. It is never guessed: a guest could write any header to a raw disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Byte for byte. A file that begins as qcow2 does is refused.
    #[default]
    Raw,
    /// Byte for byte, whatever it begins with.
    ForceRaw,
    Qcow2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    ReadOnly,
    /// Changes go to a temporary file, and end with the process.
    Snapshot,
}

/// One way to keep a disk's bytes. Ranges have been checked against its size.
pub(crate) trait Layer: Send + Sync {
    fn read(&self, offset: u64, to: &Spans) -> io::Result<()>;
    fn write(&self, offset: u64, from: &Spans) -> io::Result<()>;
    fn zero(&self, extent: Extent, unmap: bool) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    fn read_if_cached(&self, _offset: u64, _to: &Spans) -> Option<bool> {
        None
    }
}

/// Any number of threads may use it at once. A change that has returned outlives the process, and
/// after [`Image::sync`] a power cut too, unless this is a snapshot.
pub struct Image {
    layer: Box<dyn Layer>,
    bytes: u64,
}

impl Image {
    pub fn open(path: &Path, format: Format, access: Access) -> Result<Self, ImageError> {
        let failed = |error| ImageError::Open(path.into(), error);
        let writable = access == Access::ReadWrite;
        let mut file = open_locked(path, writable)?;
        let (layer, bytes): (Box<dyn Layer>, _) = match (format, is_qcow2(&file).map_err(failed)?) {
            (Format::Raw, true) => return Err(ImageError::Qcow2AsRaw(path.into())),
            (Format::Qcow2, false) => return Err(ImageError::NotQcow2(path.into())),
            (Format::Qcow2, true) => {
                let (image, bytes) = Qcow2::open(path, file, writable)
                    .map_err(|error| ImageError::Qcow2(path.into(), error))?;
                (Box::new(image), bytes)
            }
            (Format::Raw | Format::ForceRaw, _) => {
                let bytes = file.seek(SeekFrom::End(0)).map_err(failed)?;
                (Box::new(Raw::new(file)), bytes)
            }
        };
        if writable {
            // A server that was killed may have left writes that the guest's next flush must cover.
            layer.sync().map_err(failed)?;
        }
        let layer =
            if access == Access::Snapshot { Box::new(Snapshot::over(layer)?) } else { layer };
        Ok(Self { layer, bytes })
    }

    /// The size of the disk.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn read(&self, offset: u64, to: &Spans) -> io::Result<()> {
        self.check(offset, to.bytes() as u64)?;
        self.layer.read(offset, to)
    }

    /// Reads only if that needs no waiting, and says whether it did. `None` if this image cannot tell.
    #[inline]
    pub fn read_if_cached(&self, offset: u64, to: &Spans) -> Option<bool> {
        self.check(offset, to.bytes() as u64).ok()?;
        self.layer.read_if_cached(offset, to)
    }

    pub fn write(&self, offset: u64, from: &Spans) -> io::Result<()> {
        self.check(offset, from.bytes() as u64)?;
        self.layer.write(offset, from)
    }

    pub fn read_bytes(&self, offset: u64, to: &mut [u8]) -> io::Result<()> {
        Spans::lend(to, |to| self.read(offset, to))
    }

    pub fn write_bytes(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        Spans::lend(&mut from.to_vec(), |from| self.write(offset, from))
    }

    /// Makes the range read as zeros, and with `unmap` gives its space back if that is possible.
    pub fn zero(&self, extent: Extent, unmap: bool) -> io::Result<()> {
        self.check(extent.offset, extent.len)?;
        self.layer.zero(extent, unmap)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.layer.sync()
    }

    #[inline]
    fn check(&self, offset: u64, len: u64) -> io::Result<()> {
        if Extent::new(offset, len).end() > self.bytes {
            return Err(io::Error::other("the range is past the end of the image"));
        }
        Ok(())
    }
}
