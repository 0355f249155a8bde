//! Carries out the flash tier's I/O.

use std::io;

use drowse_engine::Status;
use drowse_engine::flash::{FlashIo, Layout, Record};

use crate::error::{Doing, Error};
use crate::format::{self, RecordHeader, SYNC_MARK_OFFSETS, Stamp};
use crate::guard::{Guard, Mark};
use crate::medium::Medium;

/// Even a guest that never flushes has its log synced this often. It bounds the part of a log in
/// which damage looks like a torn end, and that a recovery has to write again.
const MAX_UNSYNCED_BYTES: u64 = 16 << 20;
const MAX_ERRORS_LOGGED: u32 = 10;

/// An open NVCache. Dropping it without [`Self::close`] is the same as a crash.
pub struct NvCache {
    medium: Medium,
    guard: Box<dyn Guard>,
    random: fastrand::Rng,
    /// Where a recovery is sure to start, and where it would end.
    tail: u64,
    head: u64,
    synced: u64,
    syncs: usize,
    /// A write or a sync has failed. The kernel may have dropped any unsynced data, and would let the
    /// next sync succeed all the same, so no record can be trusted to become durable.
    broken: bool,
    /// Only an image that is served for writing is marked.
    is_marked: bool,
    disowned: bool,
    index_is_saved: bool,
    /// The stamp of an image that this run cannot change.
    stamp: Option<Stamp>,
    errors: u32,
    buffer: Vec<u8>,
}

impl NvCache {
    pub(crate) fn new(
        medium: Medium,
        guard: Box<dyn Guard>,
        stamp: Option<Stamp>,
        random: fastrand::Rng,
    ) -> Self {
        Self {
            tail: medium.superblock.tail,
            head: medium.superblock.durable,
            synced: medium.superblock.durable,
            syncs: 0,
            broken: false,
            is_marked: medium.superblock.attached,
            disowned: false,
            index_is_saved: false,
            errors: 0,
            buffer: Vec::new(),
            medium,
            guard,
            random,
            stamp,
        }
    }

    /// Does one operation, blocking until it is done. They must come in the engine's order. `data` is
    /// the memory of [`FlashIo::transfer`], and nothing else may be able to change it meanwhile.
    pub fn execute(&mut self, io: &FlashIo, data: &mut [u8]) -> Status {
        let result = match io {
            FlashIo::Append { record, .. } => self.durably(|cache| cache.append(*record, data)),
            FlashIo::Sync => self.durably(Self::sync),
            FlashIo::Checkpoint { tail } => self.durably(|cache| cache.checkpoint(*tail)),
            FlashIo::Relayout(layout) => self.durably(|cache| cache.relayout(*layout)),
            FlashIo::Disown => self.disown().map_err(io::Error::other),
            FlashIo::ReadLog { position, .. } => self.medium.read_log(*position, data),
            FlashIo::ReadSlots { offset, .. } => self.medium.read_slots(*offset, data),
            FlashIo::WriteSlots { offset, .. } => self.medium.write_slots(*offset, data),
            FlashIo::SaveIndex(pages) => {
                self.medium.write_index(pages).map(|()| self.index_is_saved = true)
            }
            FlashIo::SaveList(files) => self.medium.write_list(files),
        };
        let Err(error) = result else { return Status::Ok };
        self.errors = self.errors.saturating_add(1);
        if self.errors <= MAX_ERRORS_LOGGED {
            tracing::error!(
                "the NVCache {:?} failed, so the drive must stand in: {error}",
                self.medium.path()
            );
        }
        Status::Failed
    }

    /// Ends a run, once the engine has an outcome. If the log is empty, the image is set free.
    pub fn close(mut self) -> Result<(), Error> {
        let log = self.medium.path().to_owned();
        if self.disowned {
            return Ok(());
        }
        if self.is_marked {
            if self.tail != self.head {
                // Nothing unflushed is owed to anyone, so a failure here adds nothing to the error.
                let _ = self.sync();
                return Err(Error::NotDrained { image: self.guard.image().into(), log });
            }
            self.medium.superblock.attached = false;
            if self.durably(|cache| cache.medium.write_superblock()).is_err() {
                return self.disown();
            }
            self.guard.set_mark(None)?;
            self.stamp = self.guard.stamp();
        }
        if self.index_is_saved && !self.broken && self.stamp.is_some() {
            self.medium.superblock.warm = self.stamp;
            let saved = self.medium.storage.sync().and_then(|()| self.medium.write_superblock());
            if let Err(error) = saved.doing("keep the read cache in", &log) {
                tracing::warn!("{error}");
            }
        }
        Ok(())
    }

    fn durably(&mut self, step: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        step(self).inspect_err(|_| self.broken = true)
    }

    fn check_unbroken(&self) -> io::Result<()> {
        if self.broken { Err(io::Error::other("it has failed before")) } else { Ok(()) }
    }

    fn append(&mut self, record: Record, data: &[u8]) -> io::Result<()> {
        self.check_unbroken()?;
        assert!(
            record.position == self.head
                && record.end() - self.tail <= self.medium.layout().log_bytes
                && record.data_bytes() == data.len() as u64,
            "flash I/O came out of order"
        );
        if self.head - self.synced >= MAX_UNSYNCED_BYTES {
            self.sync()?;
        }
        let (superblock, sums) = (&self.medium.superblock, format::sector_sums(data));
        let header = RecordHeader {
            record,
            session: superblock.session,
            data_sum: format::sum_of_sums(&sums),
        };
        self.buffer.clear();
        self.buffer.extend_from_slice(&header.encode(superblock.claim));
        self.buffer.extend_from_slice(data);
        self.medium.write_ring(record.position, &self.buffer)?;
        self.medium.set_log_sums(record.data_position(), &sums);
        self.head = record.end();
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.check_unbroken()?;
        if self.synced == self.head {
            return Ok(());
        }
        self.medium.storage.sync()?;
        self.synced = self.head;
        // The mark is not itself synced: it only ever says what is already true.
        self.syncs += 1;
        let mark = format::encode_sync_mark(self.medium.superblock.session, self.synced);
        self.medium.storage.write_at(&mark, SYNC_MARK_OFFSETS[self.syncs % 2])
    }

    fn checkpoint(&mut self, tail: u64) -> io::Result<()> {
        if tail != self.head {
            self.sync()?;
        }
        let superblock = &mut self.medium.superblock;
        if self.broken {
            // A failed append may have left a whole record at the head.
            superblock.session = self.random.u64(..);
        }
        (superblock.tail, superblock.durable) = (tail, self.head);
        self.medium.write_superblock()?;
        (self.tail, self.synced) = (tail, self.head);
        Ok(())
    }

    /// Whichever superblock a crash leaves, it tells of an empty log.
    fn relayout(&mut self, layout: Layout) -> io::Result<()> {
        assert!(self.tail == self.head, "the log would lose its records");
        // First, because the engine goes by the new layout even if this fails.
        self.medium.move_border(layout);
        self.check_unbroken()?;
        self.medium.write_superblock()
    }

    fn disown(&mut self) -> Result<(), Error> {
        if self.is_marked {
            let (claim, log) = (self.medium.superblock.claim, self.medium.path().into());
            self.guard.set_mark(Some(&Mark { claim, needed: false, log }))?;
        }
        self.disowned = true;
        Ok(())
    }
}
