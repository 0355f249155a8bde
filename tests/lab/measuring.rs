//! What a run measures and leaves.

use std::fs;
use std::process::Command;

use crate::Desk;

#[test]
fn bursty_lets_the_drive_sleep_through_a_movie_that_keeps_the_baseline_awake() {
    let desk = Desk::new();
    let table = desk.run("mpeg --param MOVIE_KIB=3600 --speed 2 --policy baseline,bursty -j 2");
    let (baseline, bursty) = (desk.report("baseline"), desk.report("bursty"));

    assert!(baseline.requests.read_bytes >= 2 * 3600 * 1024);
    // Not zero, because a busy host can hold the guest up for longer than the timeout.
    assert!(baseline.standby_share() < 0.5);
    assert!(bursty.standby_share() > baseline.standby_share());
    assert!(bursty.mean_watts() < baseline.mean_watts());
    for preset in ["baseline", "bursty"] {
        assert!(desk.metric(preset, "frames") > 800.0, "30 s at 30 frames a second");
        assert!(
            desk.report(preset).workload.unwrap().runtime_s >= 30.0,
            "the player is paced, by a true clock"
        );
        assert!(table.contains(preset) && desk.path(&format!("out/{preset}.drowse")).exists());
    }
    assert!(desk.path("out/report.html").exists());
}

#[test]
fn a_script_gets_its_programs_and_data_and_its_unsynced_writes_are_charged() {
    let desk = Desk::new();
    // As Notepad saves it, with a byte-order mark and CRLF.
    let script = "\u{feff}#!/bin/bash\r
        words=($(<in/words)); drowse-lab metric words ${#words[@]}\r
        drowse-lab mark writing\r
        sqlite3 :memory: \"select printf('%.*c', 1000000, '$LETTER')\" >made\r\n";
    desk.write("my job.sh", script).write("in/words", "one two three");
    let mut run = desk.command("--program sqlite3 --data in --param LETTER=z --policy bursty");
    run.args(["--no-agent", "--keep-disk", "--script", "my job.sh"]);
    assert!(run.status().unwrap().success());

    let report = desk.report("bursty");
    assert_eq!(desk.metric("bursty", "words"), 3.0);
    assert_eq!(report.phases.last().unwrap().name, "writing");
    assert!(report.drive_requests.write_bytes >= 1_000_000);
    let mut debugfs = Command::new("/sbin/debugfs");
    let disk = desk.path("out/bursty.img");
    // The guest was stopped with its file system mounted, so the journal must be replayed.
    assert!(
        Command::new("/sbin/e2fsck").arg("-fp").arg(&disk).output().unwrap().status.code()
            < Some(2)
    );
    let made = debugfs.args(["-R", "cat made"]).arg(disk).output().unwrap().stdout;
    assert_eq!(made, ("z".repeat(1_000_000) + "\n").as_bytes());
}

#[test]
fn training_carries_over_and_neither_it_nor_the_set_up_is_measured() {
    let desk = Desk::new();
    desk.write("job/workload.toml", "format = 1\n[quick]\ndisk = '32M'\nparams = { LESSON = 7 }")
        .write("job/train.sh", "echo $LESSON >/var/lib/drowse/lesson; drowse-lab metric tried 1")
        .write("job/reset.sh", "echo 8 >on-disk")
        .write("job/setup.sh", "dd if=/dev/zero of=big bs=1M count=4; drowse-lab undock")
        .write(
            "job/run.sh",
            "drowse-lab metric sum $(($(cat /var/lib/drowse/lesson) + $(cat on-disk))); sleep 999",
        );
    desk.run("job --policy auto --nvcache-size 16M --duration 2s");

    let report = desk.report("auto");
    assert_eq!(desk.metric("auto", "sum"), 15.0);
    assert_eq!(desk.metric("training/auto", "tried"), 1.0);
    assert!(report.requests.write_bytes < 1 << 20);
    assert!(report.supply.unwrap().battery.duration_s >= 2.0);
    assert_eq!(report.workload.unwrap().settings["trained"], "true");
}

#[test]
fn at_a_fixed_rate_model_time_is_the_guests_instructions_and_waits() {
    let desk = Desk::new();
    let script = "
        since() { awk \"BEGIN { print $(drowse-lab now) - $1 }\"; }
        start=$(drowse-lab now)
        awk 'BEGIN { while (++i < 500000); }'
        drowse-lab metric computed_s $(since $start)
        sleep 2
        drowse-lab metric all_s $(since $start)";
    desk.write("job.sh", script);
    let [fast, slow] = ["1000", "125"].map(|mips| {
        desk.run(&format!("--script job.sh --no-agent --mips {mips}"));
        let report = desk.report("baseline");
        // The guest's last steps may come before the server has read its clock again.
        assert!(report.duration_s > 0.8 * desk.metric("baseline", "all_s"));
        assert_eq!(report.workload.unwrap().settings["mips"], mips);
        desk.metric("baseline", "computed_s")
    });
    assert!((7.5..8.5).contains(&(slow / fast)), "{slow} s against {fast} s");
}

#[test]
fn an_image_of_ones_own_is_booted_by_the_firmware_and_left_unchanged() {
    let message = b"metric answer 42\n";
    let code: &[&[u8]] = &[
        &[0xbe, 0x14, 0x7c],             // mov si, the message after this code
        &[0xba, 0xe8, 0x03],             // mov dx, the third serial port
        &[0xb9, message.len() as u8, 0], // mov cx, its length
        &[0xfc, 0xf3, 0x6e],             // cld; rep outsb
        &[0xba, 0x04, 0x06],             // mov dx, ACPI's control register
        &[0xb8, 0x00, 0x20, 0xef, 0xf4], // mov ax, power off; out dx, ax; hlt
        message,
    ];
    let mut image = code.concat();
    image.resize(1 << 20, 0);
    image[510..512].copy_from_slice(&[0x55, 0xaa]);
    let desk = Desk::new();
    desk.write("mine.img", &image).run("--image mine.img --memory 64M --timeout 2m --repeat 2");

    assert_eq!(desk.metric("baseline", "answer"), 42.0);
    assert!(desk.report("run-2/baseline").requests.reads > 0);
    assert!(fs::read(desk.path("mine.img")).unwrap() == image);
}
