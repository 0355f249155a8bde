//! One planner for all readers, hinted or found.

use drowse_powermodel::{Joules, Nanos, Purse};

use super::plan::Plan;
use super::sources::Sources;
use super::streams::Streams;
use super::{Cache, Fetch, Outlook, Sighting, Terms, allowance};
use crate::{Extent, Hint, HintError};

/// While the table of hints is full, expired ones are looked for this often.
const SWEEP_EVERY: Nanos = Nanos::from_secs(1);

pub struct Planner {
    terms: Terms,
    files: Sources,
    streams: Streams,
    allowance: Purse,
    plan: Plan,
    /// Something has happened that the plan does not account for.
    stale: bool,
    next_sweep: Nanos,
}

impl Planner {
    pub fn new(terms: Terms) -> Self {
        Self {
            files: Sources::default(),
            streams: Streams::new(&terms),
            allowance: allowance::open(&terms),
            plan: Plan::default(),
            stale: false,
            next_sweep: Nanos::ZERO,
            terms,
        }
    }

    /// Takes a hint that has passed [`crate::FileHint::check`].
    pub fn hint(&mut self, now: Nanos, hint: &Hint) -> Result<(), HintError> {
        match hint {
            Hint::File(file) => {
                if self.files.insert(now, file).is_err() {
                    if now < self.next_sweep {
                        return Err(HintError::Full);
                    }
                    self.next_sweep = now + SWEEP_EVERY;
                    self.files.remove_expired(now);
                    self.files.insert(now, file)?;
                }
                self.stale = true;
            }
            Hint::Withdraw { id } => {
                self.stale |= self.files.remove(*id).is_some() && self.is_bursting()
            }
            Hint::Reset => (self.files, self.plan) = Default::default(),
            Hint::Hoard(_) => {}
        }
        Ok(())
    }

    /// Takes a guest's read, whether it hit or missed.
    pub fn read(&mut self, now: Nanos, extent: Extent) -> Sighting {
        let pages = extent.pages();
        let (mut predicted, mut read_once, mut spent, mut new_file) = (false, true, true, false);
        self.files.visit(pages.clone(), |source, places| {
            predicted = true;
            read_once &= source.is_read_once();
            spent &= source.spends_pages();
            new_file |= !source.was_read();
            self.stale |= source.read(now, places);
        });
        if predicted {
            self.allowance.pay_in(allowance::reward(
                &self.terms,
                pages.end - pages.start,
                new_file,
            ));
            return Sighting { predicted, read_once, spent };
        }
        let stream = if self.terms.find_streams { self.streams.read(now, pages) } else { None };
        self.stale |= stream == Some(true);
        let predicted = stream.is_some();
        Sighting { predicted, read_once: predicted, spent: predicted }
    }

    /// Notes that a read which was not predicted has missed.
    pub fn count_stray_miss(&mut self) {
        self.streams.count_stray_miss();
    }

    /// Whether a new plan would differ by more than the passing of time.
    pub fn is_stale(&self) -> bool {
        self.stale
    }

    /// Whether the plan has fetches left.
    pub fn is_bursting(&self) -> bool {
        !self.plan.is_empty()
    }

    /// Plans a burst that leaves at most `budget` pages protected: those needed soonest.
    pub fn plan(&mut self, now: Nanos, budget: u64, cache: &mut impl Cache) {
        self.files.remove_expired(now);
        let mut wants = Vec::new();
        let passed = self.files.passed();
        for (source, schedule) in self.files.scheduled(now) {
            wants.extend(source.keep(now, &schedule).filter(|_| !passed.contains(&source.id)));
            source.wants(now, &schedule, &mut wants);
        }
        self.streams.wants(now, &mut wants);
        // Keeping is a precaution, and must leave room for what is sure to be read.
        wants.retain(|want| want.fetch || want.places.end - want.places.start <= budget / 2);
        self.plan = Plan::new(now, wants, budget, &self.terms, cache);
        self.stale = false;
    }

    /// The burst's next fetch. `overhead` is what it costs to use the drive now rather than leave it.
    pub fn next_fetch(
        &mut self,
        now: Nanos,
        overhead: Joules,
        cache: &impl Cache,
    ) -> Option<Fetch> {
        loop {
            let (fetch, trusted) = self.plan.next(&self.terms, cache)?;
            let span = fetch.span();
            let cost = overhead
                + self.terms.seek_energy
                + self.terms.page_energy * (span.end - span.start) as f64;
            if trusted || self.allowance.spend(now, cost) {
                return Some(fetch);
            }
            self.plan.drop_untrusted();
        }
    }

    pub fn abandon_burst(&mut self) {
        self.plan = Plan::default();
    }

    /// Looks up how far each reader can get on what is cached. Call it when a burst ends.
    pub fn survey(&mut self, cache: &impl Cache) {
        self.files.iter_mut().for_each(|source| source.survey(cache));
        self.streams.survey(cache);
    }

    /// When the drive will next be needed, by the last survey and each reader's progress since.
    pub fn outlook(&mut self, now: Nanos) -> Outlook {
        let may_guess =
            !self.files.is_empty() && self.allowance.covers(now, self.terms.wake_energy * 1.5);
        let files = self.files.scheduled(now).filter(|(source, _)| !source.has_expired(now));
        let parts = files.filter_map(|(source, schedule)| source.outlook(&schedule, may_guess));
        let all = parts.chain(self.streams.outlooks(now)).reduce(|all, part| Outlook {
            fetch_by: all.fetch_by.into_iter().chain(part.fetch_by).min(),
            confident: all.confident && part.confident,
        });
        all.unwrap_or_default()
    }
}
