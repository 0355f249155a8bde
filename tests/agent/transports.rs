//! The agent and `drowse serve` over vsock, through all that can happen to either.

use drowse_lab::{Ext4Image, Guest};
use drowse_report::Report;
use drowse_testkit::{Rig, Server};
use serde_json::json;

use crate::rig::{AGENT, DROWSE};

/// Runs each line that it is sent. `connections N` waits for the agent's Nth connection, with the
/// disk in use so that the agent has something to say.
const SCRIPT: &str = r#"
connections() {
    until drowse-agent status | grep -q "\"connections\": $1"; do
        dd if=/data/movie of=/dev/null bs=4096 count=1 iflag=direct status=none; sleep 0.3
    done
}
start() { agent=$(drowse-agent run --host vsock --host-timeout 2s --detach); }
stop() { kill "$agent"; while [ -e /run/drowse-agent.sock ]; do sleep 0.1; done; }
mount -o ro /dev/vda /data
start
drowse-agent hint /data/movie
while echo ready && read -r line; do eval "$line"; done
"#;

fn serve(rig: &Rig) -> Server {
    rig.serve(&[
        "--vsock-connect",
        "vsock",
        "--policy",
        "bursty",
        "--timing",
        "host",
        "--cache",
        "4M",
    ])
}

fn wait_for_hints(rig: &Rig, at_least: u64) {
    rig.wait_until("hints to reach the engine", |report| report.hints.accepted >= at_least);
}

/// Each connection brings two hints: the reset, and the movie.
#[test]
fn hints_and_blame_outlive_a_pause_a_killed_server_a_reboot_and_a_killed_agent() {
    let rig = Rig::without_image(DROWSE);
    std::fs::create_dir(rig.path("files")).unwrap();
    std::fs::write(rig.path("files/movie"), [1; 65536]).unwrap();
    std::fs::write(rig.path("files/cold"), [2; 4096]).unwrap();
    Ext4Image::new(16 << 20).files(rig.path("files")).create(&rig.image()).unwrap();
    let server = serve(&rig);
    let mut guest = Guest::script(SCRIPT)
        .program(AGENT)
        .module("vmw_vsock_virtio_transport")
        .memory_mib(384)
        .allow_reboot();
    for (kind, role, socket) in
        [("blk", "reconnect=1", rig.socket()), ("vsock", "server=on", rig.path("vsock"))]
    {
        let chardev = format!("socket,id={kind},{role},path={}", socket.display());
        let device = format!("vhost-user-{kind}-pci,chardev={kind}");
        guest = guest.qemu_args(["-chardev", &chardev, "-device", &device]);
    }
    let mut guest = guest.boot().unwrap();
    guest.wait_for("ready").unwrap();
    wait_for_hints(&rig, 2);

    for command in ["stop", "cont"] {
        guest.qmp(command, &json!({})).unwrap();
    }
    guest.send_line("drowse-agent pin /data/movie; drowse-agent unpin /data/movie").unwrap();
    guest.wait_for("ready").unwrap();
    wait_for_hints(&rig, 4);

    server.kill();
    let server = serve(&rig);
    guest.send_line("connections '[2-9]'").unwrap();
    guest.wait_for("ready").unwrap();
    wait_for_hints(&rig, 2);

    guest.send_line("reboot -f").unwrap();
    guest.wait_for("ready").unwrap();
    wait_for_hints(&rig, 4);

    guest.send_line("kill -9 $agent; sleep 0.2; cat /data/movie >/dev/null; start").unwrap();
    guest.wait_for("ready").unwrap();
    wait_for_hints(&rig, 5);

    rig.spin_down();
    // A drive that is still parking would only be unparked.
    rig.wait_for_state("standby");
    guest.send_line("md5sum /data/cold; stop").unwrap();
    guest.wait_for("ready").unwrap();
    server.stop();
    let report = Report::read(&rig.path("report.json")).unwrap();
    let wake_up = report.wake_ups.last().unwrap();
    assert_eq!((&*wake_up.culprit.name, report.link["bad_packets"]), ("md5sum", 0), "{wake_up:?}");
}

/// The server runs in the guest too, where vsock's loopback address is 1.
#[test]
fn the_kernels_vsock_serves_the_named_guest_and_no_other() {
    let script = r#"
        for cid in 1 9; do
            truncate -s 1M /tmp/$cid.img
            drowse serve --image /tmp/$cid.img --socket /tmp/$cid --vsock-cid $cid \
                --vsock-port 700$cid >/dev/null &
        done
        for cid in 1 9; do
            until [ -e /tmp/$cid ]; do sleep 0.1; done
            export DROWSE_AGENT_SOCKET=/tmp/agent$cid
            drowse-agent run --host vsock:1:700$cid --no-blame --detach
            echo "guest $cid: $(drowse-agent status | grep '"connected"' | tr -d ' ,')"
        done"#;
    let guest = Guest::script(script).program(AGENT).program(DROWSE).module("vsock_loopback");
    let output = guest.memory_mib(512).run().unwrap().output;
    assert!(output.contains("guest 1: \"connected\":true"), "{output}");
    assert!(output.contains("guest 9: \"connected\":false"), "{output}");
}
