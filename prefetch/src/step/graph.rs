//! Which reads have followed which, in bounded memory.

use rustc_hash::FxHashMap;

use crate::Extent;

/// For each item. When a new one needs room, the one seen longest ago goes.
const MAX_SUCCESSORS: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Successor {
    pub extent: Extent,
    /// How often it has followed, and when it last did.
    pub count: u64,
    pub seen: u64,
}

#[derive(Default)]
pub(super) struct Node {
    pub successors: Vec<Successor>,
    /// How often anything has followed, forgotten successors included.
    followed: u64,
}

impl Node {
    pub fn record(&mut self, extent: Extent, now: u64) {
        self.followed += 1;
        let all = &mut self.successors;
        let known = all.iter().position(|next| next.extent.offset == extent.offset);
        let count = known.map_or(0, |at| all.remove(at).count) + 1;
        if all.len() == MAX_SUCCESSORS {
            all.remove(0);
        }
        // Most items only ever have one.
        all.reserve_exact(1);
        all.push(Successor { extent, count, seen: now });
    }

    /// The share of this item's reads that `next` followed.
    pub fn frequency(&self, next: &Successor) -> f64 {
        next.count as f64 / self.followed as f64
    }

    /// One less `next`'s share of all the successors' ages, scaled so that they sum to one.
    pub fn recency(&self, next: &Successor, now: u64) -> f64 {
        let others = self.successors.len() - 1;
        if others == 0 {
            return 1.0;
        }
        let ages: u64 = self.successors.iter().map(|any| now - any.seen).sum();
        (1.0 - (now - next.seen) as f64 / ages as f64) / others as f64
    }
}

/// Items live in two generations. When the young one is full the old one is dropped, and with it
/// only items that have not been read for a whole generation.
pub(super) struct Graph {
    generation_items: usize,
    young: FxHashMap<u64, Node>,
    old: FxHashMap<u64, Node>,
}

impl Graph {
    pub fn new(max_items: usize) -> Self {
        let (young, old) = Default::default();
        Self { generation_items: max_items / 2, young, old }
    }

    pub fn get(&self, item: u64) -> Option<&Node> {
        self.young.get(&item).or_else(|| self.old.get(&item))
    }

    /// The node of an item that has been read.
    pub fn touch(&mut self, item: u64) -> &mut Node {
        let node = self.young.remove(&item).or_else(|| self.old.remove(&item)).unwrap_or_default();
        if self.young.len() >= self.generation_items {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.entry(item).or_insert(node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_bounded_and_an_item_in_use_is_kept() {
        let mut graph = Graph::new(100);
        for item in 1..=1000 {
            graph.touch(item);
            graph.touch(0).record(Extent::new(item, 1), item);
        }
        assert!(graph.young.len() + graph.old.len() <= 100);
        let node = graph.get(0).unwrap();
        assert_eq!((node.followed, node.successors.len()), (1000, MAX_SUCCESSORS));
    }

    #[test]
    fn recencies_sum_to_one_and_favour_the_latest() {
        let mut node = Node::default();
        [(1, 1), (2, 5), (3, 9)]
            .into_iter()
            .for_each(|(item, now)| node.record(Extent::new(item, 1), now));
        let shares: Vec<_> = node.successors.iter().map(|next| node.recency(next, 10)).collect();
        assert!(shares.is_sorted() && (shares.iter().sum::<f64>() - 1.0).abs() < 1e-12);
    }
}
