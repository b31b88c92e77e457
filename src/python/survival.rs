//! What a Cox model's results need of the risk sets.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

use super::convert::{Floats, Spec};
use crate::loss::{self, RiskSets};

type Vector<'py> = Bound<'py, PyArray1<f64>>;

/// Those of some rows at their scores.
#[pyclass(frozen)]
pub struct Risks(Arc<RiskSets>, loss::Risks);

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
    fn new(loss: Spec, scores: Floats) -> PyResult<Self> {
        let (sets, scores) = (loss.risk_sets()?, scores.as_slice()?);
        sets.require_rows(scores.len())?;
        Ok(Self(sets.clone(), loss::Risks::new(&sets, scores)))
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

    fn baseline<'py>(&self, py: Python<'py>) -> [Vector<'py>; 3] {
        let (strata, times) = self.0.times.iter().map(|own| (f64::from(own.stratum), own.time)).unzip();
        [strata, times, self.1.log_hazards()].map(|values: Vec<f64>| values.into_pyarray(py))
    }
}

#[pyfunction]
pub fn concordance(loss: Spec, scores: Floats) -> PyResult<f64> {
    let (sets, scores) = (loss.risk_sets()?, scores.as_slice()?);
    sets.require_rows(scores.len())?;
    Ok(sets.concordance(scores))
}
