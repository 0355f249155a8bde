//! Who woke the drive or kept it awake, and what that cost.

use drowse_engine::{Kind, Reason};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One spin-up.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct WakeUp {
    pub at_s: f64,
    /// How long the drive had gone unneeded.
    pub idle_s: f64,
    /// The guest's request, or the host's own operation if no request was waiting.
    pub kind: Kind,
    /// Where on the disk the drive was needed, in bytes.
    pub offset: u64,
    pub len: u64,
    /// Why no cache could take it.
    pub reason: Reason,
    /// How long a request waited for the spin-up. Zero if none was waiting.
    pub delay_s: f64,
}
