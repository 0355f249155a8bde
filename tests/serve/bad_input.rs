//! Each mistake gets one message with its cause and fix, and changes nothing.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use drowse_testkit::Rig;
use serde_json::json;

use crate::{HOST, MIB, rig};

fn files(rig: &Rig) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = fs::read_dir(rig.path(".")).unwrap().map(|entry| entry.unwrap().path());
    let kept = paths.filter(|path| path.extension().is_none_or(|ending| ending != "log"));
    let mut files: Vec<_> =
        kept.map(|path| (path.clone(), fs::read(path).unwrap_or_default())).collect();
    files.sort();
    files
}

/// `args` are split at spaces.
#[track_caller]
fn refused(rig: &Rig, args: &str, status: i32, words: &[&str]) {
    fs::write(rig.path("old.json"), "an earlier report").unwrap();
    fs::write(rig.path("old.rec"), "an earlier recording").unwrap();
    let before = files(rig);
    let mut command = rig.drowse(&["serve"]);
    command.args(args.split(' '));
    for (flag, default) in [
        ("--image", "disk.img"),
        ("--socket", "new.sock"),
        ("--report", "old.json"),
        ("--record", "old.rec"),
    ] {
        if !args.contains(flag) {
            command.args([flag, default]);
        }
    }
    let (actual, message) = rig.refusal(command);
    assert_eq!(actual, status, "{message}");
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
    assert!(message.starts_with("error: ") || message.lines().count() == 1, "{message}");
    assert!(files(rig) == before, "a file changed");
}

#[test]
fn a_missing_image() {
    refused(&rig(MIB), "--image nowhere.img", 1, &["nowhere.img", "does not exist", "truncate"]);
}

#[test]
fn an_image_that_is_no_disk() {
    refused(&rig(MIB), "--image .", 1, &["not a file or a block device"]);
    refused(&rig(0), "--name empty", 1, &["is empty", "truncate"]);
    refused(&rig(1000), "--name odd", 1, &["1000 bytes", "truncate -s %512"]);
    refused(&rig(4608), "--block-size 4096", 1, &["4608 bytes", "truncate -s %4096"]);
}

#[test]
fn an_image_that_another_server_has() {
    let rig = rig(MIB);
    let _server = rig.serve(&[]);
    for access in ["--name writer", "--read-only", "--snapshot"] {
        refused(&rig, access, 1, &["locked", "stop the server"]);
    }
}

#[test]
fn an_image_that_qemu_has() {
    let rig = rig(MIB);
    let _peer = rig.start(rig.peer_command("driver=file,filename=disk.img"));
    refused(&rig, "--name writer", 1, &["locked"]);
    refused(&rig, "--read-only", 1, &["locked"]);
}

#[test]
fn qemu_cannot_take_an_image_that_is_being_served() {
    for access in [&[][..], &["--read-only"]] {
        let rig = rig(MIB);
        let _server = rig.serve(access);
        let (_, message) = rig.refusal(rig.peer_command("driver=file,filename=disk.img"));
        assert!(message.contains("lock"), "{message}");
    }
}

#[test]
fn an_image_of_the_other_format() {
    let rig = rig(MIB);
    refused(&rig, "--format qcow2", 1, &["not a qcow2 image", "leave out"]);
    rig.make_qcow2(json!({"size": MIB}));
    refused(&rig, "--name default", 1, &["is a qcow2 image", "--format qcow2"]);
    refused(&rig, "--format raw", 1, &["is a qcow2 image", "--format qcow2"]);
}

#[test]
fn a_qcow2_image_that_is_damaged_or_lacks_its_backing_file() {
    let rig = rig(MIB);
    fs::write(rig.image(), [&b"QFI\xfb"[..], &[0xee; 508]].concat()).unwrap();
    refused(&rig, "--format qcow2", 1, &["cannot use the qcow2 image"]);
    for backing in ["gone.img", "disk.img"] {
        rig.make_qcow2(json!({"size": MIB, "backing-file": backing, "backing-fmt": "qcow2"}));
        refused(&rig, "--format qcow2", 1, &["Backing file", backing]);
        refused(&rig, "--format qcow2 --read-only", 1, &["Backing file", backing]);
    }
}

#[test]
fn an_encrypted_qcow2_image() {
    let rig = rig(MIB);
    rig.make_qcow2(json!({"size": MIB}));
    let mut image = fs::read(rig.image()).unwrap();
    // The last byte of the header's big-endian `crypt_method`.
    image[35] = 1;
    fs::write(rig.image(), image).unwrap();
    refused(&rig, "--format qcow2", 1, &["encrypted", "qemu-img convert"]);
}

#[test]
fn a_socket_in_use_and_its_server_carries_on() {
    let rig = rig(MIB);
    let server = rig.serve(&["--vsock", "vsock.sock"]);
    fs::write(rig.path("other.img"), [0; 512]).unwrap();
    for flag in ["--socket blk.sock", "--control blk.sock.ctl", "--vsock vsock.sock"] {
        refused(&rig, &format!("--image other.img {flag}"), 1, &["in use", "another path"]);
    }
    server.client().read(0, 512).unwrap();
}

#[test]
fn a_socket_path_that_cannot_be_one() {
    let rig = rig(MIB);
    fs::write(rig.path("notes"), "precious").unwrap();
    refused(&rig, "--socket notes", 1, &["not a socket"]);
    refused(&rig, "--socket no/such/folder", 1, &["cannot listen", "folder"]);
    refused(&rig, &format!("--socket {}", "s".repeat(120)), 1, &["108 bytes"]);
}

#[test]
fn an_output_that_is_also_an_input_by_any_name() {
    let rig = rig(MIB);
    std::os::unix::fs::symlink("disk.img", rig.path("soft")).unwrap();
    fs::hard_link(rig.image(), rig.path("hard")).unwrap();
    fs::write(rig.path("policy.toml"), "cache = '1M'").unwrap();
    for args in [
        "--report ./disk.img",
        "--record soft",
        "--nvcache hard",
        "--report new --record ./new",
        "--policy-file policy.toml --report policy.toml",
    ] {
        refused(&rig, args, 2, &["are the same file"]);
    }
}

#[test]
fn an_output_that_is_another_servers_image_or_a_backing_file() {
    let rig = rig(MIB);
    fs::write(rig.path("base.img"), [0; 512]).unwrap();
    rig.make_qcow2(json!({"size": MIB, "backing-file": "base.img", "backing-fmt": "raw"}));
    refused(&rig, "--format qcow2 --record base.img", 1, &["in use"]);
    let _server = rig.serve(&["--format", "qcow2"]);
    refused(&rig, "--image base.img --read-only --report disk.img", 1, &["in use"]);
}

#[test]
fn an_output_that_cannot_be_written() {
    refused(&rig(MIB), "--report no/such/folder", 1, &["--report", "a folder you can write to"]);
    refused(&rig(MIB), "--record .", 1, &["--record", "not a plain file"]);
}

#[test]
fn an_impossible_setting() {
    let rig = rig(MIB);
    for speed in ["0", "-1", "nan", "inf", "fast"] {
        refused(&rig, &format!("--speed={speed}"), 2, &["give a number from"]);
    }
    refused(&rig, "--spindown oracle", 2, &["replay only"]);
    refused(&rig, "--policy nvcache", 2, &["add --nvcache FILE"]);
    refused(&rig, "--block-size 1024", 2, &["512 or 4096"]);
    refused(&rig, "--report-every 0s", 2, &["above zero"]);
}

#[test]
fn an_impossible_profile() {
    let rig = rig(MIB);
    let profile = include_str!("../../powermodel/profiles/dk23da.toml").replace("0.15", "-0.15");
    fs::write(rig.path("drive.toml"), profile).unwrap();
    refused(&rig, "--disk drive.toml", 1, &["drive.toml", "standby"]);
}

#[test]
fn a_client_that_speaks_another_protocol_is_dropped_and_the_next_is_served() {
    let rig = rig(MIB);
    let server = rig.serve(&HOST);
    let mut stranger = UnixStream::connect(rig.socket()).unwrap();
    stranger.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    server.client().read(0, 512).unwrap();
    assert!(server.stop().contains("does not speak vhost-user-blk"));
}
