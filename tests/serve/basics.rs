//! What a well-behaved client can do with the disk.

use std::fs;

use drowse_testkit::{Client, pattern, wait_for};
use rustix::process::Signal;

use crate::{HOST, MIB, rig};

#[test]
fn writes_are_read_back_and_reach_the_image() {
    let rig = rig(8 * MIB);
    let server = rig.serve(&["--speed", "100"]);
    let (mut client, data) = (server.client(), pattern(1, 3 << 20));
    assert_eq!(client.blkio().get_u64("capacity").unwrap(), 8 * MIB);
    client.write(512, &data).unwrap();
    client.flush().unwrap();
    assert!(client.read(512, data.len()).unwrap() == data);
    assert!(fs::read(rig.image()).unwrap()[512..][..data.len()] == data);
}

#[test]
fn discarded_and_zeroed_ranges_read_as_zeros_and_their_neighbours_do_not() {
    let rig = rig(MIB);
    let server = rig.serve(&HOST);
    let (mut client, mut data) = (server.client(), pattern(2, 65536));
    client.write(0, &data).unwrap();
    client.discard(4096, 8192).unwrap();
    client.write_zeroes(20992, 1024).unwrap();
    data[4096..][..8192].fill(0);
    data[20992..][..1024].fill(0);
    assert!(client.read(0, data.len()).unwrap() == data);
}

#[test]
fn the_server_outlives_its_clients() {
    let rig = rig(MIB);
    let server = rig.serve(&HOST);
    for round in 0..5 {
        server.client().write(0, &pattern(round, 4096)).unwrap();
        assert_eq!(server.client().read(0, 4096).unwrap(), pattern(round, 4096));
    }
}

#[test]
fn a_second_client_is_turned_away_and_the_first_carries_on() {
    let rig = rig(MIB);
    let server = rig.serve(&HOST);
    let mut first = server.client();
    assert!(Client::try_connect(&rig.socket(), false).is_err());
    first.read(0, 512).unwrap();
    assert!(server.stop().contains("another is using the disk"));
}

#[test]
fn a_connection_that_says_nothing_keeps_nobody_out() {
    let rig = rig(MIB);
    let server = rig.serve(&HOST);
    let _silent = std::os::unix::net::UnixStream::connect(rig.socket()).unwrap();
    assert_eq!(server.client().read(0, 512).unwrap(), [0; 512]);
}

#[test]
fn the_memory_of_a_guest_that_has_gone_is_given_back() {
    let rig = rig(MIB);
    let server = rig.serve(&HOST);
    let is_mapped =
        || fs::read_to_string(format!("/proc/{}/maps", server.pid())).unwrap().contains("memfd:");
    let client = server.client();
    assert!(is_mapped());
    drop(client);
    wait_for("the memory to be unmapped", || (!is_mapped()).then_some(()));
}

#[test]
fn each_signal_writes_the_report_removes_the_sockets_and_exits_cleanly() {
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let rig = rig(MIB);
        let mut server = rig.serve(&["--name", "web", "--timing", "host"]);
        let mut client = server.client();
        client.write(0, &[1; 1024]).unwrap();
        client.flush().unwrap();
        client.read(0, 512).unwrap();
        server.signal(signal);
        assert!(server.wait().success());
        let report = rig.report();
        let counts = ["reads", "writes", "flushes", "read_bytes", "write_bytes"];
        assert_eq!(counts.map(|name| &report["requests"][name]), [1, 1, 1, 512, 1024]);
        assert_eq!(report["vm"], "web");
        assert!(!rig.socket().exists() && !rig.control().exists());
    }
}

#[test]
fn a_hangup_does_not_end_a_server_under_nohup() {
    let rig = rig(MIB);
    let (serve, mut nohup) = (rig.serve_command(&HOST), std::process::Command::new("nohup"));
    nohup.current_dir(rig.path(".")).arg(serve.get_program()).args(serve.get_args());
    let server = rig.start(nohup);
    server.signal(Signal::HUP);
    (0..20).for_each(|_| assert_eq!(server.client().read(0, 512).unwrap(), [0; 512]));
    server.stop();
}

#[test]
fn a_kill_leaves_the_last_periodic_report() {
    let rig = rig(MIB);
    let server = rig.serve(&["--report-every", "50ms"]);
    server.client().read(0, 512).unwrap();
    let has_read = || rig.path("report.json").exists() && rig.report()["requests"]["reads"] == 1;
    wait_for("a report with the read", || has_read().then_some(()));
    server.kill();
    assert!(has_read());
}

#[test]
fn model_time_starts_with_the_first_client() {
    let rig = rig(MIB);
    rig.serve(&["--speed", "1000"]).stop();
    assert_eq!(rig.report()["duration_s"], 0.0);
}

#[test]
fn servers_side_by_side_keep_their_own_data_and_reports() {
    let rigs = [rig(MIB), rig(MIB), rig(MIB)];
    let names = ["a", "b", "c"];
    let servers = [0, 1, 2].map(|vm| rigs[vm].serve(&["--name", names[vm], "--speed", "100"]));
    let mut clients = servers.each_ref().map(|server| server.client());
    for (vm, client) in clients.iter_mut().enumerate() {
        (0..=vm).for_each(|_| client.write(0, &pattern(vm as u64, 512)).unwrap());
    }
    for (vm, server) in servers.into_iter().enumerate() {
        assert_eq!(clients[vm].read(0, 512).unwrap(), pattern(vm as u64, 512));
        server.stop();
        let report = rigs[vm].report();
        assert!(report["vm"] == names[vm] && report["requests"]["writes"] == vm + 1);
    }
}

#[test]
fn a_signal_writes_what_was_only_in_ram_to_the_image_and_charges_for_it() {
    let rig = rig(MIB);
    let server = rig.serve(&["--policy", "bursty", "--speed", "0.5"]);
    let mut client = server.client();
    rig.spin_down();
    client.write(0, &pattern(3, 8192)).unwrap();
    assert_eq!(fs::read(rig.image()).unwrap()[..8192], [0; 8192]);
    server.stop();
    assert_eq!(fs::read(rig.image()).unwrap()[..8192], pattern(3, 8192));
    assert_eq!(rig.report()["spin_ups"], 1);
}

#[test]
fn the_printed_arguments_keep_an_awkward_path_whole() {
    let rig = rig(MIB);
    let server = rig.serve(&["--vsock", "it's a,b"]);
    let log = wait_for("the greeting", || Some(server.log()).filter(|log| log.contains("Ready")));
    let folder = rig.path(".").canonicalize().unwrap();
    assert!(log.contains(&format!(r"path='{}/it'\''s a,,b' ", folder.display())), "{log}");
    assert!(log.contains("share=on") && log.contains("-device vhost-user-blk-pci"));
}
