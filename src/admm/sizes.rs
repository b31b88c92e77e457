//! How much ADMM remembers and sends.

use super::report::LONGEST_MEMORY;
use crate::loss::Shape;
use crate::network::Network;

/// The entries of all agents' vectors, up to which they count as short.
const SHORT: usize = 30_000;

impl Network {
    /// Whether the steps may change often, which saves a quarter of the rounds where a loss's curvature keeps changing.
    pub fn is_nimble(&self) -> bool {
        self.loss.shape == Shape::Smooth && self.rows * self.graph.size() <= SHORT
    }

    /// How many past rounds the acceleration remembers at first, and at most. Every remembered round is read again in
    /// each new one, so long vectors get a long memory only when a fit turns out to need it.
    pub fn memory(&self) -> (usize, usize) {
        let entries = self.rows * self.graph.size();
        let quadratic = matches!(self.loss.shape, Shape::Quadratic { .. });
        match entries {
            _ if !self.settings.accelerate => (1, 1),
            0..=600 => (LONGEST_MEMORY, LONGEST_MEMORY),
            601..=SHORT => (30, LONGEST_MEMORY),
            _ if !quadratic => (5, 10),
            entries if entries <= 200_000 => (5, 30),
            200_001..=2_000_000 => (2, 30),
            _ => (2, 12),
        }
    }

    /// The bytes of one exchange of vectors, over all edges in both directions.
    pub fn exchange_bytes(&self) -> usize {
        2 * self.graph.edge_count() * self.rows * size_of::<f64>()
    }
}
