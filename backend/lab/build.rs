//! Embeds the built-in workloads and the guest's `drowse-lab` tool, so that `drowse run` works
//! outside the source tree.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const WORKLOADS: &str = "../../tests/workloads";
const GUEST_TOOL: &str = "guest-tool";

fn main() {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it"));
    println!("cargo::rerun-if-changed={WORKLOADS}");
    println!("cargo::rerun-if-changed={GUEST_TOOL}");

    let root = fs::canonicalize(WORKLOADS).expect("the workloads are part of the source tree");
    let mut table = String::new();
    list(&root, &root, &mut table);
    fs::write(out.join("workloads.rs"), format!("&[{table}]")).expect("OUT_DIR is writable");

    // Optimised in every profile, since it runs on an emulated processor while being measured.
    let status = Command::new(env::var_os("RUSTC").expect("cargo sets it"))
        .args(["--edition=2024", "-O", "-Cpanic=abort", "-Cstrip=symbols", "-o"])
        .arg(out.join("drowse-lab"))
        .arg(Path::new(GUEST_TOOL).join("main.rs"))
        .status();
    assert!(status.is_ok_and(|status| status.success()), "the guest's tool did not compile");
}

fn list(root: &Path, dir: &Path, table: &mut String) {
    let entries = fs::read_dir(dir).expect("the source tree is readable");
    let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    paths.sort();
    for path in paths {
        if path.is_dir() {
            list(root, &path, table);
        } else {
            let name = path.strip_prefix(root).expect("it was found under the root");
            writeln!(table, "({name:?}, include_bytes!({path:?})),").expect("a string takes all");
        }
    }
}
