//! Which pages are in the read cache's slots, and which must go to make room.
//!
//! A slot is on one of three shelves. Hoarded pages never leave. The pages read most often, up to
//! their share, leave only for one that has been read more. The rest leave by worth, and of equal worth
//! oldest first. Pure LFU and pure LRU are the two ends of that share; in both, all pages are equal.

mod runs;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use drowse_prefetch::Extent;
use rustc_hash::{FxHashMap, FxHashSet};

use self::runs::{Run, add_runs};
use super::{CachedPage, NvCachePolicy, ReadCacheMode};
use crate::sectors;

/// Reads are counted for this many pages outside the cache for each slot in it.
const HISTORY_PER_SLOT: usize = 4;
const MIN_HISTORY: usize = 4096;
/// Beyond this share of the slots, used pages leave before near guesses.
const USED_SHARE: f64 = 0.75;
/// With this share of its slots in use, it counts as full.
const FULL_SHARE: f64 = 0.9;

/// How much a page is worth keeping, least first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Worth {
    /// RAM has it too.
    Spare,
    /// A guess far from anything used.
    Far,
    Near,
    #[default]
    Used,
}

impl Worth {
    pub fn is_guess(self) -> bool {
        matches!(self, Self::Far | Self::Near)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Shelf {
    #[default]
    Recent,
    Frequent,
    Hoard,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    page: u64,
    sectors: u8,
    reads: u32,
    last_use: u64,
    /// The `era` in which it last took data from the drive.
    fetched_in: u32,
    shelf: Shelf,
    worth: Worth,
}

pub(super) struct ReadCache {
    pub capacity: u32,
    /// Whether it takes pages that are not hoarded.
    pub is_open: bool,
    /// Moved on by the caller, to tell later which pages were fetched since.
    pub era: u32,
    frequent_share: f64,
    slots: Vec<Slot>,
    free: BTreeSet<u32>,
    by_page: BTreeMap<u64, u32>,
    /// For each worth, by last use.
    recent: [BTreeSet<(u64, u32)>; 4],
    /// By reads, then last use.
    frequent: BTreeSet<(u32, u64, u32)>,
    history: FxHashMap<u64, u32>,
    hoarded: FxHashSet<u64>,
    clock: u64,
}

impl ReadCache {
    pub fn new(policy: &NvCachePolicy, capacity: u32, pages: &[CachedPage]) -> Self {
        let mut cache = Self {
            capacity,
            is_open: policy.read_cache != ReadCacheMode::None && capacity > 0,
            era: 0,
            frequent_share: match policy.read_cache {
                ReadCacheMode::None | ReadCacheMode::Lru | ReadCacheMode::Ranked => 0.0,
                ReadCacheMode::Lfu => 1.0,
                ReadCacheMode::Both => policy.lfu_share,
            },
            slots: Vec::new(),
            free: BTreeSet::new(),
            by_page: BTreeMap::new(),
            recent: Default::default(),
            frequent: BTreeSet::new(),
            history: FxHashMap::default(),
            hoarded: FxHashSet::default(),
            clock: pages.len() as u64,
        };
        let slots =
            pages.iter().zip(1..).map(|(&CachedPage { page, slot, sectors, reads }, last_use)| {
                (slot, Slot { page, sectors, reads, last_use, ..Slot::default() })
            });
        cache.refill(slots.collect());
        cache
    }

    /// The parts of `extent` that it holds, in order.
    pub fn find(&self, extent: Extent) -> Vec<Run> {
        let mut runs = Vec::new();
        for (&page, &index) in self.by_page.range(extent.pages()) {
            let sectors = self.slots[index as usize].sectors & sectors::covered(page, extent);
            add_runs(&mut runs, page, index, sectors);
        }
        runs
    }

    pub fn was_fetched_in_this_era(&self, extent: Extent) -> bool {
        let mut slots = self.by_page.range(extent.pages());
        slots.any(|(_, &index)| self.slots[index as usize].fetched_in == self.era)
    }

    /// Notes that the guest has read `extent`, from wherever.
    pub fn count_read(&mut self, extent: Extent) {
        for page in extent.pages() {
            if let Some(&index) = self.by_page.get(&page) {
                self.unshelve(index);
                self.clock += 1;
                let slot = &mut self.slots[index as usize];
                (slot.reads, slot.last_use) = (slot.reads.saturating_add(1), self.clock);
                self.shelve(index);
            } else if self.frequent_share > 0.0 {
                let reads = self.history.entry(page).or_default();
                *reads = reads.saturating_add(1);
            }
        }
        self.bound_history();
    }

    /// Gives the cached pages of `extent` a new worth, and counts them as just used.
    pub fn rank(&mut self, extent: Extent, worth: impl Fn(Worth) -> Worth) {
        for index in self.slots_of(extent) {
            self.unshelve(index);
            self.clock += 1;
            let slot = &mut self.slots[index as usize];
            (slot.worth, slot.last_use) = (worth(slot.worth), self.clock);
            self.shelve(index);
        }
    }

    /// Whether any page of `extent` is here on a guess.
    pub fn has_guessed(&self, extent: Extent) -> bool {
        let mut slots = self.by_page.range(extent.pages());
        slots.any(|(_, &index)| self.slots[index as usize].worth.is_guess())
    }

    /// Whether it has next to no empty slots. Writes keep emptying a few.
    pub fn is_full(&self) -> bool {
        self.by_page.len() as f64 >= f64::from(self.capacity) * FULL_SHARE
    }

    /// Adds `moved` to the number of every slot, and drops the pages of those that no longer exist.
    pub fn renumber(&mut self, moved: i64, capacity: u32) {
        let old: Vec<u32> = self.by_page.values().copied().collect();
        old.iter().for_each(|&index| self.unshelve(index));
        let kept: Vec<(u32, Slot)> = old
            .into_iter()
            .filter_map(|index| {
                let new =
                    u32::try_from(i64::from(index) + moved).ok().filter(|&new| new < capacity)?;
                Some((new, self.slots[index as usize]))
            })
            .collect();
        self.capacity = capacity;
        self.refill(kept);
    }

    /// Whether a new page of this worth would get a slot.
    pub fn has_room_for(&self, worth: Worth) -> bool {
        self.by_page.len() < self.capacity as usize || self.oldest_up_to(worth).is_some()
    }

    /// Gives slots to the pages of `extent` that deserve one. Returns what to write where, and how
    /// many pages that is. The slots count as filled from now on.
    pub fn admit(&mut self, extent: Extent, from_drive: bool, worth: Worth) -> (Vec<Run>, u64) {
        let (mut runs, mut pages) = (Vec::new(), 0);
        for page in extent.pages() {
            let Some(index) =
                self.by_page.get(&page).copied().or_else(|| self.make_room(page, worth))
            else {
                continue;
            };
            let slot = &mut self.slots[index as usize];
            let sectors = sectors::covered(page, extent) & !slot.sectors;
            if sectors != 0 {
                slot.sectors |= sectors;
                slot.fetched_in = if from_drive { self.era } else { slot.fetched_in };
                add_runs(&mut runs, page, index, sectors);
                pages += 1;
            }
        }
        self.bound_history();
        (runs, pages)
    }

    /// Drops its copies of `extent`, and says whether any was hoarded.
    pub fn invalidate(&mut self, extent: Extent) -> bool {
        let mut hoarded = false;
        for index in self.slots_of(extent) {
            let slot = &mut self.slots[index as usize];
            hoarded |= slot.shelf == Shelf::Hoard;
            slot.sectors &= !sectors::covered(slot.page, extent);
            if slot.sectors == 0 {
                self.vacate(index);
                self.free.insert(index);
            }
        }
        hoarded
    }

    /// Makes `pages` the ones that never leave. They need not be in the cache yet.
    pub fn hoard(&mut self, pages: FxHashSet<u64>) {
        let old = std::mem::replace(&mut self.hoarded, pages);
        let changed = old.symmetric_difference(&self.hoarded);
        let mut moved: Vec<u32> =
            changed.filter_map(|page| self.by_page.get(page)).copied().collect();
        moved.sort_unstable();
        for index in moved {
            self.unshelve(index);
            self.shelve(index);
        }
    }

    /// Least recently used first.
    pub fn pages(&self) -> Vec<CachedPage> {
        let mut used: Vec<u32> = self.by_page.values().copied().collect();
        used.sort_by_key(|&index| self.slots[index as usize].last_use);
        let describe = |slot: u32| {
            let Slot { page, sectors, reads, .. } = self.slots[slot as usize];
            CachedPage { page, slot, sectors, reads }
        };
        used.into_iter().map(describe).collect()
    }

    /// Makes these all its pages. The shelves must be empty.
    fn refill(&mut self, slots: Vec<(u32, Slot)>) {
        let used = slots.iter().map(|(index, _)| index + 1).max().unwrap_or(0);
        (self.slots, self.free) = (vec![Slot::default(); used as usize], (0..used).collect());
        self.by_page.clear();
        for (index, slot) in slots {
            self.free.remove(&index);
            self.occupy(index, slot);
        }
    }

    fn slots_of(&self, extent: Extent) -> Vec<u32> {
        self.by_page.range(extent.pages()).map(|(_, &index)| index).collect()
    }

    /// The slot on the recent shelf that a page of this worth may take.
    fn oldest_up_to(&self, worth: Worth) -> Option<u32> {
        let [spare, far, near, used] = &self.recent;
        let surplus = used.len() as f64 > f64::from(self.capacity) * USED_SHARE;
        let shelves = [spare, far, if surplus { used } else { near }, used];
        shelves[..=worth as usize].iter().find_map(|shelf| shelf.first()).map(|oldest| oldest.1)
    }

    fn make_room(&mut self, page: u64, worth: Worth) -> Option<u32> {
        let hoarded = self.hoarded.contains(&page);
        if !hoarded && !self.is_open {
            return None;
        }
        let reads = self.history.get(&page).copied().unwrap_or(0);
        let index = if let Some(index) = self.free.pop_first() {
            index
        } else if self.slots.len() < self.capacity as usize {
            self.slots.push(Slot::default());
            self.slots.len() as u32 - 1
        } else {
            let rarest = self.frequent.first().filter(|rarest| hoarded || reads > rarest.0);
            let oldest = self.oldest_up_to(if hoarded { Worth::Used } else { worth });
            let index = oldest.or(rarest.map(|rarest| rarest.2))?;
            self.vacate(index);
            index
        };
        self.history.remove(&page);
        self.clock += 1;
        self.occupy(index, Slot { page, reads, worth, last_use: self.clock, ..Slot::default() });
        Some(index)
    }

    fn occupy(&mut self, index: u32, slot: Slot) {
        self.slots[index as usize] = slot;
        self.by_page.insert(slot.page, index);
        self.shelve(index);
    }

    fn vacate(&mut self, index: u32) {
        self.unshelve(index);
        let Slot { page, reads, .. } = self.slots[index as usize];
        self.by_page.remove(&page);
        if reads > 0 && self.frequent_share > 0.0 {
            self.history.insert(page, reads);
        }
    }

    fn shelve(&mut self, index: u32) {
        let slot = &mut self.slots[index as usize];
        if self.hoarded.contains(&slot.page) {
            slot.shelf = Shelf::Hoard;
        } else if slot.reads > 0 && self.frequent_share > 0.0 {
            slot.shelf = Shelf::Frequent;
            self.frequent.insert((slot.reads, slot.last_use, index));
        } else {
            slot.shelf = Shelf::Recent;
            self.recent[slot.worth as usize].insert((slot.last_use, index));
        }
        let room = (self.capacity as usize).saturating_sub(self.hoarded.len());
        while self.frequent.len() as f64 > room as f64 * self.frequent_share
            && let Some((_, last_use, rarest)) = self.frequent.pop_first()
        {
            let slot = &mut self.slots[rarest as usize];
            slot.shelf = Shelf::Recent;
            self.recent[slot.worth as usize].insert((last_use, rarest));
        }
    }

    fn unshelve(&mut self, index: u32) {
        let slot = self.slots[index as usize];
        match slot.shelf {
            Shelf::Recent => self.recent[slot.worth as usize].remove(&(slot.last_use, index)),
            Shelf::Frequent => self.frequent.remove(&(slot.reads, slot.last_use, index)),
            Shelf::Hoard => true,
        };
    }

    /// Halves every count when too many are kept, which also lets a new working set in.
    fn bound_history(&mut self) {
        let most = (self.capacity as usize * HISTORY_PER_SLOT).max(MIN_HISTORY);
        if self.history.len() <= most {
            return;
        }
        let mut halvings = 0;
        while self.history.len() > most / 2 {
            self.history.retain(|_, reads| {
                *reads /= 2;
                *reads > 0
            });
            halvings += 1;
        }
        for index in self.by_page.values().copied().collect::<Vec<_>>() {
            self.unshelve(index);
            let reads = &mut self.slots[index as usize].reads;
            *reads = reads.unbounded_shr(halvings);
            self.shelve(index);
        }
    }
}
