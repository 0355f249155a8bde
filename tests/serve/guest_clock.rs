//! `--guest-clock`, with a stand-in for QEMU's monitor. The lab's tests use a real one.

use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;

use drowse_testkit::wait_for;
use serde_json::{Deserializer, Value, json};

use crate::*;

#[test]
fn model_time_keeps_up_with_a_guest_that_outruns_the_wall_clock() {
    let rig = rig(MIB);
    let path = rig.path("clock");
    let server = rig.serve(&["--speed", "0.001", "--guest-clock", path.to_str().unwrap()]);
    let _client = server.client();
    let mut monitor = &UnixStream::connect(path).unwrap();
    writeln!(monitor, "{}", json!({ "QMP": {} })).unwrap();
    let commands = Deserializer::from_reader(BufReader::new(monitor)).into_iter::<Value>();
    // 100 ms a reading. The first command is no reading, and the second starts the count.
    for (ticks, _) in (0..).step_by(10_000_000).zip(commands).take(43) {
        writeln!(monitor, "{}", json!({ "event": "RTC_CHANGE" })).unwrap();
        writeln!(monitor, "{}", json!({ "return": format!("fed000f0: {ticks:#018x}") })).unwrap();
    }
    let status = rig.status();
    assert!((4.0..4.5).contains(&status.duration_s), "{}", status.duration_s);
    assert!(status.states["low_power_idle"].time_s > 0.0, "the drive parks after 3 s");
}

#[test]
fn a_monitor_for_people_is_named_as_the_fault_and_the_disk_goes_on() {
    let rig = rig(MIB);
    let path = rig.path("clock");
    let server = rig.serve(&["--guest-clock", path.to_str().unwrap()]);
    let mut monitor = UnixStream::connect(path).unwrap();
    writeln!(monitor, "QEMU monitor - type 'help' for more information").unwrap();
    wait_for("a warning", || server.log().contains("mode=control").then_some(()));
    server.client().read(0, 4096).unwrap();
}
