//! Data on its way from the drive to the read cache.
//!
//! It passes through scratch memory, never a guest's, and goes to flash a little at a time when the
//! device has nothing else to do, so that a commit never queues behind much of it.

use std::collections::{BTreeMap, VecDeque};

use drowse_prefetch::{Extent, PAGE_BYTES};

use super::read_cache::Worth;
use super::{DiskJob, FlashIo, FlashJob, FlashTier, Health, spans};
use crate::bus::Bus;
use crate::{Cause, Kind, Mem, Reason, Status};

/// With this much scratch memory in use, misses go uncached and wishes wait.
const MAX_SCRATCH_BYTES: u64 = 4 << 20;
/// A guess leaves the rest for misses.
const MAX_GUESS_SCRATCH_BYTES: u64 = 3 << 20;
const FETCH_BYTES: u64 = 256 << 10;
const STORE_BYTES: u64 = 64 << 10;
const MAX_WISHES: usize = 1024;

/// A read that is waiting for parts of a fill.
pub(super) struct Reader {
    pub key: usize,
    pub missing: Vec<Extent>,
}

struct Fill {
    scratch: Mem,
    extent: Extent,
    /// The parts that are up to date and not yet stored, in order.
    wanted: Vec<Extent>,
    reader: Option<Reader>,
    /// The drive has delivered it.
    staged: bool,
    worth: Worth,
}

impl Fill {
    fn place(&self, part: Extent) -> Mem {
        self.scratch.at(part.offset - self.extent.offset)
    }
}

#[derive(Default)]
pub(super) struct Fills {
    /// Oldest first.
    fills: BTreeMap<u64, Fill>,
    next_id: u64,
    scratch_bytes: u64,
    /// What to fetch once the drive is ready and free.
    wishes: VecDeque<(Extent, Reason)>,
}

impl Fills {
    /// A change has made any copy of `extent` out of date.
    pub fn spoil(&mut self, extent: Extent) {
        for fill in self.fills.values_mut().filter(|fill| fill.extent.overlap(extent).is_some()) {
            spans::remove(&mut fill.wanted, extent);
        }
    }

    /// Serves what it can of `missing` from data that is waiting to be stored.
    pub fn copy_staged(
        &self,
        bus: &mut Bus,
        missing: &mut Vec<Extent>,
        place: impl Fn(Extent) -> Mem,
    ) {
        let Some(hull) = spans::hull(missing) else { return };
        for fill in self.fills.values().filter(|fill| fill.staged) {
            for held in fill.wanted.iter().filter_map(|wanted| wanted.overlap(hull)) {
                for part in missing.iter().filter_map(|part| part.overlap(held)) {
                    bus.copy(fill.place(part), place(part), part.len);
                }
                spans::remove(missing, held);
            }
        }
    }

    pub fn holds_guesses(&self) -> bool {
        self.fills.values().any(|fill| fill.worth.is_guess())
    }

    fn add(&mut self, fill: Fill) -> u64 {
        self.next_id += 1;
        self.scratch_bytes += fill.extent.len.max(PAGE_BYTES);
        self.fills.insert(self.next_id, fill);
        self.next_id
    }

    pub fn wish(&mut self, extent: Extent, reason: Reason) {
        if self.wishes.len() == MAX_WISHES {
            self.wishes.pop_front();
        }
        self.wishes.push_back((extent, reason));
    }
}

impl FlashTier {
    pub(super) fn can_fill(&self) -> bool {
        self.health == Health::Working && self.fills.scratch_bytes < MAX_SCRATCH_BYTES
    }

    pub(super) fn can_guess(&self) -> bool {
        self.ending.is_none() && self.fills.scratch_bytes < MAX_GUESS_SCRATCH_BYTES
    }

    /// Reads `wanted`, none of which is in the log, from the drive in one piece.
    pub(super) fn fetch(
        &mut self,
        bus: &mut Bus,
        mut wanted: Vec<Extent>,
        reader: Option<Reader>,
        cause: Cause,
        worth: Worth,
    ) {
        let Some(extent) = spans::hull(&wanted) else { return };
        self.remove_changing(&mut wanted);
        let scratch = bus.alloc(extent.len);
        let id = self.fills.add(Fill { scratch, extent, wanted, reader, staged: false, worth });
        self.ask_disk(bus, DiskJob::Fetch { fill: id }, Kind::Read, extent, scratch, cause);
    }

    /// Queues the present contents of `extent` to be stored, and frees `scratch` after.
    pub(super) fn stage(&mut self, bus: &mut Bus, extent: Extent, scratch: Mem) {
        if !self.can_fill() {
            return bus.free(scratch);
        }
        let mut wanted = vec![extent];
        self.remove_changing(&mut wanted);
        self.fills.add(Fill {
            scratch,
            extent,
            wanted,
            reader: None,
            staged: true,
            worth: Worth::Used,
        });
    }

    pub(super) fn fetched(&mut self, bus: &mut Bus, id: u64, status: Status) {
        let fill = self.fills.fills.get_mut(&id).expect("a fill stays until it is staged");
        fill.staged = true;
        if status == Status::Failed {
            fill.wanted.clear();
        }
        let Some(Reader { key, missing }) = fill.reader.take() else { return };
        let io = self.open[key].io;
        for part in missing.into_iter().filter(|_| status == Status::Ok) {
            bus.copy(fill.place(part), io.mem.at(part.offset - io.extent.offset), part.len);
        }
        self.part_ended(bus, key, status);
    }

    /// Asks for the policy's span round a miss, with the miss in its middle.
    pub(super) fn wish_around(&mut self, miss: Extent) {
        let side = self.policy.around.0.saturating_sub(miss.len) / 2;
        if side > 0 && self.cache.is_open && self.ranking.is_none() {
            self.fills.wish(spans::with_margin(miss, side), Reason::Prefetch);
        }
    }

    /// Starts on the wishes, and says whether any is left.
    pub(super) fn fetch_wishes(&mut self, bus: &mut Bus) -> bool {
        while self.can_guess()
            && let Some((extent, reason)) = self.fills.wishes.pop_front()
        {
            if let Some(rest) = self.guess(bus, extent, reason) {
                self.fills.wishes.push_front((rest, reason));
            }
        }
        !self.fills.wishes.is_empty()
    }

    /// Fetches what flash lacks of the first part of `extent`, and returns the rest.
    pub(super) fn guess(
        &mut self,
        bus: &mut Bus,
        extent: Extent,
        reason: Reason,
    ) -> Option<Extent> {
        let (wanted, rest) = self.first_guess(extent)?;
        if let Some(hoard) = self.hoard.as_mut().filter(|_| reason == Reason::Hoard) {
            hoard.totals.fetched_bytes += spans::hull(&wanted).map_or(0, |hull| hull.len);
        }
        self.fetch(bus, wanted, None, Cause::own(reason), Worth::Used);
        (rest.len > 0).then_some(rest)
    }

    /// What flash neither has nor awaits of the first part of `extent`, and the rest of `extent`.
    pub(super) fn first_guess(&self, extent: Extent) -> Option<(Vec<Extent>, Extent)> {
        let disk = Extent::new(0, self.disk_bytes);
        let mut rest = extent.widened_to(PAGE_BYTES).overlap(disk).filter(|_| self.can_fill())?;
        let piece = spans::split_off(&mut rest, FETCH_BYTES);
        let mut wanted = self.not_on_flash(piece);
        for fill in self.fills.fills.values().filter(|fill| fill.extent.overlap(piece).is_some()) {
            fill.wanted.iter().for_each(|&coming| spans::remove(&mut wanted, coming));
        }
        Some((wanted, rest))
    }

    pub(super) fn store_fills(&mut self, bus: &mut Bus) {
        while self.device.is_idle()
            && let Some((&id, fill)) = self.fills.fills.iter_mut().find(|(_, fill)| fill.staged)
        {
            if let Some(first) = fill.wanted.first_mut().filter(|_| self.health == Health::Working)
            {
                let part = spans::split_off(first, STORE_BYTES - first.offset % PAGE_BYTES);
                fill.wanted.retain(|wanted| wanted.len > 0);
                let (from, worth) = (fill.place(part), fill.worth);
                self.store(bus, part, from, None, worth);
            } else {
                // The device is idle, so none of its stores is still out.
                bus.free(fill.scratch);
                self.fills.scratch_bytes -= fill.extent.len.max(PAGE_BYTES);
                self.fills.fills.remove(&id);
            }
        }
    }

    /// Offers the present contents of `extent` to the read cache, from the drive or from a `batch` of
    /// a write-back. Returns the number of flash writes begun.
    pub(super) fn store(
        &mut self,
        bus: &mut Bus,
        extent: Extent,
        from: Mem,
        batch: Option<usize>,
        worth: Worth,
    ) -> u32 {
        let (runs, pages) = self.cache.admit(extent, batch.is_none(), worth);
        self.totals.read_cache_insertions += pages;
        for run in &runs {
            let from = from.at(run.extent.offset - extent.offset);
            let write = FlashIo::WriteSlots { offset: run.offset, len: run.extent.len, from };
            let job = batch.map_or(FlashJob::Store, |batch| FlashJob::StoreBatch { batch });
            self.device.start(bus, write, job);
        }
        runs.len() as u32
    }
}
