//! What a run measures and leaves.

use std::fs;
use std::process::Command;

use drowse_lab::Guest;
use drowse_report::Report;

use crate::{WorkDir, boot_sector};

#[test]
fn bursty_lets_the_drive_sleep_through_a_movie_that_keeps_the_baseline_awake() {
    let work = WorkDir::new();
    let table = work.run("mpeg --memory 136M --param MOVIE_KIB=3600 --policy baseline,bursty");
    let (baseline, bursty) = (work.report("baseline"), work.report("bursty"));

    assert!(baseline.requests.read_bytes >= 2 * 3600 * 1024);
    assert_eq!(baseline.standby_share(), 0.0);
    assert!(bursty.standby_share() > 0.5);
    assert!(bursty.mean_watts() < baseline.mean_watts() / 2.0);
    for preset in ["baseline", "bursty"] {
        assert!(work.metric(preset, "frames") > 800.0, "30 s at 30 frames a second");
        assert!(
            work.report(preset).workload.unwrap().runtime_s >= 30.0,
            "the player is paced, by a true clock"
        );
        assert!(table.contains(preset) && work.path(&format!("out/{preset}.drowse")).exists());
    }
    assert!(work.path("out/report.html").exists());
}

#[test]
fn a_script_gets_its_programs_and_data_and_its_unsynced_writes_are_charged() {
    let work = WorkDir::new();
    // As Notepad saves it, with a byte-order mark and CRLF.
    let script = "\u{feff}#!/bin/bash\r
        words=($(<in/words)); drowse-lab metric words ${#words[@]}\r
        drowse-lab mark writing\r
        sqlite3 :memory: \"select printf('%.*c', 1000000, '$LETTER')\" >made\r\n";
    work.write("my job.sh", script).write("in/words", "one two three");
    let mut run = work.command("--program sqlite3 --data in --param LETTER=z --policy bursty");
    run.args(["--no-agent", "--keep-disk", "--script", "my job.sh"]);
    assert!(run.status().unwrap().success());

    let report = work.report("bursty");
    assert_eq!(work.metric("bursty", "words"), 3.0);
    assert_eq!(report.phases.last().unwrap().name, "writing");
    assert!(report.drive_requests.write_bytes >= 1_000_000);
    let mut debugfs = Command::new("/sbin/debugfs");
    let disk = work.path("out/bursty.img");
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
    let work = WorkDir::new();
    work.write("job/workload.toml", "format = 1\n[quick]\ndisk = '32M'\nparams = { LESSON = 7 }")
        .write("job/train.sh", "echo $LESSON >/var/lib/drowse/lesson; drowse-lab metric tried 1")
        .write("job/reset.sh", "echo 8 >on-disk")
        .write("job/setup.sh", "dd if=/dev/zero of=big bs=1M count=4; drowse-lab undock")
        .write(
            "job/run.sh",
            "drowse-lab metric sum $(($(cat /var/lib/drowse/lesson) + $(cat on-disk))); sleep 999",
        );
    work.run("job --policy auto --nvcache-size 16M --duration 2s");

    let report = work.report("auto");
    assert_eq!(work.metric("auto", "sum"), 15.0);
    assert_eq!(work.metric("training/auto", "tried"), 1.0);
    assert!(report.requests.write_bytes < 1 << 20);
    assert!(report.supply.unwrap().battery.duration_s >= 2.0);
    assert_eq!(report.workload.unwrap().settings["trained"], "true");
}

#[test]
fn a_trained_run_repeats_byte_for_byte_and_its_recording_replays_as_it_ran() {
    let work = WorkDir::new();
    let script = "
        drowse-agent hint film >/dev/null
        for nap in 1 20 600; do
            head -c 300000 /dev/urandom >noise$nap; sync
            echo 3 >/proc/sys/vm/drop_caches
            sleep $nap
            md5sum film noise$nap; drowse-lab mark $(drowse-lab now)
        done";
    work.write("job/workload.toml", "format = 1\n[quick]\ndisk = '32M'")
        .write("job/prepare.sh", "seq 300000 >film")
        .write("job/train.sh", script)
        .write("job/run.sh", format!("{script}\numount /data"));
    work.run("job --policy auto --nvcache-size 16M --repeat 2 --jobs 2");

    for file in ["auto.json", "auto.drowse", "auto.log"] {
        let [first, second] = ["out", "out/run-2"].map(|run| work.path(run).join(file));
        assert!(fs::read(first).unwrap() == fs::read(second).unwrap(), "{file}");
    }
    let mut replay = Command::new(env!("CARGO_BIN_EXE_drowse"));
    replay.args(["replay", "out/auto.drowse", "--report", "out/replay.json"]);
    assert!(replay.current_dir(work.path(".")).output().unwrap().status.success());
    let [live, replay] = ["auto", "replay"].map(|name| work.report(name));
    let counts = |report: &Report| (report.requests, report.drive_requests, report.spin_ups);
    assert!(live.link["hints"] > 0 && live.duration_s > 621.0);
    assert_eq!(counts(&replay), counts(&live));
    assert!((replay.energy_j.total / live.energy_j.total - 1.0).abs() < 0.001);
}

#[test]
fn a_run_repeats_wherever_drowse_is_installed() {
    let work = WorkDir::new();
    work.write("job.sh", "readlink /proc/$(pidof drowse-agent)/exe; echo 1 >file; drowse-lab now");
    let [first, second] = ["bin", "a/much/longer/path/to/bin"].map(|folder| {
        let folder = work.path(folder);
        fs::create_dir_all(&folder).unwrap();
        // A copy made here could still be open in another test's child, and so not be run.
        let programs = [env!("CARGO_BIN_EXE_drowse"), env!("CARGO_BIN_EXE_drowse-agent")];
        assert!(Command::new("cp").args(programs).arg(&folder).status().unwrap().success());
        let mut run = Command::new(folder.join("drowse"));
        run.args(["run", "--out", "out", "--script", "job.sh"]).current_dir(work.path("."));
        assert!(run.output().unwrap().status.success());
        ["log", "json"].map(|end| fs::read_to_string(work.path(&format!("out/baseline.{end}"))))
    });
    assert_eq!(first.map(Result::unwrap), second.map(Result::unwrap));
}

#[test]
fn lookup_reads_an_uptime_of_under_a_second() {
    let work = WorkDir::new();
    work.write("job/workload.toml", "format = 1\nuses = ['lookup']\nprograms = ['sqlite3']")
        .write("job/prepare.sh", "\"$WORKLOAD/../lookup/prepare.sh\"")
        .write(
            "job/run.sh",
            "echo 0.09 0.00 >/tmp/uptime; mount -o bind /tmp/uptime /proc/uptime
            $WORKLOAD/../lookup/query.sh 1
            drowse-lab metric answers $(wc -l </tmp/answered)",
        );
    work.run("job --no-agent --param MEGABYTES=1 --param QUERIES=2");
    assert_eq!(work.metric("baseline", "answers"), 2.0);
}

/// Computes and then sleeps, and says how long the computing took by the guest's clock.
const TIMED_SCRIPT: &str = "
    since() { awk \"BEGIN { print $(drowse-lab now) - $1 }\"; }
    start=$(drowse-lab now)
    awk 'BEGIN { while (++i < 100000); }'
    drowse-lab metric computed_s $(since $start)
    sleep 3";

#[test]
fn on_either_clock_a_fixed_rate_makes_time_of_the_guests_instructions_and_waits() {
    let work = WorkDir::new();
    work.write("job.sh", TIMED_SCRIPT);
    let [fast, slow] = [("virtual", "500"), ("wall", "125")].map(|(clock, mips)| {
        work.run(&format!("--script job.sh --no-agent --clock {clock} --mips {mips}"));
        let report = work.report("baseline");
        assert!(report.duration_s >= 2.0);
        let settings = report.workload.unwrap().settings;
        assert_eq!((&*settings["clock"], &*settings["mips"]), (clock, mips));
        work.metric("baseline", "computed_s")
    });
    assert!((3.75..4.25).contains(&(slow / fast)), "{slow} s against {fast} s");
}

#[test]
fn an_image_boots_with_a_kernel_that_qemu_is_given() {
    let work = WorkDir::new();
    let guest = Guest::script("echo metric sectors $(cat /sys/block/vda/size) >/dev/ttyS2");
    let line = guest.virtual_clock([""; 0]).write_boot_files(&work.path(".")).unwrap();
    let mut run =
        work.write("data.img", vec![0; 1 << 20]).command("--image data.img --memory 128M");
    for arg in ["-kernel", "vmlinuz", "-initrd", "initrd", "-append", &line] {
        run.arg(format!("--qemu-arg={arg}"));
    }
    let output = run.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(work.metric("baseline", "sectors"), 2048.0);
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
    let image = boot_sector(&code.concat());
    let work = WorkDir::new();
    work.write("mine.img", &image).run("--image mine.img --memory 64M --timeout 2m --repeat 2");

    assert_eq!(work.metric("baseline", "answer"), 42.0);
    assert!(work.report("baseline").requests.reads > 0);
    assert_eq!(work.report("run-2/baseline"), work.report("baseline"));
    assert!(fs::read(work.path("mine.img")).unwrap() == image);
}
