//! The `server` and `mobile` workloads, cut very short. Nothing here depends on the host's pace.

use drowse_report::Report;

use crate::*;

fn run(workload: &str, preset: &str, params: &[&str]) -> Report {
    let rig = rig();
    let workload = &format!("{}/../../tests/workloads/{workload}", env!("CARGO_MANIFEST_DIR"));
    let mut run =
        rig.drowse(&["run", workload, "--policy", preset, "--speed", "10", "--out", "out"]);
    let output = run.args(params.iter().map(|param| format!("--param={param}"))).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Report::read(&rig.path(&format!("out/{preset}.json"))).unwrap()
}

#[test]
fn a_servers_commits_never_wait_for_the_drive() {
    let report = run("server", "nvcache", &["DURATION_S=30"]);
    assert!(report.workload.unwrap().metrics["commits"] >= 5.0 && report.requests.flushes >= 10);
    assert_eq!(report.wake_delay_s, 0.0, "{:?}", report.wake_ups);
}

#[test]
fn files_opened_in_the_dock_are_found_on_flash_on_battery() {
    let params = ["NOTES=2", "MAILBOXES=1", "CLIPS=1", "DOCKED_TASKS=6", "BATTERY_TASKS=3"];
    let report = run("mobile", "hoard", &params);
    let hoard = report.flash.unwrap().hoard.unwrap();
    assert!(hoard.files >= 3 && hoard.first_open_hits >= 2, "{hoard:?}");
    assert!(report.supply.unwrap().battery_life.is_some());
}
