//! The "newc" archive of the kernel's `driver-api/early-userspace/buffer-format.rst`.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The bits of a mode that give the kind of member.
pub(super) const DIRECTORY: u32 = 0o040_000;
pub(super) const FILE: u32 = 0o100_000;
pub(super) const LINK: u32 = 0o120_000;

/// Appends one member, which belongs to root. A link's `data` is its target.
pub(super) fn add(out: &mut impl Write, name: &Path, mode: u32, data: &[u8]) -> io::Result<()> {
    let name = name.as_os_str().as_bytes();
    let size = u32::try_from(data.len()).map_err(|_| io::ErrorKind::FileTooLarge)?;
    // inode, mode, user, group, links, time, size, four device numbers, name size, checksum
    let fields = [0, mode, 0, 0, 1, 0, size, 0, 0, 0, 0, name.len() as u32 + 1, 0];
    let mut header = b"070701".to_vec();
    fields.iter().try_for_each(|field| write!(header, "{field:08x}"))?;
    header.extend(name);
    header.resize((header.len() + 1).next_multiple_of(4), 0);
    out.write_all(&header)?;
    out.write_all(data)?;
    out.write_all(&[0; 3][..data.len().next_multiple_of(4) - data.len()])
}

pub(super) fn finish(out: &mut impl Write) -> io::Result<()> {
    add(out, "TRAILER!!!".as_ref(), 0, &[])?;
    out.flush()
}
