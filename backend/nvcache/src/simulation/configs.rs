//! Policies for the simulation. All is tiny, so that a log wraps and a cache evicts within a few steps.

use drowse_engine::flash::{ReadCacheMode, WriteBackMode};
use drowse_engine::{Config, Policy, Timing};
use drowse_powermodel::{ByteSize, Figure, Nanos, Profile, Rule};
use drowse_prefetch::SECTOR_BYTES;
use fastrand::Rng;

pub const DISK_SECTORS: u64 = 192;
pub const MAX_FLASH: ByteSize = ByteSize::kib(112);
const READ_CACHES: [ReadCacheMode; 5] = [
    ReadCacheMode::None,
    ReadCacheMode::Lru,
    ReadCacheMode::Lfu,
    ReadCacheMode::Both,
    ReadCacheMode::Ranked,
];

pub fn random_config(profile: &Profile, random: &mut Rng) -> Config {
    let mut policy = Policy::default();
    policy.spindown = Rule::Timeout(Nanos::from_millis([1, 500, 10_000][random.usize(..3)]));
    let read_cache = READ_CACHES[random.usize(..READ_CACHES.len())];
    // Only a ranked cache takes the pages that RAM evicts.
    let one_in = if read_cache == ReadCacheMode::Ranked { 2 } else { 6 };
    if random.u8(..one_in) == 0 {
        (policy.cache, policy.around) = (ByteSize::kib(64), ByteSize::kib(8));
        policy.write_behind = Nanos::from_secs(5 * random.u64(..2));
    }
    (policy.selective, policy.follow_guest) = (random.bool(), random.bool());
    let nvcache = &mut policy.nvcache;
    // Only then can the read cache stay warm.
    let same_layout = random.u8(..4) > 0;
    nvcache.size = if same_layout { MAX_FLASH } else { ByteSize::kib(random.u64(64..112)) };
    nvcache.read_cache = read_cache;
    nvcache.hoard_share = if same_layout || random.bool() { 0.5 } else { 0.0 };
    if random.bool() {
        (nvcache.rebalance, nvcache.hoard_share) = (true, 0.0);
    }
    nvcache.write_back = if random.bool() { WriteBackMode::Full } else { WriteBackMode::Lazy };
    nvcache.headroom = [0.0, 0.25][random.usize(..2)];
    nvcache.min_free = [0.0, 0.5][random.usize(..2)];
    nvcache.trickle = ByteSize::kib([0, 4, 1024][random.usize(..3)]);
    nvcache.around = ByteSize::kib(16 * random.u64(..2));
    (nvcache.keep_written, nvcache.keep_prefetched) = (random.bool(), random.bool());
    let mut config = Config::new(profile.clone(), policy);
    if random.u8(..3) == 0 {
        // So dear that a few pages are not worth caching or logging.
        config.profile.flash.busy_watts = Figure::Assumed { value: 2000.0, assumed: "".into() };
    }
    config.disk_bytes = Some(DISK_SECTORS * SECTOR_BYTES);
    config.timing = if random.u8(..4) == 0 { Timing::Host } else { Timing::Model };
    config
}
