//! The NVCache's settings.

use drowse_powermodel::{ByteSize, Nanos};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MIN_SIZE: ByteSize = ByteSize::kib(64);
/// The maps and checksums in memory grow with the size.
pub(super) const MAX_SIZE: ByteSize = ByteSize::mib(64 << 10);
const MAX_AROUND: ByteSize = ByteSize::mib(64);
const MIN_SCHEDULE_STEP: Nanos = Nanos::from_secs(1);

/// What the read cache keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReadCacheMode {
    None,
    /// The pages read last.
    Lru,
    /// The pages read most often.
    Lfu,
    /// Some of each, as `lfu_share` says.
    Both,
    /// What RAM has evicted, then the neighbours of what was used, then the rest of `around`.
    Ranked,
}

/// How much of the log goes to the drive when it wakes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WriteBackMode {
    Full,
    /// As much as makes room for the next sleep, going by the last few.
    Lazy,
}

/// The NVCache's settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NvCachePolicy {
    /// The size of the whole file. Zero for no NVCache.
    pub size: ByteSize,
    /// The log's part of it. Without a read cache or a hoard, the log has it all.
    pub log_share: f64,
    /// Start from `log_share`, and move room to the log or the read cache as each costs spin-ups.
    pub rebalance: bool,
    pub write_back: WriteBackMode,
    /// The part of the log kept for writes that come while the drive spins up to empty it.
    pub headroom: f64,
    /// The least part of the rest that a lazy write-back leaves free.
    pub min_free: f64,
    /// Writes of up to this many bytes a second go to the log even while the drive is ready.
    pub trickle: ByteSize,
    pub read_cache: ReadCacheMode,
    /// With `both`, the part of the read cache that goes by frequency.
    pub lfu_share: f64,
    /// The span to fetch into the read cache round each miss. Zero for nothing.
    pub around: ByteSize,
    /// Put what is written back in the read cache.
    pub keep_written: bool,
    /// Put what the RAM cache prefetches in the read cache.
    pub keep_prefetched: bool,
    /// The most that hoarded files may take of the read cache. Zero for no hoard.
    pub hoard_share: f64,
    /// With `undocked_for`, a schedule that repeats: on mains for this long, then on battery.
    pub docked_for: Nanos,
    pub undocked_for: Nanos,
    /// The draw of the machine without its drive, for the estimate of battery life.
    pub device_watts: f64,
}

impl Default for NvCachePolicy {
    fn default() -> Self {
        Self {
            size: ByteSize(0),
            log_share: 0.5,
            rebalance: false,
            write_back: WriteBackMode::Lazy,
            headroom: 0.25,
            min_free: 0.5,
            trickle: ByteSize::mib(1),
            read_cache: ReadCacheMode::Lfu,
            lfu_share: 0.5,
            around: ByteSize(0),
            keep_written: false,
            keep_prefetched: false,
            hoard_share: 0.0,
            docked_for: Nanos::ZERO,
            undocked_for: Nanos::ZERO,
            device_watts: 3.0,
        }
    }
}

impl NvCachePolicy {
    pub(crate) fn for_nvcache_preset() -> Self {
        Self { size: ByteSize::mib(128), ..Self::default() }
    }

    pub(crate) fn for_hoard_preset() -> Self {
        Self {
            size: ByteSize::mib(96),
            log_share: 0.1,
            read_cache: ReadCacheMode::Lru,
            keep_written: true,
            hoard_share: 0.9,
            ..Self::default()
        }
    }

    pub(crate) fn for_auto_preset() -> Self {
        Self {
            size: ByteSize::mib(256),
            rebalance: true,
            min_free: 0.8,
            read_cache: ReadCacheMode::Ranked,
            around: ByteSize::mib(2),
            ..Self::default()
        }
    }

    /// A hoard is chosen to fit its room, which must therefore stay.
    pub(super) fn rebalances(&self) -> bool {
        self.rebalance && self.read_cache != ReadCacheMode::None && self.hoard_share == 0.0
    }

    /// Says which setting is impossible, if one is.
    pub(crate) fn check(&self) -> Result<(), String> {
        if self.size.0 != 0 && !(MIN_SIZE..=MAX_SIZE).contains(&self.size) {
            return Err(format!(
                "an NVCache of {} is out of range: give 0, or {MIN_SIZE} to {MAX_SIZE}",
                self.size
            ));
        }
        for (key, value, least, most) in [
            ("log_share", self.log_share, 0.0, 1.0),
            ("headroom", self.headroom, 0.0, 0.9),
            ("min_free", self.min_free, 0.0, 1.0),
            ("lfu_share", self.lfu_share, 0.0, 1.0),
            ("hoard_share", self.hoard_share, 0.0, 1.0),
            ("device_watts", self.device_watts, 0.001, 1e6),
        ] {
            if !(least..=most).contains(&value) {
                return Err(format!("nvcache.{key} is {value}: give {least} to {most}"));
            }
        }
        if self.around > MAX_AROUND {
            return Err(format!("nvcache.around is {}: give at most {MAX_AROUND}", self.around));
        }
        let steps = [self.docked_for, self.undocked_for];
        if steps != [Nanos::ZERO; 2] && steps.iter().any(|&step| step < MIN_SCHEDULE_STEP) {
            return Err(format!(
                "a schedule needs both nvcache.docked_for and nvcache.undocked_for, each at least {MIN_SCHEDULE_STEP}"
            ));
        }
        Ok(())
    }
}
