//! The values of losses and penalties, for objectives and scores.

use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

use super::convert::{Floats, Spec, penalty};
use crate::error::require_length;
use crate::loss::{Batch, Risks};

#[pyfunction]
pub fn loss_value(loss: Spec, predictions: Floats, target: Floats, weights: Option<Floats>) -> PyResult<f64> {
    let weights = weights.as_ref().map(|weights| weights.as_slice()).transpose()?;
    let (predictions, batch) = (predictions.as_slice()?, Batch { targets: target.as_slice()?, weights });
    require_length("the target", batch.targets.len(), predictions.len())?;
    let loss = loss.loss()?;
    Ok(loss.value(predictions, batch)? + loss.floor(batch))
}

/// Each row's part of a loss that is a sum, but for a constant of its own.
#[pyfunction]
pub fn row_losses<'py>(loss: Spec, predictions: Floats<'py>, target: Floats) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let (py, loss, predictions, targets) =
        (predictions.py(), loss.loss()?, predictions.as_slice()?, target.as_slice()?);
    require_length("the predictions", predictions.len(), targets.len())?;
    let rows = targets.len() / loss.profile().scores;
    if let Some(sets) = loss.risk_sets() {
        sets.require_rows(targets.len())?;
        return Ok(Risks::new(sets, predictions).influences(predictions).into_pyarray(py));
    }
    let value = |row: usize| {
        let [own, targets] =
            [predictions, targets].map(|all| all[row..].iter().step_by(rows).copied().collect::<Vec<_>>());
        loss.value(&own, Batch { targets: &targets, weights: None })
    };
    Ok((0..rows).map(value).collect::<Result<Vec<_>, _>>()?.into_pyarray(py))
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
