//! Boots real guests that need no drowse server.

use std::fs;
use std::path::Path;
use std::time::Duration;

use drowse_lab::{Error, Ext4Image, Guest};
use serde_json::json;

#[test]
fn a_guest_has_the_programs_modules_and_disk_it_was_given_and_obeys_the_host() {
    let dir = tempfile::tempdir().unwrap();
    let (files, image) = (dir.path().join("files"), dir.path().join("disk.img"));
    fs::create_dir(&files).unwrap();
    fs::write(files.join("note"), "from the disk").unwrap();
    Ext4Image::new(16 << 20).files(&files).partition_at(1 << 20).create(&image).unwrap();
    let script = "mount /dev/vda1 /data; cat /data/note; echo
        bash -c 'echo bash $BASH_VERSINFO'; grep -o xfs /proc/filesystems
        read -r word; echo got $word; exit 3";
    let mut guest = Guest::script(script)
        .program("bash")
        .module("xfs")
        .qemu_args(["-drive".into(), format!("file={},format=raw,if=virtio", image.display())])
        .boot()
        .unwrap();
    guest.wait_for("from the disk").unwrap();
    assert_ne!(guest.wait_for("bash").unwrap(), "bash");
    guest.wait_for("xfs").unwrap();
    assert_eq!(guest.qmp("query-status", &json!({})).unwrap()["status"], "running");
    guest.send_line("it").unwrap();
    let error = guest.finish().unwrap_err().to_string();
    assert!(error.contains("status 3") && error.contains("got it"), "{error}");
}

#[test]
fn a_guest_past_its_deadline_is_killed() {
    let guest = Guest::script("sleep 999").deadline(Duration::from_millis(300)).boot().unwrap();
    let qemu = format!("/proc/{}", guest.id());
    assert!(matches!(guest.finish(), Err(Error::Deadline { .. })));
    assert!(!Path::new(&qemu).exists());
}

#[test]
fn a_qemu_that_cannot_start_is_quoted() {
    let error = Guest::script("true").qemu_args(["-nonsense"]).run().unwrap_err().to_string();
    assert!(error.contains("-nonsense: invalid option"), "{error}");
}
