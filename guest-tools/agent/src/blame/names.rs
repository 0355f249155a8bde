//! Turns inodes into paths, without reading the disk.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use drowse_protocol::Attribution;
use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};

use super::recent::Recent;
use crate::watch::opens::{FileEvent, FileId, Seen};

const MAX_DESCRIPTORS: usize = 4096;

/// The name by which each file was last opened.
#[derive(Default)]
pub(super) struct FileNames(Recent<FileId, Option<Arc<Seen>>>);

impl FileNames {
    pub(super) fn learn(&mut self, event: FileEvent) {
        if let Some(stat) = event.file.as_ref().and_then(|seen| seen.stat) {
            self.0.insert(stat.id, event.file);
        }
    }

    /// A file that was opened before the agent started is looked for, once, in the process `pid`.
    pub(super) fn path(&mut self, file: FileId, pid: Option<u32>) -> Option<String> {
        if self.0.get(file).is_none() {
            let pid = pid?;
            let path = among_descriptors(file, pid).or_else(|| among_mappings(file, pid));
            self.0.insert(file, path.map(|path| Arc::new(Seen { path, stat: None })));
        }
        let path = self.0.get(file)?.as_ref()?.path.to_string_lossy();
        Some(path[..path.floor_char_boundary(Attribution::MAX_PATH_BYTES)].to_owned())
    }
}

fn among_descriptors(file: FileId, pid: u32) -> Option<PathBuf> {
    let links = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten().take(MAX_DESCRIPTORS);
    let link = links.map(|entry| entry.path()).find(|link| {
        // An open file's inode is in memory, and the flag keeps a network file system from asking.
        statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::INO).is_ok_and(|stat| {
            let device = makedev(stat.stx_dev_major, stat.stx_dev_minor);
            FileId { device, inode: stat.stx_ino } == file
        })
    })?;
    fs::read_link(link).ok()
}

fn among_mappings(file: FileId, pid: u32) -> Option<PathBuf> {
    let maps = fs::read(format!("/proc/{pid}/maps")).ok()?;
    String::from_utf8_lossy(&maps).lines().find_map(|line| {
        let [_, _, _, device, inode, path] = line.splitn(6, ' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let (major, minor) = device.split_once(':')?;
        let hex = |text| u32::from_str_radix(text, 16).ok();
        let mapped =
            FileId { device: makedev(hex(major)?, hex(minor)?), inode: inode.parse().ok()? };
        (mapped == file).then(|| path.trim_start().into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_was_open_already_is_found_in_its_process() {
        let open = tempfile::NamedTempFile::new().unwrap();
        let file = FileId::of(&open.as_file().metadata().unwrap());
        let path = FileNames::default().path(file, Some(std::process::id()));
        assert_eq!(path.map(PathBuf::from), open.path().canonicalize().ok());
    }
}
