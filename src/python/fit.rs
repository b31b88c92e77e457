use std::time::{Duration, Instant};

use numpy::{IntoPyArray, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::convert::{BlockSpec, Floats, Spec, penalty};
use super::supervise::{Line, supervise};
use crate::admm::{Record, Settings, Status, Steps};
use crate::error::{Result, require_length};
use crate::graph::Graph;
use crate::runtime::{Fit, Problem, Warm};

enum Event {
    Round { number: usize, record: Record, coefficients: Vec<f64>, intercept: f64 },
    Progress { number: usize, residual: f64 },
}

/// What the caller wants to hear of each round.
#[derive(Clone, Copy)]
struct Watch {
    record: bool,
    callback: bool,
    progress: bool,
}

struct Outcome {
    coefficients: Vec<Vec<f64>>,
    intercept: f64,
    status: Status,
    residual: f64,
    precomputed: bool,
    history: Vec<Record>,
    trace: Option<Vec<f64>>,
    steps: Steps,
    multiplier: Option<Vec<f64>>,
}

fn run_stage(fit: &mut Fit, watch: Watch, keep_dual: bool, line: &Line<Event>) -> Result<Outcome> {
    let (mut trace, mut shown) = (watch.record.then(Vec::new), Instant::now());
    let status = loop {
        let mut status = fit.round()?;
        let (history, residual) = (fit.controller().history(), fit.controller().residual());
        let number = history.len();
        if let Some(trace) = &mut trace {
            trace.extend(fit.coefficients().flatten());
        }
        if watch.callback {
            let coefficients = fit.coefficients().flatten().copied().collect();
            if line.ask(Event::Round {
                number,
                record: history[number - 1],
                coefficients,
                intercept: fit.intercept(),
            })? {
                status = status.filter(|&status| status == Status::Converged).or(Some(Status::Stopped));
            }
        }
        if watch.progress && (status.is_some() || shown.elapsed() > Duration::from_millis(100)) {
            line.ask(Event::Progress { number, residual })?;
            shown = Instant::now();
        }
        if let Some(status) = status {
            break status;
        }
    };
    Ok(Outcome {
        coefficients: fit.coefficients().map(<[f64]>::to_vec).collect(),
        intercept: fit.intercept(),
        status,
        residual: fit.controller().residual(),
        precomputed: fit.is_precomputed(),
        history: fit.controller().history().to_vec(),
        trace,
        steps: fit.controller().plan().steps,
        multiplier: keep_dual.then(|| fit.multiplier()).flatten(),
    })
}

impl Outcome {
    fn into_dict(self, py: Python<'_>) -> PyResult<Bound<'_, PyDict>> {
        let column = |field: fn(&Record) -> f64| self.history.iter().map(field).collect::<Vec<_>>().into_pyarray(py);
        let history = PyDict::new(py);
        history.set_item("primal_residual", column(|record| record.primal_residual))?;
        history.set_item("dual_residual", column(|record| record.dual_residual))?;
        history.set_item("rho", column(|record| record.rho))?;
        history.set_item("bytes", column(|record| record.bytes as f64))?;
        let shape = [self.history.len(), self.coefficients.iter().map(Vec::len).sum()];
        let status = match self.status {
            Status::Converged => "converged",
            Status::OutOfRounds => "max_iter",
            Status::Stopped => "stopped",
            Status::Diverged => "diverged",
            Status::Infeasible => "infeasible",
            Status::Unbounded => "unbounded",
        };
        let dict = PyDict::new(py);
        dict.set_item("coef", self.coefficients.into_iter().map(|x| x.into_pyarray(py)).collect::<Vec<_>>())?;
        dict.set_item("intercept", self.intercept)?;
        dict.set_item("status", status)?;
        dict.set_item("n_iter", self.history.len())?;
        dict.set_item("residual", self.residual)?;
        dict.set_item("precomputed", self.precomputed)?;
        dict.set_item("history", history)?;
        dict.set_item("x", self.trace.map(|trace| trace.into_pyarray(py).reshape(shape)).transpose()?)?;
        dict.set_item("steps", (self.steps.rho, self.steps.sigma))?;
        dict.set_item("dual", self.multiplier.map(|multiplier| multiplier.into_pyarray(py)))?;
        Ok(dict)
    }
}

#[derive(FromPyObject)]
pub struct WarmSpec<'py>(Vec<Floats<'py>>, f64, Option<(f64, f64)>, Option<Floats<'py>>);

#[pyfunction]
#[pyo3(signature = (
    blocks, target, loss, penalties, edges, *, alphas, weights, average, intercept, label_holder, rho, bcd_iter, accelerate,
    tol, max_iter, precompute, threads, record, keep_dual, warm, callback, progress
))]
#[expect(clippy::too_many_arguments, reason = "these are Python's keywords")]
pub fn fit<'py>(
    py: Python<'py>,
    blocks: Vec<BlockSpec<'py>>,
    target: Floats<'py>,
    loss: Spec<'py>,
    penalties: Vec<Vec<Vec<Spec<'py>>>>,
    edges: Vec<(usize, usize)>,
    alphas: Vec<f64>,
    weights: Option<Floats<'py>>,
    average: bool,
    intercept: bool,
    label_holder: Option<usize>,
    rho: Option<f64>,
    bcd_iter: Option<usize>,
    accelerate: bool,
    tol: f64,
    max_iter: usize,
    precompute: Option<bool>,
    threads: usize,
    record: bool,
    keep_dual: bool,
    warm: Option<WarmSpec<'py>>,
    callback: Option<Py<PyAny>>,
    progress: Option<Py<PyAny>>,
) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let problem = Problem {
        matrices: blocks.iter().map(BlockSpec::matrix).collect::<PyResult<_>>()?,
        targets: target.as_slice()?,
        weights: weights.as_ref().map(|weights| weights.as_slice()).transpose()?,
        loss: loss.loss()?,
        average,
        intercept,
        graph: Graph::new(blocks.len(), &edges)?,
        label_holder,
        settings: Settings { rho, sweeps: bcd_iter, accelerate, tol, max_rounds: max_iter },
        precompute,
    };
    let stage = |agents: &Vec<Vec<Spec>>| {
        require_length("the list of penalties", agents.len(), blocks.len())?;
        agents.iter().zip(&problem.matrices).map(|(terms, matrix)| penalty(terms, matrix.shape().1)).collect()
    };
    let mut stages = penalties.iter().map(stage).collect::<Result<Vec<Vec<_>>>>()?.into_iter();
    let Some(first) = stages.next() else { return Ok(Vec::new()) };
    let warm = warm.map(|WarmSpec(coefficients, intercept, steps, multiplier)| Warm {
        coefficients: coefficients.iter().map(|x| x.as_array().to_vec()).collect(),
        intercept,
        steps: steps.map(|(rho, sigma)| Steps { rho, sigma }),
        multiplier: multiplier.map(|multiplier| multiplier.as_array().to_vec()),
    });
    let watch = Watch { record, callback: callback.is_some(), progress: progress.is_some() };

    let work = move |interrupt, line: &Line<Event>| {
        let mut fit = Fit::new(problem, first, warm, threads, interrupt)?;
        let mut outcomes = vec![run_stage(&mut fit, watch, keep_dual, line)?];
        for (done, stage) in stages.enumerate() {
            let stride = match alphas.get(done.saturating_sub(1)..done + 2) {
                Some(&[before, last, next]) if before > last => ((last - next) / (before - last)).clamp(0.0, 1.0),
                _ => 0.0,
            };
            fit.next_stage(stage, stride)?;
            outcomes.push(run_stage(&mut fit, watch, keep_dual, line)?);
        }
        Ok(outcomes)
    };
    let answer = move |py: Python<'_>, event| match (event, &callback, &progress) {
        (Event::Round { number, record, coefficients, intercept }, Some(callback), _) => {
            let Record { primal_residual, dual_residual, rho, bytes } = record;
            let x = coefficients.into_pyarray(py);
            callback.call1(py, (number, primal_residual, dual_residual, rho, bytes as f64, x, intercept))?.is_truthy(py)
        }
        (Event::Progress { number, residual }, _, Some(progress)) => {
            progress.call1(py, (number, residual)).map(|_| false)
        }
        _ => Ok(false),
    };
    supervise(py, threads, work, answer)?.into_iter().map(|outcome| outcome.into_dict(py)).collect()
}
