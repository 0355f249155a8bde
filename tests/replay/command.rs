//! The `replay` command.

use std::fs::{self, File};

use crate::{assert_refused, drowse, replayed, rig, succeed};

#[test]
fn the_same_replay_twice_gives_the_same_bytes() {
    let rig = rig();
    let run = |name| {
        succeed(drowse(
            &rig,
            &format!("replay trace.csv --device 0 --policy auto --what-if --report {name}"),
        ));
        fs::read(rig.path(name)).unwrap()
    };
    assert!(run("a.json") == run("b.json"));
}

#[test]
fn a_report_names_the_trace_and_its_options_and_has_the_bounds_in_order() {
    let report = replayed(&rig(), "trace.csv --device 1");
    assert_eq!(report["run"]["trace"]["name"], "trace.csv");
    assert_eq!(report["run"]["trace"]["options"]["device"], "1");
    assert_eq!(report["spin_ups"], 9);
    let bounds = ["floor_j", "lower_bound_j", "oracle_j"]
        .map(|name| report["bounds"][name].as_f64().unwrap());
    assert!(bounds.is_sorted() && bounds[2] < report["energy_j"]["total"].as_f64().unwrap());
}

#[test]
fn standard_input_gives_the_same_figures_as_a_file() {
    let rig = rig();
    let mut command = drowse(&rig, "replay - --device 0 --report -");
    command.stdin(File::open(rig.path("trace.csv")).unwrap());
    let piped: serde_json::Value = serde_json::from_str(&succeed(command).0).unwrap();
    assert_eq!(piped["states"], replayed(&rig, "trace.csv --device 0")["states"]);
}

#[test]
fn what_if_prints_its_table() {
    let (text, _) = succeed(drowse(&rig(), "replay trace.csv --device 0 --what-if"));
    assert!(
        text.contains("--spindown 30s") && text.contains("against never spinning down"),
        "{text}"
    );
}

#[test]
fn mistakes_in_the_arguments_give_status_2_and_bad_files_status_1() {
    let rig = rig();
    assert_refused(&rig, "replay trace.csv", 2, "--device 1  (10 requests)");
    assert_refused(&rig, "replay trace.csv other.csv", 2, "drowse sweep");
    assert_refused(&rig, "replay - --what-if", 2, "save it to a file");
    assert_refused(&rig, "replay trace.csv --device 0 --pacing closed", 2, "no think times");
    assert_refused(&rig, "replay gone.csv", 1, "gone.csv");
    assert_refused(&rig, "replay disk.img", 1, "no known binary format");
}

#[test]
fn the_report_never_overwrites_the_trace() {
    let rig = rig();
    let before = fs::read(rig.path("trace.csv")).unwrap();
    std::os::unix::fs::symlink("trace.csv", rig.path("link")).unwrap();
    assert_refused(&rig, "replay trace.csv --device 0 --report link", 2, "overwrite");
    assert_eq!(fs::read(rig.path("trace.csv")).unwrap(), before);
}
