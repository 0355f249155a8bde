//! Where a trace comes from, and which files belong to it.

use std::fs::File;
use std::path::{Path, PathBuf};

use crate::TraceError;
use crate::error::{Place, Position};
use crate::input::Input;

const PER_CPU: &str = ".blktrace.";

/// The bytes of one trace.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// One file, or the files of one blktrace capture, of which there is one for each CPU.
    Files(Vec<PathBuf>),
    Stdin,
    Memory {
        name: String,
        bytes: std::borrow::Cow<'static, [u8]>,
    },
}

impl Source {
    /// `-` is standard input. Any file of a blktrace capture, or its name without `.blktrace.N`,
    /// stands for all of them.
    pub fn at(path: &Path) -> Self {
        if path == Path::new("-") {
            return Self::Stdin;
        }
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let capture = match split_per_cpu(name) {
            Some((capture, _)) if path.exists() => capture_files(path, capture),
            None if !path.exists() => capture_files(path, name),
            _ => Vec::new(),
        };
        Self::Files(if capture.is_empty() { vec![path.into()] } else { capture })
    }

    pub fn files(&self) -> &[PathBuf] {
        if let Self::Files(files) = self { files } else { &[] }
    }

    /// Its name without a folder, which is the same on any machine.
    pub fn name(&self) -> String {
        match self {
            Self::Files(files) => {
                let name = files.first().and_then(|file| file.file_name());
                name.unwrap_or_default().to_string_lossy().into_owned()
            }
            Self::Stdin => "standard input".into(),
            Self::Memory { name, .. } => name.clone(),
        }
    }

    pub(crate) fn open(&self) -> Result<Vec<Input>, TraceError> {
        match self {
            Self::Files(files) => files.iter().map(|path| open_file(path)).collect(),
            Self::Stdin => Ok(vec![Input::open(self.name(), Box::new(std::io::stdin()))?]),
            Self::Memory { bytes, .. } => {
                Ok(vec![Input::open(self.name(), Box::new(std::io::Cursor::new(bytes.clone())))?])
            }
        }
    }
}

fn open_file(path: &Path) -> Result<Input, TraceError> {
    let name = path.to_string_lossy().into_owned();
    match File::open(path) {
        Ok(file) => Input::open(name, Box::new(file)),
        Err(error) => Err(Place { file: name, position: Position::Whole }.io(error)),
    }
}

/// The capture and the CPU of `sda.blktrace.3` or `sda.blktrace.3.gz`.
fn split_per_cpu(name: &str) -> Option<(&str, u32)> {
    let (capture, rest) = name.rsplit_once(PER_CPU)?;
    let cpu = rest.strip_suffix(".gz").or(rest.strip_suffix(".zst")).unwrap_or(rest);
    Some((capture, cpu.parse().ok()?))
}

fn capture_files(member: &Path, capture: &str) -> Vec<PathBuf> {
    let folder = member.parent().filter(|folder| !folder.as_os_str().is_empty());
    let entries = folder.unwrap_or(Path::new(".")).read_dir().into_iter().flatten().flatten();
    let mut files: Vec<_> = entries
        .filter_map(|entry| {
            let name = entry.file_name().into_string().ok()?;
            let (_, cpu) = split_per_cpu(&name).filter(|(other, _)| *other == capture)?;
            let path = member.with_file_name(name);
            Some((cpu, path != member, path))
        })
        .collect();
    // A file that lies beside its own compressed copy must count once.
    files.sort();
    files.dedup_by_key(|(cpu, ..)| *cpu);
    files.into_iter().map(|(.., path)| path).collect()
}
