//! Sums on short lists of extents.

use drowse_prefetch::Extent;

/// The parts of `extent` before and after `hole`.
pub(super) fn outside(extent: Extent, hole: Extent) -> impl Iterator<Item = Extent> {
    let sides = [Extent::new(0, hole.offset), Extent::new(hole.end(), u64::MAX - hole.end())];
    sides.into_iter().filter_map(move |side| side.overlap(extent))
}

pub(super) fn remove(extents: &mut Vec<Extent>, hole: Extent) {
    if extents.iter().any(|extent| extent.overlap(hole).is_some()) {
        *extents = extents.iter().flat_map(|&extent| outside(extent, hole)).collect();
    }
}

/// The parts of `extent` between `covered`, which lie within it and are in order.
pub(super) fn gaps(extent: Extent, covered: impl Iterator<Item = Extent>) -> Vec<Extent> {
    let mut start = extent.offset;
    let with_end = covered.chain([Extent::new(extent.end(), 0)]);
    with_end
        .map(|next| {
            let from = std::mem::replace(&mut start, next.end());
            Extent::new(from, next.offset - from)
        })
        .filter(|gap| gap.len > 0)
        .collect()
}

/// The smallest extent round all of these, which are in order.
pub(super) fn hull(extents: &[Extent]) -> Option<Extent> {
    let (first, last) = (extents.first()?, extents.last()?);
    Some(Extent::new(first.offset, last.end() - first.offset))
}

/// `extent` and `bytes` more on each side.
pub(super) fn with_margin(extent: Extent, bytes: u64) -> Extent {
    let start = extent.offset.saturating_sub(bytes);
    Extent::new(start, extent.end().saturating_add(bytes) - start)
}

/// Takes up to `bytes` off the front of `extent`.
pub(super) fn split_off(extent: &mut Extent, bytes: u64) -> Extent {
    let front = Extent::new(extent.offset, extent.len.min(bytes));
    *extent = Extent::new(front.end(), extent.len - front.len);
    front
}
