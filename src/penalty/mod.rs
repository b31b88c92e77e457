//! One agent's penalty.

mod coordinate;

pub use coordinate::Coordinate;

use crate::error::{Result, require, require_length};

/// A sum of terms on one agent's coefficients. It starts as zero.
#[derive(Clone, Debug)]
pub struct Penalty {
    coordinates: Vec<Coordinate>,
}

impl Penalty {
    pub fn none(columns: usize) -> Self {
        Self { coordinates: vec![Coordinate::FREE; columns] }
    }

    /// The terms that act on each coefficient alone.
    pub fn coordinates(&self) -> &[Coordinate] {
        &self.coordinates
    }

    /// Adds `Σ weightⱼ · |xⱼ|`.
    pub fn add_l1(&mut self, weights: &[f64]) -> Result<()> {
        self.add_weights(weights, |coordinate| &mut coordinate.l1)
    }

    /// Adds `Σ weightⱼ · xⱼ² / 2`.
    pub fn add_l2(&mut self, weights: &[f64]) -> Result<()> {
        self.add_weights(weights, |coordinate| &mut coordinate.l2)
    }

    fn add_weights(&mut self, weights: &[f64], field: impl Fn(&mut Coordinate) -> &mut f64) -> Result<()> {
        require_length("a penalty's weight", weights.len(), self.coordinates.len())?;
        for (coordinate, &weight) in self.coordinates.iter_mut().zip(weights) {
            require(weight >= 0.0 && weight.is_finite(), "a penalty's weight", "finite and not negative", weight)?;
            *field(coordinate) += weight;
        }
        Ok(())
    }

    /// Multiplies the whole penalty by a positive number.
    pub fn scale(&mut self, factor: f64) {
        self.coordinates.iter_mut().for_each(|coordinate| *coordinate = coordinate.times(factor));
    }

    /// Whether this is a strictly convex quadratic.
    pub fn is_ridge(&self) -> bool {
        self.coordinates.iter().all(|c| c.l2 > 0.0 && *c == Coordinate { l2: c.l2, ..Coordinate::FREE })
    }

    pub fn value(&self, x: &[f64]) -> Result<f64> {
        Ok(self.coordinates.iter().zip(x).map(|(coordinate, &x)| coordinate.value(x)).sum())
    }

    /// For columns with these squared norms, the largest `‖aⱼ‖² / l2ⱼ` and the largest `‖aⱼ‖ / l1ⱼ`. They bound what an
    /// error in the multiplier can hide, and are huge where the penalty holds nothing back.
    pub fn looseness(&self, norms: impl Iterator<Item = f64>) -> (f64, f64) {
        let pairs = self.coordinates.iter().zip(norms).filter(|(_, norm)| *norm > 0.0);
        let (quadratic, linear) = pairs.fold((0.0, 0.0), |(quadratic, linear): (f64, f64), (c, norm)| {
            (quadratic.max(norm / c.l2), linear.max(norm.sqrt() / c.l1))
        });
        (quadratic.min(1e200), linear.min(1e200))
    }
}
