//! The numbers of the pages last added, up to a limit: what a cache of that size would hold.

use std::collections::VecDeque;
use std::ops::Range;

use rustc_hash::FxHashSet;

pub(crate) struct RecentPages {
    pages: FxHashSet<u64>,
    /// Oldest first.
    arrivals: VecDeque<u64>,
    capacity: usize,
}

impl RecentPages {
    pub fn new(capacity: u64) -> Self {
        Self { pages: FxHashSet::default(), arrivals: VecDeque::new(), capacity: capacity as usize }
    }

    pub fn contains(&self, page: u64) -> bool {
        self.pages.contains(&page)
    }

    pub fn extend(&mut self, pages: Range<u64>) {
        self.arrivals.extend(pages.filter(|&page| self.pages.insert(page)));
        while self.arrivals.len() > self.capacity
            && let Some(oldest) = self.arrivals.pop_front()
        {
            self.pages.remove(&oldest);
        }
    }

    pub fn remove(&mut self, page: u64) {
        self.pages.remove(&page);
    }
}
