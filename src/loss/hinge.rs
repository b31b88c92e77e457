use super::{Batch, Kinks, Loss, Profile, Scale};
use crate::error::Result;

/// `max(1 − m, 0)` for the margin `m`.
#[derive(Debug)]
pub struct Hinge;

impl Loss for Hinge {
    fn profile(&self) -> Profile {
        Profile { of_errors: false, ..Profile::KINKED }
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

    fn natural_step(&self, _: Scale) -> f64 {
        2.0
    }
}
