//! The per-user store of things that are slow to make: the guest's kernel and workloads' disks.

use std::env;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::error::Doing;
use crate::usage::disk_usage;
use crate::{Error, Result, interrupt};

const SCRATCH: &str = "drowse-scratch-";
const PARTIAL: &str = ".partial";

/// Removed when dropped or, after a `kill -9`, by the next run.
pub(crate) struct Scratch {
    dir: TempDir,
    _in_use: File,
}

impl Scratch {
    pub(crate) fn path(&self) -> &Path {
        self.dir.path()
    }
}

/// A folder of entries, each of which is either whole or absent. Any number of processes may
/// use it at once.
#[derive(Clone, Debug)]
pub struct Cache {
    dir: PathBuf,
}

impl Cache {
    /// `$DROWSE_CACHE_DIR`, or `drowse` under `$XDG_CACHE_HOME` or `~/.cache`.
    pub fn open() -> Result<Self> {
        let set = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let dir = set("DROWSE_CACHE_DIR")
            .or_else(|| Some(set("XDG_CACHE_HOME")?.join("drowse")))
            .or_else(|| Some(env::home_dir()?.join(".cache/drowse")))
            .ok_or_else(|| {
                Error::Invalid("there is no home folder: set DROWSE_CACHE_DIR".into())
            })?;
        Self::at(&dir)
    }

    pub(crate) fn at(dir: &Path) -> Result<Self> {
        let dir = fs::create_dir_all(dir).and_then(|()| dir.canonicalize()).map_err(|error| {
            Error::Invalid(format!(
                "cannot make the cache folder {dir:?} ({error}): set DROWSE_CACHE_DIR to a folder you may write to"
            ))
        })?;
        Ok(Self { dir })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The folder of entry `name`. If it is absent, one caller fills it while the others wait.
    pub(crate) fn entry(
        &self,
        name: &str,
        fill: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<PathBuf> {
        let entry = self.dir.join(name);
        if entry.is_dir() {
            return Ok(entry);
        }
        let _lock = self.lock(name)?;
        if !entry.is_dir() {
            let partial = self.dir.join(format!("{name}{PARTIAL}"));
            remove_tree(&partial)?;
            fs::create_dir(&partial).doing("make", &partial)?;
            if let Err(error) = fill(&partial) {
                // The failure to fill is the one worth reporting.
                let _ = remove_tree(&partial);
                return Err(error);
            }
            fs::rename(&partial, &entry).doing("make", &entry)?;
        }
        Ok(entry)
    }

    /// A folder for one run's large files, which the temporary folder might hold in RAM.
    pub(crate) fn scratch(&self) -> Result<Scratch> {
        let _lock = self.lock(SCRATCH)?;
        self.remove_unused(|name| name.starts_with(SCRATCH))?;
        let dir =
            TempDir::with_prefix_in(SCRATCH, &self.dir).doing("make a folder in", &self.dir)?;
        let in_use = File::open(dir.path()).doing("open", dir.path())?;
        in_use.lock().doing("lock", dir.path())?;
        Ok(Scratch { dir, _in_use: in_use })
    }

    /// Each entry's name and the bytes that it takes.
    pub fn entries(&self) -> Result<Vec<(String, u64)>> {
        let size = |name: String| Ok((name.clone(), disk_usage(&self.dir.join(name))?.host_bytes));
        self.names()?.into_iter().map(size).collect()
    }

    /// Removes every entry. The disks of runs in progress stay.
    pub fn clear(&self) -> Result<()> {
        let _lock = self.lock(SCRATCH)?;
        self.remove_unused(|_| true)
    }

    fn remove_unused(&self, chosen: impl Fn(&str) -> bool) -> Result<()> {
        for name in self.names()?.into_iter().filter(|name| chosen(name)) {
            let path = self.dir.join(name);
            if File::open(&path).is_ok_and(|dir| dir.try_lock().is_ok()) {
                remove_tree(&path)?;
            }
        }
        Ok(())
    }

    /// Only of folders that were made here, since the user may have named a folder with other
    /// things in it. Each has a lock file, which for scratch folders is a common one.
    fn names(&self) -> Result<Vec<String>> {
        let entries = fs::read_dir(&self.dir).doing("list", &self.dir)?.flatten();
        let dirs = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        let mut names: Vec<_> =
            dirs.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.retain(|name| {
            name.starts_with(SCRATCH) || self.lock_path(name.trim_end_matches(PARTIAL)).exists()
        });
        names.sort();
        Ok(names)
    }

    fn lock_path(&self, name: &str) -> PathBuf {
        self.dir.join(format!(".{name}.drowse-lock"))
    }

    fn lock(&self, name: &str) -> Result<File> {
        let path = self.lock_path(name);
        let file = File::create(&path).doing("make", &path)?;
        interrupt::wait(|| match file.try_lock() {
            Err(TryLockError::WouldBlock) => Ok(None),
            locked => locked.map(Some).doing("lock", &path),
        })?;
        Ok(file)
    }
}

pub(crate) fn remove_tree(path: &Path) -> Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        result => result.doing("remove", path),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};
    use std::thread;

    use super::*;

    #[test]
    fn callers_at_once_fill_an_entry_once() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache::at(dir.path()).unwrap();
        let fills = AtomicU32::new(0);
        let fill = |dir: &Path| {
            fills.fetch_add(1, Ordering::Relaxed);
            fs::write(dir.join("f"), "whole").doing("write", dir)
        };
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| assert!(cache.entry("e", fill).unwrap().join("f").exists()));
            }
        });
        assert_eq!(fills.into_inner(), 1);
    }

    #[test]
    fn clearing_spares_runs_in_progress_and_what_others_put_there() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache::at(dir.path()).unwrap();
        let (entry, scratch) = (cache.entry("e", |_| Ok(())).unwrap(), cache.scratch().unwrap());
        fs::create_dir(dir.path().join("photos")).unwrap();
        cache.clear().unwrap();
        assert!(!entry.exists() && scratch.path().exists() && dir.path().join("photos").exists());
    }

    #[test]
    fn a_failed_fill_leaves_no_entry() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache::at(dir.path()).unwrap();
        let fail = |dir: &Path| {
            fs::write(dir.join("half"), "").map_or(Ok(()), |()| Err(Error::Interrupted))
        };
        assert!(cache.entry("e", fail).is_err());
        assert!(!cache.entry("e", |_| Ok(())).unwrap().join("half").exists());
    }
}
