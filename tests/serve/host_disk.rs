//! What the image's own disk goes through, as `strace` sees it, and what happens when it is slow or
//! fails, as `strace` makes it.

use std::fs;
use std::process;
use std::time::{Duration, SystemTime};

use drowse_engine::Preset;
use drowse_testkit::{Driver, Server, pattern};
use rustix::process::{Pid, Signal, kill_process};

use crate::*;

/// A server whose every system call on the image is logged, and tampered with as `inject` says.
fn traced(rig: &Rig, args: &[&str], inject: Option<&str>) -> Server {
    let serve = rig.serve_command(args);
    let mut strace = process::Command::new("strace");
    strace.current_dir(rig.path(".")).args(["-D", "-f", "-qq", "-ttt", "-s0", "-o", "calls.log"]);
    strace.args(["-e", "signal=none", "-P", "disk.img", "-P"]).arg(rig.image());
    strace.args(inject.map(|what| format!("--inject={what}")));
    strace.arg(serve.get_program()).args(serve.get_args());
    rig.start(strace)
}

fn calls(rig: &Rig) -> Vec<String> {
    fs::read_to_string(rig.path("calls.log")).unwrap().lines().map(String::from).collect()
}

/// The bytes that calls whose name has `verb` moved.
fn moved(calls: &[String], verb: &str) -> u64 {
    let results =
        calls.iter().filter(|call| call.contains(verb)).filter_map(|call| call.rsplit_once("= "));
    results.filter_map(|(_, result)| result.parse::<u64>().ok()).sum()
}

fn asleep_means_untouched(preset: Preset) {
    const SPEED: u32 = 20;
    let (rig, speed) = (rig(0), SPEED.to_string());
    fs::write(rig.image(), pattern(1, 16 << 20)).unwrap();
    let mut args = vec!["--policy", preset.name(), "--speed", &speed, "--set", "around=0"];
    if preset.policy().nvcache.size.0 > 0 {
        args.extend(["--nvcache", "flash", "--nvcache-size", "4M"]);
    }
    let server = traced(&rig, &args, None);
    let (mut client, at_start) = (server.client(), calls(&rig).len());
    for page in [7, 300, 8] {
        client.read(page * 4096, 4096).unwrap();
        client.write((page + 1000) * 4096, &pattern(page, 8192)).unwrap();
    }
    client.flush().unwrap();
    client.write(0, &pattern(2, 512)).unwrap();

    // Whatever the drive sleeps through must leave the image alone. What wakes it is another matter.
    let mut slept_through = Vec::new();
    for action in ["flush", "flush again", "read again", "write", "flush the write", "reconnect"] {
        rig.spin_down();
        let (before, seen) = (rig.wait_for_state("standby"), calls(&rig));
        let last_change = seen.iter().rposition(|call| call.contains("pwrite"));
        assert!(seen.iter().rposition(|call| call.contains("fsync")) > last_change, "{seen:#?}");
        match action {
            "read again" => drop(client.read(7 * 4096, 4096).unwrap()),
            "write" => client.write(MIB, &pattern(3, 4096)).unwrap(),
            "reconnect" => {
                drop(client);
                client = server.client();
            }
            _ => client.flush().unwrap(),
        }
        let now_seen = calls(&rig);
        if rig.status().spin_ups == before.spin_ups {
            assert_eq!(now_seen, seen, "{action} touched the image");
            slept_through.push(action);
        }
    }
    assert!(slept_through.contains(&"flush again") && slept_through.contains(&"reconnect"));

    rig.spin_down();
    rig.wait_for_state("standby");
    let (asleep, sent) = (calls(&rig).len(), SystemTime::UNIX_EPOCH.elapsed().unwrap());
    client.read(15 * MIB, 4096).unwrap();
    let first_touch: f64 = calls(&rig)[asleep].split_whitespace().nth(1).unwrap().parse().unwrap();
    assert!(Duration::from_secs_f64(first_touch) >= sent + Duration::from_millis(1600) / SPEED);

    server.stop();
    let (calls, charged) = (&calls(&rig)[at_start..], &rig.report()["drive_requests"]);
    assert_eq!(charged["write_bytes"], moved(calls, "pwrite"));
    assert_eq!(charged["read_bytes"], moved(calls, "pread"));
}

#[test]
fn asleep_means_untouched_under_every_preset() {
    std::thread::scope(|scope| {
        for &preset in Preset::ALL {
            let thread = std::thread::Builder::new().name(preset.name().into());
            thread.spawn_scoped(scope, move || asleep_means_untouched(preset)).unwrap();
        }
    });
}

/// Ends the server's `strace`, which lets a blocked call go on.
struct Unblock(Pid);

impl Unblock {
    fn on_drop(server: &Server) -> Self {
        Self(Pid::from_raw(server.status_field("TracerPid").parse().unwrap()).unwrap())
    }
}

impl Drop for Unblock {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::KILL);
    }
}

#[test]
fn a_blocked_image_stalls_neither_cache_hits_nor_other_queues_nor_the_control_socket() {
    for (call, kind) in [("preadv2", READ), ("pwritev", WRITE), ("fallocate", DISCARD)] {
        let rig = rig(8 * MIB);
        // The page to be hit gets into the cache without the call that blocks.
        let write_behind = if kind == READ { "write_behind=10m" } else { "write_behind=0s" };
        let args = ["--timing", "host", "--cache", "4M", "--set", write_behind];
        let server = traced(&rig, &args, Some(&format!("{call}:delay_enter=100s")));
        let unblock = Unblock::on_drop(&server);
        let mut driver = Driver::connect(&rig.socket(), 16);
        rig.spin_down();
        let hit = [driver.header(READ, 0), driver.writable(4096)];
        let write = [driver.header(WRITE, 0), driver.readable(&[0; 4096])];
        assert_eq!(driver.request(0, if kind == READ { &write } else { &hit }), OK);

        let data = match kind {
            READ => hit[1],
            WRITE => write[1],
            _ => driver.range(8192, 8, 0),
        };
        let stuck = [driver.header(kind, 8192), data, driver.writable(1)];
        driver.submit(0, 8, &stuck);
        wait_for(call, || calls(&rig).last()?.contains(call).then_some(()));
        assert_eq!([0, 1].map(|queue| driver.request(queue, &hit)), [OK; 2]);
        assert!(rig.status().requests.reads >= 3);
        assert_eq!(driver.try_used(0), None);
        drop(unblock);
        assert_eq!((driver.used(0).0, driver.bytes(stuck[2])), (8, vec![OK]));
    }
}

#[test]
fn a_slow_image_loses_nothing() {
    let rig = rig(MIB);
    let server = traced(&rig, &HOST, Some("pwritev,preadv2:delay_enter=5ms:when=2+3"));
    let mut client = server.client();
    for round in 0..8 {
        (0..16)
            .for_each(|slot| client.start_write(slot, 4096 * slot as u64, &pattern(round, 4096)));
        assert!(client.wait_for_all(16));
        assert!(client.read(0, 16 * 4096).unwrap() == pattern(round, 4096).repeat(16));
    }
    server.stop();
}

#[test]
fn a_failing_image_gives_errors_without_flooding_the_log() {
    let rig = rig(MIB);
    let server = traced(&rig, &HOST, Some("pwritev:error=ENOSPC"));
    let mut client = server.client();
    (0..200).for_each(|_| assert!(client.write(0, &[1; 512]).is_err()));
    assert_eq!(client.read(0, 512).unwrap(), [0; 512]);
    assert!((1..20).contains(&server.log().matches("No space left").count()));
}

#[test]
fn a_restart_does_not_hide_a_failed_sync_from_the_guest() {
    let rig = rig(MIB);
    let server = traced(&rig, &HOST, Some("fsync:error=EIO:when=2+"));
    let mut driver = Driver::connect(&rig.socket(), 16);
    let write = [driver.header(WRITE, 0), driver.readable(&[1; 512])];
    let flush = [driver.header(FLUSH, 0)];
    wait_for("a sync to fail", || {
        (driver.request(0, &write) == OK && driver.request(0, &flush) != OK).then_some(())
    });
    server.kill();
    let _server = rig.serve(&HOST);
    assert!(driver.reconnect(&rig.socket()).is_err());
}

#[test]
fn a_failed_sync_is_never_retried_into_a_success() {
    let rig = rig(MIB);
    // Calls are counted for each thread: the sync at the start and this thread's first both pass.
    let mut server = traced(&rig, &HOST, Some("fsync:error=EIO:when=2"));
    let mut client = server.client();
    let flushed =
        [(); 4].map(|()| client.write(0, &[1; 512]).and_then(|()| client.flush()).is_ok());
    assert!(flushed.is_sorted_by(|earlier, later| earlier >= later) && !flushed[3], "{flushed:?}");
    server.signal(Signal::TERM);
    assert_eq!(server.wait().code(), Some(1));
    assert!(server.log().contains("could not be put in the image"));
}
