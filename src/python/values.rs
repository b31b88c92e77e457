//! The values of losses and penalties, for objectives and scores.

use pyo3::prelude::*;

use super::convert::{Floats, Spec, penalty};
use crate::error::require_length;
use crate::loss::Batch;

#[pyfunction]
pub fn loss_value(loss: Spec, predictions: Floats, target: Floats, weights: Option<Floats>) -> PyResult<f64> {
    let weights = weights.as_ref().map(|weights| weights.as_slice()).transpose()?;
    let (predictions, batch) = (predictions.as_slice()?, Batch { targets: target.as_slice()?, weights });
    require_length("the target", batch.targets.len(), predictions.len())?;
    let loss = loss.loss()?;
    Ok(loss.value(predictions, batch)? + loss.floor(batch))
}

#[pyfunction]
#[pyo3(signature = (terms, x, scores = 1))]
pub fn penalty_value(terms: Vec<Spec>, x: Floats, scores: usize) -> PyResult<f64> {
    let x = x.as_slice()?;
    Ok(penalty(&terms, x.len() / scores.max(1), scores)?.value(x)?)
}

/// Whether the loss has kinks, whether it is a sum over the rows, and whether it is a function of margins.
#[pyfunction]
pub fn loss_facts(loss: Spec) -> PyResult<(bool, bool, bool)> {
    let loss = loss.loss()?;
    Ok((!loss.profile().shape.is_smooth(), loss.profile().summed, loss.family().is_some_and(|own| own.is_of_margins())))
}
