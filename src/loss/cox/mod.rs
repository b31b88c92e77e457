//! The negative logarithm of Cox's partial likelihood. Its targets are 1 for an event, and 0 for a censored row.
//!
//! It couples the rows through sums over the risk sets, and adding one number to all scores changes nothing.

mod concordance;
mod forest;
mod prox;
mod risks;
mod sets;

use std::sync::Arc;

pub use risks::Risks;
pub use sets::{EventTime, FollowUp, RiskSets};

use super::{Batch, Derivatives, Loss, Profile, Scale, Smoothed};
use crate::error::Result;

/// The sets have the rows' weights. They are empty at an agent without the labels.
#[derive(Debug, Default)]
pub struct Cox(pub Arc<RiskSets>);

impl Loss for Cox {
    fn profile(&self) -> Profile {
        let smooth = Profile { of_errors: false, by_rows: false, precision: prox::PRECISION, ..Profile::SMOOTH };
        Profile { open: true, fades: true, ..smooth }
    }

    fn value(&self, predictions: &[f64], _: Batch) -> Result<f64> {
        self.0.require_rows(predictions.len())?;
        Ok(Risks::new(&self.0, predictions).value(predictions))
    }

    fn floor(&self, _: Batch) -> f64 {
        self.0.floor()
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        self.0.require_rows(point.len())?;
        prox::prox(&self.0, point, step, batch)
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        scale.spread.recip()
    }

    fn smoothing(&self, _: Scale) -> f64 {
        0.0
    }

    /// The curvatures are the diagonal part of the Hessian, which [`Risks::curve`] has whole.
    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        self.0.require_rows(at.predictions.len())?;
        out.curvatures.copy_from_slice(&Risks::new(&self.0, at.predictions).expected);
        let pairs = out.curvatures.iter().zip(batch.targets);
        out.slopes.iter_mut().zip(pairs).for_each(|(slope, (expected, event))| *slope = expected - event);
        Ok(())
    }

    fn risk_sets(&self) -> Option<&Arc<RiskSets>> {
        Some(&self.0)
    }
}
