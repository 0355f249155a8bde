//! `drowse replay` and `drowse sweep`, as a user runs them.

mod command;
mod live;
mod sweep;

use std::fs;
use std::process::Command;

use drowse_testkit::Rig;
use serde_json::Value;

/// A folder with `trace.csv`: on each of two devices, ten reads a minute apart.
fn rig() -> Rig {
    let rig = Rig::new(env!("CARGO_BIN_EXE_drowse"), 8 << 20);
    let rows = (0..20u64).map(|row| format!("{},{},R,{},4096\n", row * 30, row % 2, row << 30));
    let text = format!("time_s,device,op,offset,size\n{}", rows.collect::<String>());
    fs::write(rig.path("trace.csv"), text).unwrap();
    rig
}

fn drowse(rig: &Rig, line: &str) -> Command {
    rig.drowse(&line.split(' ').collect::<Vec<_>>())
}

/// Standard output and standard error of a command that must succeed.
#[track_caller]
fn succeed(mut command: Command) -> (String, String) {
    let output = command.output().unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(output.status.success(), "{errors}");
    (out, errors)
}

#[track_caller]
fn assert_refused(rig: &Rig, line: &str, status: i32, problem: &str) {
    let (actual, errors) = rig.refusal(drowse(rig, line));
    assert!(actual == status && errors.contains(problem), "status {actual}: {errors}");
}

fn replayed(rig: &Rig, arguments: &str) -> Value {
    serde_json::from_str(&succeed(drowse(rig, &format!("replay {arguments} --report -"))).0)
        .unwrap()
}
