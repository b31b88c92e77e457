use super::derivatives::ramp;
use super::{Batch, Derivatives, Family, Kinks, Loss, Profile, Scale, Smoothed};
use crate::error::{Result, require};

/// `max(|e| − epsilon, 0)`.
#[derive(Debug)]
pub struct EpsilonInsensitive {
    epsilon: f64,
}

impl EpsilonInsensitive {
    pub fn new(epsilon: f64) -> Result<Self> {
        require(epsilon >= 0.0 && epsilon.is_finite(), "epsilon", "finite and not negative", epsilon)?;
        Ok(Self { epsilon })
    }
}

impl Loss for EpsilonInsensitive {
    fn profile(&self) -> Profile {
        Profile::KINKED
    }

    fn family(&self) -> Option<Family> {
        Some(Family::Insensitive { epsilon: self.epsilon })
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok(batch.sum(predictions, |p, y| ((p - y).abs() - self.epsilon).max(0.0)))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        batch.map(point, |p, y| p.max(y - self.epsilon).min(y + self.epsilon).max(p - step).min(p + step));
        Ok(())
    }

    fn kinks(&self, _: Scale) -> Option<Kinks> {
        Some(Kinks::new(-1.0, &[(-self.epsilon, 0.0), (self.epsilon, 1.0)]))
    }

    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        let (rate, epsilon) = (at.step.recip(), self.epsilon);
        at.map(
            batch,
            out,
            #[inline(always)]
            move |p, y, multiplier| {
                let above = ramp(multiplier + rate * (p - y - epsilon), 0.0, 1.0, rate);
                let below = ramp(multiplier + rate * (p - y + epsilon), -1.0, 0.0, rate);
                (above.0 + below.0, above.1 + below.1)
            },
        );
        Ok(())
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        scale.spread
    }
}
