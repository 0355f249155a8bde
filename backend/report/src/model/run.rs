//! What was run: enough to run it again.

use std::collections::BTreeMap;

use drowse_engine::Config;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What is needed to repeat the run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Run {
    /// The version of drowse.
    pub version: String,
    /// How much faster than the wall clock model time ran. Absent for a replay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub speed: Option<f64>,
    /// Only for a replay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace: Option<TraceSource>,
    /// Anything that makes the figures less trustworthy, such as a recording that was cut short.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// The whole drive profile and policy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config: Option<Config>,
}

/// The trace that was replayed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct TraceSource {
    pub name: String,
    pub format: String,
    /// A checksum that tells this trace from others.
    pub digest: String,
    /// The options it was read with, by flag name.
    pub options: BTreeMap<String, String>,
}

/// The workload that `drowse run` measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Workload {
    pub name: String,
    pub runtime_s: f64,
    /// The workload's own figures, such as playback stalls. A name ends with its unit.
    pub metrics: BTreeMap<String, f64>,
    /// Its size, the guest and whatever else is needed to run it again.
    pub settings: BTreeMap<String, String>,
}
