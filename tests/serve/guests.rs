//! Real guests, for the paths that only QEMU and Linux reach.

use std::fs;
use std::process;

use drowse_lab::{Ext4Image, Guest};
use drowse_testkit::{pattern, wait_for};
use serde_json::json;

use crate::*;

fn ext4_rig() -> Rig {
    let rig = Rig::without_image(DROWSE);
    Ext4Image::new(32 * MIB).create(&rig.image()).unwrap();
    rig
}

#[test]
fn files_survive_a_reboot_and_the_file_system_is_clean() {
    let script = "
        mount /dev/vda /data; cd /data
        if [ ! -e sums ]; then
            for size in 1 70 3000; do dd if=/dev/urandom of=file$size bs=1k count=$size; done
            md5sum file* >sums; rm -r lost+found; mkdir lost+found
            cd /; umount /data; reboot -f
        fi
        md5sum -c sums; fstrim /data; cd /; umount /data";
    let rig = ext4_rig();
    let server = rig.serve(&["--speed", "20"]);
    let outcome = Guest::script(script).disk(rig.socket()).allow_reboot().run().unwrap();
    assert_eq!(outcome.output.matches(": OK").count(), 3);
    assert!(!server.stop().contains("WARN"));
    assert!(rig.report()["requests"]["discards"].as_u64() > Some(0));
    let check = process::Command::new("/sbin/e2fsck").arg("-fn").arg(rig.image()).output().unwrap();
    assert!(check.status.success(), "{}", String::from_utf8_lossy(&check.stdout));
}

#[test]
fn four_processors_use_four_queues_on_a_disk_with_4096_byte_blocks() {
    let script = r#"
        cd /sys/block/vda
        echo "$(ls mq | wc -l) queues, $(cat queue/logical_block_size) bytes, $(cat serial), $(cat cache_type)"
        for cpu in 0 1 2 3; do
            taskset $((1 << cpu)) dd if=/dev/urandom of=/tmp/$cpu bs=4k count=8
            taskset $((1 << cpu)) dd if=/tmp/$cpu of=/dev/vda bs=4k seek=$((8 * cpu)) oflag=direct
        done
        cat /tmp/[0-3] | cmp -n 131072 - /dev/vda
        echo "$(awk '/req\.[0-3]/ && $2 + $3 + $4 + $5 > 0' /proc/interrupts | wc -l) in use"
        echo "write through" >cache_type
        echo "now $(cat cache_type)"
        dd if=/dev/zero of=/dev/vda bs=4k count=1 oflag=direct"#;
    let rig = rig(MIB);
    let _server = rig.serve(&["--block-size", "4096", "--name", "quad", "--speed", "20"]);
    let output = Guest::script(script).disk(rig.socket()).cpus(4).run().unwrap().output;
    for expected in ["4 queues, 4096 bytes, quad, write back", "4 in use", "now write through"] {
        assert!(output.contains(expected), "{output}");
    }
}

/// Reads the whole disk over and over, checking it, until told to stop.
const READER: &str = "
    (read stop; touch /stop) </dev/ttyS1 &
    until [ -e /stop ]; do
        dd if=/dev/vda bs=64k iflag=direct 2>/dev/null | cmp - /expected
        echo checked
    done";

fn reader(rig: &Rig) -> Guest {
    fs::write(rig.image(), pattern(1, 1 << 20)).unwrap();
    Guest::script(READER).disk(rig.socket()).copy(rig.image(), "/expected")
}

#[test]
fn a_vm_paused_with_a_request_held_resumes() {
    let rig = rig(0);
    let guest = reader(&rig);
    // A drive that takes an hour to spin up: only a stopped ring gets its request back.
    let profile = include_str!("../../powermodel/profiles/dk23da.toml");
    let slow = profile.replace("leave.seconds = { value = 1.6,", "leave.seconds = { value = 3600,");
    let slow = slow.replace("leave.joules = { value = 4.8,", "leave.joules = { value = 10000,");
    assert_ne!(slow, profile);
    fs::write(rig.path("slow.toml"), slow).unwrap();
    let _server = rig.serve(&["--disk", "slow.toml", "--spindown", "never", "--speed", "5"]);
    let mut vm = guest.boot().unwrap();
    for pause in 1..=3 {
        vm.wait_for("checked").unwrap();
        rig.spin_down();
        rig.wait_for_state("spin_up");
        vm.qmp("stop", &json!({})).unwrap();
        assert_eq!(rig.status().spin_ups, pause);
        vm.qmp("cont", &json!({})).unwrap();
    }
    vm.send_line("stop").unwrap();
    vm.finish().unwrap();
}

#[test]
fn memory_is_hot_plugged_under_load() {
    let rig = rig(0);
    let guest = reader(&rig).qemu_args(["-m", "256M,slots=4,maxmem=1G"]);
    let server = rig.serve(&["--speed", "5"]);
    let mut vm = guest.boot().unwrap();
    for id in ["a", "b", "c"] {
        vm.wait_for("checked").unwrap();
        let memory =
            json!({"qom-type": "memory-backend-memfd", "id": id, "size": 128 * MIB, "share": true});
        vm.qmp("object-add", &memory).unwrap();
        vm.qmp("device_add", &json!({"driver": "pc-dimm", "memdev": id})).unwrap();
        let maps = fs::read_to_string(format!("/proc/{}/maps", server.pid())).unwrap();
        assert!(maps.matches("memory-backend-memfd").count() > 1);
    }
    let reads = rig.status().requests.reads;
    rig.wait_until("more reads", |report| report.requests.reads > reads + 32);
    vm.send_line("stop").unwrap();
    vm.finish().unwrap();
    assert!(!server.stop().contains("WARN"));
}

#[test]
fn memory_that_is_not_shared_is_named_as_the_cause() {
    let rig = rig(MIB);
    let file = format!("memory-backend-file,mem-path={},share=off", rig.path("ram").display());
    for backend in ["memory-backend-ram", &file] {
        let server = rig.serve(&[]);
        let object = format!("{backend},id=private,size=256M");
        let guest = Guest::script("true").disk(rig.socket());
        let _vm = guest
            .qemu_args(["-object", &object, "-machine", "memory-backend=private"])
            .boot()
            .unwrap();
        wait_for("the refusal", || server.log().contains("is not shared").then_some(()));
        assert!(server.stop().contains("share=on -machine"));
    }
}
