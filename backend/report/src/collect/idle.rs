//! The histogram of idle intervals.

use drowse_engine::Service;
use drowse_powermodel::Nanos;

use crate::{IdleBucket, IdleIntervals};

/// Edges are this unit, 1/2048 s, times 2, 3, 4, 6, 8, 12 and so on, which puts one on 1 s.
const UNIT_NS: f64 = 1e9 / 2048.0;
/// Enough for the longest time that [`Nanos`] can hold.
const BUCKETS: usize = 92;

#[derive(Clone, Copy, Default)]
struct Bucket {
    count: u64,
    /// The lengths of its intervals, summed.
    time: Nanos,
}

#[derive(Clone)]
pub(super) struct IdleHistogram {
    break_even: Nanos,
    buckets: [Bucket; BUCKETS],
    over_break_even: Nanos,
    longest: Nanos,
    since: Nanos,
    idle_since: Nanos,
}

impl IdleHistogram {
    pub fn new(break_even: Nanos, since: Nanos) -> Self {
        Self {
            break_even,
            buckets: [Bucket::default(); BUCKETS],
            over_break_even: Nanos::ZERO,
            longest: Nanos::ZERO,
            since,
            idle_since: since,
        }
    }

    #[inline]
    pub fn served(&mut self, service: &Service) {
        if let Some(idle) = service.idle_before {
            self.record(idle.min(service.at - self.since));
        }
        self.idle_since = service.at + service.time;
    }

    pub fn intervals(&self, now: Nanos) -> IdleIntervals {
        let mut all = self.clone();
        all.record(now - self.idle_since);
        let used = all.buckets.iter().enumerate().filter(|(_, bucket)| bucket.count > 0);
        let buckets: Vec<_> = used
            .map(|(index, &Bucket { count, time })| IdleBucket {
                from_s: edge_s(index),
                to_s: edge_s(index + 1),
                count,
                time_s: time.as_secs_f64(),
            })
            .collect();
        IdleIntervals {
            break_even_s: self.break_even.as_secs_f64(),
            count: buckets.iter().map(|bucket| bucket.count).sum(),
            longest_s: all.longest.as_secs_f64(),
            over_break_even_s: all.over_break_even.as_secs_f64(),
            buckets,
        }
    }

    #[inline]
    fn record(&mut self, idle: Nanos) {
        if idle == Nanos::ZERO {
            return;
        }
        let bucket = &mut self.buckets[bucket_of(idle)];
        bucket.count += 1;
        bucket.time += idle;
        self.longest = self.longest.max(idle);
        if idle >= self.break_even {
            self.over_break_even += idle;
        }
    }
}

#[inline]
fn bucket_of(idle: Nanos) -> usize {
    // Whole numbers, so that an interval on an edge falls on the right side of it.
    let units = idle.0.saturating_mul(4) / (UNIT_NS * 4.0) as u64;
    if units < 2 {
        return 0;
    }
    // Shifted down so, `units` is 2 or 3: the lower or the upper bucket of its doubling.
    let doublings = units.ilog2() - 1;
    (2 * doublings as usize + (units >> doublings) as usize) - 1
}

fn edge_s(bucket: usize) -> f64 {
    let Some(step) = bucket.checked_sub(1) else { return 0.0 };
    ((2 + step as u64 % 2) << (step / 2)) as f64 * UNIT_NS / 1e9
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_interval_lies_between_the_edges_of_its_bucket() {
        let mut random = fastrand::Rng::with_seed(1);
        let edges = [1, 2, 3, 16, 24].map(Nanos::from_secs);
        let others = (0..2000).map(|_| Nanos(random.u64(..) >> random.u32(3..64)));
        for idle in edges.into_iter().chain(others) {
            let bucket = bucket_of(idle);
            assert!((edge_s(bucket)..edge_s(bucket + 1)).contains(&idle.as_secs_f64()), "{idle}");
        }
        assert!(bucket_of(Nanos::MAX) < BUCKETS);
    }
}
