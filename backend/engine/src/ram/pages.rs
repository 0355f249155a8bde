//! Which page is in which slot of the cache, and which slot goes next. The bytes are the caller's.

use std::collections::BTreeSet;
use std::ops::Range;

use drowse_powermodel::Nanos;
use drowse_prefetch::burst::Cache;
use drowse_prefetch::{Extent, PAGE_BYTES};
use rustc_hash::FxHashMap;

use super::lists::{End, List, Lists};
use crate::{Buffer, Mem, sectors};

/// The masks have a bit for each sector.
#[derive(Clone, Copy, Default)]
pub(super) struct Slot {
    pub page: u64,
    pub valid: u8,
    /// Newer than anything below, or than any write-back under way.
    pub dirty: u8,
    /// Being written back.
    pub writing: u8,
    /// Fetched ahead and not read yet.
    pub unread: bool,
    /// Part of a stream or a bulk write, and so unlikely to be wanted again.
    pub passing: bool,
    protected_until: Nanos,
}

pub(super) struct Pages {
    capacity: u64,
    disk: Extent,
    index: FxHashMap<u64, u32>,
    /// Grown on demand, so that a large cache costs nothing until it is used.
    slots: Vec<Slot>,
    lists: Lists,
    /// Pages with dirty or writing sectors. They are on no list and cannot be evicted.
    held: BTreeSet<u64>,
}

impl Pages {
    pub fn new(capacity: u64, disk: Extent) -> Self {
        Self {
            capacity,
            disk,
            index: FxHashMap::default(),
            slots: Vec::new(),
            lists: Lists::new(),
            held: BTreeSet::new(),
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The whole disk. Its last page may be short.
    pub fn disk(&self) -> Extent {
        self.disk
    }

    pub fn held(&self) -> &BTreeSet<u64> {
        &self.held
    }

    pub fn protected_count(&self) -> u64 {
        self.lists.len(List::Protected)
    }

    pub fn find(&self, page: u64) -> Option<u32> {
        self.index.get(&page).copied()
    }

    /// The cached pages within `pages`, in order. The range may be far larger than the cache.
    pub fn find_all(&self, pages: Range<u64>) -> Vec<u64> {
        if pages.end - pages.start <= self.index.len() as u64 {
            return pages.filter(|page| self.index.contains_key(page)).collect();
        }
        let mut found: Vec<_> =
            self.index.keys().copied().filter(|page| pages.contains(page)).collect();
        found.sort_unstable();
        found
    }

    /// The sectors of `page` that are on the disk and not in the cache.
    pub fn missing(&self, page: u64) -> u8 {
        sectors::covered(page, self.disk) & !self.find(page).map_or(0, |slot| self[slot].valid)
    }

    /// Where a slot keeps the byte at `offset` of the disk.
    pub fn mem(&self, slot: u32, offset: u64) -> Mem {
        Mem::start_of(Buffer::Cache).at(u64::from(slot) * PAGE_BYTES + offset % PAGE_BYTES)
    }

    /// How many pages can be added without evicting a held or protected one.
    pub fn room(&mut self, now: Nanos) -> u64 {
        while let Some(slot) =
            self.lists.front(List::Protected).filter(|&slot| self[slot].protected_until < now)
        {
            self.lists.put(slot, List::Evictable, End::Back);
        }
        self.capacity - self.held.len() as u64 - self.protected_count()
    }

    /// Gives an uncached page an empty slot, if there is room, and says what the slot held.
    pub fn add(&mut self, page: u64) -> Option<(u32, Option<Slot>)> {
        let (slot, evicted) = if let Some(slot) = self.lists.front(List::Free) {
            (slot, None)
        } else if (self.slots.len() as u64) < self.capacity {
            self.slots.push(Slot::default());
            self.lists.grow();
            (self.slots.len() as u32 - 1, None)
        } else {
            let slot = self.lists.front(List::Evictable)?;
            let evicted = self[slot];
            self.index.remove(&evicted.page);
            (slot, Some(evicted))
        };
        self[slot] = Slot { page, ..Slot::default() };
        self.index.insert(page, slot);
        self.lists.put(slot, List::Evictable, End::Back);
        Some((slot, evicted))
    }

    /// Notes a guest's read. A `spent` page becomes the first to evict, any other the last.
    pub fn touch(&mut self, slot: u32, spent: bool) {
        if self.lists.list_of(slot).is_some() {
            self.lists.put(slot, List::Evictable, if spent { End::Front } else { End::Back });
        }
    }

    /// Puts a slot where it belongs after a change to its masks.
    pub fn refile(&mut self, slot: u32) {
        let Slot { page, valid, dirty, writing, .. } = self[slot];
        if dirty | writing != 0 {
            self.lists.unlink(slot);
            self.held.insert(page);
            return;
        }
        if self.held.remove(&page) {
            self.lists.put(slot, List::Evictable, End::Back);
        }
        if valid == 0 {
            self.index.remove(&page);
            self.lists.put(slot, List::Free, End::Back);
        }
    }
}

impl Cache for Pages {
    fn holds(&self, page: u64) -> bool {
        self.missing(page) == 0
    }

    fn release_all(&mut self) {
        while let Some(slot) = self.lists.front(List::Protected) {
            self.lists.put(slot, List::Evictable, End::Back);
        }
    }

    fn protect(&mut self, page: u64, until: Nanos) {
        if let Some(slot) = self.find(page).filter(|&slot| self.lists.list_of(slot).is_some()) {
            self[slot].protected_until = until;
            self.lists.put(slot, List::Protected, End::Back);
        }
    }
}

impl std::ops::Index<u32> for Pages {
    type Output = Slot;
    fn index(&self, slot: u32) -> &Slot {
        &self.slots[slot as usize]
    }
}

impl std::ops::IndexMut<u32> for Pages {
    fn index_mut(&mut self, slot: u32) -> &mut Slot {
        &mut self.slots[slot as usize]
    }
}
