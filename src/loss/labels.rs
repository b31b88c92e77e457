use std::sync::Arc;

use super::{Batch, Loss, Scale, Shape};
use crate::block::Rows;
use crate::error::{Error, Result, require_length};
use crate::linalg::squared_norm;

/// A loss with its targets: what a label holder has. Its vectors are in the iteration's scale (see [`Rows`]).
#[derive(Debug)]
pub struct Labels {
    loss: Arc<dyn Loss>,
    rows: Arc<Rows>,
    targets: Vec<f64>,
    ideal: Vec<f64>,
    level: f64,
    null_value: f64,
    scale: Scale,
}

impl Labels {
    /// With `centred`, a loss of errors has the targets' mean taken off here, which belongs to the intercept.
    pub fn new(loss: Arc<dyn Loss>, targets: &[f64], rows: Arc<Rows>, centred: bool) -> Result<Self> {
        require_length("the target", targets.len(), rows.count())?;
        let level = if centred && loss.profile().of_errors { rows.centre(targets) } else { 0.0 };
        let targets: Vec<f64> = targets.iter().map(|y| y - level).collect();
        let batch = Batch { targets: &targets, weights: rows.weights() };
        let spread = batch.sum(&targets, |y, _| y.abs()) / rows.total();
        let scale = Scale { spread: if spread > 0.0 { spread } else { 1.0 }, total: rows.total() };
        let mut ideal: Vec<f64> = targets.iter().map(|&y| loss.ideal(y, scale)).collect();
        rows.scale(0, &mut ideal);
        if !squared_norm(&ideal).is_finite() {
            return Err(Error::Invalid("the target holds NaN, infinity or values whose squares overflow".into()));
        }
        let null_value = loss.value(&vec![0.0; targets.len()], batch)?;
        let null_value = if null_value.is_finite() { null_value } else { 0.0 };
        Ok(Self { loss, rows, targets, ideal, level, null_value, scale })
    }

    pub fn loss(&self) -> &Arc<dyn Loss> {
        &self.loss
    }

    /// The predictions that the loss would like best.
    pub fn ideal(&self) -> &[f64] {
        &self.ideal
    }

    /// What has been subtracted from every prediction.
    pub fn level(&self) -> f64 {
        self.level
    }

    /// The loss when all coefficients are zero, or 0 if that is infinite.
    pub fn null_value(&self) -> f64 {
        self.null_value
    }

    pub fn natural_step(&self) -> f64 {
        self.loss.natural_step(self.scale)
    }

    fn batch(&self, first: usize, count: usize) -> Batch<'_> {
        let rows = first..first + count;
        Batch { targets: &self.targets[rows.clone()], weights: self.rows.weights().map(|weights| &weights[rows]) }
    }

    /// The loss of the rows from `first` on. It overwrites `predictions`.
    pub fn value(&self, first: usize, predictions: &mut [f64]) -> Result<f64> {
        self.rows.unscale(first, predictions);
        self.loss.value(predictions, self.batch(first, predictions.len()))
    }

    pub fn prox(&self, first: usize, point: &mut [f64], step: f64) -> Result<()> {
        self.rows.unscale(first, point);
        self.loss.prox(point, step, self.batch(first, point.len()))?;
        self.rows.scale(first, point);
        Ok(())
    }

    /// A subgradient at whole `predictions`, from a short proximal step.
    pub fn slope(&self, predictions: &[f64]) -> Result<Vec<f64>> {
        if let Shape::Quadratic { curvature } = self.loss.profile().shape {
            return Ok(predictions.iter().zip(&self.ideal).map(|(p, y)| curvature * (p - y)).collect());
        }
        let (step, mut moved) = (1e-5 * self.natural_step(), predictions.to_vec());
        self.prox(0, &mut moved, step)?;
        Ok(predictions.iter().zip(moved).map(|(p, z)| (p - z) / step).collect())
    }
}
