//! The flash tier: a write log and a read cache on an NVCache device.

use drowse_powermodel::{ByteSize, Joules, Nanos};
use drowse_prefetch::HintError;
use drowse_prefetch::hoard::HoardHint;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::bus::{BlockIo, Bus, Message};
use crate::{Config, Status};

/// The NVCache's settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NvCachePolicy {
    /// Zero for no NVCache.
    pub size: ByteSize,
}

impl NvCachePolicy {
    pub(crate) fn for_nvcache_preset() -> Self {
        Self { size: ByteSize::mib(128) }
    }

    pub(crate) fn for_hoard_preset() -> Self {
        Self { size: ByteSize::mib(96) }
    }

    /// Says which setting is impossible, if one is.
    pub(crate) fn check(&self) -> Result<(), String> {
        Ok(())
    }
}

/// I/O on the NVCache file.
#[derive(Clone, Debug, PartialEq)]
pub enum FlashIo {}

/// What the NVCache file held when it was opened.
#[derive(Clone, Debug, Default)]
pub struct FlashContents {}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct FlashTotals {}

pub(crate) struct FlashTier {}

impl FlashTier {
    pub fn new(_config: &Config, _contents: FlashContents) -> Self {
        Self {}
    }

    /// Takes an operation from above, and in time finishes its tag.
    pub fn submit(&mut self, bus: &mut Bus, io: BlockIo) {
        bus.send(Message::ToDisk(io));
    }

    /// An operation sent to the disk under `Tag::Flash(id)` has ended.
    pub fn disk_done(&mut self, _bus: &mut Bus, _id: u64, _status: Status) {}

    /// I/O asked for with `bus.flash_io(id, ..)` has ended on the host.
    pub fn flash_done(&mut self, _bus: &mut Bus, _id: u64, _status: Status) {}

    /// The drive has just worked, and is ready and free. Start any work that is cheap now. Returning
    /// true keeps the drive ready, and this is called again after every input until it returns false.
    pub fn background(&mut self, _bus: &mut Bus) -> bool {
        false
    }

    /// The drive left or returned to level 0, or went between parked and down: see `bus.posture`.
    pub fn posture_changed(&mut self, _bus: &mut Bus) {}

    pub fn hint(&mut self, _bus: &mut Bus, _hint: &HoardHint) -> Result<(), HintError> {
        Ok(())
    }

    pub fn set_battery(&mut self, _bus: &mut Bus, _on_battery: bool) {}

    pub fn deadline(&self) -> Option<Nanos> {
        None
    }

    /// The deadline has come.
    pub fn expire(&mut self, _bus: &mut Bus) {}

    /// The run is ending and nothing more comes from above. Called after every input until it gives
    /// a status: Ok once the image holds everything and is synced, Failed if it cannot be made to.
    pub fn drain(&mut self, _bus: &mut Bus) -> Option<Status> {
        Some(Status::Ok)
    }

    pub fn totals(&self, _now: Nanos) -> (Joules, FlashTotals) {
        (Joules(0.0), FlashTotals {})
    }

    pub fn restart_totals(&mut self, _now: Nanos) {}
}
