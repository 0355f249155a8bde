//! `qemu-storage-daemon`, as a second opinion on formats, locks and speed.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::{Rig, Server};

impl Rig {
    /// Serves the image on the socket. `blockdev` gives the driver and its options.
    pub fn peer_command(&self, blockdev: &str) -> Command {
        let mut peer = Command::new("qemu-storage-daemon");
        peer.current_dir(self.path("."))
            .args(["--blockdev", &format!("node-name=disk,{blockdev}")]);
        peer.args([
            "--export",
            "type=vhost-user-blk,id=disk,node-name=disk,writable=on,addr.type=unix,addr.path=blk.sock",
        ]);
        peer
    }

    pub fn peer_on_qcow2(&self) -> Server {
        self.start(self.peer_command("driver=qcow2,file.driver=file,file.filename=disk.img"))
    }

    /// Has QEMU make the image anew as qcow2. `options` are those of its `blockdev-create`.
    pub fn make_qcow2(&self, mut options: Value) {
        File::create(self.image()).unwrap();
        let mut peer = Command::new("qemu-storage-daemon")
            .current_dir(self.path("."))
            .args(["--blockdev", "driver=file,node-name=file,filename=disk.img"])
            .args(["--chardev", "stdio,id=qmp", "--monitor", "chardev=qmp"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        (options["driver"], options["file"]) = (json!("qcow2"), json!("file"));
        let (mut orders, replies) = (peer.stdin.take().unwrap(), peer.stdout.take().unwrap());
        let mut order = |name: &str, arguments: Value| {
            let order = json!({"execute": name, "arguments": arguments}).to_string();
            orders.write_all(order.as_bytes()).unwrap();
        };
        order("qmp_capabilities", json!({}));
        order("blockdev-create", json!({"job-id": "make", "options": options}));
        let mut replies = BufReader::new(replies).lines().map(Result::unwrap);
        let end = replies
            .find(|line| ["concluded", "error", "aborting"].iter().any(|word| line.contains(word)));
        order("quit", json!({}));
        peer.wait().unwrap();
        assert!(end.as_ref().is_some_and(|line| line.contains("concluded")), "{end:?}");
    }
}
