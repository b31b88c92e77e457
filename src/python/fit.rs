use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::convert::{BlockSpec, Floats, SettingsSpec, Spec, optional, penalty};
use super::outcome::Outcome;
use super::pool::PooledSpec;
use super::supervise::{Line, in_place, is_brief, supervise};
use super::watch::{Event, Listeners, Watch};
use crate::admm::Steps;
use crate::error::{Result, require_length};
use crate::graph::Graph;
use crate::loss::Response;
use crate::network::Settings;
use crate::progress::Status;
use crate::runtime::{Fit, Problem, Warm};

fn run_stage(fit: &mut Fit, mut watch: Watch, record: bool, keep_dual: bool, line: &Line<Event>) -> Result<Outcome> {
    let mut trace = record.then(Vec::new);
    let status = loop {
        let status = fit.round()?;
        if let Some(trace) = &mut trace {
            trace.extend(fit.coefficients().concat());
        }
        let model = || (fit.coefficients().concat(), fit.intercept());
        if let Some(status) = watch.tell(line, fit.history(), status, model)? {
            break status;
        }
    };
    Ok(Outcome {
        precomputed: fit.is_precomputed(),
        trace,
        multiplier: (keep_dual || status == Status::Behind).then(|| fit.multiplier()).flatten(),
        earlier: (status != Status::Converged).then(|| fit.best()).flatten(),
        ..Outcome::new(fit.history(), fit.steps(), status, fit.coefficients(), fit.intercept())
    })
}

#[derive(FromPyObject)]
pub struct WarmSpec<'py>(Vec<Floats<'py>>, f64, Option<(f64, f64)>, Option<Floats<'py>>);

#[pyfunction]
#[pyo3(signature = (
    blocks, target, loss, penalties, edges, *, alphas, weights, offset, average, intercept, label_holder, settings, precompute, pooled, threads, record, keep_dual, warm, callback, progress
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
    offset: Option<Floats<'py>>,
    average: bool,
    intercept: bool,
    label_holder: Option<usize>,
    settings: SettingsSpec,
    precompute: Option<bool>,
    pooled: Option<PooledSpec<'py>>,
    threads: usize,
    record: bool,
    keep_dual: bool,
    warm: Option<WarmSpec<'py>>,
    callback: Option<Py<PyAny>>,
    progress: Option<Py<PyAny>>,
) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let problem = Problem {
        matrices: blocks.iter().map(BlockSpec::matrix).collect::<PyResult<_>>()?,
        response: Response { targets: target.as_slice()?, offsets: optional(&offset)? },
        weights: optional(&weights)?,
        loss: loss.loss()?,
        average,
        intercept,
        graph: Graph::new(blocks.len(), &edges)?,
        label_holder,
        settings: Settings { stages: penalties.len(), ..settings.into() },
        precompute,
    };
    let stage = |agents: &Vec<Vec<Spec>>| {
        require_length("the list of penalties", agents.len(), blocks.len())?;
        agents
            .iter()
            .zip(&problem.matrices)
            .map(|(terms, matrix)| penalty(terms, matrix.shape().1, problem.loss.profile().scores))
            .collect()
    };
    let mut stages = penalties.iter().map(stage).collect::<Result<Vec<Vec<_>>>>()?.into_iter();
    let Some(first) = stages.next() else { return Ok(Vec::new()) };
    let warm = warm.map(|WarmSpec(coefficients, intercept, steps, multiplier)| Warm {
        coefficients: coefficients.iter().map(|x| x.as_array().to_vec()).collect(),
        intercept,
        steps: steps.map(|(rho, sigma)| Steps { rho, sigma }),
        multiplier: multiplier.map(|multiplier| multiplier.as_array().to_vec()),
    });
    let pooled = pooled.map(Into::into);
    let stays = callback.is_none() && progress.is_none() && is_brief(&problem.matrices, threads);
    let listeners = Listeners { callback, progress, save: None };
    let watch = listeners.watch();

    let work = move |interrupt, line: &Line<Event>| {
        let mut fit = Fit::with_factor(problem, pooled, first, warm, threads, interrupt)?;
        let mut outcomes = vec![run_stage(&mut fit, watch, record, keep_dual, line)?];
        for (done, stage) in stages.enumerate() {
            if outcomes[done].status == Status::Behind {
                break;
            }
            let stride = match alphas.get(done.saturating_sub(1)..done + 2) {
                Some(&[before, last, next]) if before > last => ((last - next) / (before - last)).clamp(0.0, 1.0),
                _ => 0.0,
            };
            fit.next_stage(stage, stride)?;
            outcomes.push(run_stage(&mut fit, watch, record, keep_dual, line)?);
        }
        Ok(outcomes)
    };
    let outcomes =
        if stays { in_place(py, work) } else { supervise(py, threads, work, |py, event| listeners.answer(py, event)) }?;
    outcomes.into_iter().map(|outcome| outcome.into_dict(py)).collect()
}
