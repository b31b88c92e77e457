//! Rounding under shares. Twelve digits of a few coefficients are enough to solve for a column of zeros and ones.

use std::f64::consts::LN_2;

use futures_util::join;

use super::loss::Base;
use super::newton::Solution;
use super::penalty::Penalty;
use super::rows::Rows;
use crate::loss::Family;
use crate::mpc::{Function, PLACES, Shared, WIDEST, power_of_two, triangle};

/// No variable's step is below 2 to this power, where the solver's own digits end.
pub(super) const FINEST: i32 = -32;
/// The binary places that are opened of a measure's logarithm.
const LOG_PLACES: i32 = 12;
/// From this many rows for each column on, steps of a hundredth move the objective by about 1e-6 at most.
const ROWS_PER_COLUMN: f64 = 8.0;
/// Times a hundredth, this keeps the cost of leaving the kinks to 1e-6 of the objective.
const ON_KINKS: f64 = 0.029;
pub(super) const TINY: f64 = 1.0 / (1u64 << 42) as f64;
/// The digits of the logarithms that set a grid or a measure.
const DIGITS: i32 = 26;

/// The exponent of the power of two next below a number, from 2⁻²⁴ on.
pub(super) fn power_below(value: f64) -> i32 {
    (libm::frexp(value).1 - 1).max(-24)
}

/// A logarithm, rounded to the places that are opened.
pub(super) async fn coarse(logs: &Shared) -> Shared {
    logs.shifted(LOG_PLACES).nearest().await.shifted(-LOG_PLACES)
}

/// The logarithm of zero, and of rounding errors below it, is that of `TINY`.
pub(super) async fn logarithm(values: &Shared) -> Shared {
    let values = values.at(PLACES).await;
    let raised = &values + TINY;
    let logs = async { raised.powers_in(-42..40, [Function::Logarithm], DIGITS, WIDEST).await[0].clone() - TINY.ln() };
    let (logs, is_kept) =
        join!(async { logs.await.mask().await }, async { values.is_negative().await.not().mask().await });
    logs.times(&is_kept) + TINY.ln()
}

/// The way back from [`logarithm`].
pub(super) fn exponential(log: f64) -> f64 {
    if log > (4.0 * TINY).ln() { log.exp() } else { 0.0 }
}

/// How much finer the steps are under a loss with kinks.
///
/// One row for each column lies on a kink, and a step moves each of them off by about √columns steps. That costs in
/// proportion to the step, and not to its square.
pub fn fineness(share: f64, rows: usize, columns: usize) -> f64 {
    (ON_KINKS * share * (rows as f64 / columns as f64).max(ROWS_PER_COLUMN).powf(1.5)).min(1.0)
}

async fn smaller(a: &Shared, b: &Shared) -> Shared {
    a - (a - b).rough_positive_part().await
}

async fn log_of_sum(a: &Shared, b: &Shared) -> Shared {
    a + (b - a).logistic(DIGITS, WIDEST).await.value
}

/// The logarithms of each column's mean square and of its variance. They are 0, unless its owner could standardize it only on
/// its whole file. Cox's curvature needs neither, as it is centred by nature.
async fn spreads(rows: &Rows<'_>) -> [Shared; 2] {
    let columns = rows.columns;
    if rows.join.is_none() || matches!(columns.task.family, Family::Cox { .. }) {
        return [(); 2].map(|()| rows.circuit.zeros(1));
    }
    let [sums, squares] = rows.table.clone().await.sums_by_group(|_| 0, 1).map(|own| own.shifted(-rows.exponent));
    let (sums, squares) = join!(sums.mask(), squares.at(PLACES));
    let mut variances = squares.clone();
    if let Some(at) = columns.intercept {
        let reciprocal = (squares.slice(at..at + 1) + TINY).power(-42..30, Function::Reciprocal).await;
        let means = reciprocal.mask().await.times(&sums).mask().await;
        variances = variances - means.times(&sums).multiples((0..columns.size).map(|j| i64::from(j != at)));
    }
    (logarithm(&Shared::concat([&squares, &variances])).await + (rows.span() / rows.used as f64).ln()).split()
}

/// For each variable, `round_answer` times its sampling error given the others, as a logarithm.
///
/// That error is the root of the gradient's variance, over the curvature. The variance is the dispersion times the loss's
/// curvature, over the rows. Twice the objective stands for an unknown dispersion.
pub(super) async fn log_steps(loss: &Base<'_>, penalty: &Penalty<'_>, solution: &Solution<'_>) -> Shared {
    let (task, rows, size) = (loss.rows.columns.task, loss.rows.used, loss.rows.columns.size);
    let (used, log_rows, per_column) = (rows as f64 / loss.rows.span(), (rows as f64).ln(), rows as f64 / size as f64);
    let mut curvatures = solution.step.hessian.clone().await.gather(triangle::diagonal(size));
    match task.family {
        Family::Huber { .. } => curvatures = curvatures + used / 4.0,
        family if family.is_kinked() => curvatures = curvatures.shifted(1 - solution.point.stage.accuracy.sharpness),
        _ => {}
    }
    let objective = solution.point.value.clone().await.unrounded().shifted(1);
    let (mut dispersion, own, [squares, variances]) =
        join!(logarithm(&objective), logarithm(&curvatures), spreads(loss.rows));
    let own = own - squares;
    let (noise, curvature);
    if task.family.is_kinked() {
        // Kinks have no curvature, but normal errors with this mean loss would give them this much on average.
        let slope = loss.held([(loss.jump * used).ln()]);
        dispersion = smaller(&dispersion, &(&slope + LN_2)).await;
        let normal = slope.shifted(1) - &dispersion - 2.0 * 0.75f64.ln();
        let finer = &normal - fineness(task.round_answer, rows, size).ln();
        (noise, curvature) = if let Family::Huber { .. } = task.family {
            join!(smaller(&own, &normal), smaller(&own, &finer))
        } else {
            // Where targets tie, more rows lie on kinks. Each adds about 1/2σ to the curvature.
            let room = ON_KINKS * task.round_answer * per_column.max(ROWS_PER_COLUMN).sqrt();
            let more = (&normal + own - slope - room.ln() - &finer).rough_positive_part().await;
            (normal, finer + more)
        };
    } else {
        if task.family.fades() && !matches!(task.family, Family::Tweedie { power } if power > 1.0) {
            let most = dispersion + (per_column / ROWS_PER_COLUMN).max(1.0).ln();
            dispersion = smaller(&most, &loss.held([(used / loss.scale.unit).ln()])).await;
        }
        noise = log_of_sum(&own, &(&dispersion - log_rows)).await;
        curvature = noise.clone();
    }
    let mut whole = curvature + &variances + penalty.log_kappa.shifted(1);
    if penalty.form.has_ridge() {
        whole = log_of_sum(&whole, &penalty.log_ridge).await;
    }
    let logs =
        (dispersion + noise + variances - log_rows).shifted(-1) + &penalty.log_kappa - whole + task.round_answer.ln();
    (-&logs + power_of_two(FINEST).ln()).rough_positive_part().await + logs
}
