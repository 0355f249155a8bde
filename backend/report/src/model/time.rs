//! Distributions of times, and the timeline.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// From a request's arrival to its completion, in milliseconds. Percentiles are exact to 0.1%.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
    /// Pairs of a percentile and its latency, for drawing the distribution.
    #[serde(default)]
    pub percentiles: Vec<(f64, f64)>,
}

/// How much later than the model's time the host delivered completions, in model time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct TimingError {
    pub completions: u64,
    /// The share, from 0 to 1, within 2% of their latency or 200 microseconds, whichever is larger.
    pub on_time_share: f64,
    /// Delivered ahead of time, which happens only when a VM is paused or reset.
    pub early: u64,
    pub mean_ms: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
}

/// How long the drive went unneeded between operations.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct IdleIntervals {
    /// The idle time above which standby saves energy.
    pub break_even_s: f64,
    /// The interval that is still open at the end counts too.
    pub count: u64,
    pub longest_s: f64,
    /// The time in intervals at least as long as the break-even.
    pub over_break_even_s: f64,
    /// Two to each doubling of length. Empty ones are left out.
    pub buckets: Vec<IdleBucket>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct IdleBucket {
    pub from_s: f64,
    /// Not included.
    pub to_s: f64,
    pub count: u64,
    /// The lengths of its intervals, summed.
    pub time_s: f64,
}

/// The run over time: all of it in equal bins, and its latest part exactly.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Timeline {
    /// The width of a bin. It doubles whenever the run outgrows the bins.
    pub bin_s: f64,
    /// The guest's reads that completed in each bin.
    pub reads: Vec<u64>,
    /// The guest's other requests that completed in each bin.
    pub writes: Vec<u64>,
    /// The operations that the drive began in each bin.
    pub drive_requests: Vec<u64>,
    /// For each state that occurred, the milliseconds spent in it in each bin.
    pub state_ms: BTreeMap<String, Vec<u64>>,
    /// The names that `change_states` refers to.
    pub state_names: Vec<String>,
    /// The instants of the latest changes of state. Serving counts as the first idle state here.
    pub change_ms: Vec<u64>,
    /// The state entered at each of those instants.
    pub change_states: Vec<u8>,
    /// How many earlier changes are in the bins only.
    pub changes_omitted: u64,
}
