//! What Python hears of a fit while it runs.

use std::time::{Duration, Instant};

use numpy::IntoPyArray;
use pyo3::prelude::*;

use super::supervise::Line;
use crate::error::Result;
use crate::progress::{Record, Status};
use crate::runtime::Snapshot;

pub enum Event {
    Round { number: usize, record: Record, coefficients: Vec<f64>, intercept: f64 },
    Progress { number: usize, residual: f64 },
    Save { number: usize, snapshot: Snapshot, intercept: f64, bytes: usize, converged: bool },
}

/// The calling thread's side.
pub struct Listeners {
    pub callback: Option<Py<PyAny>>,
    pub progress: Option<Py<PyAny>>,
    pub save: Option<Py<PyAny>>,
}

/// The working thread's side.
#[derive(Clone, Copy)]
pub struct Watch {
    callback: bool,
    /// When progress was last shown, if it is wanted.
    shown: Option<Instant>,
}

impl Listeners {
    pub fn watch(&self) -> Watch {
        Watch { callback: self.callback.is_some(), shown: self.progress.as_ref().map(|_| Instant::now()) }
    }

    /// Returns whether the fit should stop.
    pub fn answer(&self, py: Python<'_>, event: Event) -> PyResult<bool> {
        match (event, self) {
            (Event::Round { number, record, coefficients, intercept }, Self { callback: Some(callback), .. }) => {
                let Record { primal_residual, dual_residual, rho, bytes } = record;
                let x = coefficients.into_pyarray(py);
                callback
                    .call1(py, (number, primal_residual, dual_residual, rho, bytes as f64, x, intercept))?
                    .is_truthy(py)
            }
            (Event::Progress { number, residual }, Self { progress: Some(progress), .. }) => {
                progress.call1(py, (number, residual)).map(|_| false)
            }
            (Event::Save { number, snapshot, intercept, bytes, converged }, Self { save: Some(save), .. }) => {
                let Snapshot { coefficients, steps, state } = snapshot;
                let snapshot = (
                    coefficients.into_pyarray(py),
                    steps.map(|steps| (steps.rho, steps.sigma)),
                    state.into_pyarray(py),
                );
                save.call1(py, (number, snapshot, intercept, bytes, converged)).map(|_| false)
            }
            _ => Ok(false),
        }
    }
}

impl Watch {
    /// Tells of the last round, whose coefficients and intercept `model` gives. Returns why the fit is over, if it is.
    pub fn tell(
        &mut self,
        line: &Line<Event>,
        history: &[Record],
        mut status: Option<Status>,
        model: impl FnOnce() -> (Vec<f64>, f64),
    ) -> Result<Option<Status>> {
        let number = history.len();
        if self.callback {
            let (coefficients, intercept) = model();
            if line.ask(Event::Round { number, record: history[number - 1], coefficients, intercept })? {
                status = status.filter(|&status| status == Status::Converged).or(Some(Status::Stopped));
            }
        }
        if self.shown.is_some_and(|shown| status.is_some() || shown.elapsed() > Duration::from_millis(100)) {
            line.ask(Event::Progress { number, residual: history[number - 1].residual() })?;
            self.shown = Some(Instant::now());
        }
        Ok(status)
    }
}
