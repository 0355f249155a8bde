//! The per-user store of things that are slow to make: the guest's kernel and workloads' disks.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::error::Doing;
use crate::{Error, Result};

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
            let partial = self.dir.join(format!("{name}.partial"));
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

    fn lock(&self, name: &str) -> Result<File> {
        let path = self.dir.join(format!("{name}.lock"));
        let file = File::create(&path).doing("make", &path)?;
        file.lock().doing("lock", &path)?;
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
