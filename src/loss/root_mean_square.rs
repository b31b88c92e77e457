use super::{Batch, Loss, Profile, Scale};
use crate::error::Result;

/// `√(mean e²)`.
#[derive(Debug)]
pub struct RootMeanSquare;

impl Loss for RootMeanSquare {
    fn profile(&self) -> Profile {
        Profile::SMOOTH.whole()
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok((batch.sum(predictions, |p, y| (p - y) * (p - y)) / batch.total()).sqrt())
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        let shrink = (1.0 - step / (batch.total() * self.value(point, batch)?)).max(0.0);
        batch.map(point, |p, y| y + shrink * (p - y));
        Ok(())
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        0.5 * scale.spread * scale.total
    }
}
