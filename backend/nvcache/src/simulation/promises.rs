//! What a guest has been promised about each sector. It knows nothing of logs or caches.

use drowse_engine::{Kind, Request, Status};
use drowse_prefetch::{Extent, SECTOR_BYTES};

use crate::format::SECTOR;

#[derive(Clone)]
struct History {
    /// Each change that the sector may show, as its request's id and the version it wrote.
    changes: Vec<(u64, u32)>,
    /// The last change that succeeded.
    completed: u64,
}

pub struct Promises {
    sectors: Vec<History>,
    /// For each unfinished flush, what had completed in each sector when it was sent.
    flushes: Vec<(u64, Vec<u64>)>,
}

/// What a write of `version` puts in `sector`. Version 0 is zeros.
pub fn contents(sector: usize, version: u32) -> Vec<u8> {
    let word = if version == 0 { 0 } else { (sector as u64) << 32 | u64::from(version) };
    word.to_le_bytes().repeat(SECTOR / 8)
}

pub fn sectors_of(extent: Extent) -> std::ops::Range<usize> {
    (extent.offset / SECTOR_BYTES) as usize..(extent.end() / SECTOR_BYTES) as usize
}

pub fn version_of(request: &Request) -> u32 {
    if request.kind == Kind::Write { request.id as u32 } else { 0 }
}

impl Promises {
    pub fn new(sectors: usize) -> Self {
        Self {
            sectors: vec![History { changes: vec![(0, 0)], completed: 0 }; sectors],
            flushes: Vec::new(),
        }
    }

    pub fn sent(&mut self, request: &Request) {
        if request.kind == Kind::Flush {
            self.flushes
                .push((request.id, self.sectors.iter().map(|sector| sector.completed).collect()));
        } else if request.kind.changes_data() {
            for sector in &mut self.sectors[sectors_of(request.extent)] {
                sector.changes.push((request.id, version_of(request)));
            }
        }
    }

    pub fn completed(
        &mut self,
        request: &Request,
        status: Status,
        data: &[u8],
    ) -> Result<(), String> {
        let flush = self.flushes.extract_if(.., |(id, _)| *id == request.id).next();
        if status == Status::Failed {
            return Ok(());
        }
        for (sector, durable) in
            self.sectors.iter_mut().zip(flush.map(|flush| flush.1).unwrap_or_default())
        {
            sector.changes.retain(|&(id, _)| id >= durable);
        }
        for (index, number) in sectors_of(request.extent).enumerate() {
            let sector = &mut self.sectors[number];
            if request.kind == Kind::Read {
                let may_see = |id| (sector.completed..request.id).contains(&id);
                find(sector, number, &data[index * SECTOR..][..SECTOR], may_see)
                    .map_err(|fault| format!("a read: {fault}"))?;
            } else {
                sector.completed = sector.completed.max(request.id);
                sector.changes.retain(|&(id, _)| id >= request.id || !request.write_through);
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

    /// Checks a whole disk after a restart. With `for_good`, what it shows must never change again.
    pub fn check(&mut self, disk: &[u8], for_good: bool) -> Result<(), String> {
        self.flushes.clear();
        for (number, (sector, data)) in self.sectors.iter_mut().zip(disk.chunks(SECTOR)).enumerate()
        {
            let version = find(sector, number, data, |_| true)?;
            if for_good {
                sector.changes.clear();
                sector.changes.push((0, version));
                sector.completed = 0;
            }
        }
        Ok(())
    }
}

fn find(
    sector: &History,
    number: usize,
    data: &[u8],
    may_see: impl Fn(u64) -> bool,
) -> Result<u32, String> {
    let version = u32::from_le_bytes(*data.first_chunk().unwrap());
    let known = sector.changes.iter().any(|&(id, wrote)| wrote == version && may_see(id));
    if known && data == contents(number, version) {
        return Ok(version);
    }
    Err(format!(
        "sector {number} has version {version}, but its changes are {:?}, completed up to {}",
        sector.changes, sector.completed
    ))
}
