//! A limit on spin-ups in any 24 hours, for any rule.

use std::collections::VecDeque;

use crate::Nanos;

const DAY: Nanos = Nanos::from_secs(86_400);

/// Holds back spin-downs, since a spin-up cannot be refused once the drive is down.
#[derive(Clone, Debug)]
pub struct DailyCap {
    limit: Option<u32>,
    /// The latest spin-ups within a day of each other, at most `limit` of them.
    recent: VecDeque<Nanos>,
}

impl DailyCap {
    pub fn new(limit: Option<u32>) -> Self {
        Self { limit, recent: VecDeque::new() }
    }

    /// The earliest time at which the drive may spin down.
    #[inline]
    pub fn opens_at(&self) -> Nanos {
        match self.limit {
            Some(limit) if self.recent.len() >= limit as usize => {
                self.recent.front().map_or(Nanos::MAX, |&oldest| oldest + DAY)
            }
            _ => Nanos::ZERO,
        }
    }

    pub fn count_spin_up(&mut self, now: Nanos) {
        let Some(limit) = self.limit else { return };
        self.recent.push_back(now);
        while self.recent.len() > limit as usize
            || self.recent.front().is_some_and(|&oldest| oldest + DAY <= now)
        {
            self.recent.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_a_day_after_the_oldest_spin_up_that_counts() {
        let mut cap = DailyCap::new(Some(2));
        cap.count_spin_up(Nanos::from_secs(100));
        assert_eq!(cap.opens_at(), Nanos::ZERO);
        cap.count_spin_up(Nanos::from_secs(200));
        assert_eq!(cap.opens_at(), Nanos::from_secs(100) + DAY);
        assert_eq!(DailyCap::new(Some(0)).opens_at(), Nanos::MAX);
    }
}
