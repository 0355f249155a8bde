//! The write log and its write-back.

use drowse_engine::{Kind, Preset, Reason};
use drowse_powermodel::Nanos;
use drowse_prefetch::Extent;

use crate::guest::{Guest, MIB, seconds};
use crate::{KIB, flash, nvcache, served};

fn write(guest: &mut Guest, at_s: f64, offset: u64, len: u64) -> Nanos {
    guest.ask(seconds(at_s), Kind::Write, Extent::new(offset, len))
}

fn commit(guest: &mut Guest, at_s: f64, offset: u64, len: u64) -> Nanos {
    write(guest, at_s, offset, len) + guest.ask(seconds(at_s), Kind::Flush, Extent::default())
}

fn drive_writes(guest: &Guest) -> Vec<(Kind, Extent)> {
    let changes = served(guest).into_iter().filter(|service| service.kind.changes_data());
    changes.map(|service| (service.kind, service.extent)).collect()
}

#[test]
fn a_sleeping_drive_is_left_alone_by_writes_flushes_and_reads_of_them() {
    let mut guest = nvcache(&[]);
    commit(&mut guest, 60.0, MIB, 8 * KIB);
    guest.ask(seconds(61.0), Kind::Discard, Extent::new(MIB + 8 * KIB, 100 * MIB));
    guest.read(62.0, MIB + 512, 16 * KIB);
    assert_eq!((guest.state(), served(&guest).len()), ("standby", 0));
    let totals = flash(&guest);
    assert_eq!((totals.absorbed, totals.sleep_periods, totals.absorbed_per_sleep), (4, 1, 4.0));
}

#[test]
fn flash_takes_time_and_energy_by_the_profile() {
    let mut guest = nvcache(&[]);
    let latency = write(&mut guest, 60.0, 0, 900_096 - 512).as_secs_f64();
    assert!((latency - 0.1005).abs() < 1e-4, "0.5 ms and 900 kB at 9 MB/s took {latency} s");
    guest.wait_until(seconds(100.0));
    let expected = 0.17 * latency + 0.0025 * (100.0 - latency);
    assert!((guest.engine.totals().flash_energy.0 - expected).abs() < 1e-9);
}

#[test]
fn a_trickle_of_commits_lets_the_drive_go_down() {
    for (trickle, state) in [("1M", "standby"), ("0", "active_idle")] {
        let mut guest = nvcache(&[("nvcache.trickle", trickle)]);
        for second in 0..30 {
            commit(&mut guest, f64::from(second), u64::from(second as u32) * MIB, 4 * KIB);
        }
        assert_eq!(guest.state(), state);
    }
}

#[test]
fn bulk_writes_go_straight_to_a_ready_drive() {
    let mut guest = nvcache(&[]);
    (0..200).for_each(|piece| _ = write(&mut guest, 0.0, piece * MIB, MIB));
    assert!(flash(&guest).bytes_written < 6 * MIB, "{:?}", flash(&guest));
}

#[test]
fn a_write_over_a_logged_sector_is_logged_even_on_a_ready_drive() {
    let mut guest = nvcache(&[("nvcache.trickle", "0")]);
    write(&mut guest, 60.0, 0, 512);
    guest.read(61.0, MIB, 512);
    write(&mut guest, 0.0, 0, 4 * KIB);
    write(&mut guest, 0.0, 4 * KIB, 4 * KIB);
    assert_eq!(drive_writes(&guest), [(Kind::Write, Extent::new(4 * KIB, 4 * KIB))]);
}

#[test]
fn no_commit_waits_for_a_spin_up_though_the_log_fills_again_and_again() {
    for mode in ["lazy", "full"] {
        let mut guest = nvcache(&[("nvcache.size", "4M"), ("nvcache.write_back", mode)]);
        let slowest = (0..2000)
            .map(|number| commit(&mut guest, number as f64, number % 500 * 64 * KIB, 16 * KIB))
            .max();
        assert!(slowest.unwrap() < seconds(0.05), "{slowest:?}");
        assert!(flash(&guest).capacity_fills >= 10);
        let ahead = |wake: &drowse_engine::Wake| {
            wake.cause.reason == Reason::LogFull && wake.cause.request.is_none()
        };
        assert!(guest.wakes().iter().all(ahead));
    }
}

#[test]
fn a_write_larger_than_the_log_gets_through() {
    let mut guest = nvcache(&[("nvcache.size", "64K")]);
    write(&mut guest, 60.0, 4 * MIB, 512);
    commit(&mut guest, 61.0, 0, 8 * MIB);
    assert!(guest.finish().drive_requests.write_bytes >= 8 * MIB);
}

#[test]
fn write_back_is_sorted_and_merged_and_skips_what_was_overwritten() {
    let mut guest = nvcache(&[]);
    for offset in [MIB, 4 * KIB, 0, MIB, 8 * KIB, 2 * MIB] {
        write(&mut guest, 60.0, offset, 4 * KIB);
    }
    let zeroed = Extent::new(2 * MIB, MIB);
    guest.ask(seconds(61.0), Kind::WriteZeroes, zeroed);
    guest.finish();
    let written =
        [Extent::new(0, 12 * KIB), Extent::new(MIB, 4 * KIB)].map(|extent| (Kind::Write, extent));
    assert_eq!(drive_writes(&guest), [written[0], written[1], (Kind::WriteZeroes, zeroed)]);
    assert_eq!(guest.wakes()[0].cause.reason, Reason::Shutdown);
}

#[test]
fn a_wake_up_empties_the_log_in_full_mode_and_only_makes_room_in_lazy_mode() {
    let used_after_wake_up = |mode| {
        let settings = [("nvcache.size", "8M"), ("nvcache.write_back", mode)];
        let mut guest = nvcache(&settings);
        (0..32).for_each(|piece| _ = write(&mut guest, 60.0, piece * MIB, 64 * KIB));
        guest.read(70.0, 100 * MIB, 512);
        guest.wait_until(seconds(80.0));
        flash(&guest).log_used_bytes as f64 / MIB as f64
    };
    assert_eq!(used_after_wake_up("full"), 0.0);
    // Of 3 MiB short of the headroom, the last sleep took 2.
    assert!((0.9..1.0).contains(&used_after_wake_up("lazy")));
}

#[test]
fn the_flushes_of_a_ram_cache_go_to_flash() {
    for (size, wakes) in [("0", 1), ("16M", 0)] {
        let mut guest = Guest::new(Preset::Bursty, &[("nvcache.size", size)]);
        commit(&mut guest, 120.0, 0, 4 * KIB);
        assert_eq!(guest.wakes().len(), wakes);
    }
}
