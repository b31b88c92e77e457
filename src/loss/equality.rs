use super::{Batch, Loss, Profile, Scale, Shape};
use crate::error::Result;

/// The relative error up to which the value counts as zero.
const EQUAL: f64 = 1e-4;

/// Zero where the predictions equal the targets, and infinite elsewhere.
#[derive(Debug)]
pub struct Equality;

impl Loss for Equality {
    fn profile(&self) -> Profile {
        Profile { shape: Shape::Constraint, ..Profile::SMOOTH.whole() }
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        let (errors, targets) =
            (batch.sum(predictions, |p, y| (p - y) * (p - y)), batch.sum(predictions, |_, y| y * y));
        Ok(if errors <= EQUAL * EQUAL * targets { 0.0 } else { f64::INFINITY })
    }

    fn prox(&self, point: &mut [f64], _: f64, batch: Batch) -> Result<()> {
        point.copy_from_slice(batch.targets);
        Ok(())
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        scale.spread * scale.spread * scale.total.sqrt()
    }
}
