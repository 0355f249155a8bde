//! When requests are sent: recordings of modelled guests against the same guests run directly.

use drowse_engine::{Action, Command, Config, Engine, Kind, Preset, Request};
use drowse_powermodel::Nanos;
use drowse_prefetch::Extent;
use drowse_replay::{Input, Pacing};
use drowse_trace::{Header, Recorder};

use crate::{assert_near, baseline, config, input, periodic, table};

/// Given a read's number and when the one before it ended, when it is sent and what it reads.
type Guest = fn(u64, Nanos) -> (Nanos, Extent);

const WINDOW: u64 = 128 << 10;
const THINKER: Guest =
    |at, ended| (ended + Nanos::from_secs(15), Extent::new((at * at) << 24, 4096));
const PLAYER: Guest =
    |at, ended| (ended.max(Nanos::from_millis(at * 500)), Extent::new(at * WINDOW, WINDOW));
const COPIER: Guest = |at, ended| (ended + Nanos(100_000), Extent::new(at * WINDOW, WINDOW));

struct Live {
    recording: Input,
    duration_s: f64,
    energy_j: f64,
}

fn live(guest: Guest, reads: u64, config: Config) -> Live {
    live_as(&Header::new("vm", 1.0, config.clone()), guest, reads, config)
}

fn live_as(header: &Header, guest: Guest, reads: u64, config: Config) -> Live {
    let mut bytes = Vec::new();
    let mut recorder = Recorder::new(&mut bytes, header).unwrap();
    let mut engine = Engine::without_data(config).unwrap();
    for id in 0..reads {
        let (arrived, extent) = guest(id, engine.now());
        if id == 1 {
            recorder.command(arrived, Command::StartMeasuring);
            engine.command(arrived, Command::StartMeasuring);
        }
        let request = Request { id, kind: Kind::Read, extent, write_through: false, arrived };
        recorder.request(arrived, &request);
        engine.submit(arrived, request);
        loop {
            match engine.poll_action() {
                Some(Action::Complete(completion)) => break recorder.completion(&completion),
                _ => engine.advance(engine.next_deadline().unwrap()),
            }
        }
    }
    engine.advance(engine.now() + Nanos::from_secs(1));
    recorder.finish(engine.now()).unwrap();
    drop(recorder);
    let totals = engine.totals();
    let duration_s = (totals.until - totals.since).as_secs_f64();
    Live { recording: input(bytes), duration_s, energy_j: totals.energy().0 }
}

/// Records under one policy, and checks the replay under another against running under that one.
#[track_caller]
fn assert_predicts(guest: Guest, reads: u64, recorded: Config, other: Config, tolerance: f64) {
    let report = live(guest, reads, recorded).recording.replay(other.clone()).unwrap();
    let truth = live(guest, reads, other);
    assert_near(report.duration_s / truth.duration_s, 1.0, tolerance);
    assert_near(report.energy_j.total / truth.energy_j, 1.0, tolerance);
}

#[test]
fn under_the_recorded_policy_a_replay_is_exact() {
    for guest in [THINKER, PLAYER, COPIER] {
        assert_predicts(guest, 50, baseline(""), baseline(""), 1e-12);
        // A setting that decides nothing here, but makes the replay close the loop.
        assert_predicts(guest, 50, baseline(""), baseline("max_spin_ups_per_day=999"), 1e-12);
    }
}

#[test]
fn a_spin_up_delays_what_came_after_it_and_its_absence_brings_that_forward() {
    assert_predicts(THINKER, 20, baseline("spindown=never"), baseline(""), 1e-12);
    assert_predicts(THINKER, 20, baseline(""), baseline("spindown=never"), 1e-12);
}

#[test]
fn a_player_does_not_run_fast_from_a_cache() {
    assert_predicts(PLAYER, 400, baseline(""), config(Preset::Bursty, "cache=16M"), 0.002);
}

#[test]
fn a_player_catches_up_after_a_spin_up() {
    let slow_to_fill = config(Preset::Baseline, "cache=32M around=16M spindown=5s");
    assert_predicts(PLAYER, 400, baseline(""), slow_to_fill, 0.005);
}

#[test]
fn a_reader_that_waits_for_the_drive_speeds_up_with_it() {
    let mut faster = baseline("");
    faster.profile.transfer_mb_s = drowse_powermodel::Figure::Bare(100.0);
    assert_predicts(COPIER, 1000, baseline(""), faster, 1e-12);
}

#[test]
fn a_wait_for_the_host_is_kept_under_another_policy() {
    let mut bytes = Vec::new();
    let mut recorder = Recorder::new(&mut bytes, &Header::new("vm", 1.0, baseline(""))).unwrap();
    let mut engine = Engine::without_data(baseline("")).unwrap();
    for id in 0..10 {
        let (arrived, extent) = (Nanos::from_secs(2 * id), Extent::default());
        let request = Request { id, kind: Kind::Flush, extent, write_through: false, arrived };
        recorder.request(arrived, &request);
        // The host's sync takes a second.
        engine.submit(arrived + Nanos::from_secs(1), request);
        let Some(Action::Complete(completion)) = engine.poll_action() else { panic!() };
        recorder.completion(&completion);
    }
    recorder.finish(Nanos::from_secs(20)).unwrap();
    drop(recorder);
    assert_eq!(input(bytes).replay(baseline("spindown=never")).unwrap().duration_s, 20.0);
}

#[test]
fn a_guest_whose_flash_was_warm_waits_for_the_misses_of_a_cold_one() {
    let nvcache = config(Preset::Nvcache, "");
    let mut header = Header::new("vm", 1.0, nvcache.clone());
    header.warm_flash = true;
    // A drive that stays up stands in for the hits.
    let warm = live_as(&header, THINKER, 20, baseline("spindown=never"));
    let report = warm.recording.replay(nvcache.clone()).unwrap();
    assert!(report.duration_s > warm.duration_s + 5.0);
    assert_near(report.duration_s, live(THINKER, 20, nvcache).duration_s, 0.01);
}

#[test]
fn open_pacing_keeps_the_recorded_times() {
    let mut run = live(THINKER, 20, baseline("spindown=never"));
    run.recording.pacing = Some(Pacing::Open);
    assert_near(run.recording.replay(baseline("")).unwrap().duration_s, run.duration_s, 0.1);
}

#[test]
fn a_public_trace_runs_from_its_first_request_to_its_last_completion() {
    let report = periodic(100, 4).replay(baseline("")).unwrap();
    assert_eq!(report.spin_ups, 3);
    assert_near(report.duration_s, 301.615, 0.015);
}

#[test]
fn requests_that_overload_the_drive_count_their_wait_in_the_queue() {
    let flood =
        (0..3000).map(|at| (Nanos::ZERO, Kind::Read, Extent::new(at * 1_000_000, 1_000_000)));
    let report = table(flood).replay(baseline("")).unwrap();
    assert_near(report.latency_ms.max / 1e3, report.duration_s, 1e-6);
    assert!(report.run.warnings[0].contains("more than this drive can do"));
}

#[test]
fn every_built_in_recording_replays_cleanly() {
    for name in drowse_replay::shipped_names() {
        let report =
            Input::new(drowse_replay::find_source(name.as_ref())).replay(baseline("")).unwrap();
        assert!(report.requests.reads + report.requests.writes > 0, "{name}");
        assert_eq!(report.run.warnings, [""; 0], "{name}");
    }
}
