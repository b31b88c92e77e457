use super::{Batch, Derivatives, Family, Loss, Profile, Scale, Shape, Smoothed};
use crate::error::Result;

/// `curvature · e² / 2` for the error `e`.
#[derive(Debug)]
pub struct Squared {
    pub curvature: f64,
}

impl Loss for Squared {
    fn profile(&self) -> Profile {
        Profile { shape: Shape::Quadratic { curvature: self.curvature }, ..Profile::SMOOTH }
    }

    fn family(&self) -> Option<Family> {
        Some(Family::Squared { curvature: self.curvature })
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok(0.5 * self.curvature * batch.sum(predictions, |p, y| (p - y) * (p - y)))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        let shrink = (1.0 + step * self.curvature).recip();
        batch.map(point, |p, y| y + shrink * (p - y));
        Ok(())
    }

    fn smoothing(&self, _: Scale) -> f64 {
        0.0
    }

    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        let curvature = self.curvature;
        at.map(
            batch,
            out,
            #[inline(always)]
            move |p, y, _| (curvature * (p - y), curvature),
        );
        Ok(())
    }

    fn natural_step(&self, _: Scale) -> f64 {
        self.curvature.recip()
    }
}
