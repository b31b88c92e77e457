//! Standard errors. Each is opened as a logarithm, into which the target's secret scale goes.

use futures_util::future::OptionFuture;
use futures_util::join;

use super::answer::OFF_CENTRE;
use super::direction::{FLOOR, Precise};
use super::loss::{Base, Information};
use super::opened::Answer;
use super::rounding::coarse;
use super::sandwich::{Meat, meat};
use super::wald;
use crate::error::Error;
use crate::loss::Family;
use crate::mpc::{Function, Masked, PLACES, Shared, WIDEST, power_of_two, triangle};

/// The most deviations by which a column's mean may be off zero.
const FARTHEST_MEAN: f64 = (1 << 20) as f64;
/// A column depends on others if this share of it lies where the ridge outweighs the curvature.
const DEPENDENT: f64 = 1.0 / 128.0;

pub struct Errors {
    /// Those of this party's coefficients. That of a column which depends on others is infinite.
    pub coefficients: Vec<f64>,
    /// At the label holder, that of the intercept.
    pub intercept: f64,
    /// See [`wald::tests`].
    pub tests: Vec<f64>,
    pub clusters: Option<usize>,
}

async fn exactly(values: Shared) -> Masked {
    values.mask_exactly(PLACES, WIDEST).await
}

/// The whole covariance matrix, but for its scale.
async fn covariance(solver: &Precise, meat: Option<&Meat>) -> Shared {
    let size = solver.size;
    let corrected = (&solver.inverse.shares + solver.inverse.cross(&solver.flat[0], size)).mask().await;
    let by_row = solver.scales.gather((0..size * size).map(|at| at / size));
    let covariance = corrected.times(&solver.scales).mask().await.times(&by_row);
    let Some(meat) = meat else { return covariance };
    let (meat, bread) = join!(exactly(meat.matrix.clone()), exactly(covariance));
    exactly(bread.cross(&meat.gather(triangle::whole(size)), size)).await.cross(&bread, size)
}

/// The logarithm of the rows' weight, less a count. After a join with weights, the label holder does not know that.
async fn log_weight_less(loss: &Base<'_>, count: usize) -> Shared {
    let total = loss.response.unit * loss.rows.used as f64;
    let Some(excess) = loss.excess.clone() else { return loss.held([(total - count as f64).max(1e-300).ln()]) };
    let share = (excess.await.factor - count as f64 / total - power_of_two(-30)).positive_part(PLACES).await;
    (share + power_of_two(-30)).power(-31..30, Function::Logarithm).await + total.ln()
}

/// The logarithm of what [`covariance`] is to be multiplied with. `docs/guide/judging.md` states the small-sample corrections.
async fn log_scale(loss: &Base<'_>, found: &Information, meat: Option<&Meat>) -> Shared {
    let (rows, task, response) = (loss.rows, loss.rows.columns.task, loss.response);
    let (size, copies) = (rows.columns.size, response.unit * rows.span());
    let dispersion = async {
        let own = meat.map_or(found.pearson.as_ref(), |own| own.factor.as_ref())?;
        Some((own.at(80).await + power_of_two(-50)).power(-51..40, Function::Logarithm).await)
    };
    let divisor = async {
        let Some(meat) = meat else {
            let known = loss.held([(copies * loss.scale.unit).ln()]);
            return if found.pearson.is_some() { log_weight_less(loss, size).await } else { known };
        };
        let corrected = |units: f64| loss.held([(rows.span() * (1.0 - units.max(2.0).recip())).ln()]);
        let weighted = response.weights.iter().filter(|&&own| own > 0.0).count() as f64 / response.weights.len() as f64;
        match meat.clusters {
            _ if matches!(task.family, Family::Cox { .. }) => corrected(f64::INFINITY),
            Some(count) if task.has_sampling_weights => corrected(count as f64),
            Some(count) => {
                let (free, all) = join!(log_weight_less(loss, size), log_weight_less(loss, 1));
                corrected(count as f64) + free - all
            }
            None if task.has_sampling_weights => corrected(weighted * rows.used as f64),
            None => loss.held([copies.ln()]),
        }
    };
    let (dispersion, divisor) = join!(dispersion, divisor);
    dispersion.unwrap_or_else(|| rows.circuit.zeros(1)) - divisor + 2.0 * loss.scale.spread.ln()
}

/// The tests need this party's `coefficients` as they are opened, and its `terms`.
pub(super) async fn standard_errors(
    loss: &Base<'_>,
    found: &Information,
    coefficients: impl Future<Output = Vec<f64>>,
    terms: &[usize],
) -> Errors {
    let (columns, circuit, size) = (loss.rows.columns, loss.rows.circuit, loss.rows.columns.size);
    let (task, standard) = (columns.task, &columns.standard);
    let total = loss.rows.used as f64 * if task.has_sampling_weights { 1.0 } else { loss.response.unit };
    if total <= size as f64 && circuit.leads() && (task.has_intercept || !task.is_centred) {
        circuit.fail(Error::Invalid(format!(
            "standard errors need more rows than the {size} coefficients, and there are {total}. A weight counts as \
             that many copies of its row, unless sampling_weights is set"
        )));
    }
    let meat = OptionFuture::from(found.scores.as_ref().map(|scores| meat(loss, scores)));
    let (solver, meat) = join!(Precise::new(&found.hessian, size, FLOOR / 2.0, 1), meat);
    let on_diagonal = |matrix: &Shared| matrix.gather((0..size).map(|at| at * (size + 1)));
    let flags = async {
        let margins =
            Shared::concat([&(-on_diagonal(&solver.flat[0].shares) + DEPENDENT), &(-&solver.scales.shares + 16384)]);
        let passes = margins.is_negative().await.not().mask().await;
        let is_fine = passes.gather(0..size).times(&passes.gather(size..2 * size));
        let is_sound = (-is_fine.sum() + (size as i32 - 1)).is_negative().await.mask().await;
        (is_fine.mask().await, is_sound)
    };
    let logs = async {
        let covariance = exactly(covariance(&solver, meat.as_ref()).await).await;
        let mut variances = on_diagonal(&covariance.shares);
        if let Some(at) = columns.intercept {
            let ratio = |j: usize| if standard.is_constant[j] { 0.0 } else { standard.centres[j] / standard.scales[j] };
            let ratios = || (0..standard.scales.len()).map(ratio);
            if let Some(far) = ratios().position(|own| own.abs() > FARTHEST_MEAN) {
                circuit.fail(Error::Column(far, OFF_CENTRE));
            }
            let centre = circuit.held((0..size).map(|j| f64::from(j == at)), 20) - columns.owned(ratios(), 20);
            let centre = centre.mask().await;
            let own = covariance.cross(&centre, size).mask_in(30, WIDEST).await.dot(&centre);
            variances = Shared::concat([&variances, &own]);
        }
        let variances = variances + power_of_two(-PLACES);
        let (logs, scale) =
            join!(variances.power(-PLACES..74, Function::Logarithm), log_scale(loss, found, meat.as_ref()));
        let logs = logs + scale;
        (if task.round_answer > 0.0 { coarse(&logs).await } else { logs }.mask().await, covariance)
    };
    let ((is_fine, is_sound), (logs, covariance), coefficients) = join!(flags, logs, coefficients);
    let (logs, sound) = (logs.times(&is_sound), is_fine.times(&is_sound));
    let of_intercept = logs.slice(size..logs.len());
    let own = Answer::StandardErrors.to_owners(columns, [&is_fine.shares, &sound, &logs]);
    let ([fine, sound, logs], level) = join!(own, Answer::StandardErrors.to_holder(&of_intercept));
    let error =
        |j: usize| if fine[j] > 0.0 { sound[j] * (logs[j] / 2.0).exp() / standard.scales[j] } else { f64::INFINITY };
    let intercept = level.first().filter(|_| circuit.leads()).map_or(0.0, |log| (log / 2.0).exp());
    let errors: Vec<f64> = (0..fine.len()).map(error).collect();
    let ratios: Vec<f64> =
        coefficients.iter().zip(&errors).map(|(own, &error)| if error > 0.0 { own / error } else { 0.0 }).collect();
    let tests = wald::tests(columns, &covariance, &is_sound, &ratios, terms).await;
    Errors { coefficients: errors, intercept, tests, clusters: meat.and_then(|own| own.clusters) }
}
