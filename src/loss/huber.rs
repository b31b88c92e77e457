use super::{Batch, Loss, Profile, Scale};
use crate::error::{Result, require};

/// `e² / 2` up to `delta`, and `delta · (|e| − delta / 2)` beyond.
#[derive(Debug)]
pub struct Huber {
    delta: f64,
}

impl Huber {
    pub fn new(delta: f64) -> Result<Self> {
        require(delta > 0.0 && delta.is_finite(), "delta", "positive and finite", delta)?;
        Ok(Self { delta })
    }
}

impl Loss for Huber {
    fn profile(&self) -> Profile {
        Profile { curvature: 1.0, ..Profile::SMOOTH }
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok(batch.sum(predictions, |p, y| {
            let slope = (p - y).abs().min(self.delta);
            slope * ((p - y).abs() - 0.5 * slope)
        }))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        let (shrink, most) = ((1.0 + step).recip(), step * self.delta);
        batch.map(point, |p, y| (y + shrink * (p - y)).max(p - most).min(p + most));
        Ok(())
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        (scale.spread / self.delta).max(1.0)
    }
}
