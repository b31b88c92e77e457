//! The mean loss and the other measures of a fit. Each is one number, opened to the label holder.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use futures_util::join;

use super::loss::{Accuracy, Base, Loss, Value};
use super::opened::Answer;
use super::ranking::area;
use super::rounding;
use crate::loss::Family;
use crate::mpc::{Function, Lazy, MOST_DIGITS, Masked, PLACES, Shared, WIDEST, power_of_two};

/// It stands for a number that is out of range.
const UNKNOWN: i32 = -(1 << 20);

/// One problem's loss on some rows, with the coefficients to judge and the loss's value there.
pub(super) struct Judged<'t> {
    pub loss: &'t dyn Loss,
    pub z: Lazy<'t, Masked>,
    pub value: Lazy<'t, Value>,
}

/// Opens a number that is not negative to the label holder. It is NaN if one of the margins is negative.
async fn open(what: Answer, base: &Base<'_>, value: Shared, mut margins: Vec<Shared>) -> f64 {
    let is_rounded = base.rows.columns.task.round_answer > 0.0;
    let value =
        async { if is_rounded { rounding::coarse(&rounding::logarithm(&value).await).await } else { value.clone() } };
    margins.push(base.rows.margin.clone());
    let is_known = async { Shared::none_negative(&margins).await.mask().await };
    let (value, is_known) = join!(async { (value.await - UNKNOWN).mask().await }, is_known);
    match what.to_holder(&(value.times(&is_known) + UNKNOWN)).await[0] {
        opened if opened == f64::from(UNKNOWN) => f64::NAN,
        opened if is_rounded => rounding::exponential(opened),
        opened => opened,
    }
}

/// The sum of some losses' means, in the target's own units. Only the sum is opened. It is infinite if it is out of range.
pub(super) async fn summed_loss(values: Vec<(&Base<'_>, Value)>) -> f64 {
    let largest = values.iter().map(|own| own.0.factor()).fold(f64::MIN_POSITIVE, f64::max);
    let mut total = Shared::concat(values.iter().map(|own| &own.1.rounded));
    if values.len() > 1 {
        total = total.times(&values[0].0.held(values.iter().map(|own| own.0.factor() / largest))).await.sum();
    }
    // Each margin becomes a count, so that any number of them fits into one comparison.
    let signs =
        join_all(values.iter().flat_map(|own| &own.1.margins).map(async |own| own.is_negative().await.mask().await));
    let faults = signs.await.into_iter().map(|own| -own.shares.sum());
    let margin = Shared::total(faults.chain([total.circuit.zeros(1)]));
    match open(Answer::MeanLoss, values[0].0, total, vec![margin]).await {
        opened if opened.is_nan() => f64::INFINITY,
        opened => opened * largest + values.iter().map(|own| own.0.floor()).sum::<f64>(),
    }
}

async fn mean_loss(fits: &[Judged<'_>]) -> f64 {
    summed_loss(join_all(fits.iter().map(async |fit| (fit.loss.base(), fit.value.clone().await))).await).await
}

/// Each row's score in the target's own units, for each problem.
async fn scores(fits: &[Judged<'_>]) -> Shared {
    let each = async |fit: &Judged| {
        let base = fit.loss.base();
        let mut own = base.rows.scores(fit.z.clone()).await;
        if !base.rows.columns.task.family.is_of_margins() {
            own = own.times(&base.held([base.scale.spread])).await;
        }
        own + base.held(base.response.offsets.iter().map(|offset| offset + base.scale.level))
    };
    Shared::concat(&join_all(fits.iter().map(each)).await)
}

/// The measures of a classification, where each row counts with its weight. The AUC is found only on request.
async fn of_classes(fits: &[Judged<'_>], weights: &[f64], has_area: bool) -> Vec<(&'static str, f64)> {
    let (base, count, is_binary) = (fits[0].loss.base(), fits[0].loss.base().rows.count, fits.len() == 1);
    let (circuit, task) = (base.rows.circuit, base.rows.columns.task);
    let weights: Vec<f64> = (0..count).map(|row| weights.get(row).copied().unwrap_or(1.0)).collect();
    let total = weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let is_own: Vec<bool> =
        fits.iter().flat_map(|fit| &fit.loss.base().response.targets).map(|&own| own > 0.0).collect();
    let flags = |yes: f64, no: f64| circuit.held(is_own.iter().map(|&own| if own { yes } else { no }), 0);
    let mean = async |values: Shared| values.times(&base.held(weights.iter().map(|own| own / total))).await.sum();
    let scores = scores(fits).await;
    let accuracy = async {
        let right = if is_binary {
            // A row is right if its label is positive just when its score is, so the label holder can add up all else.
            let signed =
                weights.iter().zip(&is_own).map(|(weight, &own)| weight / total * if own { 1.0 } else { -1.0 });
            let (signed, rest) =
                (base.held(signed), weights.iter().zip(&is_own).filter(|pair| !pair.1).map(|pair| pair.0 / total));
            let is_positive =
                async { (-&scores + power_of_two(-38)).is_below([0.0], 40, 22).await[0].mask_in(64).await };
            let (is_positive, signed) = join!(is_positive, signed.mask_in(PLACES, 64));
            (is_positive.dot(&signed) + rest.sum::<f64>()).at(PLACES).await
        } else {
            let scores = scores.mask().await;
            let leads = scores.times(&flags(1.0, 0.0).mask().await).folded(count) - &scores.shares;
            let beaten = leads.is_negative().await.mask().await.shares.folded(count);
            mean((beaten - 1).narrowed(0, 20).is_negative().await.mask().await.shares).await
        };
        ("accuracy", open(Answer::Measure, base, right, Vec::new()).await)
    };
    let chances = async {
        if task.family != Family::Logistic {
            return (scores.clone(), None);
        } else if is_binary && !task.has_class_weights {
            return (scores.clone(), Some(mean_loss(fits).await));
        }
        let signed = if is_binary { scores.times(&flags(1.0, -1.0)).await } else { scores.clone() };
        let (mut ranked, mut own) = (scores.clone(), signed.logistic(MOST_DIGITS, WIDEST).await.slope);
        if !is_binary {
            let sums = own.folded(count) + power_of_two(-35);
            ranked = own.times(&sums.power(-36..12, Function::Reciprocal).await).await;
            own = ranked.times(&flags(1.0, 0.0)).await.folded(count);
        }
        let logs = (own + power_of_two(-33)).power(-36..1, Function::Logarithm).await;
        (ranked, Some(open(Answer::Measure, base, -mean(logs).await, Vec::new()).await))
    };
    let (accuracy, (ranked, log_loss)) = join!(accuracy, chances);
    let mut found: Vec<_> = log_loss.map(|own| ("log_loss", own)).into_iter().chain([accuracy]).collect();
    if has_area {
        let has_both =
            |own: &[bool]| [true, false].map(|side| own.iter().zip(&weights).any(|(&a, &w)| a == side && w > 0.0));
        let counted: Vec<f64> = is_own.chunks(count).map(|own| f64::from(has_both(own) == [true; 2])).collect();
        let each = async |at: usize| {
            area(&ranked.slice(at * count..(at + 1) * count), &is_own[at * count..][..count], &weights).await
        };
        let (areas, number) = (Shared::concat(&join_all((0..fits.len()).map(each)).await), counted.iter().sum::<f64>());
        let mean = areas.times(&base.held(counted.iter().map(|own| own / number.max(1.0)))).await.sum();
        let mean = open(Answer::Measure, base, mean, Vec::new()).await;
        found.push(("auc", if number > 0.0 { mean } else { f64::NAN }));
    }
    found
}

/// The sums that a model's measures follow from, by name. Only the label holder's mean anything.
pub(super) async fn measures(fits: &[Judged<'_>], weights: &[f64], has_area: bool) -> BTreeMap<&'static str, f64> {
    let base = fits[0].loss.base();
    if base.rows.columns.task.is_classifying {
        return of_classes(fits, weights, has_area).await.into_iter().collect();
    }
    let square = async {
        let value = fits[0].loss.mean_square(fits[0].z.clone())?.await;
        let opened = open(Answer::Measure, base, value.rounded, value.margins).await;
        Some(("mean_square", opened / base.mass() * base.scale.spread.powi(2)))
    };
    let (mean, square) = join!(mean_loss(fits), square);
    square.into_iter().chain([("mean_loss", mean)]).collect()
}

impl<'t> Judged<'t> {
    pub fn new(loss: &'t dyn Loss, z: Lazy<'t, Masked>, accuracy: Accuracy) -> Self {
        Self { loss, value: loss.exact(z.clone(), accuracy), z }
    }
}
