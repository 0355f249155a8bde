//! A value for each byte of the disk, stored by ranges.

use std::collections::BTreeMap;

use drowse_prefetch::Extent;

#[derive(Clone)]
pub(super) struct ExtentMap<T> {
    /// From each range's start to its end and value. They do not overlap.
    ranges: BTreeMap<u64, (u64, T)>,
}

impl<T> Default for ExtentMap<T> {
    fn default() -> Self {
        Self { ranges: BTreeMap::new() }
    }
}

impl<T: Clone> ExtentMap<T> {
    pub fn len(&self) -> usize {
        self.ranges.len()
    }

    /// Replaces whatever `extent` held.
    pub fn insert(&mut self, extent: Extent, value: T) {
        if extent.len == 0 {
            return;
        }
        self.split_at(extent.offset);
        self.split_at(extent.end());
        self.ranges.extract_if(extent.offset..extent.end(), |_, _| true).for_each(drop);
        self.ranges.insert(extent.offset, (extent.end(), value));
    }

    /// The value of the first byte of `extent` that has one.
    pub fn first_in(&self, extent: Extent) -> Option<&T> {
        let before = self.ranges.range(..=extent.offset).next_back();
        let covering = before.filter(|(_, (end, _))| *end > extent.offset);
        let found = covering.or_else(|| self.ranges.range(extent.offset..extent.end()).next());
        found.map(|(_, (_, value))| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Extent, &T)> {
        self.ranges.iter().map(|(&start, (end, value))| (Extent::new(start, end - start), value))
    }

    pub fn retain(&mut self, keep: impl Fn(&T) -> bool) {
        self.ranges.retain(|_, (_, value)| keep(value));
    }

    fn split_at(&mut self, offset: u64) {
        if let Some((_, (end, value))) = self.ranges.range_mut(..offset).next_back()
            && *end > offset
        {
            let upper = (std::mem::replace(end, offset), value.clone());
            self.ranges.insert(offset, upper);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_value_for_every_byte() {
        let mut random = fastrand::Rng::with_seed(2);
        let (mut map, mut bytes) = (ExtentMap::default(), [None; 300]);
        for value in 0..200 {
            let (start, len) = (random.usize(..280), random.usize(..20));
            let extent = Extent::new(start as u64, len as u64);
            if len > 0 {
                assert_eq!(map.first_in(extent), bytes[start..][..len].iter().flatten().next());
            }
            map.insert(extent, value);
            bytes[start..][..len].fill(Some(value));
        }
    }
}
