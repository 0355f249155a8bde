//! Successor prediction: STEP and its rivals.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Extent;

/// The settings of successor prediction.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct StepPolicy {}

impl StepPolicy {
    /// The settings of the `step` preset. The default is off.
    pub fn step() -> Self {
        Self {}
    }

    /// Says which setting is impossible, if one is.
    pub fn check(&self) -> Result<(), String> {
        Ok(())
    }
}

/// Learns which read follows which.
pub struct Successors {}

impl Successors {
    /// `None` if the policy has prediction off.
    pub fn new(_policy: &StepPolicy) -> Option<Self> {
        None
    }

    /// Learns from a guest read, and returns the reads likely to follow, likeliest first.
    pub fn observe(&mut self, _read: Extent) -> Vec<Extent> {
        Vec::new()
    }
}
