//! The files that a guest has used, ranked by how often it opened them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use crate::{Extent, HintError};

/// All counts are halved after this many opens, so that old habits give way to new ones.
const HALVE_AFTER_OPENS: u64 = 100_000;

/// One file of a [`HoardList`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HoardFile {
    pub id: u64,
    pub opens: u32,
    pub pinned: bool,
    /// Where it was when the guest last named it.
    pub extents: Vec<Extent>,
}

impl HoardFile {
    /// The room that a file with this many extents takes in a stored list.
    pub const fn stored_bytes(extents: usize) -> u64 {
        20 + 16 * extents as u64
    }
}

struct Entry {
    file: HoardFile,
    last_named: u64,
}

/// A ranked list of bounded size: pinned files, then the most opened, then the most recent.
pub struct HoardList {
    entries: BTreeMap<u64, Entry>,
    bytes: u64,
    pinned_bytes: u64,
    max_bytes: u64,
    clock: u64,
}

impl HoardList {
    /// Goes on from `ranked`, as [`Self::ranked`] gave it, within `max_bytes` of stored size.
    pub fn new(ranked: Vec<HoardFile>, max_bytes: u64) -> Self {
        let mut list =
            Self { entries: BTreeMap::new(), bytes: 0, pinned_bytes: 0, max_bytes, clock: 0 };
        for file in ranked.into_iter().rev() {
            // A list from a larger cache may not fit, and what is left out is only a preference.
            let _ = list.put(file);
        }
        list
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Counts an open. A file that has moved keeps its count.
    pub fn opened(&mut self, id: u64, extents: &[Extent]) -> Result<(), HintError> {
        let file = self.moved(id, extents);
        self.put(HoardFile { opens: file.opens.saturating_add(1), ..file })?;
        if self.clock.is_multiple_of(HALVE_AFTER_OPENS) {
            self.entries.values_mut().for_each(|entry| entry.file.opens /= 2);
        }
        Ok(())
    }

    pub fn pin(&mut self, id: u64, extents: &[Extent]) -> Result<(), HintError> {
        self.put(HoardFile { pinned: true, ..self.moved(id, extents) })
    }

    pub fn unpin(&mut self, id: u64) {
        if let Some(file) = self.take(id).filter(|file| file.opens > 0) {
            self.put(HoardFile { pinned: false, ..file }).expect("it fitted a moment ago");
        }
    }

    /// Best first.
    pub fn ranked(&self) -> Vec<&HoardFile> {
        let mut entries: Vec<_> = self.entries.values().collect();
        entries
            .sort_by_key(|entry| Reverse((entry.file.pinned, entry.file.opens, entry.last_named)));
        entries.into_iter().map(|entry| &entry.file).collect()
    }

    /// The best whole files that fit in `max_pages`, and their pages.
    pub fn choose(&self, max_pages: u64) -> (Vec<&HoardFile>, FxHashSet<u64>) {
        let (mut files, mut pages) = (self.ranked(), FxHashSet::default());
        let mut room = max_pages;
        files.retain(|file| {
            let ranges = file.extents.iter().map(|extent| extent.pages());
            let size =
                ranges.clone().fold(0, |sum, range| (range.end - range.start).saturating_add(sum));
            let fits = size <= room;
            if fits {
                room -= size;
                pages.extend(ranges.flatten());
            }
            fits
        });
        (files, pages)
    }

    fn moved(&self, id: u64, extents: &[Extent]) -> HoardFile {
        let known = self.entries.get(&id).map(|entry| (entry.file.opens, entry.file.pinned));
        let (opens, pinned) = known.unwrap_or_default();
        HoardFile { id, opens, pinned, extents: extents.to_vec() }
    }

    fn put(&mut self, file: HoardFile) -> Result<(), HintError> {
        let bytes = HoardFile::stored_bytes(file.extents.len());
        let old = self.entries.get(&file.id).map(|entry| &entry.file).filter(|old| old.pinned);
        let replaced = old.map_or(0, |old| HoardFile::stored_bytes(old.extents.len()));
        if self.pinned_bytes - replaced + bytes > self.max_bytes {
            return Err(HintError::Full);
        }
        self.take(file.id);
        if self.bytes + bytes > self.max_bytes {
            // An eighth at a time, since each cut has to rank the whole list.
            self.cut_to((self.max_bytes - bytes).min(self.max_bytes / 8 * 7));
        }
        self.bytes += bytes;
        self.pinned_bytes += if file.pinned { bytes } else { 0 };
        self.clock += 1;
        self.entries.insert(file.id, Entry { file, last_named: self.clock });
        Ok(())
    }

    fn take(&mut self, id: u64) -> Option<HoardFile> {
        let file = self.entries.remove(&id)?.file;
        let bytes = HoardFile::stored_bytes(file.extents.len());
        self.bytes -= bytes;
        self.pinned_bytes -= if file.pinned { bytes } else { 0 };
        Some(file)
    }

    fn cut_to(&mut self, bytes: u64) {
        let mut ids: Vec<u64> =
            self.ranked().iter().filter(|file| !file.pinned).map(|file| file.id).collect();
        while self.bytes > bytes
            && let Some(id) = ids.pop()
        {
            self.take(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pages(first: u64, count: u64) -> [Extent; 1] {
        [Extent::of_pages(first..first + count)]
    }

    fn ids(files: &[&HoardFile]) -> Vec<u64> {
        files.iter().map(|file| file.id).collect()
    }

    #[test]
    fn pins_rank_first_then_counts_then_recency() {
        let mut list = HoardList::new(Vec::new(), 4096);
        for id in [1, 2, 2, 3] {
            list.opened(id, &pages(id, 1)).unwrap();
        }
        list.pin(4, &pages(4, 1)).unwrap();
        assert_eq!(ids(&list.ranked()), [4, 2, 3, 1]);
        let stored = list.ranked().into_iter().cloned().collect();
        assert_eq!(ids(&HoardList::new(stored, 4096).ranked()), [4, 2, 3, 1]);
    }

    #[test]
    fn a_file_that_does_not_fit_gives_way_to_smaller_ones() {
        let mut list = HoardList::new(Vec::new(), 4096);
        for (id, count) in [(1, 2), (2, 50), (3, 7)] {
            list.opened(id, &pages(id * 100, count)).unwrap();
        }
        let (files, chosen) = list.choose(10);
        assert_eq!((ids(&files), chosen.len()), (vec![3, 1], 9));
    }

    #[test]
    fn a_full_list_drops_its_worst_files_and_never_a_pin() {
        let mut list = HoardList::new(Vec::new(), 10 * HoardFile::stored_bytes(1));
        list.pin(0, &pages(0, 1)).unwrap();
        for id in [1, 1].into_iter().chain(2..1000) {
            list.opened(id, &pages(id, 1)).unwrap();
        }
        assert_eq!(ids(&list.ranked())[..3], [0, 1, 999]);
        assert!(list.ranked().len() <= 10);
    }

    #[test]
    fn pins_past_the_limit_are_refused() {
        let mut list = HoardList::new(Vec::new(), HoardFile::stored_bytes(1));
        list.pin(1, &pages(1, 1)).unwrap();
        assert_eq!(list.pin(2, &pages(2, 1)), Err(HintError::Full));
        list.unpin(1);
        assert_eq!(list.pin(2, &pages(2, 1)), Ok(()));
    }
}
