//! Ties an NVCache to its image, recovering its log if the last run did not end cleanly.
//!
//! The superblock and the image's mark cannot change together, so the steps are ordered to leave a
//! pair that makes sense wherever a crash falls: the claim, then the mark, then `attached`.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use drowse_engine::Config;
use drowse_engine::flash::{FlashContents, Layout};

use crate::NvCache;
use crate::error::{Doing, Error};
use crate::guard::{Guard, ImageGuard, Mark};
use crate::medium::Medium;
use crate::recovery::{self, Scan};
use crate::storage::{FileStorage, Mode, Storage};

const REWRITE_BYTES: u64 = 1 << 20;

/// How the image is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    /// Only the read cache has work.
    ReadOnly,
    /// Writes go to an overlay that is thrown away, so the log is never recovered either.
    Snapshot,
}

impl NvCache {
    /// Opens, or creates, the NVCache at `path` for an `image` that the caller has locked.
    /// `config.disk_bytes` must be set.
    pub fn open(
        path: &Path,
        image: &Path,
        access: Access,
        config: &Config,
    ) -> Result<(Self, FlashContents), Error> {
        let guard = ImageGuard::open(image)?;
        if guard.is_same_file_as(path) {
            return Err(Error::IsTheImage { log: path.into() });
        }
        if let Some(mark) = guard.mark()?.filter(|mark| mark.needed && !path.exists()) {
            return Err(Error::WrongLog { image: image.into(), log: mark.log, given: path.into() });
        }
        let storage = FileStorage::open(path, Mode::Create)?;
        Self::attach(
            Box::new(storage),
            Box::new(guard),
            access,
            config,
            RandomState::new().hash_one(path),
        )
    }

    pub(crate) fn attach(
        storage: Box<dyn Storage>,
        mut guard: Box<dyn Guard>,
        access: Access,
        config: &Config,
        seed: u64,
    ) -> Result<(Self, FlashContents), Error> {
        let mut random = fastrand::Rng::with_seed(seed);
        let (log, image) = (storage.path().to_owned(), guard.image().to_owned());
        let disk_bytes = config.disk_bytes.expect("a served disk has a size");
        let mut medium = Medium::load(storage)?;
        let mark = guard.mark()?;
        let has_log = pair(&medium, mark.as_ref(), &image, disk_bytes)?;
        let is_needed = mark.as_ref().is_some_and(|mark| mark.needed);
        let writable = access == Access::ReadWrite;
        if is_needed && !writable {
            return Err(Error::StaleImage { image, log });
        }
        let needs_stamp = medium.superblock.warm.is_some() || access == Access::ReadOnly;
        let stamp = needs_stamp.then(|| guard.stamp()).flatten();
        if writable {
            // A killed process may have left the mark, or its removal, unsynced.
            guard.set_mark(mark.as_ref())?;
        }
        medium.storage.sync().doing("sync", &log)?;

        let mut contents = FlashContents::default();
        contents.hoard = medium.read_list(disk_bytes);
        let scan = if has_log { recover(&mut medium, &image)? } else { Scan::default() };
        let (policy, old) = (&config.policy.nvcache, medium.superblock.clone());
        let layout = if old.layout.suits(policy) { old.layout } else { Layout::of(policy) };
        if let Some(has) = medium.storage.fixed_bytes().filter(|&has| has < layout.end()) {
            return Err(Error::TooSmall { log, has, needs: layout.end() });
        }
        if scan.records.is_empty() && old.layout != layout {
            medium.set_layout(layout);
        } else if old.layout != layout {
            tracing::warn!(
                "{log:?} holds writes, so it keeps its size and shares until the next start"
            );
        } else if old.warm.is_some() && old.warm == stamp && old.disk_bytes == disk_bytes {
            contents.pages = medium.read_index();
        } else if old.warm.is_some() {
            tracing::info!(
                "the image has changed since {log:?} was last used, so its read cache starts empty"
            );
        }

        let superblock = &mut medium.superblock;
        superblock.claim = if is_needed { old.claim } else { random.u64(..) };
        superblock.session = random.u64(..);
        superblock.tail = scan.records.first().map_or(scan.head, |first| first.position);
        (superblock.durable, superblock.attached, superblock.warm) = (scan.head, has_log, None);
        (superblock.disk_bytes, superblock.image) = (disk_bytes, image);
        medium.write_superblock().doing("write", &log)?;
        if medium.storage.fixed_bytes().is_none() && medium.layout() == layout {
            medium.storage.resize(policy.size.0).doing("make room for", &log)?;
        }
        if writable && !has_log {
            guard.set_mark(Some(&Mark {
                claim: medium.superblock.claim,
                needed: true,
                log: log.clone(),
            }))?;
            medium.superblock.attached = true;
            medium.write_superblock().doing("write", &log)?;
        }

        if !scan.records.is_empty() {
            tracing::info!("recovered {} writes from {log:?}", scan.records.len());
        }
        (contents.layout, contents.tail) = (Some(medium.layout()), medium.superblock.tail);
        (contents.records, contents.image_is_marked) = (scan.records, writable);
        let stamp = stamp.filter(|_| access == Access::ReadOnly);
        Ok((Self::new(medium, guard, stamp, random), contents))
    }
}

/// Refuses a file and an image that must not be used together, and says whether there is a log to
/// recover.
pub(crate) fn pair(
    medium: &Medium,
    mark: Option<&Mark>,
    image: &Path,
    disk_bytes: u64,
) -> Result<bool, Error> {
    let (superblock, given, image) =
        (&medium.superblock, medium.path().to_owned(), image.to_owned());
    let is_ours = mark.is_some_and(|mark| mark.claim == superblock.claim);
    let needed = mark.filter(|mark| mark.needed);
    let has_log = superblock.attached && needed.is_some();
    match needed {
        Some(mark) if !is_ours => Err(Error::WrongLog { image, log: mark.log.clone(), given }),
        None if superblock.attached && !is_ours => {
            Err(Error::WrongImage { log: given, image, owner: superblock.image.clone() })
        }
        _ if has_log && disk_bytes < superblock.disk_bytes => {
            Err(Error::Shrunk { image, has: disk_bytes, had: superblock.disk_bytes })
        }
        _ => Ok(has_log),
    }
}

/// Finds the log's records and makes them all durable, so that no later recovery finds fewer.
fn recover(medium: &mut Medium, image: &Path) -> Result<Scan, Error> {
    let log = medium.path().to_owned();
    let scan = recovery::scan(medium).doing("read", &log)?;
    if let Some(damage) = scan.damage.first() {
        return Err(Error::Damaged { log, image: image.into(), offset: damage.file_offset });
    }
    // After a failed sync, the kernel shows data that it will never write unless it is given again.
    for position in (scan.synced..scan.head).step_by(REWRITE_BYTES as usize) {
        let mut data = vec![0; (scan.head - position).min(REWRITE_BYTES) as usize];
        medium.read_ring(position, &mut data).doing("read", &log)?;
        medium.write_ring(position, &data).doing("write", &log)?;
    }
    medium.storage.sync().doing("sync", &log)?;
    Ok(scan)
}
