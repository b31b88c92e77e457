use super::{Batch, Derivatives, Family, Loss, Profile, Scale, Smoothed};
use crate::error::Result;

/// `max(1 − m, 0)²` for the margin `m`.
#[derive(Debug)]
pub struct SquaredHinge;

impl Loss for SquaredHinge {
    fn profile(&self) -> Profile {
        Profile { of_errors: false, curvature: 2.0, ..Profile::SMOOTH }
    }

    fn family(&self) -> Option<Family> {
        Some(Family::SquaredHinge)
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok(batch.sum(predictions, |p, y| (1.0 - p * y).max(0.0).powi(2)))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        let shrink = (1.0 + 2.0 * step).recip();
        batch.map(point, |p, y| y * (1.0 + shrink * (p * y - 1.0)).max(p * y));
        Ok(())
    }

    fn smoothing(&self, _: Scale) -> f64 {
        0.0
    }

    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        at.map(
            batch,
            out,
            #[inline(always)]
            |p, y, _| if p * y < 1.0 { (2.0 * (p - y), 2.0) } else { (0.0, 0.0) },
        );
        Ok(())
    }

    fn natural_step(&self, _: Scale) -> f64 {
        1.0
    }
}
