use super::derivatives::ramp;
use super::{Batch, Derivatives, Family, Kinks, Loss, Profile, Scale, Smoothed};
use crate::error::Result;

/// `max(1 − m, 0)` for the margin `m`.
#[derive(Debug)]
pub struct Hinge;

impl Loss for Hinge {
    fn profile(&self) -> Profile {
        Profile { of_errors: false, ..Profile::KINKED }
    }

    fn family(&self) -> Option<Family> {
        Some(Family::Hinge)
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok(batch.sum(predictions, |p, y| (1.0 - p * y).max(0.0)))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        batch.map(point, |p, y| y * (p * y + step).min(1.0).max(p * y));
        Ok(())
    }

    fn kinks(&self, _: Scale) -> Option<Kinks> {
        Some(Kinks::new(-1.0, &[(1.0, 0.0)]))
    }

    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        let rate = at.step.recip();
        at.map(
            batch,
            out,
            #[inline(always)]
            move |p, y, multiplier| ramp(multiplier + rate * (p - y), (-y).min(0.0), (-y).max(0.0), rate),
        );
        Ok(())
    }

    fn natural_step(&self, _: Scale) -> f64 {
        2.0
    }
}
