use super::{Batch, Loss, Profile, Scale};
use crate::error::Result;
use crate::linalg::water_level;

/// The size and the weight of each error that counts.
fn errors(predictions: &[f64], batch: Batch) -> impl Iterator<Item = (f64, f64)> {
    let all = predictions.iter().zip(batch.targets).enumerate();
    all.map(move |(row, (p, y))| ((p - y).abs(), batch.weight(row))).filter(|&(_, weight)| weight > 0.0)
}

/// `max |e|` over the rows that have weight.
#[derive(Debug)]
pub struct MaxError;

impl Loss for MaxError {
    fn profile(&self) -> Profile {
        Profile::KINKED.whole()
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok(errors(predictions, batch).fold(0.0, |most, (size, _)| size.max(most)))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        let level = water_level(|| errors(point, batch), step).max(0.0);
        batch.map(point, |p, y| p.max(y - level).min(y + level));
        Ok(())
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        scale.spread * scale.total.sqrt()
    }
}
