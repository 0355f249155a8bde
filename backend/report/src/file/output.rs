//! Writes an output file whole, and not over something that matters more.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use super::{Document, FileError};

/// A file with a zero within this much of its start is taken for binary.
const SNIFFED_BYTES: u64 = 4096;

/// Refuses an output path that was probably typed by mistake: it holds binary data such as an image
/// or a recording, or it holds a report and `content` is something else.
pub fn write_unless_precious(path: &Path, content: &str) -> Result<(), FileError> {
    if fs::metadata(path).is_ok_and(|old| old.is_file()) {
        let mut start = Vec::new();
        File::open(path)
            .and_then(|file| file.take(SNIFFED_BYTES).read_to_end(&mut start))
            .map_err(|error| FileError::Read(path.into(), error))?;
        let precious = match Document::read(path) {
            Ok(Document::Report(_)) if content.starts_with('{') => None,
            Ok(Document::Sweep(_)) => Some("a sweep"),
            Ok(Document::Report(_)) | Err(FileError::Newer(..) | FileError::Unfamiliar(..)) => {
                Some("a report")
            }
            Err(_) => start.contains(&0).then_some("binary data"),
        };
        if let Some(what) = precious {
            return Err(FileError::Precious(path.into(), what));
        }
    }
    write_atomically(path, content.as_bytes())
}

/// Replaces the file at `path`, so that a reader or a crash finds the old content or the new, whole.
/// A symbolic link is followed, and a pipe or terminal such as `/dev/stdout` is simply written to.
pub fn write_atomically(path: &Path, content: &[u8]) -> Result<(), FileError> {
    replace(path, content).map_err(|error| FileError::Write(path.into(), error))
}

fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let old = fs::metadata(path).ok();
    match old.as_ref().map(fs::Metadata::file_type) {
        Some(kind) if kind.is_block_device() => {
            return Err(io::Error::other("it is a block device: give the path of a file"));
        }
        Some(kind) if !kind.is_file() => return fs::write(path, content),
        _ => {}
    }
    let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let mut file = tempfile::Builder::new()
        .prefix(".drowse-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(target.parent().unwrap_or(&target))
        // The temporary file's name would only confuse.
        .map_err(|error| io::Error::from(error.kind()))?;
    if let Some(old) = old {
        file.as_file().set_permissions(old.permissions())?;
    }
    file.write_all(content)?;
    file.as_file().sync_data()?;
    file.persist(&target)?;
    Ok(())
}
