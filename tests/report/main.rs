//! Reports: what they count and whom they blame, and every way of showing and checking them.

mod blame;
mod browser;
mod check;
mod control;
mod files;
mod hostile;
mod page;
mod simulation;
mod totals;

use std::path::PathBuf;

use drowse_report::Report;
use drowse_testkit::{Rig, outcome};

/// A folder to run `drowse` in, with each report saved as `NAME.json`.
fn rig(reports: &[(&str, &Report)]) -> Rig {
    let rig = Rig::new(env!("CARGO_BIN_EXE_drowse"), 1 << 20);
    for (name, report) in reports {
        report.write(&rig.path(&format!("{name}.json"))).unwrap();
    }
    rig
}

/// The exit status, and all that was printed. `args` are split at spaces.
fn run(rig: &Rig, args: &str) -> (i32, String) {
    outcome(&mut rig.drowse(&Vec::from_iter(args.split(' '))))
}

/// What a command that must succeed prints.
#[track_caller]
fn output(rig: &Rig, args: &str) -> String {
    let (status, text) = run(rig, args);
    assert_eq!(status, 0, "{text}");
    text
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[track_caller]
fn assert_near(value: f64, expected: f64, slack: f64) {
    assert!((value - expected).abs() <= slack, "{value} is not within {slack} of {expected}");
}

fn in_repository(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}
