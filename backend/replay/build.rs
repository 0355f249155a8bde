//! Lists the recordings in `recordings/`, which are built into the program, and lets the tests of
//! public traces be reported as ignored when there are none.

use std::path::Path;
use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-env-changed=DROWSE_TRACES");
    println!("cargo::rustc-check-cfg=cfg(public_traces)");
    if env::var_os("DROWSE_TRACES").is_some_and(|folder| !folder.is_empty()) {
        println!("cargo::rustc-cfg=public_traces");
    }

    println!("cargo::rerun-if-changed=recordings");
    let entries = fs::read_dir("recordings").into_iter().flatten().flatten();
    let mut files: Vec<_> =
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    files.sort();
    let rows = files.iter().filter_map(|file| {
        let name = file.strip_suffix(".drowse.zst")?;
        let path = format!("/recordings/{file}");
        Some(format!(
            "({name:?}, include_bytes!(concat!(env!(\"CARGO_MANIFEST_DIR\"), {path:?}))),"
        ))
    });
    let out = env::var_os("OUT_DIR").expect("cargo sets OUT_DIR");
    fs::write(Path::new(&out).join("shipped.rs"), format!("&[{}]", rows.collect::<String>()))
        .expect("OUT_DIR is writable");
}
