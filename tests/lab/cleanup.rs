//! However a run ends, it leaves no process behind and spoils no earlier result.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use drowse_testkit::assert_fails;

use crate::Desk;

/// The processes whose command lines mention the run's private temporary folder.
fn processes(desk: &Desk) -> usize {
    let mark = desk.path("tmp").to_string_lossy().into_owned();
    let commands = fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .filter_map(|entry| fs::read(entry.path().join("cmdline")).ok());
    commands.filter(|command| String::from_utf8_lossy(command).contains(&mark)).count()
}

/// Starts a long run, and sends it `signal` once its QEMU and server are both up.
fn signal_a_run(desk: &Desk, signal: Signal) -> Child {
    desk.write("idle.sh", "sleep 999");
    fs::create_dir(desk.path("tmp")).unwrap();
    let mut command = desk.command("--script idle.sh --disk-size 16M --no-agent");
    let mut run = command.env("TMPDIR", desk.path("tmp")).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(run.stderr.as_mut().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("booting")));
    assert_eq!(processes(desk), 2);
    kill_process(Pid::from_child(&run), signal).unwrap();
    run
}

#[test]
fn ctrl_c_leaves_no_process_and_no_temporary_file() {
    let desk = Desk::new();
    assert_eq!(signal_a_run(&desk, Signal::INT).wait().unwrap().code(), Some(1));
    assert_eq!(processes(&desk), 0);
    assert_eq!(fs::read_dir(desk.path("tmp")).unwrap().count(), 0);
}

#[test]
fn kill_9_leaves_no_process() {
    let desk = Desk::new();
    signal_a_run(&desk, Signal::KILL).wait().unwrap();
    let gone = (0..600).any(|_| {
        sleep(Duration::from_millis(50));
        processes(&desk) == 0
    });
    assert!(gone);
}

#[test]
fn a_failing_script_is_quoted_as_plain_text_and_the_earlier_report_stays() {
    let desk = Desk::new();
    desk.write("bad.sh", r"printf 'no \033[2Jgood\n'; exit 3")
        .write("out/baseline.json", "earlier");
    let mut run = desk.command("--script bad.sh --disk-size 16M --no-agent");
    assert_fails(&mut run, 1, &["status 3", r"no \u{1b}[2Jgood"]);
    assert_eq!(fs::read(desk.path("out/baseline.json")).unwrap(), b"earlier");
    assert!(fs::read_to_string(desk.path("out/baseline.failed.log")).unwrap().contains("good"));
}
