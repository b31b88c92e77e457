//! The negative logarithm of Cox's partial likelihood. Its targets are 1 for an event, and 0 for a censored row.
//!
//! It couples the rows through sums over the risk sets, and adding one number to all scores changes nothing.

mod concordance;
mod forest;
mod prox;
mod risks;
mod sets;

use std::sync::{Arc, Mutex, PoisonError};

pub use risks::Risks;
pub use sets::{EventTime, FollowUp, RiskSets, SAME_TIME};

use super::{Batch, Derivatives, Loss, Profile, Scale, Smoothed};
use crate::error::Result;

/// The sets have the rows' weights. They are empty at an agent without the labels.
#[derive(Debug, Default)]
pub struct Cox {
    sets: Arc<RiskSets>,
    /// The last scores and their risks. A Newton round asks for the slopes, the curvature and the value at one point.
    last: Mutex<(Vec<f64>, Option<Arc<Risks>>)>,
}

impl Cox {
    pub fn new(sets: Arc<RiskSets>) -> Self {
        Self { sets, last: Mutex::default() }
    }

    fn at(&self, scores: &[f64]) -> Arc<Risks> {
        let (known, risks) = &mut *self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if bytemuck::cast_slice::<f64, u64>(known) != bytemuck::cast_slice::<f64, u64>(scores) {
            *risks = None;
            scores.clone_into(known);
        }
        risks.get_or_insert_with(|| Arc::new(Risks::new(&self.sets, scores))).clone()
    }
}

impl Loss for Cox {
    fn profile(&self) -> Profile {
        let smooth = Profile { of_errors: false, by_rows: false, precision: prox::PRECISION, ..Profile::SMOOTH };
        Profile { open: true, fades: true, ..smooth }
    }

    fn value(&self, predictions: &[f64], _: Batch) -> Result<f64> {
        self.sets.require_rows(predictions.len())?;
        Ok(self.at(predictions).value(predictions))
    }

    fn floor(&self, _: Batch) -> f64 {
        self.sets.floor()
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        self.sets.require_rows(point.len())?;
        prox::prox(&self.sets, point, step, batch)
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        scale.spread.recip()
    }

    fn smoothing(&self, _: Scale) -> f64 {
        0.0
    }

    /// The curvatures are the diagonal part of the Hessian, which [`Risks::curve`] has whole.
    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        self.sets.require_rows(at.predictions.len())?;
        out.curvatures.copy_from_slice(&self.at(at.predictions).expected);
        let pairs = out.curvatures.iter().zip(batch.targets);
        out.slopes.iter_mut().zip(pairs).for_each(|(slope, (expected, event))| *slope = expected - event);
        Ok(())
    }

    fn risk_sets(&self) -> Option<&Arc<RiskSets>> {
        Some(&self.sets)
    }

    fn risks(&self, scores: &[f64]) -> Option<Arc<Risks>> {
        Some(self.at(scores))
    }
}
