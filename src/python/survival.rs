//! A Cox model's risk sets, and what its results need of them.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::convert::{Floats, Spec, optional};
use crate::loss::{self, FollowUp};

type Vector<'py> = Bound<'py, PyArray1<f64>>;

/// The rows are sorted once, for a fit and all that follows from it.
#[pyclass(frozen, module = "fdadmm._core")]
pub struct RiskSets {
    pub(super) sets: Arc<loss::RiskSets>,
    /// A copy that goes to another process is made anew from these.
    arguments: Py<PyTuple>,
}

#[pymethods]
impl RiskSets {
    #[new]
    #[pyo3(signature = (*arguments))]
    fn new(arguments: Bound<'_, PyTuple>) -> PyResult<Self> {
        let (times, events, entries, strata, weights, is_efron): (Floats, Floats, _, _, _, _) = arguments.extract()?;
        let follow_up = FollowUp {
            times: times.as_slice()?,
            events: events.as_slice()?,
            entries: optional(&entries)?,
            strata: optional(&strata)?,
            weights: optional(&weights)?,
        };
        Ok(Self { sets: Arc::new(loss::RiskSets::new(follow_up, is_efron)?), arguments: arguments.unbind() })
    }

    fn __getnewargs__(&self, py: Python<'_>) -> Py<PyTuple> {
        self.arguments.clone_ref(py)
    }

    fn members<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyArray1<bool>>> {
        self.sets.members().map(|members| members.into_pyarray(py))
    }
}

/// The risks of some rows at their scores.
#[pyclass(frozen)]
pub struct Risks(Arc<loss::RiskSets>, loss::Risks);

impl Risks {
    fn map<'py>(&self, given: Floats<'py>, write: fn(&loss::Risks, &[f64], &mut [f64])) -> PyResult<Vector<'py>> {
        let values = given.as_slice()?;
        self.0.require_rows(values.len())?;
        let mut out = vec![0.0; values.len()];
        write(&self.1, values, &mut out);
        Ok(out.into_pyarray(given.py()))
    }
}

#[pymethods]
impl Risks {
    #[new]
    #[pyo3(signature = (loss, scores, factors=None))]
    fn new(loss: Spec, scores: Floats, factors: Option<Floats>) -> PyResult<Self> {
        let (sets, scores, factors) = (loss.risk_sets()?, scores.as_slice()?, optional(&factors)?);
        sets.require_rows(scores.len())?;
        sets.require_rows(factors.unwrap_or(scores).len())?;
        Ok(Self(sets.clone(), loss::Risks::stressed(&sets, scores, factors)))
    }

    fn expected<'py>(&self, py: Python<'py>) -> Vector<'py> {
        self.1.expected.clone().into_pyarray(py)
    }

    fn curve<'py>(&self, way: Floats<'py>) -> PyResult<Vector<'py>> {
        self.map(way, loss::Risks::curve)
    }

    fn excesses<'py>(&self, values: Floats<'py>) -> PyResult<Vector<'py>> {
        self.map(values, loss::Risks::excesses)
    }

    fn baseline<'py>(&self, py: Python<'py>) -> Vec<(u32, Vector<'py>, Vector<'py>)> {
        let mut hazards = &self.1.log_hazards()[..];
        let stratum = |times: &[loss::EventTime]| {
            let own = hazards.split_off(..times.len()).expect("a hazard for each time");
            let rising = times.iter().rev().map(|event| event.time);
            (times[0].stratum, PyArray1::from_iter(py, rising), PyArray1::from_iter(py, own.iter().rev().copied()))
        };
        self.0.times.chunk_by(|a, b| a.stratum == b.stratum).map(stratum).collect()
    }
}

#[pyfunction]
pub fn concordance(loss: Spec, scores: Floats) -> PyResult<f64> {
    let (sets, scores) = (loss.risk_sets()?, scores.as_slice()?);
    sets.require_rows(scores.len())?;
    Ok(sets.concordance(scores))
}
