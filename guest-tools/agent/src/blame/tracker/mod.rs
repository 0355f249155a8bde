//! Follows kernel events and works out who is behind each block request. It does no I/O.
//!
//! The kernel says only which thread queued a request. The rest comes from what that thread did
//! just before: the pages it put in the cache, the inode it began to write back, the commit it
//! began. A kernel thread acts for the program that gave it the work, and passes that on to what it
//! dirties in turn.

mod requests;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use drowse_powermodel::Nanos;
use drowse_prefetch::Extent;
use drowse_protocol::{Access, Process, Route};
use rustc_hash::FxHashMap;
use rustix::fs::{major, minor};

use super::journal::Journal;
use super::probes::Event;
use super::recent::Recent;
use crate::watch::opens::FileId;
use crate::watch::tracefs::MINOR_BITS;

/// A thread may wait for a spin-up between starting on a file and queuing its I/O.
const FILE_LASTS: Nanos = Nanos::from_secs(30);
/// Nothing marks the end of direct I/O.
const DIRECT_LASTS: Nanos = Nanos::from_secs(1);

/// Whom a thread belongs to.
#[derive(Clone)]
pub(super) enum Actor {
    Program(Arc<Process>),
    Kernel,
    Unknown,
}

impl Actor {
    pub(super) fn into_process(self) -> Option<Arc<Process>> {
        if let Self::Program(process) = self { Some(process) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Culprit {
    pub(super) process: Arc<Process>,
    pub(super) file: Option<FileId>,
}

impl Culprit {
    pub(super) fn is_same_program(&self, other: &Self) -> bool {
        (&self.process.name, &self.process.parent) == (&other.process.name, &other.process.parent)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Origin {
    pub(super) route: Route,
    pub(super) process: Option<Arc<Process>>,
    pub(super) kernel_thread: Option<String>,
    pub(super) file: Option<FileId>,
}

/// A request, or a run of adjacent ones with one origin.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Blamed {
    pub(super) at: Nanos,
    pub(super) access: Access,
    pub(super) extent: Extent,
    pub(super) origin: Origin,
}

/// A mounted file system that lies directly on the disk.
#[derive(Clone, Copy, Debug)]
pub(super) struct Volume {
    pub(super) device: u64,
    pub(super) place: Extent,
    pub(super) block_bytes: u64,
    pub(super) is_xfs: bool,
}

impl Volume {
    /// The block device's own page cache holds the metadata. Its inode number is the device's.
    fn cache_inode(&self) -> u64 {
        u64::from(major(self.device)) << MINOR_BITS | u64::from(minor(self.device))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Use {
    /// Pages of this many bytes were put in the cache and have not been asked of the disk.
    Reading(u64),
    Direct,
    Writing,
}

#[derive(Default)]
struct Thread {
    /// The file that it turned to last, what for, and when.
    file: Option<(FileId, Use, Nanos)>,
    /// The last run of the disk that it put in a block device's cache.
    metadata: Extent,
    /// The last run of the disk that it found to belong to a file or directory.
    mapped: Option<(FileId, Extent)>,
    /// The work that a kernel thread is doing, and for whom.
    duty: Option<(Route, Option<Culprit>)>,
}

impl Thread {
    fn file_in_use(&self, now: Nanos) -> Option<(FileId, Use)> {
        let (file, usage, at) = self.file?;
        let lasts = if usage == Use::Direct { DIRECT_LASTS } else { FILE_LASTS };
        (now <= at + lasts).then_some((file, usage))
    }

    fn file_being_written(&self, now: Nanos) -> Option<FileId> {
        self.file_in_use(now).and_then(|(file, usage)| (usage == Use::Writing).then_some(file))
    }
}

/// The first program to dirty an inode since it was written: its timer brings the write-back.
struct Dirtier {
    backing: u64,
    /// The thread that dirtied it last.
    tid: u32,
    culprit: Option<Culprit>,
    /// Another program has dirtied an inode of this number, perhaps on another partition.
    contested: bool,
    written: bool,
}

#[derive(Default)]
pub(super) struct Tracker {
    disk: Option<u64>,
    volumes: Vec<Volume>,
    threads: Recent<u32, Thread>,
    dirtiers: Recent<u64, Dirtier>,
    /// By block device and page.
    metadata_dirtiers: Recent<(u64, u64), Option<Culprit>>,
    journals: FxHashMap<u64, Journal>,
    blamed: Vec<Blamed>,
}

/// The thread behind an event, and the moment.
pub(super) struct Running<'a> {
    pub(super) at: Nanos,
    pub(super) tid: u32,
    /// Called only when the answer matters, because most events are too frequent to afford it.
    pub(super) actor: &'a mut dyn FnMut() -> Actor,
}

impl Tracker {
    pub(super) fn set_layout(&mut self, disk: Option<u64>, volumes: Vec<Volume>) {
        (self.disk, self.volumes) = (disk, volumes);
    }

    /// Events were lost, so nothing that was known can be trusted.
    pub(super) fn forget(&mut self) {
        let volumes = std::mem::take(&mut self.volumes);
        *self = Self { disk: self.disk, volumes, ..Self::default() };
    }

    pub(super) fn take_blamed(&mut self) -> Vec<Blamed> {
        std::mem::take(&mut self.blamed)
    }

    fn thread(&mut self, tid: u32) -> &mut Thread {
        if self.threads.get(tid).is_none() {
            self.threads.insert(tid, Thread::default());
        }
        self.threads.get(tid).expect("it was just inserted")
    }

    fn journal(&mut self, device: u64) -> &mut Journal {
        self.journals.entry(device).or_default()
    }

    fn volume(&self, is_it: impl Fn(&Volume) -> bool) -> Option<Volume> {
        self.volumes.iter().copied().find(is_it)
    }

    /// The running program, or the one that the running kernel thread acts for.
    fn culprit(&mut self, running: &mut Running<'_>, file: Option<FileId>) -> Option<Culprit> {
        match (running.actor)() {
            Actor::Program(process) => Some(Culprit { process, file }),
            Actor::Kernel => self.thread(running.tid).duty.clone()?.1,
            Actor::Unknown => None,
        }
    }

    pub(super) fn handle(&mut self, running: &mut Running<'_>, event: Event<'_>) {
        let (at, tid) = (running.at, running.tid);
        match event {
            Event::Queued { disk, extent, flags, thread_name } if Some(disk) == self.disk => {
                self.queued(running, extent, flags, thread_name);
            }
            Event::Queued { .. } | Event::Spawned { .. } | Event::Renamed { .. } => {}
            Event::Cached { file, part } => self.cached(running, file, part),
            Event::Mapped { file, first_block, blocks } => {
                let volume = self.volume(|volume| volume.device == file.device);
                self.thread(tid).mapped = volume.map(|Volume { place, block_bytes, .. }| {
                    let start = first_block.saturating_mul(block_bytes);
                    (file, Extent::new(start.saturating_add(place.offset), blocks * block_bytes))
                });
            }
            Event::DirectIo(file) => self.thread(tid).file = Some((file, Use::Direct, at)),
            Event::Dirtied { backing, inode, page } => self.dirtied(running, backing, inode, page),
            Event::WriteBackBegan { backing, inode } => {
                let is_one_volume = self.volumes.len() <= 1;
                let culprit = self.dirtiers.get(inode).and_then(|dirtier| {
                    dirtier.written = true;
                    let is_sure =
                        dirtier.backing == backing && (is_one_volume || !dirtier.contested);
                    dirtier.culprit.clone().filter(|_| is_sure)
                });
                let thread = self.thread(tid);
                (thread.file, thread.duty) = (None, Some((Route::WriteBack, culprit)));
            }
            Event::Freed { inode } => self.cleaned(inode),
            Event::WritingPages(file) => self.writing(running, file),
            Event::SyncBegan(file) => {
                self.writing(running, file);
                if let Some(culprit) = self.culprit(running, Some(file)) {
                    self.journal(file.device).wait(tid, culprit);
                }
            }
            Event::SyncEnded { device } => {
                self.thread(tid).file = None;
                self.journal(device).stop_waiting(tid);
            }
            Event::Forced { device } => {
                let file = self.thread(tid).file_being_written(at);
                if let Some(culprit) = self.culprit(running, file) {
                    self.journal(device).force(at, tid, culprit);
                }
            }
            Event::Journalled { device } => {
                if !self.journal(device).is_open()
                    && let Some(culprit) = self.culprit(running, None)
                {
                    self.journal(device).open(tid, culprit);
                }
            }
            Event::InodeChanged(file) => self.journal(file.device).inode_changed(tid, file),
            Event::CommitBegan { device } => {
                let culprit = self.journal(device).commit(at);
                self.thread(tid).duty = Some((Route::Journal, culprit));
            }
            Event::WriteBackEnded | Event::CommitEnded => self.thread(tid).duty = None,
        }
    }

    fn cached(&mut self, running: &Running<'_>, file: FileId, part: Extent) {
        // Block devices' inodes are on a file system that has no device of its own.
        let is_virtual = major(file.device) == 0;
        let volume = self.volume(|volume| is_virtual && volume.cache_inode() == file.inode);
        let thread = self.thread(running.tid);
        if let Some(volume) = volume {
            let offset = volume.place.offset.saturating_add(part.offset);
            if thread.metadata.end() != offset {
                thread.metadata = Extent::new(offset, 0);
            }
            thread.metadata.len += part.len;
        } else if !is_virtual {
            let unread = match thread.file {
                Some((same, Use::Reading(unread), _)) if same == file => unread,
                _ => 0,
            };
            thread.file = Some((file, Use::Reading(unread + part.len), running.at));
        }
    }

    fn dirtied(&mut self, running: &mut Running<'_>, backing: u64, inode: u64, page: u64) {
        if let Some(volume) = self.volume(|volume| volume.cache_inode() == inode) {
            let culprit = self.culprit(running, None);
            return self.metadata_dirtiers.insert((volume.device, page), culprit);
        }
        let tid = running.tid;
        // Those pages were put in the cache to be written, not read.
        let thread = self.thread(tid);
        thread.file.take_if(|(file, usage, _)| file.inode == inode && *usage != Use::Writing);
        // Most events are one thread's further pages, and those must stay cheap.
        let is_pending = |dirtier: &&mut Dirtier| !dirtier.written && dirtier.backing == backing;
        if self.dirtiers.get(inode).filter(is_pending).is_some_and(|dirtier| dirtier.tid == tid) {
            return;
        }
        let culprit = self.culprit(running, None);
        match self.dirtiers.get(inode).filter(is_pending) {
            Some(first) => {
                let both = first.culprit.as_ref().zip(culprit.as_ref());
                first.contested |= !both.is_some_and(|(first, next)| first.is_same_program(next));
                first.tid = tid;
            }
            None => {
                let dirtier = Dirtier { backing, tid, culprit, contested: false, written: false };
                self.dirtiers.insert(inode, dirtier);
            }
        }
    }

    /// The next program to dirty this inode is the first again.
    fn cleaned(&mut self, inode: u64) {
        if let Some(dirtier) = self.dirtiers.get(inode) {
            dirtier.written = true;
        }
    }

    fn writing(&mut self, running: &Running<'_>, file: FileId) {
        self.cleaned(file.inode);
        let thread = self.thread(running.tid);
        thread.file = Some((file, Use::Writing, running.at));
        if let Some((Route::WriteBack, Some(culprit))) = &mut thread.duty {
            culprit.file = Some(file);
        }
    }
}
