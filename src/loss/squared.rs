use super::{Batch, Loss, Shape};
use crate::error::Result;

/// `curvature · e² / 2` for the error `e`.
#[derive(Debug)]
pub struct Squared {
    pub curvature: f64,
}

impl Loss for Squared {
    fn shape(&self) -> Shape {
        Shape::Quadratic { curvature: self.curvature }
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok(0.5 * self.curvature * batch.sum(predictions, |p, y| (p - y) * (p - y)))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        let shrink = (1.0 + step * self.curvature).recip();
        point.iter_mut().zip(batch.targets).for_each(|(p, y)| *p = y + shrink * (*p - y));
        Ok(())
    }

    fn natural_step(&self, _: f64) -> f64 {
        self.curvature.recip()
    }
}
