//! What a guest has been promised about each sector. It knows nothing of logs, caches or formats.

use std::ops::Range;

use drowse_engine::{Kind, Request, Status};
use drowse_powermodel::{Extent, SECTOR_BYTES};

use crate::images::Template;

const SECTOR: usize = SECTOR_BYTES as usize;
/// What an image starts with. Version 0 is zeros, and a write's version is its request's id.
pub const FIRST_VERSION: u32 = u32::MAX - 1;
/// After a discard that need not zero: zeros, or anything that this sector ever held.
const ANY_VERSION: u32 = u32::MAX;

struct History {
    offset: u64,
    /// Each change that the sector may show, as its request's id and the version it wrote.
    changes: Vec<(u64, u32)>,
    /// The last change that succeeded.
    completed: u64,
}

pub struct Promises<'a> {
    template: &'a Template,
    discards_to_zeros: bool,
    sectors: Vec<History>,
    /// For each unfinished flush, what had completed in each sector when it was sent.
    flushes: Vec<(u64, Vec<u64>)>,
}

/// Gives each sector of `data`, which is at `offset` of the disk, its contents in `version`.
pub fn fill(data: &mut [u8], offset: u64, version: u32) {
    for (sector, offset) in data.chunks_mut(SECTOR).zip((offset..).step_by(SECTOR)) {
        sector[..8].copy_from_slice(&word(offset, version));
        for len in [8, 16, 32, 64, 128, 256] {
            sector.copy_within(..len, len);
        }
    }
}

/// A sector is one word, over and over.
fn word(offset: u64, version: u32) -> [u8; 8] {
    let sector = offset / SECTOR_BYTES;
    if version == 0 { [0; 8] } else { (sector << 32 | u64::from(version)).to_le_bytes() }
}

impl<'a> Promises<'a> {
    pub fn new(template: &'a Template, discards_to_zeros: bool) -> Self {
        let history =
            |(offset, version)| History { offset, changes: vec![(0, version)], completed: 0 };
        let sectors = template.sectors().map(history).collect();
        Self { template, discards_to_zeros, sectors, flushes: Vec::new() }
    }

    pub fn sent(&mut self, request: &Request) {
        let version = match request.kind {
            Kind::Flush => {
                let completed = self.sectors.iter().map(|sector| sector.completed).collect();
                return self.flushes.push((request.id, completed));
            }
            Kind::Write => request.id as u32,
            Kind::Discard if !self.discards_to_zeros => ANY_VERSION,
            kind if kind.changes_data() => 0,
            _ => return,
        };
        let sectors = self.sectors_of(request.extent);
        self.sectors[sectors]
            .iter_mut()
            .for_each(|sector| sector.changes.push((request.id, version)));
    }

    /// `data` is what a read gave, unless it need not be checked.
    pub fn completed(
        &mut self,
        request: &Request,
        status: Status,
        data: Option<&[u8]>,
    ) -> Result<(), String> {
        let flush = self.flushes.extract_if(.., |(id, _)| *id == request.id).next();
        if status == Status::Failed {
            return Ok(());
        }
        for (sector, durable) in self.sectors.iter_mut().zip(flush.unwrap_or_default().1) {
            sector.changes.retain(|&(id, _)| id >= durable);
        }
        let sectors = self.sectors_of(request.extent);
        for (index, sector) in self.sectors[sectors].iter_mut().enumerate() {
            if request.kind != Kind::Read {
                sector.completed = sector.completed.max(request.id);
                sector.changes.retain(|&(id, _)| id >= request.id || !request.write_through);
            } else if let Some(data) = data {
                let may_see = |id| (sector.completed..request.id).contains(&id);
                find(sector, &data[index * SECTOR..][..SECTOR], may_see)
                    .map_err(|fault| format!("a read: {fault}"))?;
            }
        }
        Ok(())
    }

    /// From now on every completed change must survive, flushed or not.
    pub fn all_completed_are_kept(&mut self) {
        for sector in &mut self.sectors {
            sector.changes.retain(|&(id, _)| id >= sector.completed);
        }
    }

    /// Checks all windows after a restart. With `for_good`, what they show must never change again.
    pub fn check(&mut self, disk: &[u8], for_good: bool) -> Result<(), String> {
        self.flushes.clear();
        for (sector, data) in self.sectors.iter_mut().zip(disk.chunks(SECTOR)) {
            let version = find(sector, data, |_| true)?;
            if for_good {
                // A discard reads as zeros from the log, and from a read cache that outlasts the
                // restart, but may do nothing to the image. Only a later write settles the sector.
                let discard = sector.changes.iter().rposition(|change| change.1 == ANY_VERSION);
                let is_open = discard.is_some_and(|at| {
                    version == 0 || sector.changes[at..].iter().all(|change| change.1 != version)
                });
                sector.changes.clear();
                sector.changes.push((0, if is_open { ANY_VERSION } else { version }));
                sector.completed = 0;
            }
        }
        Ok(())
    }

    fn sectors_of(&self, extent: Extent) -> Range<usize> {
        let first = self.template.position(extent.offset) / SECTOR;
        first..first + extent.len as usize / SECTOR
    }
}

fn find(sector: &History, data: &[u8], may_see: impl Fn(u64) -> bool) -> Result<u32, String> {
    let version = u32::from_le_bytes(*data.first_chunk().unwrap());
    let allows =
        |&(id, wrote): &(u64, u32)| (wrote == version || wrote == ANY_VERSION) && may_see(id);
    let is_sound = data[..8] == word(sector.offset, version) && data[8..] == data[..SECTOR - 8];
    if is_sound && sector.changes.iter().any(allows) {
        return Ok(version);
    }
    Err(format!(
        "the sector at {} has version {version}{}, but its changes are {:?}, completed up to {}",
        sector.offset,
        if is_sound { "" } else { " of other data" },
        sector.changes,
        sector.completed
    ))
}

#[cfg(test)]
mod tests {
    use drowse_powermodel::Nanos;

    use super::*;
    use crate::images::SMALL_IMAGES;

    /// Whether a sector may read as zeros, after these changes and a restart that finds the write.
    fn may_read_as_zeros(kinds: [Kind; 2]) -> bool {
        let template = &SMALL_IMAGES[0];
        let extent = Extent::new(template.windows[0].offset, SECTOR_BYTES);
        let request =
            |id, kind| Request { id, kind, extent, write_through: false, arrived: Nanos::ZERO };
        let (mut promises, mut sector) = (Promises::new(template, false), [0; SECTOR]);
        for (id, kind) in (1..).zip(kinds) {
            promises.sent(&request(id, kind));
            if kind == Kind::Write {
                fill(&mut sector, extent.offset, id as u32);
            }
        }
        promises.check(&sector, true).unwrap();
        promises.completed(&request(3, Kind::Read), Status::Ok, Some(&[0; SECTOR])).is_ok()
    }

    #[test]
    fn a_discarded_sector_is_settled_by_a_write_and_not_by_a_restart() {
        assert!(may_read_as_zeros([Kind::Write, Kind::Discard]));
        assert!(!may_read_as_zeros([Kind::Discard, Kind::Write]));
    }
}
