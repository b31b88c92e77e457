//! What a fit hands back to Python.

use numpy::{IntoPyArray, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::admm::Steps;
use crate::progress::{Record, Status};

pub struct Outcome {
    pub coefficients: Vec<Vec<f64>>,
    pub intercept: f64,
    pub status: Status,
    pub precomputed: bool,
    pub history: Vec<Record>,
    pub trace: Option<Vec<f64>>,
    pub steps: Option<Steps>,
    pub multiplier: Option<Vec<f64>>,
    /// If the fit fell short, an earlier round's coefficients and intercept that may be better.
    pub earlier: Option<(Vec<Vec<f64>>, f64)>,
}

impl Outcome {
    pub fn new(
        history: &[Record],
        steps: Option<Steps>,
        status: Status,
        coefficients: Vec<Vec<f64>>,
        intercept: f64,
    ) -> Self {
        Self {
            coefficients,
            intercept,
            status,
            precomputed: false,
            history: history.to_vec(),
            trace: None,
            steps,
            multiplier: None,
            earlier: None,
        }
    }

    pub fn into_dict(self, py: Python<'_>) -> PyResult<Bound<'_, PyDict>> {
        let column = |field: fn(&Record) -> f64| self.history.iter().map(field).collect::<Vec<_>>().into_pyarray(py);
        let history = PyDict::new(py);
        history.set_item("primal_residual", column(|record| record.primal_residual))?;
        history.set_item("dual_residual", column(|record| record.dual_residual))?;
        history.set_item("rho", column(|record| record.rho))?;
        history.set_item("bytes", column(|record| record.bytes as f64))?;
        let shape = [self.history.len(), self.coefficients.iter().map(Vec::len).sum()];
        let status = status_name(self.status);
        let dict = PyDict::new(py);
        let arrays = |all: Vec<Vec<f64>>| all.into_iter().map(|x| x.into_pyarray(py)).collect::<Vec<_>>();
        dict.set_item("coef", arrays(self.coefficients))?;
        dict.set_item("earlier", Vec::from_iter(self.earlier.map(|(x, intercept)| (arrays(x), intercept))))?;
        dict.set_item("intercept", self.intercept)?;
        dict.set_item("status", status)?;
        dict.set_item("n_iter", self.history.len())?;
        dict.set_item("residual", self.history.last().map(Record::residual))?;
        dict.set_item("precomputed", self.precomputed)?;
        dict.set_item("history", history)?;
        dict.set_item("x", self.trace.map(|trace| trace.into_pyarray(py).reshape(shape)).transpose()?)?;
        dict.set_item("steps", self.steps.map(|steps| (steps.rho, steps.sigma)))?;
        dict.set_item("dual", self.multiplier.map(|multiplier| multiplier.into_pyarray(py)))?;
        Ok(dict)
    }
}

pub fn status_name(status: Status) -> &'static str {
    match status {
        Status::Converged => "converged",
        Status::OutOfRounds => "max_iter",
        Status::Stopped => "stopped",
        Status::Diverged => "diverged",
        Status::Infeasible => "infeasible",
        Status::Unbounded => "unbounded",
        Status::Stalled => "stalled",
        Status::Behind => "behind",
    }
}
