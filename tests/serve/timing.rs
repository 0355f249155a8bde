//! Requests are held as the modelled drive would hold them. A busy machine can only add to a time,
//! so these check lower bounds; `make bench` measures lateness.

use std::time::{Duration, Instant};

use drowse_testkit::{Driver, wait_for};

use crate::*;

const SPEED: u32 = 10;

/// The model time that a read takes once the drive is in `state`.
fn read_from(state: &str, spindown: &str) -> Duration {
    let rig = rig(MIB);
    let server = rig.serve(&["--speed", &SPEED.to_string(), "--spindown", spindown]);
    let mut client = server.client();
    rig.wait_for_state(state);
    let began = Instant::now();
    client.read(0, 4096).unwrap();
    began.elapsed() * SPEED
}

#[test]
fn a_read_waits_for_the_spin_up() {
    assert!(read_from("standby", "1s") >= Duration::from_millis(1600));
}

#[test]
fn a_read_waits_for_the_heads_to_unpark() {
    assert!(read_from("low_power_idle", "never") >= Duration::from_millis(550));
}

#[test]
fn sequential_reads_are_no_faster_than_the_transfer_rate_and_the_report_gives_the_error() {
    let rig = rig(8 * MIB);
    let server = rig.serve(&[]);
    let (mut client, began) = (server.client(), Instant::now());
    (0..200).for_each(|piece| drop(client.read(piece * 25_088, 25_088).unwrap()));
    assert!(began.elapsed() >= Duration::from_millis(200));
    let error = rig.status().timing_error.unwrap();
    assert_eq!((error.completions, error.early), (200, 0));
}

#[test]
fn with_host_timing_a_spin_up_is_charged_and_holds_nobody_up() {
    let rig = rig(MIB);
    let server = rig.serve(&[&HOST[..], &CRAWL].concat());
    let mut client = server.client();
    rig.spin_down();
    client.read(0, 4096).unwrap();
    assert_eq!(rig.status().spin_ups, 1);
}

#[test]
fn a_held_request_does_not_hold_up_the_next_on_its_queue() {
    let rig = rig(MIB);
    let _server = rig.serve(&CRAWL);
    let mut driver = Driver::connect(&rig.socket(), 16);
    rig.spin_down();
    let held = [driver.header(READ, 0), driver.writable(513)];
    driver.submit(0, 8, &held);
    let flush = driver.header(FLUSH, 0);
    assert_eq!(driver.request(0, &[flush]), OK);
    assert_eq!(driver.try_used(0), None);
}

#[test]
fn an_idle_server_has_no_tick() {
    let rig = rig(MIB);
    let server = rig.serve(&["--speed", "1000", "--report-every", "10ms", "--vsock", "vsock.sock"]);
    let mut client = server.client();
    client.write(0, &[1; 512]).unwrap();
    rig.wait_for_state("standby");
    wait_for("a second in which no thread wakes", || {
        let before = server.context_switches();
        std::thread::sleep(Duration::from_millis(1100));
        (server.context_switches() == before).then_some(())
    });
}
