//! Finds the period in a culprit's visits to the drive.
//!
//! A period fits if nearly every visit has another one that much later. That holds even when each
//! round makes several visits, or a few are missing. The shortest that fits too well for chance wins.

use std::collections::VecDeque;

use drowse_powermodel::Nanos;

use super::{Charge, Subject};

const MAX_VISITS: usize = 64;
/// Operations closer together than this are one visit.
const PAUSE: Nanos = Nanos::from_millis(500);
/// The most visits that one round may make.
pub(super) const VISITS_OF_ONE: usize = 8;
/// Fewer where many may be behind the visits, whose common multiple would be nobody's period.
pub(super) const VISITS_OF_MANY: usize = 3;
/// The latest visits, whose distances to earlier ones are tried as periods.
const VISITS_TRIED: usize = 6;
/// How far a visit may be off, as shares of the period. A close fit needs fewer rounds to be believed.
const TOLERANCES: [f64; 4] = [0.005, 0.02, 0.05, 0.1];
/// Pauses this many times shorter than the rest are taken to lie inside a round.
const ROUND_CONTRAST: f64 = 4.0;
/// A route with less of a culprit's energy has no say in its period.
const MIN_ROUTE_SHARE: f64 = 0.1;
const MAX_MISSING_SHARE: f64 = 0.25;
/// For one trial: the chance that visits at random times would fit as well.
const MAX_CHANCE: f64 = 0.05;

#[derive(Clone, Default)]
pub(super) struct Visits {
    starts: VecDeque<Nanos>,
    last_done: Option<Nanos>,
    energy_j: f64,
}

impl Visits {
    #[inline]
    pub fn note(&mut self, charge: &Charge) {
        self.energy_j += charge.cost.energy_j;
        if matches!(charge.subject, Subject::Waker) {
            return;
        }
        if self.last_done.is_none_or(|done| charge.wanted > done + PAUSE) {
            if self.starts.len() == MAX_VISITS {
                self.starts.pop_front();
            }
            self.starts.push_back(charge.wanted);
        }
        self.last_done = self.last_done.max(Some(charge.done));
    }

    /// The period of these visits, given the same ones split by route.
    pub fn period_s(&self, routes: &[&Self], visits_a_round: usize) -> Option<f64> {
        // A route can be used twice a round, and so halve the period, but is not used less often.
        let weighty =
            routes.iter().filter(|route| route.energy_j >= MIN_ROUTE_SHARE * self.energy_j);
        let longest =
            weighty.filter_map(|route| route.own_period_s(visits_a_round)).max_by(f64::total_cmp);
        longest.or_else(|| self.own_period_s(visits_a_round))
    }

    fn own_period_s(&self, visits_a_round: usize) -> Option<f64> {
        let times: Vec<_> = self.starts.iter().map(|start| start.as_secs_f64()).collect();
        period(&times, visits_a_round)
    }
}

/// `times` must be in order.
fn period(times: &[f64], visits_a_round: usize) -> Option<f64> {
    let of_rounds = round_starts(times).and_then(|starts| shortest_fit(&starts, visits_a_round));
    of_rounds.or_else(|| shortest_fit(times, visits_a_round))
}

/// The first visit of each cluster, if the visits come in clear clusters, as those of a slow scan do.
fn round_starts(times: &[f64]) -> Option<Vec<f64>> {
    let mut pauses: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    pauses.sort_by(f64::total_cmp);
    // One long pause alone makes no rounds.
    let (_, shorter) = pauses.split_last()?;
    let inside = shorter.windows(2).rfind(|pair| pair[1] >= ROUND_CONTRAST * pair[0])?[0];
    let later = times.windows(2).filter(|pair| pair[1] - pair[0] > inside).map(|pair| pair[1]);
    // Once the oldest visits have been dropped, the first may be from the middle of a round.
    let first = (times.len() < MAX_VISITS).then_some(times[0]);
    Some(first.into_iter().chain(later).collect())
}

fn shortest_fit(times: &[f64], visits_a_round: usize) -> Option<f64> {
    let mut candidates: Vec<f64> = (times.len().saturating_sub(VISITS_TRIED)..times.len())
        .flat_map(|late| {
            (late.saturating_sub(visits_a_round)..late).map(move |early| times[late] - times[early])
        })
        .collect();
    candidates.sort_by(f64::total_cmp);
    // More visits give more trials, and each is another chance of a fluke.
    let max_chance = MAX_CHANCE / (candidates.len().saturating_sub(2).max(1) as f64).powi(2);
    candidates.into_iter().find_map(|candidate| {
        TOLERANCES.iter().find_map(|share| fit(times, candidate, share * candidate, max_chance))
    })
}

/// The mean distance from each visit to the one about `period` later, if that is convincing.
fn fit(times: &[f64], period: f64, slack: f64, max_chance: f64) -> Option<f64> {
    let (first, last) = (*times.first()?, *times.last()?);
    if last - first < 2.0 * (period - slack) {
        return None;
    }
    let trials = times.partition_point(|time| time + period - slack <= last);
    let (mut found, mut missing, mut sum) = (0, 0, 0.0);
    for time in &times[..trials] {
        let next = times.partition_point(|later| *later < time + period);
        let distances = times[next - 1..].iter().take(2).map(|later| later - time);
        let nearest = distances.min_by(|a, b| (a - period).abs().total_cmp(&(b - period).abs()))?;
        if (nearest - period).abs() <= slack {
            (found, sum) = (found + 1, sum + nearest);
        } else {
            missing += 1;
            if f64::from(missing) > MAX_MISSING_SHARE * trials as f64 {
                return None;
            }
        }
    }
    // The share of all instants that are near enough to some visit. The candidate matches itself.
    let near: f64 = times.windows(2).map(|pair| (pair[1] - pair[0]).min(2.0 * slack)).sum();
    let ways: f64 = (1..=missing).map(|k| f64::from(found + k) / f64::from(k)).product();
    let chance = ways * (near / (last - first)).powi(found - 1);
    (chance <= max_chance).then(|| sum / f64::from(found))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_period(times: impl Iterator<Item = f64>, expected: f64) {
        let found = period(&times.collect::<Vec<_>>(), VISITS_OF_ONE);
        assert!(found.is_some_and(|found| (found / expected - 1.0).abs() < 0.02), "{found:?}");
    }

    #[test]
    fn three_punctual_visits_are_enough_and_two_are_not() {
        assert_period([10.0, 310.1, 610.0].into_iter(), 300.0);
        assert_eq!(period(&[10.0, 310.0], VISITS_OF_ONE), None);
    }

    #[test]
    fn the_five_second_steps_of_write_back_do_not_hide_a_period() {
        assert_period((0..12).map(|round| (f64::from(round) * 73.0 / 5.0).ceil() * 5.0), 73.0);
    }

    #[test]
    fn several_visits_a_round_give_the_period_of_the_round() {
        let round = |round| [0.0, 5.0, 33.0].map(|offset| f64::from(round) * 300.0 + offset);
        assert_period((0..5).flat_map(round), 300.0);
    }

    #[test]
    fn a_scan_with_a_steady_pace_of_its_own_gets_the_period_of_its_rounds() {
        let round = |round| (0..10 + round).map(move |step| f64::from(round * 180 + step));
        assert_period((0..4).flat_map(round), 180.0);
    }

    #[test]
    fn a_missing_round_does_not_hide_a_period() {
        assert_period(
            (0..12).filter(|&round| round != 5).map(|round| f64::from(round) * 60.0),
            60.0,
        );
    }

    #[test]
    fn random_visits_seldom_get_a_period() {
        let mut random = fastrand::Rng::with_seed(3);
        let flukes = (0..620).filter(|trial| {
            let mut times: Vec<_> = (0..3 + trial % 62).map(|_| random.f64() * 1e4).collect();
            times.sort_by(f64::total_cmp);
            period(&times, VISITS_OF_ONE).is_some()
        });
        let flukes = flukes.count();
        assert!(flukes <= 3, "{flukes} of 620");
    }
}
