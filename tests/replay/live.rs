//! Recordings of a real server.

use std::time::Duration;
use std::{fs, thread};

use drowse_testkit::{Rig, Server, wait_for};

use crate::{drowse, replayed, rig, succeed};

const SECRET: &[u8; 16] = b"the guest's data";

/// The pauses last 0 to 18 s of model time.
fn record(rig: &Rig, policy: &[&str]) -> Server {
    let server = rig.serve(&[&["--speed", "25", "--record", "run.drowse"], policy].concat());
    let mut client = server.client();
    for round in 0..7 {
        client.write(round << 20, &SECRET.repeat(256)).unwrap();
        client.flush().unwrap();
        client.read((round << 20) + 65_536, 8192).unwrap();
        thread::sleep(Duration::from_millis(round * 120));
    }
    server
}

/// By what share a replay's energy differs from that of the live run.
fn energy_error(policy: &[&str]) -> f64 {
    let rig = rig();
    record(&rig, policy).stop();
    let (live, replay) = (rig.report(), replayed(&rig, "run.drowse"));
    assert_eq!(replay["requests"], live["requests"]);
    assert_eq!(replay["run"]["config"], live["run"]["config"]);
    let [live_j, replay_j] =
        [&live, &replay].map(|report| report["energy_j"]["total"].as_f64().unwrap());
    (replay_j / live_j - 1.0).abs()
}

#[test]
fn a_recording_replays_to_within_1_percent_under_its_own_policy() {
    for policy in [&["--spindown", "5s"][..], &["--spindown", "5s", "--cache", "4M"]] {
        // At this speed, a host that stalls for a moment keeps the live drive up for seconds.
        assert!((0..5).any(|_| energy_error(policy) < 0.01), "{policy:?}");
    }
}

#[test]
fn a_recording_holds_none_of_the_guests_data() {
    let rig = rig();
    record(&rig, &[]).stop();
    let bytes = fs::read(rig.path("run.drowse")).unwrap();
    assert!(!bytes.windows(SECRET.len()).any(|window| window == SECRET));
}

#[test]
fn the_recording_of_a_killed_server_replays_with_a_warning() {
    let rig = rig();
    let server = record(&rig, &[]);
    wait_for("the recording to be written", || {
        (replayed(&rig, "run.drowse")["requests"]["reads"] == 7).then_some(())
    });
    server.kill();
    assert!(succeed(drowse(&rig, "replay run.drowse")).1.contains("cut short"));
}
