//! The mount table, from `/proc/self/mountinfo` (see `proc_pid_mountinfo(5)`).

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// Polling it for `POLLPRI` tells when the table changes.
pub(crate) const TABLE: &str = "/proc/self/mountinfo";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mount {
    pub(crate) point: PathBuf,
    /// As `st_dev` gives it.
    pub(crate) device: u64,
    pub(crate) fs_type: String,
    /// What is mounted, such as `/dev/vda1`.
    pub(crate) source: PathBuf,
    /// The file system's own options, such as `rw,commit=60`. The first is `rw` or `ro`.
    pub(crate) super_options: String,
}

impl Mount {
    pub(crate) fn is_writable(&self) -> bool {
        self.super_options.starts_with("rw")
    }

    /// Whether its mount point still leads to it, with no other file system mounted on top.
    pub(crate) fn is_visible(&self) -> bool {
        self.point.metadata().is_ok_and(|root| root.dev() == self.device)
    }
}

pub(crate) fn all() -> Vec<Mount> {
    let table = std::fs::read(TABLE).unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let text = |index: usize| Some(String::from_utf8_lossy(fields.get(index)?).into_owned());
    let separator = fields.iter().position(|field| field == b"-")?;
    Some(Mount {
        point: unescape(fields.get(4)?),
        device: super::parse_device(&text(2)?)?,
        fs_type: text(separator + 1)?,
        source: unescape(fields.get(separator + 2)?),
        super_options: text(separator + 3)?,
    })
}

/// The kernel writes spaces, tabs, line ends and backslashes as three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        bytes.extend(u8::from_str_radix(&String::from_utf8_lossy(digits), 8));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_with_escapes_and_raw_bytes_is_read() {
        let line = b"36 35 254:1 / /my\\040disk\\134\xff rw shared:1 - ext4 /dev/vda1 rw,commit=9";
        let mount = parse(line).unwrap();
        assert_eq!(mount.point.into_os_string().into_vec(), b"/my disk\\\xff");
        assert_eq!((&*mount.fs_type, &*mount.super_options), ("ext4", "rw,commit=9"));
    }
}
