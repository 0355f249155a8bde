//! What gets into the read cache, and what that spares the drive.

use drowse_engine::{Kind, Preset, Reason};
use drowse_prefetch::Extent;

use crate::guest::{Guest, MIB, seconds};
use crate::{KIB, flash, nvcache, served};

#[test]
fn what_was_read_while_the_drive_was_up_is_served_while_it_is_down() {
    for (mode, wakes) in [("lru", 0), ("lfu", 0), ("both", 0), ("none", 1)] {
        let mut guest = nvcache(&[("nvcache.read_cache", mode)]);
        guest.read(0.0, MIB + 512, 64 * KIB);
        guest.read(60.0, MIB + KIB, 60 * KIB);
        assert_eq!(guest.wakes().len(), wakes, "{mode}");
        assert_eq!(flash(&guest).read_cache_insertions, if wakes == 0 { 17 } else { 0 });
    }
}

#[test]
fn the_drive_is_asked_only_for_the_sectors_that_flash_lacks() {
    let mut guest = nvcache(&[]);
    guest.read(0.0, 0, 1536);
    guest.ask(seconds(60.0), Kind::Write, Extent::new(2048, 2048));
    guest.read(61.0, 0, 4096);
    let miss = served(&guest)[1];
    assert_eq!((miss.extent, miss.cause.reason), (Extent::new(1536, 512), Reason::FlashMiss));
}

#[test]
fn the_span_round_a_miss_is_fetched_while_the_drive_is_up() {
    let mut guest = nvcache(&[("nvcache.around", "8M")]);
    guest.read(0.0, 100 * MIB, 4 * KIB);
    guest.read(60.0, 97 * MIB, 4 * KIB);
    guest.read(61.0, 103 * MIB, 4 * KIB);
    assert_eq!((guest.state(), flash(&guest).read_hits), ("standby", 2));
}

#[test]
fn written_back_data_stays_on_flash_if_asked() {
    for (keep, spin_ups) in [("true", 1), ("false", 2)] {
        let mut guest = nvcache(&[("nvcache.keep_written", keep), ("nvcache.write_back", "full")]);
        guest.ask(seconds(60.0), Kind::Write, Extent::new(0, MIB));
        guest.read(70.0, 100 * MIB, 512);
        guest.read(200.0, 0, MIB);
        assert_eq!(guest.wakes().len(), spin_ups);
    }
}

#[test]
fn what_the_ram_cache_prefetches_stays_on_flash_if_asked() {
    let insertions = |keep| {
        let settings =
            [("around", "256K"), ("nvcache.size", "16M"), ("nvcache.keep_prefetched", keep)];
        let mut guest = Guest::new(Preset::Bursty, &settings);
        guest.read(0.0, 100 * MIB, 4 * KIB);
        guest.wait_until(seconds(60.0));
        flash(&guest).read_cache_insertions
    };
    assert_eq!(insertions("false"), 1);
    assert!(insertions("true") >= 64);
}

#[test]
fn filling_the_cache_does_not_slow_a_long_read() {
    let end = |mut guest: Guest| {
        (0..100).for_each(|piece| _ = guest.read(0.0, piece * MIB, MIB));
        guest.engine.now()
    };
    assert_eq!(end(nvcache(&[])), end(Guest::new(Preset::Baseline, &[])));
}
