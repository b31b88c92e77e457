//! The coefficients and the intercept, on their way to their owners.
//!
//! A rounded coefficient is opened as its grid and a whole number of steps. One with all digits is opened as a logarithm,
//! into which the target's secret scale goes, so that it has the same digits at any size.

use std::f64::consts::LN_2;

use futures_util::future::join_all;
use futures_util::join;
use rand::RngExt;

use super::columns::Columns;
use super::loss::{Base, SPREADS};
use super::newton::Solution;
use super::opened::Answer;
use super::penalty::Penalty;
use super::rounding::{FINEST, log_steps};
use crate::error::Error;
use crate::mpc::{Function, MOST_DIGITS, PLACES, Shared, WIDEST, power_of_two};

pub(super) const OFF_CENTRE: &str =
    "is too far from zero for the sealed mode, given its spread: subtract a round number, or use --standardize";
/// In binary places: the most that a party's columns may add to the intercept, the most steps of a rounded intercept, and
/// how much finer a shared grid may be.
const LARGEST_TERM: i32 = 47;
const LONGEST_COUNT: i32 = 76;
const FINER: i32 = 30;

/// This party's coefficients, and at the label holder the intercept.
pub(super) async fn coefficients(loss: &Base<'_>, penalty: &Penalty<'_>, solution: &Solution<'_>) -> (Vec<f64>, f64) {
    if loss.rows.columns.task.round_answer > 0.0 {
        rounded(loss, penalty, solution).await
    } else {
        exact(loss, penalty, solution).await
    }
}

fn within_bounds(columns: &Columns, penalty: &Penalty, mut values: Vec<f64>, sides: &[f64]) -> Vec<f64> {
    for ((value, side), at) in values.iter_mut().zip(sides).zip(columns.own()) {
        let (lower, upper) = (penalty.form.lower[at], penalty.form.upper[at]);
        *value = if *side == 0.0 {
            value.clamp(lower, upper)
        } else if *side > 0.0 {
            lower
        } else {
            upper
        };
    }
    values
}

/// What the centres of this party's columns add to the intercept.
fn intercept_part(columns: &Columns, x: &[f64], most: f64) -> f64 {
    let terms: Vec<f64> = x.iter().zip(&columns.standard.centres).map(|(x, centre)| -x * centre).collect();
    let size: f64 = terms.iter().map(|term| term.abs()).sum();
    if size.is_nan() || size >= most {
        let worst = (0..terms.len()).max_by(|&a, &b| terms[a].abs().total_cmp(&terms[b].abs()));
        columns.circuit.fail(Error::Column(worst.unwrap_or_default(), OFF_CENTRE));
    }
    terms.iter().sum()
}

/// 1 for each variable that is on no bound.
async fn is_inside(on_bound: &Shared) -> Shared {
    let on_bound = on_bound.mask().await;
    -on_bound.times(&on_bound) + 1
}

async fn exact(loss: &Base<'_>, penalty: &Penalty<'_>, solution: &Solution<'_>) -> (Vec<f64>, f64) {
    let (columns, circuit, y) = (loss.rows.columns, loss.rows.circuit, solution.y.mask().await);
    let both = Shared::concat([&y.shares, &-&y.shares]);
    let (below, inside) = join!(async { both.is_negative().await.mask().await.shares }, is_inside(&solution.on_bound));
    let [negative, positive] = below.split();
    let signs = (positive - negative).times(&inside).await.mask().await;
    // Without further digits, the steps between possible values would give the target's scale away.
    let mut stream = circuit.own_stream();
    let digit = |_| f64::from(stream.random_range(4..1u32 << 16)) * power_of_two(-60);
    let sizes = y.times(&signs) + circuit.held((0..y.len()).map(digit), 60);
    let logs = sizes.power(-59..20, Function::Logarithm).await + &penalty.log_kappa + loss.scale.spread.ln();
    let logs = logs.times(&signs.times(&signs)).await;
    let [signs, logs, sides] =
        Answer::Coefficients.to_owners(columns, [&signs.shares, &logs, &solution.on_bound]).await;
    let values: Vec<f64> = signs.iter().zip(logs).map(|(sign, log)| sign * log.exp()).collect();
    let x = within_bounds(columns, penalty, columns.standard.coefficients(&values), &sides);
    let Some(at) = columns.intercept else { return (x, 0.0) };
    let spread = circuit.held([loss.scale.spread], -SPREADS[0]).mask().await;
    let own = circuit.summed([intercept_part(columns, &x, power_of_two(LARGEST_TERM))], PLACES - SPREADS[0]);
    let level = Answer::Intercept.to_holder(&(y.gather(at..at + 1).times(&spread) + own)).await[0];
    (x, if circuit.leads() { level + loss.scale.level } else { 0.0 })
}

/// Each grid is the power of two next below the step. Columns that total variation may tie share the finest.
async fn rounded(loss: &Base<'_>, penalty: &Penalty<'_>, solution: &Solution<'_>) -> (Vec<f64>, f64) {
    let (columns, circuit, standard) = (loss.rows.columns, loss.rows.circuit, &loss.rows.columns.standard);
    let log_scales = standard.scales.iter().map(|scale| if standard.basis.is_none() { scale.ln() } else { 0.0 });
    let units = &penalty.log_kappa - columns.owned(log_scales, PLACES) + loss.scale.spread.ln();
    let exponents =
        async { ((log_steps(loss, penalty, solution).await + &units) * LN_2.recip() - 0.5).nearest().await };
    let (exponents, y, inside) = join!(exponents, solution.y.mask(), is_inside(&solution.on_bound));
    let grids = async {
        let of_intercept = exponents.gather(columns.intercept);
        let to_all = join_all((0..columns.spans.len()).map(|party| Answer::Grid.to_party(&of_intercept, party)));
        let ([own], to_all) = join!(Answer::Grid.to_owners(columns, [&exponents]), to_all);
        let least = own.iter().copied().fold(f64::MAX, f64::min);
        let finer = |own: f64| if penalty.form.is_chained { (own - least).min(FINER.into()) } else { 0.0 };
        let factors = columns.owned(own.iter().map(|&own| finer(own).exp2() - 1.0), 0) + 1;
        let steps: Vec<f64> = own.iter().map(|&own| (own - finer(own)).exp2()).collect();
        (steps, to_all.concat().iter().sum::<f64>().exp2(), factors.times(&inside).await.mask().await)
    };
    // The exponential's range ends below the largest factor.
    let (lift, log_two) = (-FINEST / 2, (LN_2 * power_of_two(60)) as i64);
    let logs = units - (&exponents + lift).multiples(std::iter::repeat(log_two)).shifted(-60);
    let counts = async { logs.exp(MOST_DIGITS).await.0.shifted(lift).mask().await.times(&y).mask_in(30, WIDEST).await };
    let ((steps, step, factors), counts) = join!(grids, counts);
    let counts = counts.times(&factors);
    let wholes = counts.nearest().await;
    let [found, sides] = Answer::Coefficients.to_owners(columns, [&wholes, &solution.on_bound]).await;
    let values: Vec<f64> = found.iter().zip(steps).map(|(count, step)| count * step).collect();
    let values = if standard.basis.is_none() { values } else { standard.coefficients(&values) };
    let x = within_bounds(columns, penalty, values, &sides);
    let Some(at) = columns.intercept else { return (x, 0.0) };
    let level = if circuit.leads() { loss.scale.level } else { 0.0 };
    let (known, part) = ((level / step).floor(), intercept_part(columns, &x, step * power_of_two(LONGEST_COUNT)));
    let total = counts.slice(at..at + 1) + circuit.summed([(part + (level - known * step)) / step], PLACES);
    (x, (Answer::Intercept.to_holder(&total.nearest().await).await[0] + known) * step)
}
