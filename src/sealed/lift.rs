//! By how much the joint model's loss on the held-out rows is below that of the label holder's own, and how sure that is.

use futures_util::future::join_all;
use futures_util::join;

use super::Response;
use super::clusters::Clusters;
use super::loss::{self, Base, LONGEST, length_margin};
use super::measures::{Judged, open};
use super::opened::Answer;
use super::rounding::{TINY, power_below};
use crate::error::Result;
use crate::loss::Family;
use crate::mpc::{Function, PLACES, Shared, WIDEST, power_of_two, ready};

/// The places of the rows' differences where they are squared, and 2 to the most that their length may be.
const SQUARED: (i32, i32) = (32, 20);

/// Each row's weighted loss under the own model less that under the joint one, and margins of their range.
async fn differences(fit: &Judged<'_>, response: &Response) -> Result<(Shared, Vec<Shared>)> {
    let Base { rows, scale, .. } = *fit.loss.base();
    let (loss, limit) = (loss::new(rows, response, scale)?, power_of_two(LONGEST));
    let given = |row: usize| response.rivals.get(row).copied().unwrap_or_default();
    let level =
        if matches!(rows.columns.task.family, Family::Cox { .. }) { response.average(given) } else { scale.level };
    let own = |row: usize| if response.weights[row] > 0.0 { (given(row) - level) / scale.spread } else { 0.0 };
    let is_far = response.each(own).any(|own| own.is_nan() || own.abs() > limit);
    let own = rows.picked(response.each(|row| if is_far { 0.0 } else { own(row) }), PLACES);
    let (own, joint) = join!(own, async { rows.scores(fit.z.clone()).await.at(PLACES).await });
    let values = async |scores: &Shared| {
        let (values, margins) = loss.row_values(ready(scores.clone())).await;
        (values.at(PLACES).await, margins)
    };
    let linear = async { loss.base().slopes.clone().await.times(&(&own - &joint)).await };
    let (own, joint, linear, value) = join!(values(&own), values(&joint), linear, fit.value.clone());
    let margins = [own.1, joint.1, value.margins, vec![rows.circuit.held([-f64::from(is_far)], 0)]].concat();
    Ok((own.0 - joint.0 + linear, margins))
}

/// The mean difference, summed over the problems, and its standard error without any small-sample correction. They are NaN if
/// they are out of range. `weights` are those of the measures.
///
/// The difference is opened as a multiple of its error. Its own first digits would be far down among those of the joint loss.
pub(super) async fn lift(fits: &[Judged<'_>], weights: &[f64]) -> Result<[f64; 2]> {
    let base = fits[0].loss.base();
    let (rows, task) = (base.rows, base.rows.columns.task);
    let plain = |fit: &Judged| {
        let own = fit.loss.base().response;
        if task.has_class_weights { own.weighed_by(weights.to_vec()) } else { own.clone() }
    };
    let responses: Vec<Response> = fits.iter().map(plain).collect();
    let (response, (mut sum, mut margins)) = (&responses[0], (rows.circuit.zeros(1), Vec::new()));
    let each = join_all(fits.iter().zip(&responses).map(|(fit, response)| differences(fit, response)));
    let (each, weights) = join!(each, rows.picked(response.weights.iter().copied(), Response::WEIGHT_PLACES));
    for (fit, own) in fits.iter().zip(each) {
        let (own, share) = (own?, fit.loss.base().scale.unit / base.scale.unit);
        sum = sum + if fits.len() > 1 { own.0.times(&base.held([share])).await } else { own.0 };
        margins.extend(own.1);
    }
    let (sum, mass) = (sum.at(PLACES).await, weights.sum().shifted(-rows.exponent) + power_of_two(-30));
    let (total, reciprocal) = (sum.sum().shifted(-rows.exponent), mass.power(-31..30, Function::Reciprocal).await);
    let mut parts = &sum - total.times(&reciprocal).await.times(&weights).await;
    let are_copies = !(task.has_sampling_weights || matches!(task.family, Family::Cox { .. }));
    if task.has_clusters {
        parts = Clusters::new(rows.circuit, &response.clusters, rows.count, usize::MAX).await.sums(&parts).await;
    } else if are_copies && task.is_weighted {
        parts = parts.times(&rows.picked(response.inverse_roots(), Response::WEIGHT_PLACES).await).await;
    }
    let (length, parts) = join!(length_margin(&parts, SQUARED.1), parts.mask_in(SQUARED.0, WIDEST));
    margins.extend([length].into_iter().chain(rows.margins.clone().await));
    let square = parts.dot(&parts).shifted(-rows.exponent).at(PLACES).await;
    let ratio = async {
        let roots = (&square + TINY).power(-43..42, Function::InverseRoot).await;
        let mut ratio = total.times(&roots).await.at(PLACES).await;
        if task.round_answer > 0.0 {
            let exponent = (rows.exponent + 1) / 2 - power_below(task.round_answer);
            ratio = ratio.shifted(exponent).with_places(PLACES).nearest().await.shifted(-exponent);
        }
        let (ratio, is_known) = join!(ratio.mask(), async { Shared::none_negative(&margins).await.mask().await });
        Answer::Measure.to_holder(&ratio.times(&is_known)).await[0]
    };
    let spread = async {
        let own = square.times(&reciprocal.times(&reciprocal).await).await;
        open(Answer::Measure, base, own, margins.clone()).await.sqrt() * base.scale.unit
    };
    let (ratio, spread) = join!(ratio, spread);
    let copies = if are_copies && !task.has_clusters { response.unit } else { 1.0 };
    Ok([ratio * spread, spread / (rows.span() * copies).sqrt()])
}
