//! Where a file's pages are on the disk.

use std::ops::Range;

use crate::{Extent, PAGE_BYTES};

/// Pages that follow each other both in the file and on the disk.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    /// The first one's place in the file, counted in the layout's pages.
    pub place: u64,
    pub page: u64,
    pub len: u64,
    /// The same start, in bytes along the hint's extents.
    file_offset: u64,
    lead_bytes: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Layout {
    runs: Vec<Run>,
    len: u64,
}

impl Layout {
    pub fn new(extents: &[Extent]) -> Self {
        let (mut place, mut file_offset) = (0, 0);
        let runs = extents.iter().map(|extent| {
            let pages = extent.pages();
            let len = pages.end - pages.start;
            let run = Run {
                place,
                page: pages.start,
                len,
                file_offset,
                lead_bytes: extent.offset % PAGE_BYTES,
            };
            (place, file_offset) = (place + len, file_offset + extent.len);
            run
        });
        Self { runs: runs.collect(), len: place }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    /// The places that hold a range of the file's bytes, which must not be empty.
    pub fn places_of(&self, offset: u64, len: u64) -> Range<u64> {
        let place = |byte: u64| {
            let run = &self.runs[self.runs.partition_point(|run| run.file_offset <= byte) - 1];
            run.place + (byte - run.file_offset + run.lead_bytes) / PAGE_BYTES
        };
        place(offset)..place(offset + len - 1) + 1
    }

    /// The disk pages at `places`, in file order.
    pub fn pages(&self, places: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.runs.partition_point(|run| run.place + run.len <= places.start);
        let runs = self.runs[first..].iter().take_while(move |run| run.place < places.end);
        runs.map(move |run| {
            let start = places.start.saturating_sub(run.place);
            run.page + start..run.page + run.len.min(places.end - run.place)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_cross_extents_in_file_order() {
        let layout = Layout::new(&[Extent::new(40_960, 8192), Extent::new(3072, 2048)]);
        assert_eq!(layout.len(), 4);
        assert_eq!(layout.pages(1..3).collect::<Vec<_>>(), [11..12, 0..1]);
        assert_eq!(layout.places_of(8192, 1024), 2..3);
        assert_eq!(layout.places_of(4096, 6144), 1..4);
    }
}
