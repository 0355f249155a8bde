//! The recordings that are built into the program, for a first result without QEMU.

use std::path::Path;

use drowse_trace::Source;

const SHIPPED: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/shipped.rs"));

pub fn shipped_names() -> impl Iterator<Item = &'static str> {
    SHIPPED.iter().map(|(name, _)| *name)
}

/// The trace at `path`, or if no file is there, the built-in recording of that name.
pub fn find_source(path: &Path) -> Source {
    match SHIPPED.iter().find(|(name, _)| path == Path::new(name)) {
        Some(&(name, bytes)) if !path.is_file() => {
            Source::Memory { name: name.into(), bytes: bytes.into() }
        }
        _ => Source::at(path),
    }
}
