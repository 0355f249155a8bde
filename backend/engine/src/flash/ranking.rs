//! The `ranked` read cache: it guesses at the neighbours of whatever the guest uses, and shares its
//! work with the RAM cache above so that the two hold different pages.
//!
//! A page that RAM has is only a spare here, and becomes worth keeping when RAM hands it down. Guesses
//! are fetched while the drive is up anyway, and only as far as its spin-ups and its time awake
//! have paid for them, so reads that no guess can foresee cost little.

use std::collections::VecDeque;

use drowse_powermodel::{Levels, Nanos};
use drowse_prefetch::{Extent, PAGE_BYTES};

use super::read_cache::Worth;
use super::{FlashTier, ReadCacheMode, spans};
use crate::bus::Bus;
use crate::prices::Prices;
use crate::recent::RecentPages;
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
/// What a break-even's time of being kept up pays, in spin-ups, and the same while guesses are hit.
/// A guess costs such a drive about a quarter as much, since it would not have slept instead.
const UP: f64 = 0.25;
const UP_AND_RIGHT: f64 = 2.0;
/// The most credit that can be saved up, in spin-ups.
const MAX_SAVED: f64 = 2.0;
/// What a seek costs, as bytes fetched.
const SEEK_BYTES: u64 = 128 << 10;

pub(super) struct Ranking {
    /// Newest first.
    wishes: VecDeque<(Extent, Worth)>,
    /// A fetch may overdraw it.
    credit_bytes: f64,
    bytes_per_spin_up: f64,
    break_even: Nanos,
    last_read: Nanos,
    /// Pages that RAM is likely to have.
    in_ram: RecentPages,
    has_ram: bool,
}

impl Ranking {
    pub fn new(config: &Config) -> Option<Self> {
        let prices = Prices::new(&config.profile);
        let pages_per_spin_up = prices.wake.0 * SPIN_UP_SHARE / prices.guessed_page.0;
        (config.policy.nvcache.read_cache == ReadCacheMode::Ranked).then(|| Self {
            wishes: VecDeque::new(),
            credit_bytes: 0.0,
            bytes_per_spin_up: pages_per_spin_up * PAGE_BYTES as f64,
            break_even: Levels::new(&config.profile).standby_break_even(),
            last_read: Nanos::ZERO,
            in_ram: RecentPages::new(config.policy.cache.0 / PAGE_BYTES),
            has_ram: config.policy.cache.0 > 0,
        })
    }

    pub fn count_spin_up(&mut self) {
        self.earn(1.0);
    }

    /// A drive that reads keep up never spins up, so they pay for the guesses that may let it sleep:
    /// by the time that they keep it up, and more if they bear a guess out.
    fn count_read(&mut self, now: Nanos, was_guessed: bool) {
        let gap = now - std::mem::replace(&mut self.last_read, now);
        if gap < self.break_even {
            let rate = if was_guessed { UP_AND_RIGHT } else { UP };
            self.earn(rate * gap.as_secs_f64() / self.break_even.as_secs_f64());
        }
    }

    fn earn(&mut self, spin_ups: f64) {
        let credit = self.credit_bytes + spin_ups * self.bytes_per_spin_up;
        self.credit_bytes = credit.min(MAX_SAVED * self.bytes_per_spin_up);
    }

    fn wish(&mut self, extent: Extent, worth: Worth) {
        self.wishes.retain(|&wish| wish != (extent, worth));
        self.wishes.push_front((extent, worth));
        self.wishes.truncate(MAX_WISHES);
    }
}

impl FlashTier {
    /// The worth of a page that the guest has just read or written.
    pub(super) fn worth_of_used(&self) -> Worth {
        if self.ranking.as_ref().is_some_and(|ranking| ranking.has_ram) {
            Worth::Spare
        } else {
            Worth::Used
        }
    }

    /// Notes that the guest has read or written `extent`, and wishes for its neighbours.
    pub(super) fn rank_use(&mut self, now: Nanos, kind: Kind, extent: Extent, missed: bool) {
        let (worth, far_bytes) = (self.worth_of_used(), self.policy.around.0 / 2);
        let Some(ranking) = &mut self.ranking else { return };
        let grain = extent.widened_to(GRAIN_BYTES);
        if kind == Kind::Read {
            ranking.count_read(now, self.cache.has_guessed(extent));
        }
        let near_bytes = if kind == Kind::Read { NEAR_READ_BYTES } else { NEAR_WRITE_BYTES };
        let near = spans::with_margin(grain, near_bytes.min(far_bytes));
        self.cache.rank(near, |old| if old == Worth::Far { Worth::Near } else { old });
        // RAM has only part of a page that was partly written, so the rest is still worth a guess.
        let (start, end) =
            (extent.offset.next_multiple_of(PAGE_BYTES), extent.end() / PAGE_BYTES * PAGE_BYTES);
        let whole_pages = Extent::new(start, end.saturating_sub(start));
        self.cache.rank(whole_pages, |_| worth);
        ranking.in_ram.extend(whole_pages.pages());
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
            ranking.in_ram.remove(extent.pages().start);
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
            let has_work = ranking.credit_bytes > 0.0 && !ranking.wishes.is_empty() && !is_ending;
            if !has_work || !has_scratch {
                // The drive waits for flash to take guesses, but not for what RAM hands down.
                return has_work && self.fills.holds_guesses();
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
            for page in pages.filter(|&page| ranking.in_ram.contains(page)) {
                spans::remove(&mut wanted, Extent::of_pages(page..page + 1));
            }
            if let Some(hull) = spans::hull(&wanted) {
                ranking.credit_bytes -= (hull.len + SEEK_BYTES) as f64;
                self.fetch(bus, wanted, None, Cause::own(Reason::Prefetch), worth);
                // One at a time, so that the drive is free for a miss and its neighbours.
                return true;
            }
        }
    }
}
