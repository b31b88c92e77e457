use super::{Batch, Derivatives, Kinks, Loss, Profile, Scale, Smoothed};
use crate::error::Result;
use crate::linalg::Table;

/// A user's function of each error or margin, as a table.
#[derive(Debug)]
pub struct Tabulated {
    pub table: Table,
    pub profile: Profile,
    pub step: f64,
}

impl Loss for Tabulated {
    fn profile(&self) -> Profile {
        self.profile
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok(batch.sum(predictions, |p, y| self.table.value(if self.profile.of_errors { p - y } else { p * y })))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        batch.map(point, |p, y| {
            if !self.profile.of_errors {
                return y * self.table.prox(p * y, step).point;
            }
            // From the nearer end, which keeps the digits of a prediction whose target is huge.
            let moved = self.table.prox(p - y, step);
            if moved.shrinkage.abs() < moved.point.abs() { p - moved.shrinkage } else { y + moved.point }
        });
        Ok(())
    }

    fn kinks(&self, scale: Scale) -> Option<Kinks> {
        self.table.straight_pieces(scale.spread).map(|(first, later)| Kinks::new(first, &later))
    }

    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        let (step, of_errors) = (at.step, self.profile.of_errors);
        at.map(batch, out, |p, y, multiplier| {
            let (argument, sign) = if of_errors { (p - y, 1.0) } else { (p * y, y) };
            let moved = self.table.prox(argument + sign * step * multiplier, step);
            (sign * moved.shrinkage / step, moved.rate / step)
        });
        Ok(())
    }

    fn natural_step(&self, _: Scale) -> f64 {
        self.step
    }
}
