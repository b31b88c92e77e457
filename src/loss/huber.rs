use super::derivatives::ramp;
use super::{Batch, Derivatives, Family, Kinks, Loss, Profile, Scale, Smoothed};
use crate::error::{Result, require};

/// From this ratio of the targets' spread to delta on, few rows may have any curvature.
const NARROW: f64 = 4.0;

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

    fn family(&self) -> Option<Family> {
        Some(Family::Huber { delta: self.delta })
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

    /// Where errors dwarf delta, the loss is as good as a kink.
    fn smoothing(&self, scale: Scale) -> f64 {
        if scale.spread > NARROW * self.delta { scale.spread / self.delta } else { 0.0 }
    }

    fn kinks(&self, _: Scale) -> Option<Kinks> {
        Some(Kinks { width: self.delta, ..Kinks::new(-self.delta, &[(0.0, self.delta)]) })
    }

    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        let (step, rate, delta) = (at.step, (1.0 + at.step).recip(), self.delta);
        at.map(
            batch,
            out,
            #[inline(always)]
            move |p, y, multiplier| ramp(rate * (p - y + step * multiplier), -delta, delta, rate),
        );
        Ok(())
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        (scale.spread / self.delta).max(1.0)
    }
}
