//! Looking at an NVCache, and emptying it into its image, without a server.

use std::io;
use std::path::{Path, PathBuf};

use drowse_engine::Kind;
use drowse_prefetch::{Extent, PAGE_BYTES};
use serde::Serialize;

use crate::error::{Doing, Error};
use crate::format::VERSION;
use crate::guard::{Guard, ImageGuard, Mark};
use crate::medium::Medium;
use crate::open::pair;
use crate::recovery::{self, Damage, Scan};
use crate::storage::{FileStorage, Mode, Storage};

/// What an NVCache file holds.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    pub format: u32,
    /// The image that it was last used with.
    pub image: String,
    pub disk_bytes: u64,
    /// Its last server did not stop cleanly, and it has not been drained since.
    pub needs_drain: bool,
    pub log_bytes: u64,
    pub log_used_bytes: u64,
    /// Writes, discards and write-zeroes in the log.
    pub records: u64,
    /// The first hundred places, if there are more.
    pub damage: Vec<Damage>,
    pub read_cache_bytes: u64,
    /// Pages that the next start will find, if the image has not changed.
    pub warm_pages: u64,
    pub hoard_files: u64,
    pub pinned_files: u64,
}

/// The disk that a log is drained into.
pub trait Target {
    fn bytes(&self) -> u64;
    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()>;
    fn zero(&mut self, extent: Extent, unmap: bool) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DrainOptions {
    /// Take an image without a mark to be this log's.
    pub force: bool,
    /// Apply the sound records of a damaged log.
    pub salvage: bool,
}

/// What a drain did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Drained {
    pub records: u64,
    pub data_bytes: u64,
    /// What a salvage had to leave out.
    pub damage: Vec<Damage>,
}

/// Reads and checks an NVCache, changing nothing.
pub fn inspect(log: &Path) -> Result<Inspection, Error> {
    inspect_medium(load(log)?)
}

pub(crate) fn inspect_medium(mut medium: Medium) -> Result<Inspection, Error> {
    let superblock = medium.superblock.clone();
    let scan = scan_if(superblock.attached, &mut medium)?;
    let files = medium.read_list(superblock.disk_bytes);
    Ok(Inspection {
        format: VERSION,
        image: superblock.image.display().to_string(),
        disk_bytes: superblock.disk_bytes,
        needs_drain: superblock.attached,
        log_bytes: superblock.layout.log_bytes,
        log_used_bytes: scan.head.saturating_sub(superblock.tail),
        records: scan.records.len() as u64,
        damage: scan.damage,
        read_cache_bytes: u64::from(superblock.layout.slots) * PAGE_BYTES,
        warm_pages: superblock.warm.map_or(0, |_| medium.read_index().len() as u64),
        hoard_files: files.len() as u64,
        pinned_files: files.iter().filter(|file| file.pinned).count() as u64,
    })
}

/// Where the image that an NVCache was last used with was.
pub fn image_of(log: &Path) -> Result<PathBuf, Error> {
    Ok(load(log)?.superblock.image)
}

/// Brings `image`, which the caller has locked and opened as `target`, up to date from its log, and
/// sets it free. If it is cut short it can be run again.
pub fn drain(
    log: &Path,
    image: &Path,
    target: &mut dyn Target,
    options: DrainOptions,
) -> Result<Drained, Error> {
    let mut guard = ImageGuard::open(image)?;
    if guard.is_same_file_as(log) {
        return Err(Error::IsTheImage { log: log.into() });
    }
    drain_storage(Box::new(FileStorage::open(log, Mode::Write)?), &mut guard, target, options)
}

pub(crate) fn drain_storage(
    storage: Box<dyn Storage>,
    guard: &mut dyn Guard,
    target: &mut dyn Target,
    options: DrainOptions,
) -> Result<Drained, Error> {
    let (log, image) = (storage.path().to_owned(), guard.image().to_owned());
    let mut medium = Medium::load(storage)?;
    let claim = medium.superblock.claim;
    let forced = options.force && medium.superblock.attached;
    let mark = guard.mark()?.or(forced.then(|| Mark { claim, needed: true, log: log.clone() }));
    let has_log = pair(&medium, mark.as_ref(), &image, target.bytes())?;
    let Scan { records, damage, .. } = scan_if(has_log, &mut medium)?;
    if let Some(first) = damage.first().filter(|_| !options.salvage) {
        return Err(Error::Damaged { log, image, offset: first.file_offset });
    }
    let mut data = Vec::new();
    for record in &records {
        data.resize(record.data_bytes() as usize, 0);
        medium.read_log(record.data_position(), &mut data).doing("read", &log)?;
        match record.kind {
            Kind::Write => target.write(record.extent.offset, &data),
            kind => target.zero(record.extent, kind == Kind::Discard),
        }
        .doing("write to the image", &image)?;
    }
    if let Some(mark) = mark.filter(|mark| mark.claim == claim) {
        target.sync().doing("sync the image", &image)?;
        medium.superblock.attached = false;
        match medium.storage.sync().and_then(|()| medium.write_superblock()) {
            Ok(()) => guard.set_mark(None)?,
            Err(error) => {
                tracing::warn!(
                    "cannot write to {log:?} ({error}), so the image is marked to ignore it"
                );
                guard.set_mark(Some(&Mark { needed: false, ..mark }))?;
            }
        }
    }
    let data_bytes = records.iter().map(|record| record.data_bytes()).sum();
    Ok(Drained { records: records.len() as u64, data_bytes, damage })
}

/// Takes the mark off an image whose log is lost, and says whether there was one. The caller has
/// locked the image.
pub fn forget(image: &Path) -> Result<bool, Error> {
    let mut guard = ImageGuard::open(image)?;
    match guard.mark() {
        Ok(None | Some(Mark { needed: false, .. })) => return Ok(false),
        Ok(Some(Mark { claim, log, .. })) => {
            if load(&log).is_ok_and(|medium| medium.superblock.claim == claim) {
                return Err(Error::NotLost { image: image.into(), log });
            }
            // Should the log turn up later, it must not be laid over what is written from now on.
            guard.set_mark(Some(&Mark { claim, needed: false, log }))?;
        }
        Err(Error::BadMark { .. }) => guard.set_mark(None)?,
        Err(error) => return Err(error),
    }
    Ok(true)
}

fn load(log: &Path) -> Result<Medium, Error> {
    let medium = Medium::load(Box::new(FileStorage::open(log, Mode::Inspect)?))?;
    if medium.layout().is_possible() {
        Ok(medium)
    } else {
        Err(Error::NotAnNvCache { log: log.into() })
    }
}

fn scan_if(has_log: bool, medium: &mut Medium) -> Result<Scan, Error> {
    if !has_log {
        return Ok(Scan::default());
    }
    let scan = recovery::scan(medium);
    scan.doing("read", medium.path())
}
