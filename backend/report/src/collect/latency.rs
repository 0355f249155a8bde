//! Latency, and the host's error in delivering it.

use drowse_engine::Completion;
use drowse_powermodel::Nanos;
use hdrhistogram::Histogram;

use crate::{Latency, TimingError, ratio};

const PERCENTILES: [f64; 18] = [
    0.0, 10.0, 25.0, 50.0, 60.0, 70.0, 80.0, 90.0, 95.0, 98.0, 99.0, 99.5, 99.8, 99.9, 99.95,
    99.99, 99.999, 100.0,
];
const LONGEST: Nanos = Nanos::from_secs(30 * 86_400);
const ALWAYS_ON_TIME: Nanos = Nanos(200_000);

/// A distribution of times, with an exact mean and maximum.
#[derive(Clone)]
pub(super) struct Times {
    histogram: Histogram<u64>,
    sum_ns: u128,
    max: Nanos,
}

impl Times {
    pub fn new() -> Self {
        let histogram = Histogram::new(3).expect("three digits are allowed");
        Self { histogram, sum_ns: 0, max: Nanos::ZERO }
    }

    #[inline]
    pub fn record(&mut self, time: Nanos) {
        self.histogram.record(time.min(LONGEST).0).expect("the histogram grows to fit");
        self.sum_ns += u128::from(time.0);
        self.max = self.max.max(time);
    }

    pub fn latency(&self) -> Latency {
        Latency {
            mean: self.mean_ms(),
            p50: self.percentile_ms(50.0),
            p99: self.percentile_ms(99.0),
            max: millis(self.max),
            percentiles: PERCENTILES.map(|rank| (rank, self.percentile_ms(rank))).into(),
        }
    }

    fn mean_ms(&self) -> f64 {
        ratio(self.sum_ns as f64 / 1e6, self.histogram.len() as f64)
    }

    fn percentile_ms(&self, rank: f64) -> f64 {
        millis(Nanos(self.histogram.value_at_percentile(rank)).min(self.max))
    }
}

fn millis(time: Nanos) -> f64 {
    time.0 as f64 / 1e6
}

#[derive(Clone)]
pub(super) struct Lateness {
    times: Times,
    early: u64,
    late: u64,
}

impl Lateness {
    pub fn new() -> Self {
        Self { times: Times::new(), early: 0, late: 0 }
    }

    #[inline]
    pub fn record(&mut self, completion: &Completion, delivered: Nanos) {
        let error = delivered - completion.due;
        let two_percent = Nanos((completion.due - completion.request.arrived).0 / 50);
        self.times.record(error);
        self.early += u64::from(delivered < completion.due);
        self.late += u64::from(error > two_percent.max(ALWAYS_ON_TIME));
    }

    pub fn error(&self) -> TimingError {
        let completions = self.times.histogram.len();
        TimingError {
            completions,
            on_time_share: 1.0 - ratio((self.early + self.late) as f64, completions as f64),
            early: self.early,
            mean_ms: self.times.mean_ms(),
            p50_ms: self.times.percentile_ms(50.0),
            p99_ms: self.times.percentile_ms(99.0),
            max_ms: millis(self.times.max),
        }
    }
}
