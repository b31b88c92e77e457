//! The mean loss and the other measures of a fit. Each is one number, opened to the label holder.

use std::collections::BTreeMap;

use futures_util::future::{OptionFuture, join_all};
use futures_util::join;

use super::loss::{Accuracy, Base, Loss, Value};
use super::opened::Answer;
use super::ranking::area;
use super::rounding;
use super::rows::{Rows, SUM_PLACES};
use crate::loss::Family;
use crate::mpc::{Function, Lazy, MOST_DIGITS, Masked, PLACES, Shared, WIDEST, lazy, power_of_two};

/// It stands for a number that is out of range.
const UNKNOWN: i32 = -(1 << 20);

/// One problem's loss on some rows, with the coefficients to judge and the loss's value there.
pub(super) struct Judged<'t> {
    pub loss: &'t dyn Loss,
    pub z: Lazy<'t, Masked>,
    pub value: Lazy<'t, Value>,
}

/// Opens a number that is not negative to the label holder. It is NaN if one of the margins is negative.
pub(super) async fn open(what: Answer, base: &Base<'_>, value: Shared, mut margins: Vec<Shared>) -> f64 {
    let is_rounded = base.rows.columns.task.round_answer > 0.0;
    let value =
        async { if is_rounded { rounding::coarse(&rounding::logarithm(&value).await).await } else { value.clone() } };
    margins.extend(base.rows.margins.clone().await);
    let is_known = async { Shared::none_negative(&margins).await.mask().await };
    let (value, is_known) = join!(async { (value.await - UNKNOWN).mask().await }, is_known);
    match what.to_holder(&(value.times(&is_known) + UNKNOWN)).await[0] {
        opened if opened == f64::from(UNKNOWN) => f64::NAN,
        opened if is_rounded => rounding::exponential(opened),
        opened => opened,
    }
}

/// The sum of some losses' means, in the target's own units. Only the sum is opened. It is infinite if it is out of range.
/// Unless it `is_whole`, it may lack a constant.
pub(super) async fn summed_loss(values: Vec<(&Base<'_>, Value)>, is_whole: bool) -> f64 {
    let largest = values.iter().map(|own| own.0.factor()).fold(f64::MIN_POSITIVE, f64::max);
    let each = values.iter().map(async |(base, value)| match base.hidden_rest.clone().filter(|_| is_whole) {
        Some(rest) => base.evened(rest.await + &value.rounded).await,
        None => base.evened(value.rounded.clone()).await,
    });
    let mut total = Shared::concat(&join_all(each).await);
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
    summed_loss(join_all(fits.iter().map(async |fit| (fit.loss.base(), fit.value.clone().await))).await, true).await
}

/// The label holder's vectors on those rows, each over the rows' sum of its `weights`. They are zeros if that sum is.
async fn shares_of<const N: usize>(rows: &Rows<'_>, vectors: [&[f64]; N], weights: &[f64], places: i32) -> [Shared; N] {
    let total = weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    if rows.join.is_none() {
        return vectors.map(|own| rows.circuit.held(own.iter().map(|value| value / total), places));
    }
    let scaled = |own: &[f64]| rows.picked(own.iter().map(|value| value / total * weights.len() as f64), PLACES);
    let reciprocal = async {
        let mean = scaled(weights).await.sum().shifted(-rows.exponent) + power_of_two(-36);
        mean.power(-37..30, Function::Reciprocal).await.mask_in(36, WIDEST).await
    };
    let (own, reciprocal) = join!(join_all(vectors.map(|own| async { scaled(own).await.mask().await })), reciprocal);
    let found =
        join_all(own.iter().map(async |own| own.times(&reciprocal).shifted(-rows.exponent).at(places).await)).await;
    std::array::from_fn(|at| found[at].clone())
}

/// The variance of the matched rows' target, which the label holder does not know.
async fn variance(base: &Base<'_>) -> f64 {
    let response = base.response;
    let centre = response.average(|m| response.targets[m]);
    let unit = response.average(|m| (response.targets[m] - centre).powi(2)).max(f64::MIN_POSITIVE);
    let powers = |power: i32| response.weighted(move |m| ((response.targets[m] - centre) / unit.sqrt()).powi(power));
    let [first, second]: [Vec<f64>; 2] = [1, 2].map(|power| powers(power).collect());
    let [mean, square] =
        shares_of(base.rows, [&first, &second], &response.weights, SUM_PLACES).await.map(|own| own.sum());
    unit * open(Answer::Measure, base, square - mean.times(&mean).await, Vec::new()).await
}

/// Each row's score in the target's own units, for each problem.
async fn scores(fits: &[Judged<'_>]) -> Shared {
    let each = async |fit: &Judged| {
        let base = fit.loss.base();
        let mut own = base.rows.scores(fit.z.clone()).await;
        if !base.rows.columns.task.family.is_of_margins() {
            own = own.times(&base.held([base.scale.spread])).await;
        }
        let offsets = base.rows.columns.task.has_offset.then(|| base.picked(base.response.offsets.iter().copied()));
        own + base.scale.level + OptionFuture::from(offsets).await.unwrap_or_else(|| base.rows.circuit.zeros(1))
    };
    Shared::concat(&join_all(fits.iter().map(each)).await)
}

/// The measures of a classification, where each row counts with its weight. The AUC is found only on request.
async fn of_classes(fits: &[Judged<'_>], weights: &[f64], has_area: bool) -> Vec<(&'static str, f64)> {
    let (base, count, is_binary) = (fits[0].loss.base(), fits[0].loss.base().rows.count, fits.len() == 1);
    let (rows, task) = (base.rows, base.rows.columns.task);
    let weights: Vec<f64> = base.response.each(|row| weights.get(row).copied().unwrap_or(1.0)).collect();
    let of_side = |fit: &Judged, yes: f64, no: f64| -> Vec<f64> {
        let targets = &fit.loss.base().response.targets;
        targets.iter().zip(&weights).map(|(&own, weight)| weight * if own > 0.0 { yes } else { no }).collect()
    };
    let is_own = lazy(async {
        let each =
            |fit: &Judged| rows.picked(fit.loss.base().response.targets.iter().map(|&own| f64::from(own > 0.0)), 0);
        Shared::concat(&join_all(fits.iter().map(each)).await)
    });
    let shares = lazy(async { shares_of(rows, [&weights], &weights, PLACES).await[0].mask().await });
    let mean = async |values: Shared| {
        let (values, shares) = join!(values.mask(), shares.clone());
        values.dot(&shares)
    };
    let scores = scores(fits).await;
    let accuracy = async {
        let right = if is_binary {
            // A row is right if its label is positive just when its score is, so the label holder can add up all else.
            let sides = async {
                let sides = [&of_side(&fits[0], 1.0, -1.0)[..], &of_side(&fits[0], 0.0, 1.0)];
                let [signed, rest] = shares_of(rows, sides, &weights, SUM_PLACES).await;
                (signed.mask_in(PLACES, 64).await, rest.sum())
            };
            let is_positive =
                async { (-&scores + power_of_two(-38)).is_below([0.0], 40, 22).await[0].mask_in(64).await };
            let (is_positive, (signed, rest)) = join!(is_positive, sides);
            is_positive.dot(&signed).at(PLACES).await + rest
        } else {
            let scores = scores.mask().await;
            let leads = scores.times(&is_own.clone().await.mask().await).folded(count) - &scores.shares;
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
        let signed =
            if is_binary { scores.times(&(is_own.clone().await.shifted(1) - 1)).await } else { scores.clone() };
        let (mut ranked, mut own) = (scores.clone(), signed.logistic(MOST_DIGITS, WIDEST).await.slope);
        if !is_binary {
            let sums = own.folded(count) + power_of_two(-35);
            ranked = own.times(&sums.power(-36..12, Function::Reciprocal).await).await;
            own = ranked.times(&is_own.clone().await).await.folded(count);
        }
        let logs = (own + power_of_two(-33)).power(-36..1, Function::Logarithm).await;
        (ranked, Some(open(Answer::Measure, base, -mean(logs).await, Vec::new()).await))
    };
    let (accuracy, (ranked, log_loss)) = join!(accuracy, chances);
    let mut found: Vec<_> = log_loss.map(|own| ("log_loss", own)).into_iter().chain([accuracy]).collect();
    if has_area {
        let (is_own, places) = (is_own.await, PLACES + 1 + count.ilog2() as i32);
        let each = async |(at, fit): (usize, &Judged<'_>)| {
            let side = async |own: Vec<f64>| shares_of(rows, [&own], &own, places).await[0].clone();
            let sides: [Shared; 2] = join!(side(of_side(fit, 1.0, 0.0)), side(of_side(fit, 0.0, 1.0))).into();
            let (own, both) = (at * count..(at + 1) * count, sides[0].sum() + sides[1].sum());
            let has_both = async { (-both + 1.5).is_negative().await.mask().await.shares };
            join!(
                async { area(&ranked.slice(own.clone()), &is_own.slice(own.clone()), &sides).await.at(PLACES).await },
                has_both
            )
        };
        // The mean is over the classes that have rows on both sides. The others have an area of zero.
        let (areas, counted): (Vec<Shared>, Vec<Shared>) =
            join_all(fits.iter().enumerate().map(each)).await.into_iter().unzip();
        let (mut mean, counted) = (Shared::total(areas), Shared::total(counted));
        if !is_binary {
            mean = mean.times(&(&counted + power_of_two(-36)).power(-37..12, Function::Reciprocal).await).await;
        }
        found.push(("auc", open(Answer::Measure, base, mean, vec![counted - 1]).await));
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
        let opened = open(Answer::Measure, base, base.evened(value.rounded).await, value.margins).await;
        Some(("mean_square", opened / base.mass() * base.scale.spread.powi(2)))
    };
    let (mean, square) = join!(mean_loss(fits), square);
    let has_square = square.is_some() || matches!(base.rows.columns.task.family, Family::Squared { .. });
    let variance = OptionFuture::from((has_square && base.rows.join.is_some()).then(|| variance(base))).await;
    square.into_iter().chain([("mean_loss", mean)]).chain(variance.map(|own| ("variance", own))).collect()
}

impl<'t> Judged<'t> {
    pub fn new(loss: &'t dyn Loss, z: Lazy<'t, Masked>, accuracy: Accuracy) -> Self {
        Self { loss, value: loss.exact(z.clone(), accuracy), z }
    }
}
