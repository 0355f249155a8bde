//! STEP's master algorithm: three experts, each weighted by how well it has foreseen recent reads.
//!
//! The paper names the family of the update and gives no formula. This is Herbster and Warmuth's
//! fixed share, with constants of our own.

use super::graph::{Node, Successor};

/// How hard a loss cuts an expert's weight.
const ETA: f64 = 0.5;
/// The part of all weight that is dealt out evenly after each read, so that any expert can come back.
const ALPHA: f64 = 0.05;

pub(super) struct Master {
    /// Of frequency, recency and the null predictor. They sum to 1.
    weights: [f64; 3],
}

impl Default for Master {
    fn default() -> Self {
        Self { weights: [1.0 / 3.0; 3] }
    }
}

impl Master {
    /// The null predictor gives every known successor no chance, so its weight holds them all down.
    pub fn likelihood(&self, node: &Node, next: &Successor, now: u64) -> f64 {
        self.weights[0] * node.frequency(next) + self.weights[1] * node.recency(next, now)
    }

    /// Weighs the experts by the chance that each gave to `item` following `node`.
    pub fn judge(&mut self, node: &Node, item: u64, now: u64) {
        // With no history, none of them had anything to say.
        if node.successors.is_empty() {
            return;
        }
        let chances = match node.successors.iter().find(|next| next.extent.offset == item) {
            Some(next) => [node.frequency(next), node.recency(next, now), 0.0],
            None => [0.0, 0.0, 1.0],
        };
        for (weight, chance) in self.weights.iter_mut().zip(chances) {
            *weight *= (-ETA * (1.0 - chance)).exp();
        }
        let total: f64 = self.weights.iter().sum();
        self.weights = self.weights.map(|weight| (1.0 - ALPHA) * weight / total + ALPHA / 3.0);
    }
}
