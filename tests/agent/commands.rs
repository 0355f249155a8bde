//! The agent's command line and local socket, with no guest.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use drowse_hint::{Agent, Plan};
use drowse_link::{Incoming, Options, forwarded_path};
use drowse_prefetch::Hint;
use drowse_protocol::Notice;
use drowse_testkit::{assert_fails, wait_for};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::rig::{AGENT, Listening, bind};

struct Place {
    dir: TempDir,
    daemon: Option<Child>,
}

impl Place {
    fn new() -> Self {
        Self { dir: TempDir::new().unwrap(), daemon: None }
    }

    fn with_daemon() -> Self {
        let mut place = Self::new();
        place.start();
        place
    }

    fn socket(&self) -> PathBuf {
        self.dir.path().join("agent")
    }

    fn host_path(&self) -> PathBuf {
        forwarded_path(&self.dir.path().join("vsock"))
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(AGENT);
        command.current_dir(&self.dir).arg("--socket").arg(self.socket()).args(args);
        command
    }

    /// Blame would trace the test machine.
    fn run_command(&self) -> Command {
        let host = format!("unix:{}", self.host_path().display());
        self.command(&["run", "--no-blame", "--host", &host])
    }

    fn start(&mut self) {
        self.daemon = Some(self.run_command().stderr(Stdio::null()).spawn().unwrap());
        self.status_when(|_| true);
    }

    fn listen(&self) -> Listening {
        Listening::start(Options {
            forwarded: bind(&self.host_path()),
            disk_bytes: 1,
            ..Options::default()
        })
    }

    fn agent(&self) -> Agent {
        Agent::at(self.socket())
    }

    fn status_when(&self, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for("the agent's status", || self.agent().status().ok().filter(&holds))
    }

    fn signal(&mut self, signal: Signal) -> Option<i32> {
        let mut daemon = self.daemon.take()?;
        kill_process(Pid::from_child(&daemon), signal).unwrap();
        daemon.wait().unwrap().code()
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

#[test]
fn the_agent_finds_a_host_that_starts_late_and_each_one_after_it() {
    let place = Place::with_daemon();
    for _ in 0..2 {
        assert_eq!(place.listen().next(), Incoming::Hint(Hint::Reset));
    }
}

#[test]
fn notices_tell_the_agent_whether_the_drive_is_ready() {
    let place = Place::with_daemon();
    let host = place.listen();
    place.status_when(|status| status["drive_ready"] == true);
    for (notice, ready) in [(Notice::Resting, false), (Notice::Woke, true)] {
        host.link.notify(notice);
        place.status_when(|status| status["drive_ready"] == ready);
    }
}

#[test]
fn no_hint_is_sent_while_the_hosts_disk_is_not_found() {
    let place = Place::with_daemon();
    let host = place.listen();
    assert_eq!(host.next(), Incoming::Hint(Hint::Reset));
    assert_fails(&mut place.command(&["hint", AGENT]), 1, &["no disk here has the host's serial"]);
    assert_eq!(host.received(), []);
}

#[test]
fn a_hosts_refusal_is_shown_in_the_status() {
    let place = Place::with_daemon();
    let listener = UnixListener::bind(place.host_path()).unwrap();
    let (mut stream, _) = listener.accept().unwrap();
    BufReader::new(&stream).read_line(&mut String::new()).unwrap();
    stream.write_all(b"nonsense\n{\"refused\":\"too old\"}\n").unwrap();
    place.status_when(|status| status["problem"].to_string().contains("too old"));
}

#[test]
fn hints_wait_for_the_host_in_a_bounded_list() {
    let place = Place::with_daemon();
    let file = File::open(AGENT).unwrap();
    for _ in 0..1100 {
        assert!(!place.agent().hint(&file, &Plan::default()).unwrap().sent);
    }
    assert_eq!(place.agent().status().unwrap()["hints_waiting"], 1024);
}

#[test]
fn a_missing_file_does_not_stop_the_rest_of_a_playlist() {
    let place = Place::with_daemon();
    assert_fails(&mut place.command(&["hint", AGENT, "gone", AGENT]), 1, &["cannot open \"gone\""]);
    assert_eq!(place.agent().status().unwrap()["hints_kept"], 2);
}

#[test]
fn impossible_requests_are_refused_with_the_reason() {
    let place = Place::with_daemon();
    for (args, status, words) in [
        (&["hint", "--first", "9s", "--last", "1s", AGENT][..], 1, "is impossible"),
        (&["hint", "--cluster", "0:1M:2", AGENT], 2, "from 0 to 1"),
        (&["hint", "--rate", "fast", AGENT], 2, "such as 64M"),
        (&["hint", "--fd", "77"], 1, "descriptor 77 is not open"),
        (&["hint", "/dev/null"], 1, "not a regular file"),
        (&["withdraw", "5"], 1, "no hint with the id 5"),
        (&["extents", "--disk", "/dev/null", AGENT], 1, "not a whole disk"),
    ] {
        assert_fails(&mut place.command(args), status, &[words]);
    }
}

#[test]
fn a_silent_or_garbled_caller_does_not_hold_up_the_next() {
    let place = Place::with_daemon();
    let _silent = UnixStream::connect(place.socket()).unwrap();
    let endless = UnixStream::connect(place.socket()).unwrap().write_all(&vec![b'['; 4 << 20]);
    assert!(endless.is_err() && place.agent().status().is_ok());
}

#[test]
fn without_an_agent_a_hint_says_how_to_start_one() {
    assert_fails(&mut Place::new().command(&["hint", AGENT]), 1, &["drowse-agent run"]);
}

#[test]
fn a_second_agent_is_refused_and_leaves_the_first_alone() {
    let place = Place::with_daemon();
    assert_fails(place.run_command().arg("--detach"), 1, &["already running"]);
    assert!(place.agent().status().is_ok());
}

#[test]
fn a_killed_agents_socket_is_replaced_and_a_stopped_ones_is_removed() {
    let mut place = Place::with_daemon();
    place.signal(Signal::KILL);
    place.start();
    assert_eq!(place.signal(Signal::TERM), Some(0));
    assert!(!place.socket().exists());
}

#[test]
fn a_file_in_the_sockets_place_is_not_overwritten() {
    let place = Place::new();
    fs::write(place.socket(), "precious").unwrap();
    assert_fails(&mut place.run_command(), 1, &["is not a socket"]);
    assert_eq!(fs::read(place.socket()).unwrap(), b"precious");
}
