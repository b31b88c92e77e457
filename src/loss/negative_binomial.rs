use super::derivatives::log_link_prox;
use super::{Batch, Derivatives, Family, Loss, Profile, Scale, Smoothed};
use crate::error::{Result, require};
use crate::linalg::{exp, logarithms};

/// Beyond this the loss is a straight line.
const LARGEST_EXPONENT: f64 = 360.0;

/// Half the deviance for the mean `μ = exp(p)` and the variance `μ + α·μ²`:
/// `y·(log y − p) + (y + 1/α)·log((1 + α·μ) / (1 + α·y))`.
#[derive(Clone, Copy, Debug)]
pub struct NegativeBinomial {
    /// `α`.
    dispersion: f64,
}

impl NegativeBinomial {
    pub fn new(dispersion: f64) -> Result<Self> {
        require(dispersion > 0.0 && dispersion.is_normal(), "dispersion", "a number above 0", dispersion)?;
        Ok(Self { dispersion })
    }

    /// The slope and the curvature.
    #[inline(always)]
    fn derivatives(self, p: f64, y: f64) -> (f64, f64) {
        let mean = exp(p.min(LARGEST_EXPONENT));
        let damping = (1.0 + self.dispersion * mean).recip();
        ((mean - y) * damping, mean * damping * damping * (1.0 + self.dispersion * y))
    }
}

impl Loss for NegativeBinomial {
    fn profile(&self) -> Profile {
        Profile { of_errors: false, fades: true, ..Profile::SMOOTH }
    }

    fn family(&self) -> Option<Family> {
        Some(Family::NegativeBinomial { dispersion: self.dispersion })
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        let (dispersion, mut excesses) = (self.dispersion, predictions.to_vec());
        batch.map(
            &mut excesses,
            #[inline(always)]
            move |p, y| {
                (dispersion * (exp(p.min(LARGEST_EXPONENT)) - y) / (1.0 + dispersion * y)).max(f64::EPSILON - 1.0)
            },
        );
        let mut values = logarithms(excesses.iter().map(|excess| 1.0 + excess).collect());
        let logs = logarithms(batch.targets.iter().map(|y| y.max(f64::MIN_POSITIVE)).collect());
        for (m, value) in values.iter_mut().enumerate() {
            let (p, y, ratio) = (predictions[m], batch.targets[m], 1.0 + excesses[m]);
            // This puts back the digits that adding 1 has cost, on which a small dispersion depends.
            let log_ratio = *value - (ratio - 1.0 - excesses[m]) / ratio + (p - LARGEST_EXPONENT).max(0.0);
            *value = y * (logs[m] - p) + (y + dispersion.recip()) * log_ratio;
        }
        Ok(batch.sum(&values, |value, _| value))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        batch.map(point, |p, y| log_link_prox(p, step, y, |z| self.derivatives(z, y)));
        Ok(())
    }

    fn smoothing(&self, _: Scale) -> f64 {
        0.0
    }

    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        let own = *self;
        at.map(
            batch,
            out,
            #[inline(always)]
            move |p, y, _| own.derivatives(p, y),
        );
        Ok(())
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        scale.spread.recip() + self.dispersion
    }

    fn ideal(&self, target: f64, scale: Scale) -> f64 {
        (0.5 * (target + scale.spread)).ln()
    }

    fn null_prediction(&self, scale: Scale) -> f64 {
        scale.spread.ln()
    }
}
