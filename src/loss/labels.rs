use std::sync::Arc;

use super::{Batch, Loss, Profile, Scale, Shape};
use crate::block::Rows;
use crate::error::{Error, Result, require_length};
use crate::linalg::squared_norm;

/// Under a robust loss, a target or an error beyond this many median deviations is an outlier.
const OUTLYING: f64 = 50.0;

/// What the label holder has about each row.
#[derive(Clone, Copy, Default)]
pub struct Response<'a> {
    /// For a loss with several scores, the number of the row's class.
    pub targets: &'a [f64],
    /// Added to the predictions.
    pub offsets: Option<&'a [f64]>,
}

impl<'a> From<&'a [f64]> for Response<'a> {
    fn from(targets: &'a [f64]) -> Self {
        Self { targets, offsets: None }
    }
}

/// A loss with its targets: what a label holder has. Its vectors are in the iteration's scale (see [`Rows`]).
#[derive(Debug)]
pub struct Labels {
    loss: Arc<dyn Loss>,
    rows: Arc<Rows>,
    targets: Vec<f64>,
    /// Empty if there are none. A loss of errors has them taken off its targets.
    offsets: Vec<f64>,
    ideal: Vec<f64>,
    level: f64,
    /// The targets' median, less the level, and the largest error that is no outlier. Infinite unless the loss is robust.
    usual: (f64, f64),
    null_value: f64,
    scale: Scale,
}

impl Labels {
    /// With `centred`, a loss of errors has the targets' mean taken off here, which belongs to the intercept. Outliers
    /// set neither that mean nor any scale.
    pub fn new(loss: Arc<dyn Loss>, response: Response, rows: Arc<Rows>, centred: bool) -> Result<Self> {
        let Profile { scores, of_errors, .. } = loss.profile();
        let (mut own, mut offsets) = (response.targets.to_vec(), response.offsets.unwrap_or_default().to_vec());
        require_length("the target", own.len(), rows.count())?;
        require_length("the offset", response.offsets.map_or(own.len(), <[f64]>::len), own.len())?;
        if !squared_norm(&offsets).is_finite() || scores > 1 && !offsets.is_empty() {
            return Err(Error::Invalid(
                "an offset must be finite, and needs a loss with one score for each row".into(),
            ));
        } else if scores > 1 {
            own = (0..scores).flat_map(|class| own.iter().map(move |&y| f64::from(y == class as f64))).collect();
        } else if of_errors {
            own.iter_mut().zip(offsets.drain(..)).for_each(|(y, offset)| *y -= offset);
        }
        let (targets, rows) = (&own[..], rows.repeated(scores)?);
        if !squared_norm(targets).is_finite() {
            return Err(Error::Invalid("the target holds NaN, infinity or values whose squares overflow".into()));
        }
        let (median, reach) = if loss.profile().is_robust() { usual(targets, &rows) } else { (0.0, f64::INFINITY) };
        let mut ideal: Vec<f64> =
            targets.iter().map(|&y| if (y - median).abs() > reach { median } else { y }).collect();
        let level = if centred && loss.profile().of_errors { rows.centre(&ideal) } else { 0.0 };
        ideal.iter_mut().for_each(|y| *y -= level);
        let tame = Batch { targets: &ideal, weights: rows.weights() };
        let spread = tame.sum(&ideal, |y, _| y.abs()) / rows.total();
        let scale = Scale { spread: if spread > 0.0 { spread } else { 1.0 }, total: rows.total() };
        let null_value = loss.value(&vec![loss.null_prediction(scale); targets.len()], tame)?;
        let null_value = if null_value.is_finite() { null_value } else { 0.0 };
        ideal.iter_mut().for_each(|y| *y = loss.ideal(*y, scale));
        ideal.iter_mut().zip(&offsets).for_each(|(y, offset)| *y -= offset);
        rows.scale(0, &mut ideal);
        if !squared_norm(&ideal).is_finite() {
            return Err(Error::Invalid("the weighted target holds values whose squares overflow".into()));
        }
        own.iter_mut().for_each(|y| *y -= level);
        Ok(Self { loss, rows, targets: own, offsets, ideal, level, usual: (median - level, reach), null_value, scale })
    }

    pub fn loss(&self) -> &Arc<dyn Loss> {
        &self.loss
    }

    pub fn rows(&self) -> &Arc<Rows> {
        &self.rows
    }

    pub fn scale(&self) -> Scale {
        self.scale
    }

    /// The predictions that the loss would like best, with the median in place of an outlier.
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

    pub fn batch(&self, first: usize, count: usize) -> Batch<'_> {
        let rows = first..first + count;
        Batch { targets: &self.targets[rows.clone()], weights: self.rows.weights().map(|weights| &weights[rows]) }
    }

    /// Adds the offsets of the rows from `first` on, times `sign`, to unscaled predictions.
    pub fn shift(&self, first: usize, sign: f64, predictions: &mut [f64]) {
        let offsets = self.offsets.get(first..).unwrap_or_default();
        predictions.iter_mut().zip(offsets).for_each(|(p, offset)| *p += sign * offset);
    }

    /// The loss of the rows from `first` on, as the yardstick of a tolerance: outlying targets that are still far from
    /// their predictions do not count. It overwrites `predictions`.
    pub fn value(&self, first: usize, predictions: &mut [f64]) -> Result<f64> {
        self.rows.unscale(first, predictions);
        self.shift(first, 1.0, predictions);
        self.unscaled_value(first, predictions)
    }

    /// [`Self::value`] of predictions that are not in the iteration's scale, and have their offsets.
    pub fn unscaled_value(&self, first: usize, predictions: &mut [f64]) -> Result<f64> {
        let (batch, (median, reach)) = (self.batch(first, predictions.len()), self.usual);
        if reach.is_finite() {
            batch.map(predictions, |p, y| if (p - y).abs().min((y - median).abs()) > reach { y } else { p });
        }
        self.loss.value(predictions, batch)
    }

    pub fn prox(&self, first: usize, point: &mut [f64], step: f64) -> Result<()> {
        self.rows.unscale(first, point);
        self.shift(first, 1.0, point);
        self.loss.prox(point, step, self.batch(first, point.len()))?;
        self.shift(first, -1.0, point);
        self.rows.scale(first, point);
        Ok(())
    }

    /// Whether a row's loss keeps falling however far its prediction goes the way of `step`: a margin that grows, or
    /// the rate of a zero count that shrinks.
    pub fn fades_along(&self, row: usize, step: f64) -> bool {
        let (profile, y) = (self.loss.profile(), self.targets[row]);
        if profile.open { step * y > 0.0 } else { profile.fades && y == 0.0 && step < 0.0 }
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

/// The median, and the distance from it beyond which a target is an outlier.
fn usual(targets: &[f64], rows: &Rows) -> (f64, f64) {
    let median = rows.median(targets.iter().copied(), |_| true).unwrap_or_default();
    let deviation = rows.median(targets.iter().map(|y| (y - median).abs()), |deviation| deviation > 0.0);
    (median, deviation.map_or(f64::INFINITY, |deviation| OUTLYING * deviation))
}
