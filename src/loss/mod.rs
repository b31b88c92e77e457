//! Losses, each known only by its value and its proximal map.

mod labels;
mod squared;

use std::fmt::Debug;

pub use labels::Labels;
pub use squared::Squared;

use crate::error::Result;

/// What the agents that have no labels need to know about the loss.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    /// `curvature · (p − y)² / 2`, for which the local step has a closed form.
    Quadratic {
        curvature: f64,
    },
    Smooth,
    Kinked,
}

/// Some consecutive rows.
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    pub targets: &'a [f64],
    /// `None` when all are 1.
    pub weights: Option<&'a [f64]>,
}

impl Batch<'_> {
    /// The weighted sum of `term(prediction, target)`. Rows without weight are not looked at.
    #[inline(always)]
    pub fn sum(self, predictions: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
        let pairs = predictions.iter().zip(self.targets);
        match self.weights {
            None => pairs.map(|(&p, &y)| term(p, y)).sum(),
            Some(weights) => pairs.zip(weights).filter(|(_, w)| **w > 0.0).map(|((&p, &y), w)| w * term(p, y)).sum(),
        }
    }
}

pub trait Loss: Debug + Send + Sync {
    fn shape(&self) -> Shape;

    /// The weighted sum over the rows, counted from the least value that it can take.
    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64>;

    /// Replaces `point` by the `z` that minimizes `step · L(z) + Σ weightₘ (zₘ − pointₘ)² / 2`.
    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()>;

    /// The ratio of a typical prediction to a typical slope, for targets with this root mean square.
    fn natural_step(&self, spread: f64) -> f64;
}
