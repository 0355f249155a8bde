//! Reports and sweeps on disk.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use encoding_rs::UTF_8;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::text::printable;
use crate::{FORMAT, Report, Sweep};

const MAX_MIB: u64 = 64;
/// Deeper values go on one line, so a list has one line for each entry.
const INDENTED_LEVELS: usize = 2;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    #[error("cannot read {0:?}")]
    Read(PathBuf, #[source] io::Error),
    #[error("cannot write {0:?}")]
    Write(PathBuf, #[source] io::Error),
    #[error(
        "{0:?} is over {MAX_MIB} MiB, which no report is: give the JSON file that --report wrote"
    )]
    TooLarge(PathBuf),
    #[error(
        "{0:?} is not a drowse report ({1}): give the JSON file that --report or `drowse run` wrote; `drowse replay FILE --report OUT` makes one from a trace or recording"
    )]
    NotAReport(PathBuf, String),
    #[error("{0:?} has format {1}, and this drowse reads format {FORMAT}: upgrade drowse")]
    Newer(PathBuf, u64),
    #[error(
        "{0:?} has something that this drowse does not know ({1}): if a newer drowse wrote it, upgrade"
    )]
    Unfamiliar(PathBuf, String),
    #[error("{0:?} holds {1}, which would be overwritten: choose another path for the output")]
    Precious(PathBuf, &'static str),
}

/// A file that `drowse report` can show.
#[derive(Clone, Debug, PartialEq)]
pub enum Document {
    Report(Box<Report>),
    Sweep(Sweep),
}

impl Document {
    /// Reads UTF-8, or UTF-16 with a byte-order mark.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        #[derive(Deserialize)]
        #[serde(expecting = "a JSON object")]
        struct Head {
            format: u64,
            points: Option<IgnoredAny>,
        }

        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take((MAX_MIB << 20) + 1).read_to_end(&mut bytes))
            .map_err(|error| FileError::Read(path.into(), error))?;
        if bytes.len() as u64 > MAX_MIB << 20 {
            return Err(FileError::TooLarge(path.into()));
        }
        let invalid = |why: &str| FileError::NotAReport(path.into(), printable(why));
        let (text, _, damaged) = UTF_8.decode(&bytes);
        if damaged {
            return Err(invalid("it is not UTF-8 or UTF-16 text"));
        }
        let syntax = |error: serde_json::Error| match error.to_string() {
            why if why.starts_with("unknown ") => {
                FileError::Unfamiliar(path.into(), printable(&why))
            }
            why => invalid(&why),
        };
        // A newer file may not parse as this version's; its version is the error worth showing.
        let head: Head = serde_json::from_str(&text).map_err(syntax)?;
        if head.format > u64::from(FORMAT) {
            return Err(FileError::Newer(path.into(), head.format));
        }
        match head.points {
            Some(_) => serde_json::from_str(&text).map(Self::Sweep),
            None => serde_json::from_str(&text).map(Self::Report),
        }
        .map_err(syntax)
    }
}

impl Report {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        match Document::read(path)? {
            Document::Report(report) => Ok(*report),
            Document::Sweep(_) => Err(FileError::NotAReport(path.into(), "it is a sweep".into())),
        }
    }

    pub fn to_json(&self) -> String {
        to_json(self)
    }

    /// See [`write_atomically`].
    pub fn write(&self, path: &Path) -> Result<(), FileError> {
        write_atomically(path, self.to_json().as_bytes())
    }
}

impl Sweep {
    /// See [`write_atomically`].
    pub fn write(&self, path: &Path) -> Result<(), FileError> {
        write_atomically(path, to_json(self).as_bytes())
    }
}

/// Refuses an output path that was probably typed by mistake: it holds binary data such as an image
/// or a recording, or it holds a report and `content` is something else.
pub fn write_unless_precious(path: &Path, content: &str) -> Result<(), FileError> {
    if fs::metadata(path).is_ok_and(|old| old.is_file()) {
        let mut start = Vec::new();
        File::open(path)
            .and_then(|file| file.take(4096).read_to_end(&mut start))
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

fn to_json(document: &impl Serialize) -> String {
    let value = serde_json::to_value(document).expect("every map in a report has text keys");
    let mut text = String::new();
    lay_out(&value, 0, &mut text);
    text + "\n"
}

fn lay_out(value: &Value, level: usize, out: &mut String) {
    let (brackets, entries): (_, Vec<_>) = match value {
        Value::Object(map) if level < INDENTED_LEVELS && !map.is_empty() => {
            (['{', '}'], map.iter().map(|(key, value)| (Some(key), value)).collect())
        }
        Value::Array(list) if level < INDENTED_LEVELS && !list.is_empty() => {
            (['[', ']'], list.iter().map(|value| (None, value)).collect())
        }
        _ => return out.push_str(&value.to_string()),
    };
    let indent = "  ".repeat(level);
    out.push(brackets[0]);
    for (index, (key, value)) in entries.into_iter().enumerate() {
        out.extend([if index == 0 { "\n  " } else { ",\n  " }, &indent]);
        if let Some(key) = key {
            out.extend([&Value::from(key.as_str()).to_string(), ": "]);
        }
        lay_out(value, level + 1, out);
    }
    out.extend(["\n", &indent]);
    out.push(brackets[1]);
}
