//! A moving threshold, after Douglis, Krishnan and Bershad (1995): a sleep that was too short to pay
//! raises it, and one that paid lowers it. The steps and limits are ours.

use super::{Forecast, IdlePlan, SpinDownRule};
use crate::{Levels, Nanos};

const RAISE: f64 = 1.5;
const LOWER: f64 = 0.85;
/// The threshold's range and start, in break-even times.
const LEAST: f64 = 0.125;
const MOST: f64 = 2.0;
const START: f64 = 0.5;

pub(super) struct Adaptive {
    break_even: Nanos,
    threshold: Nanos,
}

impl Adaptive {
    pub(super) fn new(levels: &Levels) -> Self {
        let break_even = levels.standby_break_even();
        Self { break_even, threshold: break_even * START }
    }
}

impl SpinDownRule for Adaptive {
    fn plan(&mut self, _forecast: Option<Forecast>) -> IdlePlan {
        IdlePlan::timeout(self.threshold)
    }

    fn observe(&mut self, idle: Nanos) {
        if idle > self.threshold {
            let factor = if idle - self.threshold < self.break_even { RAISE } else { LOWER };
            self.threshold =
                (self.threshold * factor).clamp(self.break_even * LEAST, self.break_even * MOST);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Profile;

    fn threshold_after(gap_s: u64) -> Nanos {
        let mut rule = Adaptive::new(&Levels::new(&Profile::default()));
        (0..50).for_each(|_| rule.observe(Nanos::from_secs(gap_s)));
        rule.threshold
    }

    #[test]
    fn it_rises_above_gaps_that_do_not_pay() {
        assert!(threshold_after(12) > Nanos::from_secs(12));
    }

    #[test]
    fn it_falls_to_its_floor_when_every_sleep_pays() {
        assert_eq!(threshold_after(300), Nanos::from_millis(15_900) * LEAST);
    }
}
