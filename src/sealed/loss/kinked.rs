//! The losses that have a kink or two in each row, and Huber's, whose kink is rounded by nature.
//!
//! Each is `size·Σ|e − corner| + tilt·e` for a row's error `e`. Over δ, Huber's is `e²/2δ` within `±δ`, and `|e| − δ/2`
//! beyond. While `σ` is larger than δ, it takes its place.

use std::rc::Rc;

use futures_util::join;

use super::{Accuracy, Base, LARGEST_SQUARE, LONGEST, Loss, Scale, Slopes, Term, Value, length_margin};
use crate::error::Result;
use crate::loss::Family;
use crate::mpc::{Function, Lazy, Masked, PLACES, Shared, WIDEST, lazy, lazy_with, power_of_two};
use crate::sealed::Response;
use crate::sealed::rows::SUM_PLACES;

/// In spreads. A target beyond this is moved there, which changes nothing while no score is half as far out.
const FARTHEST: f64 = 16384.0;
/// Epsilon and delta are at most this many spreads.
const WIDEST_MARGIN: f64 = 1024.0;
/// An error is within 2 to this power.
const RANGE: i32 = LONGEST + 2;
/// The places of an estimate of a slope, and how far it stays inside ±1.
const SLOPE_PLACES: i32 = 27;
const INSET: f64 = 1.0 / (1 << 22) as f64;
/// A rough Hessian leaves room for curvatures of `1/σ`. Huber's stop at `1/δ`, so beyond this sharpness they would drown in
/// its rounding, and with them the grid of the answer.
const SHARPEST_ROUGH: i32 = 13;

/// Epsilon or delta. No error is much larger than the targets are.
fn margin(family: Family, response: &Response) -> f64 {
    let (Family::Insensitive { epsilon: given } | Family::Huber { delta: given }) = family else { return 0.0 };
    given.min(64.0 * response.each(|m| response.error(m).abs()).fold(0.0, f64::max))
}

fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    let Some(last) = values.len().checked_sub(1) else { return 0.0 };
    let position = share * last as f64;
    let (_, &mut low, above) = values.select_nth_unstable_by(position as usize, f64::total_cmp);
    low + position.fract() * (above.iter().copied().reduce(f64::min).unwrap_or(low) - low)
}

pub(super) fn scale(family: Family, response: &Response, has_intercept: bool) -> Result<Scale> {
    let errors = || (0..response.targets.len()).filter(|&m| response.weights[m] > 0.0).map(|m| response.error(m));
    let share = if let Family::Quantile { over, under } = family { under / (over + under) } else { 0.5 };
    let (level, margin) =
        (if has_intercept { quantile(errors().collect(), share) } else { 0.0 }, margin(family, response));
    let spread = quantile(errors().map(|own| (own - level).abs()).filter(|&own| own > 0.0).collect(), 0.5);
    let slope = |spread: f64| match family {
        Family::Huber { .. } if margin > 0.0 => margin.min(spread),
        Family::Huber { .. } => spread,
        _ => 1.0,
    };
    Scale::of_errors(level, spread.max(margin / WIDEST_MARGIN), |own| own * slope(own))
}

pub(super) struct Kinked<'a> {
    base: Base<'a>,
    /// In spreads, with whether any was moved.
    targets: Vec<f64>,
    is_moved: bool,
    /// For each kink, its place in each row.
    corners: Lazy<'a, Shared>,
    /// Half of the rise in slope at each kink is 2 to this power.
    size: i32,
    /// Huber's delta, in spreads.
    delta: Option<f64>,
}

/// The rounded kinks at some errors.
#[derive(Clone)]
struct Rounded {
    values: Shared,
    /// The reciprocal of the rounded norm.
    reach: Masked,
    slopes: Masked,
    /// The part of the slopes that bends, which is all of it but for Huber's loss.
    bending: Masked,
    /// For Huber's loss, 1 for each row within the parabola.
    inside: Option<Shared>,
}

impl<'a> Kinked<'a> {
    pub fn new(mut base: Base<'a>, family: Family) -> Result<Self> {
        let Base { response, scale, .. } = base;
        let given: Vec<f64> = match family {
            Family::Hinge => response.targets.iter().zip(base.shifts()?).map(|(label, shift)| label - shift).collect(),
            _ => response.each(|m| (response.error(m) - scale.level) / scale.spread).collect(),
        };
        let (targets, width): (Vec<f64>, f64) =
            (given.iter().map(|own| own.clamp(-FARTHEST, FARTHEST)).collect(), margin(family, response) / scale.spread);
        let (size, tilt, sides): (f64, &dyn Fn(usize) -> f64, &[f64]) = match family {
            Family::Quantile { over, under } => ((over + under) / 2.0, &move |_| (over - under) / 2.0, &[0.0]),
            Family::Hinge => (0.5, &|m| -response.targets[m] / 2.0, &[0.0]),
            Family::Insensitive { .. } => (0.5, &|_| 0.0, &[-width, width]),
            _ => (1.0, &|_| 0.0, &[0.0]),
        };
        let delta = matches!(family, Family::Huber { .. }).then(|| width.min(2.0 * WIDEST_MARGIN));
        let (moved, factor) = (|m: usize| given[m] - targets[m], delta.map_or(1.0, |delta| delta.max(1.0)));
        let constants = response.weighted(|m| -tilt(m) * targets[m] - sides[sides.len() - 1]);
        base.add_linear(response.each(|m| response.weights[m] * tilt(m)), constants);
        base.add_rest(
            response.weighted(|m| factor * (size * sides.len() as f64 * moved(m).abs() - tilt(m) * moved(m))),
        );
        base.jump = size * factor;
        if delta.is_some() {
            base.weigh_by(Some(response.weights.iter().map(|weight| weight * factor).collect()));
        }
        let (middles, sides) = (base.picked(targets.iter().copied()), sides.to_vec());
        let corners = lazy(async move {
            let middles = middles.await;
            Shared::concat(&sides.into_iter().map(|side| &middles + side).collect::<Vec<_>>())
        });
        let is_moved = response.total(|m| moved(m).abs()) > 0.0;
        Ok(Self { base, targets, is_moved, corners, size: size.log2().round() as i32, delta })
    }

    /// Adds up each row's kinks.
    fn of_rows(&self, values: &Shared) -> Shared {
        values.folded(self.base.rows.count).shifted(self.size)
    }

    /// The digits that suffice for the roots. Their errors need not be much smaller than the gap.
    fn digits(accuracy: Accuracy) -> i32 {
        if accuracy.is_precise() { accuracy.digits } else { (accuracy.digits + 4).min(2 * accuracy.sharpness + 10) }
    }

    async fn rounded(&self, errors: Shared, accuracy: Accuracy, ring: i32) -> Rounded {
        let (sharpness, digits, circuit) = (accuracy.sharpness, Self::digits(accuracy), self.base.rows.circuit);
        let errors = accuracy.mask(&errors, digits.max(sharpness + 16), RANGE, WIDEST).await;
        let width = self.delta.unwrap_or_default().max(power_of_two(-sharpness));
        let (mut squares, floor) = (errors.times(&errors), circuit.held([width * width], 2 * errors.shares.places));
        let mut outside = None;
        if self.delta.is_some() {
            let beyond = &squares - &floor;
            let is_outside = async { beyond.narrowed(2 * PLACES, 2 * RANGE).is_negative().await.not().mask().await };
            let (beyond, is_outside) = join!(beyond.mask_in(2 * PLACES, WIDEST), is_outside);
            (squares, outside) = (beyond.times(&is_outside), Some(is_outside));
        }
        let (squares, exponents) = (squares + floor, -2 * sharpness..LARGEST_SQUARE);
        let (roots, reach) = if accuracy.is_precise() || self.delta.is_some() {
            let functions = [Function::Root, Function::InverseRoot];
            let [roots, reach] = squares.powers_in(exponents, functions, digits, WIDEST).await;
            (Some(roots), reach)
        } else {
            let [reach] = squares.powers_in(exponents, [Function::InverseRoot], digits, ring).await;
            (None, reach)
        };
        let reach = accuracy.mask(&reach, digits + 6, sharpness + 1, ring).await;
        let slopes = accuracy.mask(&errors.times(&reach), digits + 2, 1, WIDEST).await;
        let products = errors.times(&slopes);
        let (Some(roots), Some(is_outside)) = (&roots, outside) else {
            let values = match roots {
                Some(roots) => roots,
                None => products + reach.shares.at(reach.shares.places).await.shifted(-2 * sharpness),
            };
            return Rounded { values, reach, bending: slopes.clone(), slopes, inside: None };
        };
        let beyond = (roots - circuit.held([width], PLACES)).mask().await.times(&is_outside);
        let bending = slopes.times(&is_outside).mask().await;
        Rounded {
            values: (products + beyond).shifted(-1),
            reach,
            slopes,
            bending,
            inside: Some(-&is_outside.shares + 1),
        }
    }

    /// Negative unless all errors are in range. Under quick arithmetic a bound on `z` says so, which is stricter but costs
    /// nothing for each row.
    async fn range_margin(&self, z: Lazy<'_, Masked>, scores: Lazy<'_, Shared>, accuracy: Accuracy) -> Shared {
        if accuracy.is_precise() {
            return length_margin(&scores.await, LONGEST).await;
        }
        let (columns, z) = (self.base.rows.columns, z.await.shares);
        length_margin(&z.shifted((self.base.rows.extent() * columns.size).ilog2() as i32 / 2 + 1), LONGEST).await
    }

    async fn value(&self, z: Lazy<'_, Masked>, rounded: Lazy<'_, Rounded>, sharpness: i32) -> [Shared; 2] {
        let own = async {
            let Rounded { values, reach, inside, .. } = rounded.await;
            let gap = async {
                let (Some(inside), Some(delta)) = (inside, self.delta) else {
                    return self.base.mean(self.of_rows(&reach.shares)).await.shifted(-2 * sharpness - 1).at(60).await;
                };
                let excess = self.base.held([(power_of_two(-sharpness) - delta).max(0.0) / 2.0]);
                self.base.mean(inside).await.times(&excess).await.at(60).await
            };
            join!(self.base.mean(self.of_rows(&values)), gap)
        };
        let ((own, gap), linear) = join!(own, self.base.linear_value(z));
        // With this constant, a wider parabola lies above Huber's loss, as a rounded kink does above the true one.
        let lift = self.delta.map_or(0.0, |delta| (power_of_two(-sharpness) - delta).max(0.0) / 2.0 * self.base.mass());
        let lift = match self.base.excess.clone().filter(|_| self.delta.is_some()) {
            Some(excess) => excess.await.factor.times(&self.base.held([lift])).await,
            None => self.base.held([lift]),
        };
        [(own + linear + lift).at(SUM_PLACES).await, gap]
    }
}

impl Loss for Kinked<'_> {
    fn base(&self) -> &Base<'_> {
        &self.base
    }

    fn at<'t>(&'t self, z: Lazy<'t, Masked>, accuracy: Accuracy, estimates: Slopes<'t>) -> Term<'t> {
        let (base, rows, sharpness, digits) = (&self.base, self.base.rows, accuracy.sharpness, Self::digits(accuracy));
        let ring = if accuracy.is_precise() { WIDEST } else { rows.ring_for(digits + 2) };
        let scores = lazy(rows.scores(z.clone()));
        let rounded = lazy_with!([scores] {
            let (scores, corners) = join!(scores, self.corners.clone());
            self.rounded(scores - corners, accuracy, ring).await
        });
        let value = lazy_with!([rounded] {
            let own = self.value(z.clone(), rounded, sharpness);
            let ([rounded, gap], margin) = join!(own, self.range_margin(z, scores, accuracy));
            Value { rounded, excess: gap.clone(), gap, margins: vec![margin], noise: power_of_two(-digits) }
        });
        let gradient = lazy_with!([rounded] {
            base.gradient(async { self.of_rows(&rounded.await.slopes.shares).narrowed(PLACES, ring - digits - 4) }).await
        });
        let curvatures = lazy_with!([rounded] {
            let Some(estimates) = estimates else { return rounded.await.reach.shares };
            let (estimates, Rounded { reach, bending, .. }) = join!(estimates, rounded);
            accuracy.mask(&(-estimates.times(&bending) + 1), 22, 1, ring).await.times(&reach)
        });
        let hessian = lazy_with!([curvatures] {
            let weights = base.weigh(self.of_rows(&curvatures.await)).await;
            let is_too_sharp = self.delta.is_some() && sharpness > SHARPEST_ROUGH;
            rows.gram(&weights, sharpness, accuracy.is_precise() || is_too_sharp).await
        });
        let follow = move |direction: Lazy<'t, Masked>| {
            Some(lazy_with!([curvatures, rounded] {
                let changes = async { accuracy.mask(&rows.scores(direction).await, sharpness + 14, RANGE, 80).await };
                let curvatures = async { accuracy.mask(&curvatures.await, 20, sharpness + 2, 80).await };
                let (changes, curvatures, rounded) = join!(changes, curvatures, rounded);
                let moved = curvatures.times(&changes) + rounded.slopes.shares;
                let range = (moved.bits - moved.places - 2).min(LARGEST_SQUARE);
                let ring = if accuracy.is_precise() { WIDEST } else { 64 };
                moved.clamped(1.0 - INSET, SLOPE_PLACES, range, ring).await.narrowed(PLACES, 1).mask_in(PLACES, ring).await
            }))
        };
        Term { value, gradient, hessian, follow: Rc::new(follow) }
    }

    fn row_values<'t>(&'t self, scores: Lazy<'t, Shared>) -> Lazy<'t, (Shared, Vec<Shared>)> {
        lazy(async move {
            let (scores, corners) = join!(scores, self.corners.clone());
            let (rounded, margin) =
                join!(self.rounded(&scores - corners, Accuracy::BEST, WIDEST), length_margin(&scores, LONGEST));
            (self.base.weigh(self.of_rows(&rounded.values)).await, vec![margin])
        })
    }

    fn exact<'t>(&'t self, z: Lazy<'t, Masked>, accuracy: Accuracy) -> Lazy<'t, Value> {
        let scores = lazy(self.base.rows.scores(z.clone()));
        lazy(async move {
            let own = async {
                if self.delta.is_some() {
                    return self.at(z.clone(), Accuracy::BEST, None).value.await.rounded;
                }
                let errors = (scores.clone().await - self.corners.clone().await).narrowed(accuracy.digits + 4, RANGE);
                let sizes = errors.positive_part(PLACES).await.shifted(1) - errors.at(errors.places).await;
                self.base.mean(self.of_rows(&sizes)).await + self.base.linear_value(z.clone()).await
            };
            let range = self.range_margin(z.clone(), scores.clone(), accuracy);
            let (own, range, margins) = join!(own, range, self.final_margins(z.clone()));
            Value::smooth(own, [margins, vec![range]].concat(), 0.0).await
        })
    }

    fn final_margins<'t>(&'t self, z: Lazy<'t, Masked>) -> Lazy<'t, Vec<Shared>> {
        lazy(async move {
            let [low, high] = self.base.rows.scores(z).await.is_below([-FARTHEST / 2.0, FARTHEST / 2.0], 0, 30).await;
            vec![-low.xor(&high).not().mask_in(64).await.shares.sum()]
        })
    }

    fn mean_square<'t>(&'t self, z: Lazy<'t, Masked>) -> Option<Lazy<'t, Value>> {
        let Base { rows, response, .. } = self.base;
        let has_none = matches!(rows.columns.task.family, Family::Quantile { over, under } if over + under < 2.0);
        (!has_none).then(|| {
            lazy(async move {
                let scores = rows.scores(z).await;
                let errors = &scores - self.base.picked(self.targets.iter().copied()).await;
                let weights = rows.picked(response.weights.iter().copied(), Response::WEIGHT_PLACES);
                let (errors, margin) = join!(errors.mask(), length_margin(&scores, LONGEST));
                let squares = errors.times(&errors);
                let squares = if rows.columns.task.is_weighted { squares.times(&weights.await).await } else { squares };
                let margins = vec![margin, rows.circuit.held([-f64::from(self.is_moved)], 0)];
                Value::smooth(squares.sum().shifted(-rows.exponent), margins, 0.0).await
            })
        })
    }
}
