//! Drive profiles and policy settings, through the command.

use std::path::Path;
use std::process::Command;

use drowse_testkit::outcome;

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/policy/samples");

/// The exit status, and standard output and error together.
fn drowse(arguments: &[&str]) -> (i32, String) {
    outcome(Command::new(env!("CARGO_BIN_EXE_drowse")).args(arguments).current_dir(SAMPLES))
}

fn with_profile(change: impl Fn(String) -> String) -> (i32, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let sample = std::fs::read_to_string(Path::new(SAMPLES).join("profile-1.toml")).unwrap();
    std::fs::write(&file, change(sample)).unwrap();
    drowse(&["disks", file.path().to_str().unwrap()])
}

fn replayed_policy(options: &[&str]) -> serde_json::Value {
    let folder = tempfile::tempdir().unwrap();
    let report = folder.path().join("report.json");
    let (status, text) =
        drowse(&[&["replay", "trace.csv", "--report", report.to_str().unwrap()], options].concat());
    assert_eq!(status, 0, "{text}");
    serde_json::to_value(drowse_report::Report::read(&report).unwrap().run.config.unwrap().policy)
        .unwrap()
}

#[test]
fn the_list_of_drives_has_derived_break_even_times() {
    let (status, text) = drowse(&["disks"]);
    let row = text.lines().find(|line| line.starts_with("dk23da ")).unwrap();
    assert!(status == 0 && row.contains("15.9 s"), "{text}");
}

#[test]
fn a_format_1_profile_opens_whole() {
    let (status, text) = drowse(&["disks", "profile-1.toml"]);
    assert_eq!(status, 0, "{text}");
    for expected in [
        "standby breaks even against parked at 86.3 s",
        "published: the data sheet",
        "flash.read_mb_s",
    ] {
        assert!(text.contains(expected), "{text}");
    }
}

#[test]
fn a_profile_saved_on_windows_reads_the_same() {
    assert_eq!(
        with_profile(|text| format!("\u{feff}{}", text.replace('\n', "\r\n"))),
        with_profile(|text| text)
    );
}

#[test]
fn an_impossible_profile_names_the_figure() {
    let (status, text) = with_profile(|text| text.replace("watts = 0.5", "watts = 9"));
    assert!(status == 1 && text.contains("standby draws 9 W"), "{text}");
}

#[test]
fn a_profile_cannot_send_escapes_to_the_terminal() {
    let (status, text) = with_profile(|text| text.replace("A sample", "\\u001b[2J"));
    assert!(status == 0 && !text.contains('\u{1b}'), "{text:?}");
}

#[test]
fn a_format_1_policy_file_opens_whole_and_flags_override_it() {
    let policy = replayed_policy(&[
        "--policy-file",
        "policy-1.toml",
        "--cache",
        "8M",
        "--set",
        "write_behind=5s",
    ]);
    for (key, value) in [
        ("preset", "bursty"),
        ("spindown", "experts"),
        ("cache", "8M"),
        ("write_behind", "5s"),
        ("around", "128K"),
    ] {
        assert_eq!(policy[key], value);
    }
    assert_eq!((&policy["hints"], &policy["nvcache"]["size"]), (&false.into(), &"16M".into()));
}

#[test]
fn a_bad_setting_is_a_usage_error_that_names_the_fix() {
    for (option, value, expected) in [
        ("--disk", "floppy", "choose from dk23da"),
        ("--policy", "fast", "choose from baseline"),
        ("--spindown", "10", "such as 10s"),
        ("--cache", "1K", "give 0, or 64K to 1T"),
        ("--set", "cache", "KEY=VALUE"),
        ("--set", "size=1M", "unknown field `size`"),
    ] {
        let (status, text) = drowse(&["replay", "trace.csv", option, value]);
        assert!(status == 2 && text.contains(expected), "{text}");
    }
}
