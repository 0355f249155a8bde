//! What one idle gap costs: with hindsight, and under a timeout.

use crate::{Joules, Levels, Nanos};

impl Levels {
    /// The level among the first `choices` that spends least over `gap`, and what it spends. With
    /// `wake`, the drive must be ready again as the gap ends.
    #[inline]
    pub(crate) fn cheapest_of(&self, choices: usize, gap: Nanos, wake: bool) -> (usize, Joules) {
        let mut best = (0, self[0].power * gap);
        for (index, level) in self.all()[..choices].iter().enumerate().skip(1) {
            let energy = if wake {
                let moving = level.enter.time + level.leave.time;
                if gap < moving {
                    continue;
                }
                level.enter.energy + level.leave.energy + level.power * (gap - moving)
            } else {
                level.enter.energy_after(gap) + level.power * (gap - level.enter.time)
            };
            if energy < best.1 {
                best = (index, energy);
            }
        }
        best
    }

    /// The least that an idle gap can cost if the drive is to be ready when it ends, and the level
    /// that achieves it.
    #[inline]
    pub fn cheapest(&self, gap: Nanos) -> (usize, Joules) {
        self.cheapest_of(self.all().len(), gap, true)
    }

    /// The energy from going idle to being ready again, when a request arrives after `gap` and the
    /// drive spins down after `timeout`. The drive's own timers apply.
    pub fn cost_with_timeout(&self, gap: Nanos, timeout: Nanos) -> Joules {
        let (mut level, mut since, mut energy) = (0, Nanos::ZERO, Joules(0.0));
        for (index, next) in self.all().iter().enumerate().skip(1) {
            let due = if index == self.standby_index() {
                Some(timeout)
            } else {
                next.timer.filter(|&timer| timer < timeout)
            };
            let Some(start) = due.map(|due| due.max(since)).filter(|&start| start < gap) else {
                continue;
            };
            energy += self[level].power * (start - since) + next.enter.energy;
            (level, since) = (index, start + next.enter.time);
        }
        energy + self[level].power * (gap - since) + self[level].leave.energy
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Profile;

    fn assert_near(energy: Joules, expected: f64) {
        assert!((energy.0 - expected).abs() < 1e-9, "{energy:?} is not {expected}");
    }

    #[test]
    fn hindsight_stays_ready_for_short_gaps_and_sleeps_through_long_ones() {
        let levels = Levels::new(&Profile::default());
        assert_eq!(levels.cheapest(Nanos::from_secs(2)).0, 0);
        assert_eq!(levels.cheapest(Nanos::from_secs(5)).0, 1);
        let (level, energy) = levels.cheapest(Nanos::from_secs(100));
        assert_eq!(level, 2);
        assert_near(energy, 2.94 + 4.8 + 0.15 * 96.1);
    }

    #[test]
    fn a_timeout_pays_for_the_park_on_the_way() {
        let levels = Levels::new(&Profile::default());
        let cost = |gap, timeout| {
            levels.cost_with_timeout(Nanos::from_secs(gap), Nanos::from_secs(timeout))
        };
        assert_near(cost(2, 10), 3.2);
        assert_near(cost(5, 10), 4.8 + 2.4 + 0.6 * 1.15 + 1.5);
        assert_near(cost(20, 10), 4.8 + 2.4 + 0.6 * 6.15 + 2.94 + 0.15 * 7.7 + 4.8);
        assert_near(cost(2, 1), 1.6 + 2.94 + 4.8);
    }
}
