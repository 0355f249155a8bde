//! What bursty prefetching and write-behind save, and what they cost when they are wrong.

use drowse_engine::{Event, Kind, Preset, Reason, Totals};
use drowse_powermodel::{Nanos, Profile};
use drowse_prefetch::{Extent, FileHint, Pattern};

use crate::guest::{Guest, MIB, policy, seconds};

const CHUNK: u64 = 128 << 10;

fn film(id: u64, offset: u64, len: u64, bytes_per_s: f64) -> FileHint {
    FileHint {
        id,
        extents: vec![Extent::new(offset, len)],
        bytes_per_s: Some(bytes_per_s),
        ..Default::default()
    }
}

/// Reads the files in turn at their rate, and returns the longest wait after the first five seconds.
fn play(guest: &mut Guest, films: &[FileHint], stride: u64, len: u64) -> Nanos {
    let (mut at_s, mut longest) = (0.0, Nanos::ZERO);
    for film in films {
        for offset in (film.extents[0].offset..film.extents[0].end()).step_by(stride as usize) {
            let wait = guest.read(at_s, offset, len);
            longest = longest.max(if at_s > 5.0 { wait } else { Nanos::ZERO });
            at_s += stride as f64 / film.bytes_per_s.unwrap();
        }
    }
    longest
}

fn saving(totals: &Totals, baseline: &Totals) -> f64 {
    1.0 - totals.energy().0 / baseline.energy().0
}

fn two_films(mut guest: Guest, hinted: bool) -> (Totals, Nanos) {
    let films = [
        film(1, 100 * MIB, 76 * MIB, 245_760.0),
        FileHint { after: Some(1), ..film(2, 180 * MIB, 76 * MIB, 245_760.0) },
    ];
    films.iter().filter(|_| hinted).for_each(|film| guest.hint(0.0, film.clone()));
    let longest = play(&mut guest, &films, CHUNK, CHUNK);
    (guest.finish(), longest)
}

#[test]
fn hinted_playback_sleeps_and_never_waits_for_the_drive() {
    let (baseline, _) = two_films(Guest::new(Preset::Baseline, &[]), true);
    assert_eq!(baseline.drive.head_loads, 0);
    for (cache, least, spin_ups) in [("256M", 0.87, 0), ("32M", 0.84, 4)] {
        let (totals, longest) = two_films(Guest::new(Preset::Bursty, &[("cache", cache)]), true);
        assert!(saving(&totals, &baseline) > least, "{cache}: {}", saving(&totals, &baseline));
        assert_eq!((totals.drive.spin_ups, longest), (spin_ups, Nanos::ZERO), "{cache}");
    }
}

#[test]
fn playback_without_hints_sleeps_too() {
    let (baseline, _) = two_films(Guest::new(Preset::Baseline, &[]), false);
    let (totals, longest) = two_films(Guest::new(Preset::Bursty, &[]), false);
    assert!(saving(&totals, &baseline) > 0.82, "{}", saving(&totals, &baseline));
    assert_eq!(longest, Nanos::ZERO);
}

#[test]
fn a_cache_too_small_to_pay_for_a_spin_down_parks() {
    let (totals, longest) = two_films(Guest::new(Preset::Bursty, &[("cache", "3M")]), true);
    assert!(totals.drive.spin_ups == 0 && totals.drive.head_loads > 40, "{:?}", totals.drive);
    assert!(longest < seconds(0.1), "{longest}");
}

/// The paper's Figures 4 and 5: its abstract drive under ideal power management, and a reader that
/// uses one page of every `false_positives + 1` that are fetched.
fn speculative_saving(cache: &str, kb_per_s: f64, false_positives: u64) -> f64 {
    let stride = (false_positives + 1) * 4096;
    let bytes_per_s = kb_per_s * 1024.0 * (false_positives + 1) as f64;
    let films = [film(1, 0, (bytes_per_s * 300.0) as u64 / stride * stride, bytes_per_s)];
    let run = |preset, cache| {
        let policy = policy(preset, &[("cache", cache), ("spindown", "oracle")]);
        let mut guest = Guest::on(Profile::built_in("dk23da-abstract").unwrap(), policy);
        guest.hint(0.0, films[0].clone());
        // Traditional prefetching reads just what is needed, in order, so it pays for no seeks.
        if preset == Preset::Baseline {
            play(
                &mut guest,
                &[film(1, 0, films[0].extents[0].len / (false_positives + 1), kb_per_s * 1024.0)],
                4096,
                4096,
            );
        } else {
            play(&mut guest, &films, stride, 4096);
        }
        guest.finish()
    };
    saving(&run(Preset::Bursty, cache), &run(Preset::Baseline, "0"))
}

#[test]
fn figure_4_five_megabytes_save_half_at_twenty_false_positives_to_one() {
    let saving = speculative_saving("5M", 16.0, 20);
    assert!(saving > 0.5, "{saving}");
}

#[test]
fn figure_5_twenty_five_megabytes_save_half_at_five_false_positives_to_one() {
    let saving = speculative_saving("25M", 240.0, 5);
    assert!(saving > 0.5, "{saving}");
}

#[test]
fn hints_that_are_all_wrong_cost_under_a_tenth_more_than_the_baseline() {
    for (read_every_s, hint_every_s) in [(0.5, 1), (7.0, 2), (45.0, 2), (45.0, 30), (1000.0, 1)] {
        let run = |preset| {
            let (mut guest, mut random, mut next_read_s) =
                (Guest::new(preset, &[]), fastrand::Rng::with_seed(3), 0.0);
            for second in 0..300u64 {
                if second % hint_every_s == 0 {
                    let pattern = random
                        .choice([Pattern::Sequential, Pattern::Loop, Pattern::Random])
                        .unwrap();
                    let wrong = film(
                        second % 16,
                        random.u64(4096..8000) * MIB,
                        4096 << random.u8(..14),
                        2e5,
                    );
                    guest.hint(
                        second as f64,
                        FileHint { pattern, first_access_s: Some(random.f64() * 40.0), ..wrong },
                    );
                }
                while next_read_s < (second + 1) as f64 {
                    guest.read(next_read_s, random.u64(..4000) * MIB, 4096);
                    next_read_s += read_every_s;
                }
            }
            guest.wait_until(seconds(302.0));
            guest.finish()
        };
        let saving = saving(&run(Preset::Bursty), &run(Preset::Baseline));
        assert!(
            saving > -0.1,
            "reads every {read_every_s} s, hints every {hint_every_s} s: {saving}"
        );
    }
}

#[test]
fn a_paused_player_does_not_wake_the_drive() {
    let mut guest = Guest::new(Preset::Bursty, &[("cache", "16M")]);
    guest.hint(0.0, film(1, 0, 500 * MIB, 245_760.0));
    play(&mut guest, &[film(1, 0, 4 * MIB, 245_760.0)], CHUNK, CHUNK);
    guest.wait_until(seconds(1000.0));
    assert_eq!((guest.wakes().len(), guest.engine.next_deadline()), (0, None));
}

#[test]
fn demand_waits_behind_one_prefetch_at_most() {
    let mut guest = Guest::new(Preset::Bursty, &[]);
    guest.hint(0.0, film(1, 0, 200 * MIB, 245_760.0));
    play(&mut guest, &[film(1, 0, MIB / 2, 245_760.0)], CHUNK, CHUNK);
    assert_eq!(guest.state(), "active");
    assert!(guest.read(2.0, 4000 * MIB, 4096) < seconds(0.075));
}

#[test]
fn bad_hints_are_counted_by_their_fault() {
    let mut guest = Guest::new(Preset::Bursty, &[]);
    guest.hint(0.0, film(1, 9000 * MIB, MIB, 1.0));
    guest.hint(0.0, film(2, 0, MIB, -1.0));
    guest.hint(0.0, FileHint { extents: vec![Extent::new(0, 512); 9000], ..Default::default() });
    (0..17_000).for_each(|id| guest.hint(0.0, film(id, id * 4096, 4096, 1.0)));
    let hints = guest.finish().hints;
    assert_eq!((hints.out_of_range, hints.malformed, hints.too_large), (1, 1, 1));
    assert_eq!((hints.accepted, hints.over_limit), (16_384, 616));
}

fn asleep_with_a_write_in_ram() -> Guest {
    let mut guest = Guest::new(Preset::Bursty, &[]);
    assert_eq!(guest.ask(seconds(100.0), Kind::Write, Extent::new(0, 4096)), Nanos::ZERO);
    assert_eq!(guest.state(), "standby");
    guest
}

#[test]
fn a_write_stays_in_ram_for_a_minute_at_most() {
    let mut guest = asleep_with_a_write_in_ram();
    guest.wait_until(seconds(200.0));
    let wakes = guest.wakes();
    assert_eq!(
        (wakes.len(), wakes[0].at, wakes[0].cause.reason),
        (1, seconds(160.0), Reason::WriteBehindExpired)
    );
}

#[test]
fn a_flush_wakes_the_drive_if_it_must() {
    let mut guest = asleep_with_a_write_in_ram();
    assert!(guest.ask(seconds(101.0), Kind::Flush, Extent::default()) > seconds(1.6));
    assert_eq!(guest.wakes()[0].cause.reason, Reason::Flush);
}

#[test]
fn writes_go_out_when_the_drive_is_up_anyway() {
    let mut guest = asleep_with_a_write_in_ram();
    guest.read(110.0, 100 * MIB, 4096);
    guest.wait_until(seconds(300.0));
    assert!(guest.wakes().len() == 1 && !guest.engine.holds_writes_in_ram());
    assert_eq!(
        guest.events.iter().filter(|event| matches!(event, Event::ActivePhaseEnded { .. })).count(),
        1
    );
}

#[test]
fn writes_left_at_the_end_are_charged() {
    let totals = asleep_with_a_write_in_ram().finish();
    assert_eq!((totals.drive.spin_ups, totals.drive_requests.write_bytes), (1, 4096));
}
