//! From the successors of one read to the reads further ahead.

use super::graph::{Graph, Node, Successor};
use crate::Extent;

fn is_new(root: u64, chosen: &[Extent], extent: Extent) -> bool {
    extent.offset != root && chosen.iter().all(|old| old.offset != extent.offset)
}

/// Depth first: the successor of highest `rank`, then its own, until the chain ends or loops.
pub(super) fn chain(
    graph: &Graph,
    root: u64,
    limit: usize,
    rank: impl Fn(&Successor) -> (u64, u64),
) -> Vec<Extent> {
    let (mut chosen, mut item) = (Vec::new(), root);
    while chosen.len() < limit
        && let Some(node) = graph.get(item)
        && let Some(next) = node.successors.iter().max_by_key(|next| rank(next))
        && is_new(root, &chosen, next.extent)
    {
        chosen.push(next.extent);
        item = next.extent.offset;
    }
    chosen
}

/// Balanced expansion: always the read whose whole path from `root` is likeliest.
pub(super) fn balanced(
    graph: &Graph,
    root: u64,
    limit: usize,
    threshold: f64,
    likelihood: impl Fn(&Node, &Successor) -> f64,
) -> Vec<Extent> {
    let (mut chosen, mut pool) = (Vec::new(), Vec::new());
    let (mut item, mut path) = (root, 1.0);
    while chosen.len() < limit {
        if let Some(node) = graph.get(item) {
            let children = node.successors.iter();
            pool.extend(children.map(|next| (path * likelihood(node, next), next.extent)));
        }
        pool.retain(|&(chance, extent)| chance >= threshold && is_new(root, &chosen, extent));
        let Some(&(chance, extent)) = pool.iter().max_by(|a, b| a.0.total_cmp(&b.0)) else { break };
        chosen.push(extent);
        (item, path) = (extent.offset, chance);
    }
    chosen
}
