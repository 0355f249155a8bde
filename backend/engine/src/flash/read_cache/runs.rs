//! Cached sectors, joined into as few flash operations as their slots allow.

use drowse_prefetch::{Extent, PAGE_BYTES};

use crate::sectors;

/// Sectors that follow each other both on the disk and in the slots.
#[derive(Clone, Copy)]
pub(in crate::flash) struct Run {
    pub extent: Extent,
    /// From the first slot.
    pub offset: u64,
}

/// Adds the sectors in `mask` of a page that is in `slot`.
pub(super) fn add_runs(runs: &mut Vec<Run>, page: u64, slot: u32, mask: u8) {
    for extent in sectors::runs(page, mask) {
        let offset = u64::from(slot) * PAGE_BYTES + extent.offset % PAGE_BYTES;
        match runs.last_mut() {
            Some(run)
                if run.extent.end() == extent.offset && run.offset + run.extent.len == offset =>
            {
                run.extent.len += extent.len;
            }
            _ => runs.push(Run { extent, offset }),
        }
    }
}
