//! What became of the guest's messages, for reports.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Counts of what the host received from guest agents and what it dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct LinkCounters {
    /// Times an agent connected and was welcomed.
    pub connections: u64,
    /// Connections turned away for their version, or for not starting with a hello.
    pub refused: u64,
    /// Hints passed on to the engine, which checks and counts them in its turn.
    pub hints: u64,
    pub attributions: u64,
    /// Messages dropped because they were not understood or were impossible.
    pub malformed: u64,
    /// Messages dropped for their size.
    pub oversized: u64,
    /// Messages dropped because they came faster than the rate limit or filled the queue.
    pub flooded: u64,
    /// Packets and buffers that broke the rules of virtio-vsock.
    pub bad_packets: u64,
    /// Messages and kernel events that the guest says it had to drop.
    pub lost_in_guest: u64,
}
