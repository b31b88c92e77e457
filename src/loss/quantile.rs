use super::derivatives::ramp;
use super::{Batch, Derivatives, Family, Kinks, Loss, Profile, Scale, Smoothed};
use crate::error::{Result, require};

/// `max(over · e, −under · e)` for the error `e`: the pinball loss, and the absolute error.
#[derive(Debug)]
pub struct Quantile {
    over: f64,
    under: f64,
}

impl Quantile {
    pub const ABSOLUTE: Self = Self { over: 1.0, under: 1.0 };

    pub fn new(quantile: f64) -> Result<Self> {
        require(quantile > 0.0 && quantile < 1.0, "quantile", "between 0 and 1", quantile)?;
        Ok(Self { over: 1.0 - quantile, under: quantile })
    }
}

impl Loss for Quantile {
    fn profile(&self) -> Profile {
        Profile::KINKED
    }

    fn family(&self) -> Option<Family> {
        Some(Family::Quantile { over: self.over, under: self.under })
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok(batch.sum(predictions, |p, y| (self.over * (p - y)).max(self.under * (y - p))))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        let (over, under) = (step * self.over, step * self.under);
        batch.map(point, |p, y| y.max(p - over).min(p + under));
        Ok(())
    }

    fn kinks(&self, _: Scale) -> Option<Kinks> {
        Some(Kinks::new(-self.under, &[(0.0, self.over)]))
    }

    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        let (rate, over, under) = (at.step.recip(), self.over, self.under);
        at.map(
            batch,
            out,
            #[inline(always)]
            move |p, y, multiplier| ramp(multiplier + rate * (p - y), -under, over, rate),
        );
        Ok(())
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        scale.spread / (self.over * self.under).sqrt()
    }
}
