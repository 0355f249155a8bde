//! What is known about a program, and how a new run is folded into it.

use std::collections::{BTreeMap, BTreeSet};

use drowse_prefetch::PAGE_BYTES;
use serde::{Deserialize, Serialize};

use super::clusters::Clusters;
use super::name::Name;

pub const MAX_FILES: usize = 65_536;
pub const MAX_METADATA_PAGES: usize = 65_536;
pub const MAX_WRITE_DIRECTORIES: usize = 4096;

/// How a process group's leader was started.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub executable: Name,
    pub directory: Name,
    /// Without the program's own name.
    pub arguments: Vec<Name>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Program {
    pub runs: u32,
    /// Of the latest run.
    pub duration_s: u32,
    /// In order of first access.
    pub files: Vec<FileUse>,
    /// Directories, inodes and indexes that it had to read.
    pub metadata: Vec<Blocks>,
    /// Directories in which it creates or writes files.
    pub writes: Vec<Name>,
}

/// A bit for each of the last eight runs, the latest lowest. What is in none of them is forgotten.
pub type History = u8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileUse {
    pub path: Name,
    /// From the start of the run.
    pub first_s: u32,
    pub last_s: u32,
    pub history: History,
    pub shape: Shape,
}

/// How a file is read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    /// Small enough to be fetched whole, whatever the order.
    Whole,
    /// Large, and served by the guest's own cache whenever it was watched.
    Unknown,
    Sequential(Stream),
    Loop(Stream),
    Random(Clusters),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stream {
    pub offset: u64,
    /// `None` if it runs to the end of the file, however long that is next time.
    pub end: Option<u64>,
    pub bytes_per_s: u64,
}

/// Pages of a file system's device.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Blocks {
    /// The id that `statfs` gives, so that a new file system gets no old hints.
    pub file_system: u64,
    pub offset: u64,
    pub len: u64,
    pub history: History,
}

impl Blocks {
    /// Joins neighbours among pages that are keyed by file system and page number.
    pub fn of_pages(pages: impl IntoIterator<Item = ((u64, u64), History)>) -> Vec<Self> {
        let mut all: Vec<Self> = Vec::new();
        for ((file_system, page), history) in pages.into_iter().take(MAX_METADATA_PAGES) {
            let offset = page * PAGE_BYTES;
            match all.last_mut() {
                Some(last)
                    if (last.file_system, last.offset + last.len, last.history)
                        == (file_system, offset, history) =>
                {
                    last.len += PAGE_BYTES;
                }
                _ => all.push(Self { file_system, offset, len: PAGE_BYTES, history }),
            }
        }
        all
    }

    fn pages(self) -> impl Iterator<Item = ((u64, u64), History)> {
        let pages = drowse_prefetch::Extent::new(self.offset, self.len).pages();
        pages.take(MAX_METADATA_PAGES).map(move |page| ((self.file_system, page), self.history))
    }
}

impl Program {
    /// The share of the remembered runs that used a file.
    pub fn probability(&self, file: &FileUse) -> f64 {
        (f64::from(file.history.count_ones()) / f64::from(self.runs.clamp(1, History::BITS)))
            .min(1.0)
    }

    /// Adds the analysis of one more run.
    pub fn learn(self, run: Self) -> Self {
        let mut files: BTreeMap<Name, FileUse> = (self.files.into_iter())
            .map(|file| (file.path.clone(), FileUse { history: file.history << 1, ..file }))
            .collect();
        for mut file in run.files {
            if let Some(old) = files.remove(&file.path) {
                file.history |= old.history;
                file.shape = match (old.shape, file.shape) {
                    (Shape::Random(old), Shape::Random(new)) => Shape::Random(old.learn(new)),
                    (old, Shape::Unknown) if old != Shape::Whole => old,
                    (_, new) => new,
                };
            }
            files.insert(file.path.clone(), file);
        }
        let mut files: Vec<_> = files.into_values().filter(|file| file.history != 0).collect();
        files.sort_by_key(|file| file.first_s);
        files.truncate(MAX_FILES);

        // A run on a warm cache reads no metadata, which says nothing about a cold one.
        let age = u8::from(!run.metadata.is_empty());
        let mut pages: BTreeMap<_, History> = (self.metadata.into_iter().flat_map(Blocks::pages))
            .map(|(page, history)| (page, history << age))
            .filter(|&(_, history)| history != 0)
            .take(MAX_METADATA_PAGES)
            .collect();
        for (page, history) in run.metadata.into_iter().flat_map(Blocks::pages) {
            *pages.entry(page).or_default() |= history;
        }

        let writes: BTreeSet<_> =
            run.writes.into_iter().chain(self.writes).take(MAX_WRITE_DIRECTORIES).collect();
        Self {
            runs: self.runs.saturating_add(1),
            duration_s: run.duration_s,
            files,
            metadata: Blocks::of_pages(pages),
            writes: writes.into_iter().collect(),
        }
    }

    /// Drops the last quarter of everything, and says whether there was anything to drop.
    pub fn shorten(&mut self) -> bool {
        let before = self.files.len() + self.metadata.len() + self.writes.len();
        self.files.truncate(self.files.len() * 3 / 4);
        self.metadata.truncate(self.metadata.len() * 3 / 4);
        self.writes.truncate(self.writes.len() * 3 / 4);
        before > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(path: &str, shape: Shape) -> Program {
        let file = FileUse { path: Name::new(path), first_s: 1, last_s: 2, history: 1, shape };
        Program { runs: 1, files: vec![file], ..Default::default() }
    }

    #[test]
    fn a_file_that_is_no_longer_read_fades_and_is_forgotten() {
        let mut program = run("/old", Shape::Whole).learn(run("/new", Shape::Whole));
        assert_eq!(program.probability(&program.files[1]), 0.5);
        for _ in 0..7 {
            program = program.learn(run("/new", Shape::Whole));
        }
        assert_eq!(program.files.len(), 1);
        assert_eq!(program.probability(&program.files[0]), 1.0);
    }

    #[test]
    fn runs_on_a_warm_cache_keep_what_a_cold_one_showed() {
        let shape = Shape::Sequential(Stream { offset: 0, end: None, bytes_per_s: 1000 });
        let metadata = Blocks::of_pages([((7, 1), 1), ((7, 2), 1)]);
        let mut program = Program { metadata, ..run("/film", shape.clone()) };
        for _ in 0..10 {
            program = program.learn(run("/film", Shape::Unknown));
        }
        assert_eq!(program.files[0].shape, shape);
        assert_eq!(
            program.metadata,
            [Blocks { file_system: 7, offset: 4096, len: 8192, history: 1 }]
        );
    }
}
