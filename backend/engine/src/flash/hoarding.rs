//! Keeps the best files of the hoard list in the read cache, after LaRosa, "Hoarding for a
//! Hierarchical Storage Architecture" (2003). Only on mains may that wake the drive.

use std::collections::VecDeque;

use drowse_powermodel::Nanos;
use drowse_prefetch::hoard::{HoardFile, HoardHint, HoardList};
use drowse_prefetch::{Extent, HintError, PAGE_BYTES, SECTOR_BYTES};
use rustc_hash::FxHashSet;

use super::{FlashIo, FlashJob, FlashTier, Health, HoardTotals, Layout};
use crate::Reason;
use crate::bus::{Bus, Message};

/// Opens come in flurries, and each refill ranks the whole list.
const REFILL_AFTER: Nanos = Nanos::from_secs(5);
/// The list is also saved at each undocking and at the end.
const SAVE_EVERY: Nanos = Nanos::from_secs(600);
const MAX_FIRST_OPENS: usize = 1 << 18;

pub(super) struct Hoard {
    list: HoardList,
    on_battery: bool,
    refill_at: Option<Nanos>,
    saved_at: Nanos,
    /// The chosen files' extents that the refill has yet to look at.
    queue: VecDeque<Extent>,
    /// The files opened since the undocking.
    opened: FxHashSet<u64>,
    pub totals: HoardTotals,
}

impl Hoard {
    pub fn new(files: Vec<HoardFile>, layout: Layout) -> Self {
        let list = HoardList::new(files, layout.list_bytes - Layout::TABLE_HEADER_BYTES);
        Self {
            refill_at: (!list.is_empty()).then_some(REFILL_AFTER),
            list,
            on_battery: false,
            saved_at: Nanos::ZERO,
            queue: VecDeque::new(),
            opened: FxHashSet::default(),
            totals: HoardTotals::default(),
        }
    }

    pub fn deadline(&self) -> Option<Nanos> {
        self.refill_at
    }
}

impl FlashTier {
    pub fn hint(&mut self, bus: &mut Bus, hint: &HoardHint) -> Result<(), HintError> {
        hint.check(self.disk_bytes)?;
        let Some(hoard) = &mut self.hoard else { return Ok(()) };
        let on_battery = hoard.on_battery;
        match hint {
            HoardHint::Opened { id, extents } if !extents.is_empty() => {
                hoard.list.opened(*id, extents)?;
                if on_battery {
                    self.count_open(*id, extents);
                    self.wish_for_file(extents);
                }
            }
            HoardHint::Pin { id, extents } => {
                hoard.list.pin(*id, extents)?;
                if on_battery {
                    self.wish_for_file(extents);
                }
            }
            HoardHint::Unpin { id } => hoard.list.unpin(*id),
            _ => return Ok(()),
        }
        self.hoard_is_stale(bus.now);
        Ok(())
    }

    pub fn set_battery(&mut self, bus: &mut Bus, on_battery: bool) {
        self.cache.era += 1;
        let Some(hoard) = &mut self.hoard else { return };
        hoard.on_battery = on_battery;
        hoard.refill_at = (!on_battery).then_some(bus.now);
        hoard.queue.clear();
        hoard.opened.clear();
        if on_battery && self.ending.is_none() {
            self.choose_hoard();
            self.save_list(bus);
        }
    }

    pub(super) fn follow_schedule(&mut self, bus: &mut Bus) {
        if let Some((at, on_battery)) = self.scheduled.filter(|&(at, _)| at <= bus.now) {
            let stay = if on_battery { self.policy.undocked_for } else { self.policy.docked_for };
            self.scheduled = Some((at + stay, !on_battery));
            bus.send(Message::Battery(on_battery));
        }
    }

    pub(super) fn hoard_is_stale(&mut self, now: Nanos) {
        if let Some(hoard) = self.hoard.as_mut().filter(|hoard| !hoard.on_battery) {
            hoard.refill_at.get_or_insert(now + REFILL_AFTER);
        }
    }

    /// Protects the best files in the read cache, and returns their extents, best first.
    pub(super) fn choose_hoard(&mut self) -> VecDeque<Extent> {
        let Some(hoard) = &mut self.hoard else { return VecDeque::new() };
        let room = f64::from(self.cache.capacity) * self.policy.hoard_share;
        let (files, pages) = hoard.list.choose(room as u64);
        hoard.totals.files = files.len() as u64;
        hoard.totals.bytes = pages.len() as u64 * PAGE_BYTES;
        self.cache.hoard(pages);
        files.iter().flat_map(|file| &file.extents).copied().collect()
    }

    pub(super) fn refill_hoard_if_due(&mut self, bus: &mut Bus) {
        let Some(hoard) = &mut self.hoard else { return };
        if hoard.refill_at.take_if(|at| *at <= bus.now).is_none() {
            return;
        }
        if bus.now - hoard.saved_at >= SAVE_EVERY {
            self.save_list(bus);
        }
        let queue = self.choose_hoard();
        if let Some(hoard) = &mut self.hoard {
            hoard.queue = queue;
        }
    }

    pub(super) fn is_filling_hoard(&self) -> bool {
        self.hoard.as_ref().is_some_and(|hoard| !hoard.queue.is_empty())
    }

    pub(super) fn fill_hoard(&mut self, bus: &mut Bus) {
        while self.can_guess()
            && let Some(extent) = self.hoard.as_mut().and_then(|hoard| hoard.queue.pop_front())
        {
            if let Some((rest, hoard)) =
                self.guess(bus, extent, Reason::Hoard).zip(self.hoard.as_mut())
            {
                hoard.queue.push_front(rest);
            }
        }
    }

    pub(super) fn save_list(&mut self, bus: &mut Bus) {
        if let Some(hoard) = self.hoard.as_mut().filter(|_| self.health == Health::Working) {
            hoard.saved_at = bus.now;
            let files = hoard.list.ranked().into_iter().cloned().collect();
            self.device.start(bus, FlashIo::SaveList(files), FlashJob::Save);
        }
    }

    /// News of an open can come after the reads that it led to. So a first open is a hit only if none
    /// of the file has come from the drive since the undocking.
    fn count_open(&mut self, id: u64, extents: &[Extent]) {
        let mut parts = extents.iter().map(|extent| extent.widened_to(SECTOR_BYTES));
        let whole = file_bytes(extents) <= self.policy.size.0
            && parts.clone().all(|part| self.not_on_flash(part).is_empty());
        let ahead = whole && !parts.any(|part| self.cache.was_fetched_in_this_era(part));
        let Some(Hoard { opened, totals, .. }) = &mut self.hoard else { return };
        if opened.len() == MAX_FIRST_OPENS {
            opened.clear();
        }
        let first = opened.insert(id);
        totals.opens += 1;
        totals.open_hits += u64::from(if first { ahead } else { whole });
        totals.first_opens += u64::from(first);
        totals.first_open_hits += u64::from(first && ahead);
    }

    /// Asks for the rest of a file when the drive is next up, unless it would sweep the cache.
    fn wish_for_file(&mut self, extents: &[Extent]) {
        let hoarded = self.hoard.as_ref().map_or(0, |hoard| hoard.totals.bytes);
        let room = u64::from(self.cache.capacity) * PAGE_BYTES - hoarded;
        if self.cache.is_open && file_bytes(extents) <= room / 2 {
            for extent in extents {
                if !self.not_on_flash(extent.widened_to(SECTOR_BYTES)).is_empty() {
                    self.fills.wish(*extent, Reason::Hoard);
                }
            }
        }
    }
}

fn file_bytes(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| extent.len).sum()
}
