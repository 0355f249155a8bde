//! The `ranked` read cache: it guesses at the neighbours of whatever the guest uses, and shares its
//! work with the RAM cache above so that the two hold different pages.
//!
//! A page that RAM has is only a spare here, and becomes worth keeping when RAM hands it down. Guesses
//! are fetched while the drive is up anyway, and only as far as spin-ups have paid for them, so a
//! drive that never sleeps spends nothing on them.

use std::collections::VecDeque;

use drowse_powermodel::Levels;
use drowse_prefetch::{Extent, PAGE_BYTES};
use rustc_hash::FxHashSet;

use super::read_cache::Worth;
use super::{FlashTier, ReadCacheMode, spans};
use crate::bus::Bus;
use crate::{Cause, Config, Kind, Mem, Reason};

/// A guess this close to a page that was used is kept before those further off. A write says less
/// about the next read than a read does.
const NEAR_READ_BYTES: u64 = 96 << 10;
const NEAR_WRITE_BYTES: u64 = 32 << 10;
/// Uses this close together have the same neighbours.
const GRAIN_BYTES: u64 = 32 << 10;
const MAX_WISHES: usize = 1024;
/// Each spin-up pays for guesses that cost this share of its energy.
const SPIN_UP_SHARE: f64 = 0.5;
/// What a seek costs, as bytes fetched.
const SEEK_BYTES: u64 = 128 << 10;

pub(super) struct Ranking {
    /// Newest first.
    wishes: VecDeque<(Extent, Worth)>,
    credit_bytes: u64,
    bytes_per_spin_up: u64,
    /// Pages that RAM is likely to have, and the order they went there in.
    in_ram: FxHashSet<u64>,
    arrivals: VecDeque<u64>,
    ram_pages: usize,
}

impl Ranking {
    pub fn new(config: &Config) -> Option<Self> {
        let (levels, flash) = (Levels::new(&config.profile), &config.profile.flash);
        // The drive waits, ready, while flash takes the data.
        let byte_j =
            (levels[0].power.0 + flash.busy_watts.value()) / (flash.write_mb_s.value() * 1e6);
        let spin_up = levels.standby().enter.energy + levels.standby().leave.energy;
        let bytes_per_spin_up = (spin_up.0 * SPIN_UP_SHARE / byte_j) as u64;
        (config.policy.nvcache.read_cache == ReadCacheMode::Ranked).then(|| Self {
            wishes: VecDeque::new(),
            credit_bytes: 0,
            bytes_per_spin_up,
            in_ram: FxHashSet::default(),
            arrivals: VecDeque::new(),
            ram_pages: (config.policy.cache.0 / PAGE_BYTES) as usize,
        })
    }

    pub fn count_spin_up(&mut self) {
        self.credit_bytes =
            self.credit_bytes.min(self.bytes_per_spin_up).saturating_add(self.bytes_per_spin_up);
    }

    fn wish(&mut self, extent: Extent, worth: Worth) {
        self.wishes.retain(|&wish| wish != (extent, worth));
        self.wishes.push_front((extent, worth));
        self.wishes.truncate(MAX_WISHES);
    }

    fn note_in_ram(&mut self, extent: Extent) {
        self.arrivals.extend(extent.pages().filter(|&page| self.in_ram.insert(page)));
        while self.arrivals.len() > self.ram_pages
            && let Some(oldest) = self.arrivals.pop_front()
        {
            self.in_ram.remove(&oldest);
        }
    }
}

impl FlashTier {
    /// The worth of a page that the guest has just read or written.
    pub(super) fn worth_of_used(&self) -> Worth {
        if self.ranking.as_ref().is_some_and(|ranking| ranking.ram_pages > 0) {
            Worth::Spare
        } else {
            Worth::Used
        }
    }

    /// Notes that the guest has read or written `extent`, and wishes for its neighbours.
    pub(super) fn rank_use(&mut self, kind: Kind, extent: Extent, missed: bool) {
        let (worth, far_bytes) = (self.worth_of_used(), self.policy.around.0 / 2);
        let Some(ranking) = &mut self.ranking else { return };
        let grain = extent.widened_to(GRAIN_BYTES);
        let near_bytes = if kind == Kind::Read { NEAR_READ_BYTES } else { NEAR_WRITE_BYTES };
        let near = spans::with_margin(grain, near_bytes.min(far_bytes));
        self.cache.rank(near, |old| if old == Worth::Far { Worth::Near } else { old });
        // RAM has only part of a page that was partly written, so the rest is still worth a guess.
        let (start, end) =
            (extent.offset.next_multiple_of(PAGE_BYTES), extent.end() / PAGE_BYTES * PAGE_BYTES);
        let whole_pages = Extent::new(start, end.saturating_sub(start));
        self.cache.rank(whole_pages, |_| worth);
        ranking.note_in_ram(whole_pages);
        if far_bytes > 0 {
            if missed {
                ranking.wish(spans::with_margin(grain, far_bytes), Worth::Far);
            }
            ranking.wish(near, Worth::Near);
        }
    }

    /// Takes sectors that RAM has evicted, in scratch memory that is now this tier's to free.
    pub fn take_evicted(&mut self, bus: &mut Bus, extent: Extent, scratch: Mem) {
        if let Some(ranking) = &mut self.ranking {
            ranking.in_ram.remove(&extent.pages().start);
        }
        self.cache.rank(extent, |_| Worth::Used);
        self.stage(bus, extent, scratch);
        self.store_fills(bus);
    }

    /// Starts on the neighbours that are paid for, and says whether more are.
    pub(super) fn fetch_neighbours(&mut self, bus: &mut Bus) -> bool {
        loop {
            let (has_scratch, is_ending) = (self.can_guess(), self.ending.is_some());
            let Some(ranking) = &mut self.ranking else { return false };
            let has_work = ranking.credit_bytes > 0 && !ranking.wishes.is_empty() && !is_ending;
            if !has_work || !has_scratch {
                return has_work;
            }
            let (wish, worth) = ranking.wishes.pop_front().expect("there is a wish");
            let Some((mut wanted, rest)) =
                self.first_guess(wish).filter(|_| self.cache.has_room_for(worth))
            else {
                continue;
            };
            let ranking = self.ranking.as_mut().expect("it was there just now");
            if rest.len > 0 {
                ranking.wishes.push_front((rest, worth));
            }
            let pages = spans::hull(&wanted).unwrap_or_default().pages();
            for page in pages.filter(|page| ranking.in_ram.contains(page)) {
                spans::remove(&mut wanted, Extent::of_pages(page..page + 1));
            }
            if let Some(hull) = spans::hull(&wanted) {
                ranking.credit_bytes = ranking.credit_bytes.saturating_sub(hull.len + SEEK_BYTES);
                self.fetch(bus, wanted, None, Cause::own(Reason::Prefetch), worth);
                // One at a time, so that the drive is free for a miss and its neighbours.
                return true;
            }
        }
    }
}
