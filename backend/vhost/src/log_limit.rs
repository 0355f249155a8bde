//! Keeps a fault that repeats from flooding the log.

use std::fmt::Display;

const IN_FULL: u64 = 8;

/// Logs the first few faults of a kind, and then one each time their number has grown tenfold.
#[derive(Debug, Default)]
pub struct LogLimit {
    count: u64,
}

impl LogLimit {
    pub fn warn(&mut self, fault: impl Display) {
        self.count += 1;
        if self.count <= IN_FULL {
            tracing::warn!("{fault}");
        } else if self.count == 10u64.pow(self.count.ilog10()) {
            tracing::warn!("{fault} ({} such faults so far; most are not logged)", self.count);
        }
    }
}
