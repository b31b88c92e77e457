//! Wald's joint tests of a party's coefficients: of each of its terms, and of all of them.
//!
//! The statistic is `tᵀR⁻¹t`, for the coefficients over their errors `t` and their correlations `R`. The owner forms `t` from
//! what has been opened to it, so a test tells no further digit of a coefficient. Which columns are one term stays its secret.

use futures_util::future::join_all;
use futures_util::join;

use super::columns::Columns;
use super::opened::Answer;
use super::rounding::coarse;
use crate::mpc::{Function, Iteration, Masked, PLACES, Shared, WIDEST, power_of_two, triangle};

/// 2 to this power is added to the diagonal, to outweigh the rounding of correlations that are singular.
const RIDGE: i32 = -30;
/// They count as singular if `tᵀR⁻¹t` is above this multiple of `tᵀt`.
const SINGULAR: f64 = 1e6;
const SOLUTION_PLACES: i32 = 34;
/// Added to a logarithm, this makes it positive, so that zero can stand for none.
const LIFT: i32 = 64;

/// For each column, the logarithm of `uᵀR⁻¹u` on the columns of its term, plus `LIFT`. `same` is 1 for two columns of one term.
async fn forms(correlations: &Masked, same: &Shared, unit: &Shared, is_rounded: bool) -> Shared {
    let (size, circuit) = (unit.len(), &unit.circuit);
    let ceiling = (size + 1).next_power_of_two().ilog2() as i32;
    let (same, unit) = join!(same.mask_exactly(0, WIDEST), unit.mask_in(SOLUTION_PLACES, WIDEST));
    let ridge = circuit.held(vec![power_of_two(RIDGE); size], PLACES).scatter(triangle::diagonal(size), same.len());
    let matrix = (correlations.times(&same) + ridge).shifted(-ceiling);
    let iteration = Iteration { size, least: power_of_two(RIDGE - ceiling - 1), error: 1e-8, is_quick: false };
    let (solution, deficit) = iteration.solve(&matrix, &unit.shares.shifted(-ceiling), SOLUTION_PLACES).await;
    let logs = async {
        let parts = solution.mask_in(SOLUTION_PLACES, WIDEST).await.times(&unit).mask_exactly(PLACES, WIDEST).await;
        let sums = same.gather(triangle::whole(size)).cross(&parts, size) + power_of_two(-32);
        let logs = sums.power(-33..2 - RIDGE, Function::Logarithm).await;
        (if is_rounded { coarse(&logs).await } else { logs } + LIFT).mask().await
    };
    let is_solved = async { Shared::none_negative(&[&deficit + 0.25, -&deficit + 0.25]).await.mask().await };
    let (logs, is_solved) = join!(logs, is_solved);
    logs.times(&is_solved)
}

/// Scales each ratio by the length of those in its term, and returns the squares of those lengths too.
fn normalized(ratios: &[f64], terms: &[usize]) -> (Vec<f64>, Vec<f64>) {
    let square = |term: &usize| ratios.iter().zip(terms).filter(|own| own.1 == term).map(|own| own.0 * own.0).sum();
    let squares: Vec<f64> = terms.iter().map(square).collect();
    (ratios.iter().zip(&squares).map(|(own, square)| own / square.sqrt().max(f64::MIN_POSITIVE)).collect(), squares)
}

/// For each of this party's columns the statistic of its term, and at the end that of all. One that does not exist is NaN.
/// `covariance` is the whole matrix, and nothing is opened unless it `is_sound`.
pub(super) async fn tests(
    columns: &Columns<'_>,
    covariance: &Masked,
    is_sound: &Masked,
    ratios: &[f64],
    terms: &[usize],
) -> Vec<f64> {
    let (circuit, is_rounded) = (columns.circuit, columns.task.round_answer > 0.0);
    let partitions = [terms.to_vec(), vec![0; terms.len()]];
    let own = partitions.each_ref().map(|terms| normalized(ratios, terms));
    let of_party = async |(party, span): (usize, &std::ops::Range<usize>)| {
        let (size, is_own) = (span.len(), party == circuit.index);
        if size < 2 {
            return vec![f64::from(LIFT); size + 1];
        }
        let pairs = || triangle::pairs(size);
        let block = covariance.gather(pairs().map(|(i, j)| (span.start + i) * columns.size + span.start + j));
        let variances = block.shares.gather(triangle::diagonal(size)) + power_of_two(-38);
        let scales = variances.power(-39..60, Function::InverseRoot).await.mask().await;
        let halfway = block.times(&scales.gather(pairs().map(|pair| pair.0))).mask().await;
        let correlations = halfway.times(&scales.gather(pairs().map(|pair| pair.1))).mask().await;
        let each = partitions.iter().zip(&own).map(async |(terms, (unit, _))| {
            let same = circuit.summed(pairs().map(|(i, j)| f64::from(is_own && terms[i] == terms[j])), 0);
            let unit = circuit.summed((0..size).map(|j| if is_own { unit[j] } else { 0.0 }), SOLUTION_PLACES);
            forms(&correlations, &same, &unit, is_rounded).await
        });
        let found = Shared::concat(&join_all(each).await).slice(0..size + 1);
        Answer::Tests.to_party(&found.mask().await.times(is_sound), party).await
    };
    let opened = join_all(columns.spans.iter().enumerate().map(of_party)).await;
    let statistic = |(&log, square): (&f64, &f64)| {
        let form = (log - f64::from(LIFT)).exp();
        if log > 0.0 && form < SINGULAR { form * square } else { f64::NAN }
    };
    let squares = own[0].1.iter().chain(own[1].1.first());
    opened.get(circuit.index).into_iter().flatten().zip(squares).map(statistic).collect()
}
