//! What several commands must know of the files that they are given.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use drowse_server::Format;

/// How an image is stored.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum FormatArg {
    /// Byte for byte; a file with a qcow2 header is refused
    Raw,
    /// QEMU's copy-on-write format, with any backing files
    Qcow2,
    /// Byte for byte, whatever its header
    ForceRaw,
}

impl From<FormatArg> for Format {
    fn from(format: FormatArg) -> Self {
        match format {
            FormatArg::Raw => Self::Raw,
            FormatArg::Qcow2 => Self::Qcow2,
            FormatArg::ForceRaw => Self::ForceRaw,
        }
    }
}

/// What a regular file is known by, under any of its names.
pub fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().filter(|file| file.is_file()).map(|file| (file.dev(), file.ino()))
}
