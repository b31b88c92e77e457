use std::sync::Arc;

use crate::error::{Result, require, require_length};
use crate::linalg::{dot, vectorized};

/// The rows' weights.
///
/// Every vector of the iteration has row `m` multiplied by `√weightₘ`. Norms are then plain Euclidean ones, and a
/// weight of 3 gives the same iterates as three copies of the row.
#[derive(Debug)]
pub struct Rows {
    weights: Option<Vec<f64>>,
    roots: Vec<f64>,
    total: f64,
}

impl Rows {
    pub fn new(count: usize, weights: Option<&[f64]>) -> Result<Self> {
        require(count > 0 && u32::try_from(count).is_ok(), "the number of rows", "from 1 to 2³² − 1", count as f64)?;
        let Some(weights) = weights else {
            return Ok(Self { weights: None, roots: vec![1.0; count], total: count as f64 });
        };
        require_length("sample_weight", weights.len(), count)?;
        weights.iter().try_for_each(|&w| require(w >= 0.0, "a sample weight", "zero or more", w))?;
        let total: f64 = weights.iter().sum();
        require(total > 0.0 && total.is_finite(), "the sum of the sample weights", "positive and finite", total)?;
        Ok(Self { weights: Some(weights.to_vec()), roots: weights.iter().map(|w| w.sqrt()).collect(), total })
    }

    /// These rows, one time after another.
    pub fn repeated(self: &Arc<Self>, times: usize) -> Result<Arc<Self>> {
        if times == 1 {
            return Ok(self.clone());
        }
        let weights = self.weights.as_ref().map(|weights| weights.repeat(times));
        Self::new(times * self.count(), weights.as_deref()).map(Arc::new)
    }

    pub fn count(&self) -> usize {
        self.roots.len()
    }

    /// `None` when all are 1.
    pub fn weights(&self) -> Option<&[f64]> {
        self.weights.as_deref()
    }

    /// `√weight`: what a column of ones looks like in the iteration.
    pub fn roots(&self) -> &[f64] {
        &self.roots
    }

    pub fn total(&self) -> f64 {
        self.total
    }

    /// The weighted mean of a whole vector of the iteration.
    pub fn mean(&self, scaled: &[f64]) -> f64 {
        dot(&self.roots, scaled) / self.total
    }

    /// Brings the values of the rows from `first` on into the iteration's scale. A row without weight becomes 0, even
    /// if its value has overflowed.
    pub fn scale(&self, first: usize, values: &mut [f64]) {
        if self.weights.is_some() {
            let pairs = values.iter_mut().zip(&self.roots[first..]);
            vectorized(
                #[inline(always)]
                || pairs.for_each(|(value, &root)| *value = if root > 0.0 { *value * root } else { 0.0 }),
            );
        }
    }

    /// Undoes [`Self::scale`]. A row without weight becomes 0.
    pub fn unscale(&self, first: usize, values: &mut [f64]) {
        if self.weights.is_some() {
            let pairs = values.iter_mut().zip(&self.roots[first..]);
            vectorized(
                #[inline(always)]
                || pairs.for_each(|(value, &root)| *value = if root > 0.0 { *value / root } else { 0.0 }),
            );
        }
    }

    /// A few evenly spaced rows that have weight.
    pub fn sample(&self, most: usize) -> Vec<usize> {
        let stride = self.count().div_ceil(most);
        let stretches = self.roots.chunks(stride).enumerate();
        stretches.filter_map(|(k, roots)| roots.iter().position(|&root| root > 0.0).map(|at| k * stride + at)).collect()
    }

    /// The least of the `values` that `counts` accepts, with at least half of their weight at or below it.
    pub fn median(&self, values: impl Iterator<Item = f64>, counts: impl Fn(f64) -> bool) -> Option<f64> {
        let Some(weights) = &self.weights else {
            let mut values: Vec<f64> = values.filter(|&value| counts(value)).collect();
            let middle = values.len().checked_sub(1)? / 2;
            return Some(*values.select_nth_unstable_by(middle, f64::total_cmp).1);
        };
        let mut pairs: Vec<_> = values.zip(weights).filter(|&(value, &w)| w > 0.0 && counts(value)).collect();
        let (mut wanted, mut rest) = (0.5 * pairs.iter().map(|pair| pair.1).sum::<f64>(), &mut pairs[..]);
        while rest.len() > 1 {
            let (lower, upper) = {
                rest.select_nth_unstable_by(rest.len() / 2, |a, b| a.0.total_cmp(&b.0));
                rest.split_at_mut(rest.len() / 2)
            };
            let below: f64 = lower.iter().map(|pair| pair.1).sum();
            (wanted, rest) = if below >= wanted { (wanted, lower) } else { (wanted - below, upper) };
        }
        rest.first().map(|pair| pair.0)
    }

    /// The weighted mean of unscaled values, exact if they are all equal.
    pub fn centre(&self, values: &[f64]) -> f64 {
        let first = values[self.sample(1)[0]];
        first + values.iter().zip(&self.roots).map(|(v, root)| (v - first) * (root * root / self.total)).sum::<f64>()
    }
}
