//! The `sweep` command.

use std::fs;
use std::process::Command;

use drowse_testkit::Rig;

use crate::{assert_refused, drowse, replayed, rig, succeed};

const GRID: &str = "sweep trace.csv@0 trace.csv@1 --disk dk23da,e7k100 --spindown 5s,never";

fn csv(rig: &Rig, folder: &str) -> String {
    fs::read_to_string(rig.path(folder).join("sweep.csv")).unwrap()
}

#[test]
fn each_point_has_what_a_replay_alone_gives() {
    let rig = rig();
    succeed(drowse(&rig, &format!("{GRID} --out out")));
    let json: serde_json::Value =
        serde_json::from_slice(&fs::read(rig.path("out/sweep.json")).unwrap()).unwrap();
    let energy =
        &replayed(&rig, "trace.csv --device 1 --disk e7k100 --spindown 5s")["energy_j"]["total"];
    assert_eq!(json["points"][6]["energy_j"], *energy);
    let table = csv(&rig, "out");
    let lines: Vec<_> = table.lines().collect();
    assert!(lines.len() == 9 && lines[0].starts_with("trace,disk,spindown,duration_s,energy_j,"));
    assert!(
        lines[7].starts_with("trace.csv@1,e7k100,5s,") && lines[7].contains(&energy.to_string())
    );
}

#[test]
fn only_points_that_are_new_lost_damaged_or_out_of_date_are_replayed() {
    let rig = rig();
    let log = |more: &str| succeed(drowse(&rig, &format!("{GRID}{more} --out out"))).1;
    log("");
    let before = csv(&rig, "out");
    let mut files = fs::read_dir(rig.path("out/points")).unwrap().map(|file| file.unwrap().path());
    fs::remove_file(files.next().unwrap()).unwrap();
    fs::write(files.next().unwrap(), "{").unwrap();
    assert!(log("").contains("2 points to replay, 6 already done"));
    assert_eq!(csv(&rig, "out"), before);
    assert!(log(",1s").contains("4 points to replay, 8 already done"));
    fs::write(rig.path("trace.csv"), fs::read_to_string(rig.path("trace.csv")).unwrap() + "\n")
        .unwrap();
    assert!(log("").contains("8 points to replay"));
}

#[test]
fn the_slurm_scripts_give_the_same_table_as_one_machine() {
    let rig = rig();
    let folder = "it's$a;folder";
    succeed(drowse(&rig, &format!("{GRID} --out here")));
    succeed(drowse(&rig, &format!("{GRID} --slurm 3 --out {folder}")));
    let script = |name: &str, task: u32| {
        let mut command = Command::new("sh");
        command.arg(rig.path(folder).join(name)).env("SLURM_ARRAY_TASK_ID", task.to_string());
        command
    };
    succeed(script("array.sbatch", 1));
    succeed(script("array.sbatch", 3));
    assert!(rig.refusal(script("merge.sbatch", 0)).1.contains("3 of 8 points have no result"));
    succeed(script("array.sbatch", 2));
    succeed(script("merge.sbatch", 0));
    assert_eq!(csv(&rig, folder), csv(&rig, "here"));
}

#[test]
fn a_trace_named_like_a_formula_stays_text() {
    let rig = rig();
    fs::rename(rig.path("trace.csv"), rig.path("=1+1")).unwrap();
    succeed(drowse(&rig, "sweep =1+1 --device 0 --out out"));
    assert!(csv(&rig, "out").contains("\n'=1+1,"));
}

#[test]
fn a_bad_grid_is_refused_before_anything_is_written() {
    let rig = rig();
    assert_refused(&rig, "sweep trace.csv --set cahce=1M", 2, "cahce");
    assert_refused(&rig, "sweep trace.csv --cache 1M --set cache=2M", 2, "twice");
    let many = (1..400).map(|value| format!("{value}s")).collect::<Vec<_>>().join(",");
    assert_refused(
        &rig,
        &format!("sweep trace.csv --spindown {many} --set write_behind={many}"),
        2,
        "limit",
    );
    fs::rename(rig.path("trace.csv"), rig.path("sweep.csv")).unwrap();
    assert_refused(&rig, "sweep sweep.csv --out .", 2, "overwrite");
    assert!(!rig.path("drowse-sweep").exists() && !rig.path("points").exists());
}
