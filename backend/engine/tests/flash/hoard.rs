//! Filling the hoard on mains, and living from it on battery.

use drowse_engine::flash::HoardTotals;
use drowse_engine::{Command, Event, Preset, Reason};
use drowse_powermodel::{Figure, Profile};
use drowse_prefetch::hoard::HoardHint;
use drowse_prefetch::{Extent, Hint};

use crate::guest::{Guest, MIB, policy, seconds};
use crate::{KIB, flash};

/// Its hoard has room for three files.
fn hoarder() -> Guest {
    Guest::new(Preset::Hoard, &[("nvcache.size", "8M"), ("nvcache.hoard_share", "0.5")])
}

fn file(id: u64) -> Extent {
    Extent::new(id * 10 * MIB, MIB)
}

fn tell(guest: &mut Guest, at_s: f64, hint: HoardHint) {
    guest.engine.hint(seconds(at_s), &Hint::Hoard(hint));
}

fn open(guest: &mut Guest, at_s: f64, id: u64) {
    tell(guest, at_s, HoardHint::Opened { id, extents: vec![file(id)] });
}

/// Whether reading the file at that time needs the drive.
fn misses(guest: &mut Guest, at_s: f64, id: u64) -> bool {
    let before = flash(guest).read_misses;
    guest.read(at_s, file(id).offset, file(id).len);
    flash(guest).read_misses > before
}

fn hoard(guest: &Guest) -> HoardTotals {
    flash(guest).hoard.unwrap()
}

#[test]
fn on_mains_the_pinned_and_most_opened_files_are_fetched_even_from_a_sleeping_drive() {
    let mut guest = hoarder();
    [1, 1, 1, 2, 2, 3].into_iter().for_each(|id| open(&mut guest, 60.0, id));
    tell(&mut guest, 60.0, HoardHint::Pin { id: 4, extents: vec![file(4)] });
    guest.engine.command(seconds(100.0), Command::Undock);
    assert_eq!([1, 2, 4, 3].map(|id| misses(&mut guest, 200.0, id)), [false, false, false, true]);
    assert_eq!(guest.wakes()[0].cause.reason, Reason::Hoard);
    assert_eq!((hoard(&guest).files, hoard(&guest).fetched_bytes), (3, 3 * MIB));
}

#[test]
fn on_battery_the_hoard_waits_for_the_next_dock() {
    let mut guest = hoarder();
    tell(&mut guest, 0.0, HoardHint::Power { on_battery: true });
    open(&mut guest, 60.0, 1);
    guest.wait_until(seconds(600.0));
    assert_eq!(guest.wakes().len(), 0);
    guest.engine.command(seconds(600.0), Command::Dock);
    assert!(!misses(&mut guest, 700.0, 1));
}

#[test]
fn on_battery_a_miss_brings_in_its_whole_file() {
    let mut guest = hoarder();
    guest.engine.command(seconds(0.0), Command::Undock);
    open(&mut guest, 60.0, 1);
    guest.read(60.0, file(1).offset, 4 * KIB);
    assert!(!misses(&mut guest, 200.0, 1));
}

#[test]
fn misses_on_battery_do_not_push_the_hoard_out() {
    let mut guest = hoarder();
    open(&mut guest, 0.0, 1);
    guest.engine.command(seconds(30.0), Command::Undock);
    (2..30).for_each(|id| assert!(misses(&mut guest, 30.0 + id as f64, id)));
    assert!(!misses(&mut guest, 200.0, 1));
}

#[test]
fn an_open_is_no_hit_when_its_own_read_has_just_cached_the_file() {
    let mut guest = hoarder();
    open(&mut guest, 0.0, 1);
    guest.engine.command(seconds(30.0), Command::Undock);
    misses(&mut guest, 60.0, 2);
    [1, 2, 2].into_iter().for_each(|id| open(&mut guest, 70.0, id));
    let HoardTotals { opens, open_hits, first_opens, first_open_hits, .. } = hoard(&guest);
    assert_eq!((opens, open_hits, first_opens, first_open_hits), (3, 2, 2, 1));
}

#[test]
fn a_schedule_docks_and_undocks() {
    let settings = [("nvcache.docked_for", "10m"), ("nvcache.undocked_for", "1m")];
    let mut guest = Guest::new(Preset::Hoard, &settings);
    guest.wait_until(seconds(1300.0));
    let changes = guest.events.iter().filter_map(|event| match event {
        Event::Battery { at, on_battery } => Some((at.as_secs_f64(), *on_battery)),
        _ => None,
    });
    assert_eq!(changes.collect::<Vec<_>>(), [(600.0, true), (660.0, false), (1260.0, true)]);
}

#[test]
fn a_hint_beyond_the_disk_is_counted_and_fetches_nothing() {
    let mut guest = hoarder();
    tell(&mut guest, 0.0, HoardHint::Pin { id: 1, extents: vec![Extent::new(u64::MAX - 9, 99)] });
    guest.wait_until(seconds(60.0));
    assert_eq!((guest.engine.totals().hints.out_of_range, hoard(&guest).files), (1, 0));
}

/// The miss times of the hoarding paper's appendix b, on the drive that its sums assume: one whose
/// transitions and transfers take no time.
#[test]
fn the_papers_miss_times_give_its_spin_ups_and_idle_seconds() {
    let small_b: &[u64] = &[5026, 5045, 5045, 5046, 5047, 5047, 5067, 5081];
    let small_c: &[u64] =
        &[2928, 2932, 2965, 2965, 2971, 2977, 2977, 2978, 2984, 3019, 3020, 3024, 3027, 3027, 3027];
    let large_b: &[u64] = &[5026, 5047, 5047];
    let large_c: &[u64] = &[2928, 2932, 2984, 3019, 3020, 3024, 3027, 3027, 3027];
    let mut profile = Profile::default();
    profile.idle.truncate(1);
    profile.standby.enter.seconds = Figure::Bare(0.0);
    profile.standby.leave.seconds = Figure::Bare(0.0);
    for (times, timeout, printed) in [
        (small_b, "5s", (4, 22.0)),
        (small_b, "10s", (4, 42.0)),
        (small_c, "5s", (6, 43.0)),
        (small_c, "10s", (3, 61.0)),
        (large_b, "5s", (2, 10.0)),
        (large_b, "10s", (2, 20.0)),
        (large_c, "5s", (3, 27.0)),
        (large_c, "10s", (3, 42.0)),
    ] {
        let mut guest = Guest::on(profile.clone(), policy(Preset::Hoard, &[("spindown", timeout)]));
        guest.engine.command(seconds(100.0), Command::Undock);
        guest.engine.command(seconds(100.0), Command::StartMeasuring);
        for (number, &time) in (0..).zip(times) {
            guest.read(time as f64, number * 512, 512);
        }
        guest.wait_until(seconds(6000.0));
        let ledger = guest.engine.totals().drive;
        let idle_s =
            ledger.states[usize::from(guest.engine.levels().all()[0].state.0)].time.as_secs_f64();
        assert_eq!((guest.wakes().len(), idle_s.round()), printed, "{times:?} {timeout}");
    }
}
