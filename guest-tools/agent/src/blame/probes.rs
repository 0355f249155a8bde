//! The tracepoints that blame needs, and what each of their records means.

use std::hash::BuildHasher;

use drowse_prefetch::{Extent, PAGE_BYTES, SECTOR_BYTES};
use rustc_hash::FxBuildHasher;

use crate::watch::opens::FileId;
use crate::watch::tracefs::{Field, Instance, Record, Tracepoint};

/// Something that the running thread did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event<'a> {
    /// It queued block I/O on a whole disk. `flags` is the kernel's `rwbs`, such as `WSM`.
    Queued {
        disk: u64,
        extent: Extent,
        flags: &'a [u8],
        thread_name: &'a [u8],
    },
    /// It put part of a file in the page cache, to read it or to write it.
    Cached {
        file: FileId,
        part: Extent,
    },
    /// It learned which blocks of its file system hold part of a file.
    Mapped {
        file: FileId,
        first_block: u64,
        blocks: u64,
    },
    DirectIo(FileId),
    /// It dirtied a clean page. The kernel names the disk behind the inode, but not the partition.
    Dirtied {
        backing: u64,
        inode: u64,
        page: u64,
    },
    WriteBackBegan {
        backing: u64,
        inode: u64,
    },
    WriteBackEnded,
    /// An inode is gone with its dirty pages, and its number may be used again.
    Freed {
        inode: u64,
    },
    /// It is about to write a file's dirty pages, for write-back or for itself.
    WritingPages(FileId),
    /// It began an `fsync`, which will end with [`Event::SyncEnded`].
    SyncBegan(FileId),
    SyncEnded {
        device: u64,
    },
    /// It asked for the journal to be committed now.
    Forced {
        device: u64,
    },
    /// It added a change to the journal's open transaction.
    Journalled {
        device: u64,
    },
    InodeChanged(FileId),
    CommitBegan {
        device: u64,
    },
    CommitEnded,
    /// It created a thread or a process.
    Spawned {
        tid: u32,
        name: &'a [u8],
        is_thread: bool,
    },
    /// It gave a thread a name, as an exec does. Some kernels do not say which: then it is itself.
    Renamed {
        tid: u32,
        name: &'a [u8],
    },
}

type Decode = for<'a> fn(&'a Record<'a>, &[Field]) -> Event<'a>;

struct Probe {
    /// The names that the tracepoint has had, newest first.
    names: &'static [&'static str],
    filter: Option<&'static str>,
    fields: &'static [&'static str],
    /// How many of the fields `decode` cannot do without.
    required: usize,
    decode: Decode,
}

const fn probe(names: &'static [&str], fields: &'static [&str], decode: Decode) -> Probe {
    Probe { names, filter: None, fields, required: fields.len(), decode }
}

fn file(record: &Record<'_>, fields: &[Field]) -> FileId {
    FileId { device: record.device(fields[0]), inode: record.number(fields[1]) }
}

fn backing(record: &Record<'_>, name: Field) -> u64 {
    FxBuildHasher.hash_one(record.text(name))
}

/// Blame is impossible without this many of the first [`PROBES`].
const ESSENTIAL: usize = 3;

/// Each of the others makes fewer answers "unknown". The most frequent come early, because a record
/// is compared with each in turn.
const PROBES: &[Probe] = &[
    probe(&["block/block_bio_queue"], &["dev", "sector", "nr_sector", "rwbs", "comm"], |r, f| {
        let bytes = |field| r.number(field).saturating_mul(SECTOR_BYTES);
        Event::Queued {
            disk: r.device(f[0]),
            extent: Extent::new(bytes(f[1]), bytes(f[2])),
            flags: r.text(f[3]),
            thread_name: r.text(f[4]),
        }
    }),
    probe(&["task/task_newtask"], &["pid", "comm", "clone_flags"], |r, f| Event::Spawned {
        tid: r.number(f[0]) as u32,
        name: r.text(f[1]),
        is_thread: r.number(f[2]) & libc::CLONE_THREAD as u64 != 0,
    }),
    Probe {
        required: 1,
        ..probe(&["task/task_rename"], &["newcomm", "pid"], |r, f| Event::Renamed {
            tid: f.get(1).map_or(r.tid(), |&pid| r.number(pid) as u32),
            name: r.text(f[0]),
        })
    },
    Probe {
        required: 3,
        ..probe(
            &["filemap/mm_filemap_add_to_page_cache"],
            &["s_dev", "i_ino", "index", "order"],
            |r, f| {
                let len = PAGE_BYTES << f.get(3).map_or(0, |&order| r.number(order).min(32));
                let part = Extent::new(r.number(f[2]).saturating_mul(PAGE_BYTES), len);
                Event::Cached { file: file(r, f), part }
            },
        )
    },
    probe(
        &["writeback/writeback_dirty_folio", "writeback/writeback_dirty_page"],
        &["name", "ino", "index"],
        |r, f| Event::Dirtied {
            backing: backing(r, f[0]),
            inode: r.number(f[1]),
            page: r.number(f[2]),
        },
    ),
    probe(&["jbd2/jbd2_handle_start"], &["dev"], |r, f| Event::Journalled {
        device: r.device(f[0]),
    }),
    probe(&["ext4/ext4_mark_inode_dirty"], &["dev", "ino"], |r, f| Event::InodeChanged(file(r, f))),
    probe(&["ext4/ext4_ext_map_blocks_exit"], &["dev", "ino", "pblk", "len"], |r, f| {
        Event::Mapped { file: file(r, f), first_block: r.number(f[2]), blocks: r.number(f[3]) }
    }),
    Probe {
        // IOMAP_DIRECT in linux/iomap.h.
        filter: Some("flags & 16"),
        ..probe(&["iomap/iomap_iter", "iomap/iomap_apply"], &["dev", "ino"], |r, f| {
            Event::DirectIo(file(r, f))
        })
    },
    probe(&["writeback/writeback_single_inode_start"], &["name", "ino"], |r, f| {
        Event::WriteBackBegan { backing: backing(r, f[0]), inode: r.number(f[1]) }
    }),
    probe(&["writeback/writeback_single_inode"], &[], |_, _| Event::WriteBackEnded),
    probe(&["ext4/ext4_writepages"], &["dev", "ino"], |r, f| Event::WritingPages(file(r, f))),
    probe(&["iomap/iomap_writeback_folio", "iomap/iomap_writepage"], &["dev", "ino"], |r, f| {
        Event::WritingPages(file(r, f))
    }),
    probe(&["ext4/ext4_sync_file_enter"], &["dev", "ino"], |r, f| Event::SyncBegan(file(r, f))),
    probe(&["ext4/ext4_sync_file_exit"], &["dev"], |r, f| Event::SyncEnded {
        device: r.device(f[0]),
    }),
    probe(&["ext4/ext4_sync_fs"], &["dev"], |r, f| Event::Forced { device: r.device(f[0]) }),
    probe(&["jbd2/jbd2_start_commit"], &["dev"], |r, f| Event::CommitBegan {
        device: r.device(f[0]),
    }),
    probe(&["jbd2/jbd2_end_commit"], &[], |_, _| Event::CommitEnded),
    probe(&["ext4/ext4_free_inode"], &["ino"], |r, f| Event::Freed { inode: r.number(f[0]) }),
    probe(&["xfs/xfs_destroy_inode"], &["ino"], |r, f| Event::Freed { inode: r.number(f[0]) }),
    probe(&["xfs/xfs_trans_commit"], &["dev"], |r, f| Event::Journalled { device: r.device(f[0]) }),
    probe(&["xfs/xfs_file_fsync"], &["dev", "ino"], |r, f| Event::WritingPages(file(r, f))),
    probe(&["xfs/xfs_log_force"], &["dev"], |r, f| Event::Forced { device: r.device(f[0]) }),
];

impl Probe {
    fn enable(&self, instance: &Instance) -> anyhow::Result<(Tracepoint, Vec<Field>)> {
        let mut enabled = instance.enable(self.names[0], self.filter);
        for name in &self.names[1..] {
            enabled = enabled.or_else(|_| instance.enable(name, self.filter));
        }
        let tracepoint = enabled?;
        let (required, optional) = self.fields.split_at(self.required);
        let mut fields: Vec<_> =
            required.iter().map(|name| tracepoint.field(name)).collect::<Result<_, _>>()?;
        fields.extend(optional.iter().map_while(|name| tracepoint.field(name).ok()));
        Ok((tracepoint, fields))
    }
}

/// For each of [`PROBES`], its tracepoint and fields if this kernel has them.
pub(super) struct Probes(Vec<Option<(Tracepoint, Vec<Field>)>>);

impl Probes {
    pub(super) fn enable(instance: &Instance) -> anyhow::Result<Self> {
        let mut probes = Self(vec![None; PROBES.len()]);
        for (slot, probe) in probes.0.iter_mut().zip(&PROBES[..ESSENTIAL]) {
            *slot = Some(probe.enable(instance)?);
        }
        probes.enable_missing(instance);
        Ok(probes)
    }

    /// A file system's tracepoints appear when its module is loaded.
    pub(super) fn enable_missing(&mut self, instance: &Instance) {
        for (slot, probe) in self.0.iter_mut().zip(PROBES).filter(|(slot, _)| slot.is_none()) {
            *slot = probe.enable(instance).ok();
        }
    }

    pub(super) fn decode<'a>(&self, record: &'a Record<'a>) -> Option<Event<'a>> {
        self.0.iter().zip(PROBES).find_map(|(slot, probe)| {
            let (tracepoint, fields) = slot.as_ref()?;
            record.is(tracepoint).then(|| (probe.decode)(record, fields))
        })
    }
}
