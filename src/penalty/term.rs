use std::fmt::Debug;
use std::sync::Arc;

use crate::error::Result;
use crate::linalg::axpy;

/// A proximal step that has been taken.
#[derive(Clone, Copy)]
pub struct Step<'a> {
    pub point: &'a [f64],
    /// `point − prox(point)`.
    pub shrinkage: &'a [f64],
    pub length: f64,
}

/// A weight times the norm of some coefficients, or of the difference of two.
#[derive(Clone, Debug)]
pub struct Norm {
    pub weight: f64,
    pub columns: Vec<usize>,
    pub is_difference: bool,
}

/// A penalty `h(K·x)`, known by the value and the proximal map of `h`. `K` is the identity unless a term says otherwise.
pub trait Term: Debug + Send + Sync {
    /// `h(image)`.
    fn value(&self, image: &[f64]) -> Result<f64>;

    /// Writes `point − prox(point)`. For a short step that difference keeps digits which the prox itself would lose.
    fn shrink(&self, point: &[f64], length: f64, out: &mut [f64]) -> Result<()>;

    /// Writes the derivative of the shrinkage along `direction`.
    fn differentiate(&self, step: Step, direction: &[f64], out: &mut [f64]) -> Result<()>;

    /// Moves a nearly optimal `x` exactly onto the kinks that the step ended on.
    fn snap(&self, _: Step, _: &mut [f64]) {}

    /// If it depends only on the length of its `columns` coefficients, the same term on `fewer`.
    fn by_length(&self, _columns: usize, _fewer: usize) -> Option<Arc<dyn Term>> {
        None
    }

    /// The norms that it is the sum of, if it is one. The sealed mode offers only such terms.
    fn norms(&self, _columns: usize) -> Option<Vec<Norm>> {
        None
    }

    /// The length of `K·x`.
    fn outputs(&self, columns: usize) -> usize {
        columns
    }

    /// `out = K·x`.
    fn map(&self, x: &[f64], out: &mut [f64]) {
        out.copy_from_slice(x);
    }

    /// `out += factor · Kᵀ·image`.
    fn add_back(&self, factor: f64, image: &[f64], out: &mut [f64]) {
        axpy(factor, image, out);
    }

    /// `out += factor · diag(Kᵀ·diag(image)·K)`.
    fn add_back_squared(&self, factor: f64, image: &[f64], out: &mut [f64]) {
        axpy(factor, image, out);
    }
}

/// A penalty that has only values, and perhaps subgradients.
pub trait Oracle: Debug + Send + Sync {
    fn value(&self, x: &[f64]) -> Result<f64>;

    fn subgradient(&self, x: &[f64]) -> Result<Option<Vec<f64>>>;
}
