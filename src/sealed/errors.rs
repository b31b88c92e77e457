//! Standard errors. Each is opened as a logarithm, into which the target's secret scale goes.

use futures_util::join;

use super::Response;
use super::answer::OFF_CENTRE;
use super::direction::{FLOOR, Precise};
use super::loss::{Base, Information};
use super::opened::Answer;
use super::rounding::coarse;
use crate::error::Error;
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
}

async fn exactly(values: Shared) -> Masked {
    values.mask_exactly(PLACES, WIDEST).await
}

/// The whole covariance matrix, and the dispersion that it has yet to be multiplied with.
async fn covariance(loss: &Base<'_>, found: &Information, solver: &Precise) -> (Shared, Option<Shared>) {
    let (rows, size) = (loss.rows, solver.size);
    let corrected = (&solver.inverse.shares + solver.inverse.cross(&solver.flat[0], size)).mask().await;
    let by_row = solver.scales.gather((0..size * size).map(|at| at / size));
    let covariance = corrected.times(&solver.scales).mask().await.times(&by_row);
    let Some(slopes) = &found.slopes else { return (covariance, found.pearson.clone()) };
    let root = |&weight: &f64| if weight > 0.0 { weight.sqrt().recip() } else { 0.0 };
    let roots = rows.picked(loss.response.weights.iter().map(root), Response::WEIGHT_PLACES).await;
    let slopes = slopes.times(&roots).await.mask().await;
    let dispersion = slopes.dot(&slopes).shifted(-rows.exponent).at(80).await;
    let factor = (&dispersion + power_of_two(-72)).power(-72..40, Function::InverseRoot).await.mask().await;
    let slopes = slopes.times(&factor).mask().await;
    let meat = async { exactly(rows.gram(&slopes.times(&slopes), 0, true).await).await.gather(triangle::whole(size)) };
    let (meat, bread) = join!(meat, exactly(covariance));
    (exactly(bread.cross(&meat, size)).await.cross(&bread, size), Some(dispersion))
}

pub(super) async fn standard_errors(loss: &Base<'_>, found: &Information) -> Errors {
    let (columns, circuit, size) = (loss.rows.columns, loss.rows.circuit, loss.rows.columns.size);
    let (task, standard, total) = (columns.task, &columns.standard, loss.response.unit * loss.rows.used as f64);
    let (freedom, copies) = (total - size as f64, loss.response.unit * loss.rows.span());
    if freedom <= 0.0 && circuit.leads() && (task.has_intercept || !task.is_centred) {
        circuit.fail(Error::Invalid(format!(
            "standard errors need more rows than the {size} coefficients, and there are {total}. A weight counts as \
             that many copies of its row"
        )));
    }
    let solver = Precise::new(&found.hessian, size, FLOOR / 2.0, 1).await;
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
        let (covariance, dispersion) = covariance(loss, found, &solver).await;
        let covariance = exactly(covariance).await;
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
        let divisor = match &dispersion {
            _ if task.is_robust => copies,
            None => copies * loss.scale.unit,
            Some(_) => freedom.max(1e-300),
        };
        let mut logs = (variances + power_of_two(-PLACES)).power(-PLACES..74, Function::Logarithm).await;
        if let Some(dispersion) = dispersion {
            logs = logs + (dispersion.at(80).await + power_of_two(-50)).power(-51..40, Function::Logarithm).await;
        }
        if let Some(excess) = loss.excess.clone().filter(|_| found.pearson.is_some() && !task.is_robust) {
            // The matched rows' weights are not known, so the degrees of freedom are put right under shares.
            let share = (excess.await.factor - size as f64 / total - power_of_two(-30)).positive_part(PLACES).await;
            logs =
                logs - (share + power_of_two(-30)).power(-31..30, Function::Logarithm).await + (divisor / total).ln();
        }
        let logs = logs + (loss.scale.spread.powi(2) / divisor).ln();
        if task.round_answer > 0.0 { coarse(&logs).await } else { logs }.mask().await
    };
    let ((is_fine, is_sound), logs) = join!(flags, logs);
    let (logs, sound) = (logs.times(&is_sound), is_fine.times(&is_sound));
    let of_intercept = logs.slice(size..logs.len());
    let own = Answer::StandardErrors.to_owners(columns, [&is_fine.shares, &sound, &logs]);
    let ([fine, sound, logs], level) = join!(own, Answer::StandardErrors.to_holder(&of_intercept));
    let error =
        |j: usize| if fine[j] > 0.0 { sound[j] * (logs[j] / 2.0).exp() / standard.scales[j] } else { f64::INFINITY };
    let intercept = level.first().filter(|_| circuit.leads()).map_or(0.0, |log| (log / 2.0).exp());
    Errors { coefficients: (0..fine.len()).map(error).collect(), intercept }
}
