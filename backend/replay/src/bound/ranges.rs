//! A set of bytes, kept as ranges.

use std::collections::BTreeMap;

use drowse_prefetch::Extent;

/// About 8 MiB of memory.
const MAX_RANGES: usize = 1 << 18;

#[derive(Default)]
pub(super) struct Ranges {
    /// From start to end. None touches another.
    ends: BTreeMap<u64, u64>,
}

impl Ranges {
    pub fn is_full(&self) -> bool {
        self.ends.len() >= MAX_RANGES
    }

    pub fn overlaps(&self, extent: Extent) -> bool {
        self.ends.range(..extent.end()).next_back().is_some_and(|(_, &end)| end > extent.offset)
    }

    /// Adds the bytes and returns how many were new. Once full it takes no more, and so returns 0.
    pub fn insert(&mut self, extent: Extent) -> u64 {
        if self.is_full() || extent.len == 0 {
            return 0;
        }
        let (mut start, mut end, mut old_bytes) = (extent.offset, extent.end(), 0);
        while let Some((&from, to)) = self.ends.range_mut(..=end).next_back()
            && *to >= start
        {
            old_bytes += *to - from;
            end = end.max(*to);
            if from <= start {
                (start, *to) = (from, end);
                return end - start - old_bytes;
            }
            self.ends.remove(&from);
        }
        self.ends.insert(start, end);
        end - start - old_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_array() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ranges, mut array) = (Ranges::default(), [false; 4096]);
        for _ in 0..600 {
            let (offset, len) = (random.usize(..4000), random.usize(1..30));
            let extent = Extent::new(offset as u64, len as u64);
            let bytes = &mut array[offset..offset + len];
            assert_eq!(ranges.overlaps(extent), bytes.contains(&true));
            assert_eq!(ranges.insert(extent), bytes.iter().filter(|&&set| !set).count() as u64);
            bytes.fill(true);
        }
    }
}
