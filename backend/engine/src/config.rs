//! What an engine is built from.

use drowse_powermodel::{Profile, ProfileError, Rule};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Policy, PolicyError};

/// Who sets the pace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Timing {
    /// Requests take as long as the modelled drive would.
    #[default]
    Model,
    /// Requests take as long as the host does. Transitions are charged but hold nobody up.
    Host,
}

/// All that decides a run, apart from its input.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Config {
    pub profile: Profile,
    pub policy: Policy,
    /// Unknown for most public traces.
    pub disk_bytes: Option<u64>,
    pub timing: Timing,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    #[error("the drive profile is impossible: {0}")]
    Profile(#[from] ProfileError),
    #[error(transparent)]
    Policy(#[from] PolicyError),
    #[error(
        "the oracle must know the future, so it works in replay only: record the run with --record, then replay it with --spindown oracle"
    )]
    LiveOracle,
}

/// The size taken for a disk whose size is unknown: beyond any trace, and safe to add to.
const UNKNOWN_DISK_BYTES: u64 = 1 << 62;

impl Config {
    /// Where the disk ends, as far as the caches need know.
    pub(crate) fn disk_limit(&self) -> u64 {
        self.disk_bytes.unwrap_or(UNKNOWN_DISK_BYTES)
    }

    /// Model timing, on a disk of unknown size.
    pub fn new(profile: Profile, policy: Policy) -> Self {
        Self { profile, policy, disk_bytes: None, timing: Timing::Model }
    }

    /// Says why a live server cannot run with this, if it cannot.
    pub fn check_live(&self) -> Result<(), ConfigError> {
        if self.policy.spindown == Rule::Oracle {
            return Err(ConfigError::LiveOracle);
        }
        self.check()
    }

    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        self.profile.check()?;
        Ok(self.policy.check()?)
    }
}
