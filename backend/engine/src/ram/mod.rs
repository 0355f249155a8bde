//! The RAM tier.

use drowse_powermodel::{Joules, Nanos};
use drowse_prefetch::{Hint, HintError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::bus::{BlockIo, Bus, Message};
use crate::{Config, Status};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct RamTotals {
    /// Guest reads answered from RAM alone.
    pub hits: u64,
    /// Guest reads that needed a lower tier.
    pub misses: u64,
}

pub(crate) struct RamTier {}

impl RamTier {
    pub fn new(_config: &Config) -> Self {
        Self {}
    }
    pub fn submit(&mut self, bus: &mut Bus, io: BlockIo) {
        bus.send(Message::BelowRam(io));
    }
    pub fn finished(&mut self, _bus: &mut Bus, _key: usize, _status: Status) {}
    pub fn background(&mut self, _bus: &mut Bus) -> bool {
        false
    }
    pub fn hint(&mut self, _bus: &mut Bus, _hint: &Hint) -> Result<(), HintError> {
        Ok(())
    }
    pub fn next_need(&mut self, _now: Nanos) -> Option<Nanos> {
        None
    }
    pub fn deadline(&self) -> Option<Nanos> {
        None
    }
    pub fn expire(&mut self, _bus: &mut Bus) {}
    pub fn drain(&mut self, _bus: &mut Bus) -> Option<Status> {
        Some(Status::Ok)
    }
    pub fn holds_writes(&self) -> bool {
        false
    }
    pub fn totals(&self) -> (Joules, RamTotals) {
        (Joules(0.0), RamTotals::default())
    }
    pub fn restart_totals(&mut self) {}
}
