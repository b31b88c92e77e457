//! One fit, from the columns to the opened answer.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;

use futures_util::future::OptionFuture;
use futures_util::join;

use super::columns::{Columns, Standard};
use super::direction::{Precise, plus_diagonal};
use super::errors::{Errors, standard_errors};
use super::lift::lift;
use super::loss::{self, Accuracy, Loss, Scale};
use super::measures::{Judged, measures};
use super::newton::{Newton, Solution};
use super::opened::Decision;
use super::penalty::{Form, Penalty};
use super::rows::Source;
use super::{Data, Task, answer, cost};
use crate::error::{Error, Result};
use crate::loss::Family;
use crate::mpc::{Circuit, Lazy, Masked, alongside, in_turns, lazy, lazy_with, power_of_two};
use crate::progress::Status;

/// The mean square by which the rows' slopes may have to change, for the gradient to vanish.
const MOST_UNBALANCED: f64 = 1e-7;
/// Under a quantile's loss, the coefficients' length may be 2 to this power times the objective, to which that is added.
const LONGEST_ANSWER: i32 = 22;
const NEARLY_PERFECT: f64 = 1e-4;

/// What one member learns about one problem.
pub struct Model {
    pub status: Status,
    pub steps: usize,
    pub coefficients: Vec<f64>,
    /// It is zero away from the label holder.
    pub intercept: f64,
}

pub struct Fit {
    pub models: Vec<Model>,
    /// They are found only on request, and for a fit that has converged.
    pub errors: Option<Errors>,
    /// The measures on the training rows, and then on any held-out rows.
    pub measures: Vec<BTreeMap<&'static str, f64>>,
    /// See [`lift`].
    pub lift: Option<[f64; 2]>,
}

/// How this member's columns enter a fit.
pub(super) fn standard(circuit: &Circuit, task: &Task, data: &Data) -> Result<Standard> {
    let standard = Standard::new(data.block, task.is_centred)?;
    if task.whitens(circuit.index) { standard.whitened(data.block) } else { Ok(standard) }
}

/// Whether the steps have missed nothing. Precise steps are blind where columns cancel in their first six digits, and quick
/// ones have proved that none do.
async fn is_sound(newton: &Newton<'_>, solution: &Solution<'_>, z: Lazy<'_, Masked>) -> bool {
    let (rows, penalty) = (newton.loss.base().rows, newton.penalty);
    let is_kinked = rows.columns.task.family.is_kinked();
    let hidden = async |precise: &Precise| {
        let on_bound = solution.on_bound.mask().await;
        let held = &penalty.stiffness + on_bound.times(&on_bound) + rows.columns.constants();
        let matrix = plus_diagonal(&newton.loss.moments().await, &held);
        let (hidden, solver) = Precise::hidden_part(&matrix, &solution.point.loss.gradient.clone().await).await;
        let hidden = hidden.mask().await;
        let (square, most) =
            (hidden.dot(&hidden), (1e-19 / rows.used as f64).max(if is_kinked { 4e-22 } else { 4e-24 }));
        let mut margins = vec![-&square + most, square];
        if is_kinked {
            let left = precise.shortfall(&solution.point.gradient.clone().await).await;
            let unbalanced = solver.direction(&left).await.gain;
            margins.extend([&unbalanced + power_of_two(-32), -unbalanced + MOST_UNBALANCED]);
        }
        margins
    };
    let hidden = OptionFuture::from(solution.step.precise.as_deref().map(hidden));
    // With no flat side to a kink, the last digits of huge coefficients cost in proportion to their size.
    let digits = async {
        if !matches!(rows.columns.task.family, Family::Quantile { .. }) {
            return Vec::new();
        }
        let (z, value) = join!(z.clone(), solution.point.value.clone());
        let (size, most) = (z.shares.shifted(-LONGEST_ANSWER), value.unrounded() + NEARLY_PERFECT);
        let (size, most) = join!(size.mask(), most.mask());
        vec![most.dot(&most) - size.dot(&size)]
    };
    let (hidden, own, digits) = join!(hidden, newton.loss.final_margins(z.clone()), digits);
    Decision::Stop.holds(&[hidden.unwrap_or_default(), own, digits, vec![penalty.margin.clone()]].concat()).await
}

/// Fits each problem at the label holder's `alpha`, and opens the answer. `counter` counts the steps as they pass. Columns of
/// this party that have the same number in `terms` are tested together.
pub fn fit(
    circuit: &Circuit,
    task: &Task,
    data: &Data,
    held_out: Option<&Data>,
    alpha: f64,
    terms: &[usize],
    counter: &AtomicUsize,
) -> Result<Fit> {
    let columns = Columns::new(circuit, task, data.block.view(), standard(circuit, task, data)?);
    let (source, form) = (Source::new(&columns, data), Form::new(&columns)?);
    let others = held_out.filter(|own| own.joined.is_none());
    let others = others.map(|own| Columns::new(circuit, task, own.block.view(), columns.standard.clone()));
    let others = held_out.map(|own| {
        match &others {
            Some(columns) => Source::new(columns, own).rows(own),
            None => source.rows(own),
        }
        .held_out(&own.responses[0].weights)
    });
    let rows = source.rows(data);
    let (mut losses, mut other_losses) = (Vec::new(), Vec::new());
    for (at, response) in data.responses.iter().enumerate() {
        let scale = Scale::new(task.family, response, task.has_intercept)?;
        losses.push(loss::new(&rows, response, scale)?);
        if let (Some(others), Some(held_out)) = (&others, held_out) {
            other_losses.push(loss::new(others, &held_out.responses[at], scale)?);
        }
    }
    let penalty = async |loss: &dyn Loss| {
        alongside(Penalty::new(loss.base(), &form, alpha, &columns.standard.scales), loss.prepare()).await
    };
    let at_once = cost::at_once(task, rows.count);
    circuit.run(async {
        let penalties = in_turns(losses.iter().map(|loss| penalty(&**loss)), at_once, Vec::new(), Vec::push).await;
        let newton =
            |at: usize| Newton { loss: &*losses[at], penalty: &penalties[at], tol: task.tol, snaps: true, counter };
        let newtons: Vec<Newton> = (0..losses.len()).map(newton).collect();
        let solving = newtons.iter().map(|newton| newton.minimize(newton.origin(None), true));
        let solutions = in_turns(solving, at_once, Vec::new(), Vec::push).await;
        let (mut on_training, mut on_others, mut opening) = (Vec::new(), Vec::new(), Vec::new());
        for (at, (newton, solution)) in newtons.iter().zip(&solutions).enumerate() {
            let z = lazy(newton.penalty.standardized(&solution.y));
            let own = Judged::new(newton.loss, z.clone(), solution.point.stage.accuracy);
            let settled = solution.settled_loss(newton).filter(|_| task.family.fades());
            on_training.push(Judged { value: settled.unwrap_or(own.value), ..own });
            on_others.extend(other_losses.get(at).map(|loss| Judged::new(&**loss, z.clone(), Accuracy::BEST)));
            let status = lazy_with!([z] match solution.status {
                Status::Converged if !is_sound(newton, solution, z).await => Status::Stalled,
                status => status,
            });
            let answer = lazy(answer::coefficients(newton.loss.base(), newton.penalty, solution));
            opening.push((status, answer, solution.steps));
        }
        let errors = errors_of(&on_training[0], opening[0].0.clone(), opening[0].1.clone(), terms);
        let models = opening.into_iter().map(async |(status, answer, steps)| {
            let (status, (coefficients, intercept)) = join!(status, answer);
            Model { status, steps, coefficients, intercept }
        });
        let lift = OptionFuture::from(held_out.filter(|_| task.has_rival).map(|own| lift(&on_others, &own.weights)));
        let on_others = OptionFuture::from(held_out.map(|own| measures(&on_others, &own.weights, true)));
        let models = in_turns(models, at_once, Vec::new(), Vec::push);
        let (models, errors, own, others, lift) =
            join!(models, errors, measures(&on_training, &data.weights, false), on_others, lift);
        Ok(Fit { models, errors, measures: [own].into_iter().chain(others).collect(), lift: lift.transpose()? })
    })?
}

async fn errors_of(
    fit: &Judged<'_>,
    status: Lazy<'_, Status>,
    answer: Lazy<'_, (Vec<f64>, f64)>,
    terms: &[usize],
) -> Option<Errors> {
    let (base, task) = (fit.loss.base(), fit.loss.base().rows.columns.task);
    if !task.has_errors || status.await != Status::Converged {
        return None;
    }
    let Some(found) = fit.loss.information(fit.z.clone(), task.is_robust) else {
        // The helper may get here first, and the parties would then hear only that it has stopped.
        if !base.rows.circuit.is_helper() {
            base.rows.circuit.fail(Error::Invalid("the sealed mode has no such standard errors for this loss".into()));
        }
        return None;
    };
    Some(standard_errors(base, &*found.await, async { answer.await.0 }, terms).await)
}
