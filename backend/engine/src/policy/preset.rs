//! The named policies.

use std::fmt;
use std::str::FromStr;

use drowse_powermodel::{ByteSize, Nanos, Rule};
use drowse_prefetch::step::StepPolicy;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Policy, PolicyError};
use crate::flash::NvCachePolicy;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Preset {
    /// No host cache and a 10 s timeout.
    Baseline,
    /// Bursty prefetching and write-behind in RAM.
    Bursty,
    /// Successor prediction into a RAM cache.
    Step,
    /// A write log and a read cache on flash.
    Nvcache,
    /// Files hoarded on flash for use on battery.
    Hoard,
    /// The parts that earn their place, together.
    Auto,
}

impl Preset {
    pub const ALL: &[Self] =
        &[Self::Baseline, Self::Bursty, Self::Step, Self::Nvcache, Self::Hoard, Self::Auto];

    pub fn name(self) -> &'static str {
        match self {
            Self::Baseline => "baseline",
            Self::Bursty => "bursty",
            Self::Step => "step",
            Self::Nvcache => "nvcache",
            Self::Hoard => "hoard",
            Self::Auto => "auto",
        }
    }

    pub fn policy(self) -> Policy {
        let base = Policy { preset: self, ..Policy::default() };
        let bursty = Policy {
            spindown: Rule::Predictive,
            cache: ByteSize::mib(256),
            write_behind: Nanos::from_secs(60),
            streams: true,
            hints: true,
            ..base.clone()
        };
        match self {
            Self::Baseline => base,
            Self::Bursty => bursty,
            Self::Step => Policy { cache: ByteSize::mib(16), step: StepPolicy::step(), ..base },
            Self::Nvcache => Policy {
                spindown: Rule::Experts,
                nvcache: NvCachePolicy::for_nvcache_preset(),
                ..base
            },
            Self::Hoard => Policy { nvcache: NvCachePolicy::for_hoard_preset(), ..base },
            Self::Auto => Policy {
                spindown: Rule::PredictiveExperts,
                follow_guest: true,
                selective: true,
                nvcache: NvCachePolicy::for_auto_preset(),
                ..bursty
            },
        }
    }
}

impl fmt::Display for Preset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Preset {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        Self::ALL
            .iter()
            .copied()
            .find(|preset| preset.name().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| {
                let names: Vec<_> = Self::ALL.iter().map(|preset| preset.name()).collect();
                PolicyError(format!("{text:?} is not a preset: choose from {}", names.join(", ")))
            })
    }
}
