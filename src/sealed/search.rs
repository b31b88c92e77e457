//! Cross-validation. The columns are opened once, and all folds run side by side.
//!
//! Each fold's alphas are cut into *lanes*. The lanes run side by side too, and within a lane each fit starts where the last
//! one has ended. More lanes take fewer trips, and more bytes. Only each alpha's mean loss over the folds is opened.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;

use futures_util::future::join_all;

use super::columns::Columns;
use super::loss::{self, Accuracy, Base, Loss, Scale, Term, Value};
use super::measures::summed_loss;
use super::newton::{Newton, Solution, first_accuracy, zero};
use super::penalty::{Form, Penalty};
use super::rows::{Part, Rows, Source};
use super::{Data, Response, Task, cost, fit};
use crate::block::chunks;
use crate::error::Result;
use crate::loss::Family;
use crate::mpc::{Circuit, Lazy, Shared, alongside, in_turns, lazy};
use crate::progress::Status;

pub struct Search {
    /// At the label holder, each alpha's mean loss on the held-out folds, summed over the problems.
    pub losses: Vec<f64>,
    /// The status and the steps of each fit.
    pub ends: Vec<(Status, usize)>,
}

/// The tolerance on a fold, if its loss is opened with all digits and if it is rounded to twelve binary ones.
const TOLERANCES: [f64; 2] = [1e-6, 2.5e-4];
/// The lanes of a fold, unless the loss needs the rows only once.
pub(super) const LANES: usize = 3;

/// One problem on one fold.
struct Fold<'t> {
    training: &'t dyn Loss,
    held_out: &'t dyn Loss,
    scales: &'t [f64],
    /// The value, the gradient and the Hessian of a smooth loss at zero, where all lanes start.
    origin: Option<(Lazy<'t, Value>, Lazy<'t, Shared>, Lazy<'t, Shared>)>,
}

impl<'t> Fold<'t> {
    /// Fits some alphas in turn, and returns each one's end and its loss on the held-out rows.
    async fn lane(
        &self,
        form: &Form,
        alphas: &[f64],
        tol: f64,
        counter: &AtomicUsize,
    ) -> Vec<((Status, usize), Value)> {
        let penalties =
            join_all(alphas.iter().map(|&alpha| Penalty::new(self.training.base(), form, alpha, self.scales)));
        let penalties = alongside(penalties, self.training.prepare()).await;
        let (mut last, mut found) = (None::<(Solution, &Penalty)>, Vec::<(_, Lazy<Value>)>::new());
        for penalty in &penalties {
            let newton = Newton { loss: self.training, penalty, tol, snaps: false, counter };
            let solving = async {
                match last.take().filter(|own| own.0.status == Status::Converged) {
                    Some((solution, earlier)) => newton.minimize(newton.resumed(&solution, earlier).await, false).await,
                    None => {
                        let known = self
                            .origin
                            .clone()
                            .map(|(value, gradient, hessian)| Term::smooth(value, gradient, hessian));
                        newton.minimize(newton.origin(known), true).await
                    }
                }
            };
            let solution = alongside(solving, join_all(found.last().map(|own| own.1.clone()))).await;
            let (y, accuracy) = (solution.y.clone(), solution.point.stage.accuracy);
            let z = lazy(async move { penalty.standardized(&y).await });
            let accuracy = if accuracy.is_precise() { Accuracy::BEST } else { accuracy };
            found.push(((solution.status, solution.steps), self.held_out.exact(z, accuracy)));
            last = Some((solution, penalty));
        }
        drop(last);
        join_all(found.into_iter().map(async |(end, value)| (end, value.await))).await
    }
}

/// Cross-validates the label holder's `alphas`. `folds` has each row's fold. For each fold, `rescaling` has the factors by
/// which this party's columns grow if they are standardized on that fold's training rows.
pub fn search(
    circuit: &Circuit,
    task: &Task,
    data: &Data,
    folds: &[usize],
    rescaling: &[Vec<f64>],
    alphas: &[f64],
    counter: &AtomicUsize,
) -> Result<Search> {
    let columns = Columns::new(circuit, task, data.block.view(), fit::standard(circuit, task, data)?);
    let (source, form, count) = (Source::new(&columns, data), Form::new(&columns)?, rescaling.len());
    let members: Vec<Rc<[usize]>> = (0..count).map(|k| (0..folds.len()).filter(|&m| folds[m] == k).collect()).collect();
    let parts: Vec<Part> = members.iter().map(|rows| source.part(rows.clone())).collect();
    // Each fold has its training rows, and then its own.
    let sides = || (0..count).flat_map(|k| [(0..count).filter(|&other| other != k).collect(), vec![k]]);
    let rows = |side: Vec<usize>| source.of_parts(&side.iter().map(|&k| parts[k].clone()).collect::<Vec<_>>());
    let rows: Vec<Rows> = sides().map(rows).collect();
    let mut responses: Vec<(Cow<Response>, Scale)> = Vec::new();
    for response in &data.responses {
        let scale = Scale::new(task.family, response, task.has_intercept)?;
        let own = |side: Vec<usize>| side.iter().flat_map(|&k| members[k].iter().copied()).collect::<Vec<_>>();
        responses.extend(sides().map(|side| (source.response(response, &own(side)), scale)));
    }
    let losses =
        responses.iter().zip(rows.iter().cycle()).map(|((response, scale), rows)| loss::new(rows, response, *scale));
    let losses = losses.collect::<Result<Vec<_>>>()?;
    let grown = |factors: &Vec<f64>| factors.iter().zip(&columns.standard.scales).map(|(a, b)| a * b).collect();
    let scales: Vec<Vec<f64>> = rescaling.iter().map(grown).collect();
    let (mut all, tol) = (Vec::new(), task.tol.max(TOLERANCES[usize::from(task.round_answer > 0.0)]));
    for (pair, scales) in losses.chunks(2).zip(scales.iter().cycle()) {
        let Term { value, gradient, hessian, .. } = pair[0].at_zero(zero(&*pair[0]), first_accuracy(tol));
        let origin = (!task.family.is_kinked()).then_some((value, gradient, hessian));
        all.push(Fold { training: &*pair[0], held_out: &*pair[1], scales, origin });
    }
    let at_once = cost::at_once(task, folds.len());
    let lanes = if let Family::Squared { .. } = task.family { alphas.len() } else { LANES };
    let length = alphas.len().div_ceil(lanes.min(at_once / all.len()).max(1));
    let lanes = all.iter().flat_map(|fold| chunks(0..alphas.len(), length).map(move |own| (fold, own)));
    let lanes = lanes.map(|(fold, own)| fold.lane(&form, &alphas[own], tol, counter));
    circuit.run(async {
        let found = in_turns(lanes, at_once, Vec::new(), Vec::extend).await;
        let of_alpha = |at: usize| -> Vec<(&Base, Value)> {
            all.iter()
                .zip(found.chunks(alphas.len()))
                .map(|(fold, own)| (fold.held_out.base(), own[at].1.clone()))
                .collect()
        };
        let counted = all.iter().filter(|fold| fold.held_out.base().mass() > 0.0).count() as f64;
        let sums = join_all((0..alphas.len()).map(|at| summed_loss(of_alpha(at), data.joined.is_none()))).await;
        let losses = sums.into_iter().map(|sum| sum * data.responses.len() as f64 / counted).collect();
        Search { losses, ends: found.iter().map(|own| own.0).collect() }
    })
}
