//! A penalty's kinks: each is a weight times the rounded norm `√(‖e‖² + σ²)` of some linear forms `e`. A bound is a steep kink.

use std::rc::Rc;

use futures_util::join;

use super::Penalty;
use crate::mpc::{
    Function, Lazy, MOST_DIGITS, Masked, PLACES, Shared, WIDEST, lazy, lazy_with, power_of_two, triangle,
};
use crate::sealed::loss::{LARGEST_SQUARE, Slopes, Term, Value};
use crate::sealed::rows::SUM_PLACES;

/// Farther inside than this, a bound adds nothing.
const REACH: i32 = 64;
/// An estimate of a slope stays this far inside the unit ball.
const INSET: f64 = 1.0 / (1u64 << 34) as f64;

#[derive(Clone, Copy)]
pub(in crate::sealed) struct Shape {
    pub sharpness: i32,
    /// Half the slope of a bound's kink.
    pub steepness: f64,
}

impl Shape {
    /// About `σ^⅔`. At that distance, what holds a variable back equals what a curvature of 1 would.
    fn nearness(self) -> f64 {
        power_of_two(1 - 2 * self.sharpness / 3)
    }
}

/// The rounded kinks at some point.
#[derive(Clone)]
struct Rounded {
    entries: Masked,
    slopes: Masked,
    /// For each kink: its weight, its rounded norm, its true norm, the reciprocal of the first, and that times the weight.
    sizes: Masked,
    values: Masked,
    lengths: Masked,
    reach: Masked,
    weights: Masked,
}

impl Penalty<'_> {
    /// Multiplies each summand by its factor and its sign.
    async fn with_factors(&self, values: Shared) -> Shared {
        let values = match &self.factors {
            Some(factors) => values.mask().await.times(factors),
            None => values,
        };
        values.multiples(self.form.summands.iter().map(|own| own.sign))
    }

    /// The linear forms of a vector, without the bounds' constants.
    fn forms(&self, y: &Masked) -> Shared {
        let summands = self.form.summands.iter();
        let each = y.gather(summands.clone().map(|own| own.column));
        let each = self.factors.as_ref().map_or(each.shares.clone(), |factors| each.times(factors));
        each.multiples(summands.clone().map(|own| own.sign))
            .scatter(summands.map(|own| own.entry), self.form.kinks.len())
    }

    /// Adds up the entries of each kink.
    fn by_kink(&self, values: &Shared) -> Shared {
        values.scatter(self.form.kinks.iter().copied(), self.form.kink_count())
    }

    fn by_entry(&self, values: &Masked) -> Masked {
        values.gather(self.form.kinks.iter().copied())
    }

    /// How far each bound is from being broken.
    fn room(&self, y: &Shared) -> Shared {
        let bounds = self.form.bounds.iter();
        (y.gather(bounds.clone().map(|own| own.0)) - &self.bounds).multiples(bounds.map(|own| own.2))
    }

    async fn rounded(&self, y: Masked, shape: Shape) -> Rounded {
        let (form, circuit) = (self.form, &y.shares.circuit);
        let mut entries = self.forms(&y);
        if form.has_bounds() {
            let room = -(-self.room(&y.shares) + REACH).positive_part(PLACES).await + REACH;
            entries = Shared::concat([&entries.slice(0..form.kinks.len() - form.bounds.len()), &room]);
        }
        let sizes = Shared::concat([&self.sizes, &circuit.held(vec![shape.steepness; form.bounds.len()], 0)]);
        let (entries, sizes) = join!(entries.mask(), sizes.mask());
        let squares = self.by_kink(&entries.times(&entries)).with_places(2 * PLACES);
        let (raised, bare) = (&squares + power_of_two(-2 * shape.sharpness), &squares + power_of_two(-72));
        let functions = [Function::Root, Function::InverseRoot];
        let rounded = async {
            let [values, reach] =
                raised.powers_in(-2 * shape.sharpness..LARGEST_SQUARE, functions, MOST_DIGITS, WIDEST).await;
            join!(values.mask(), reach.mask())
        };
        let lengths = async { bare.power(-72..LARGEST_SQUARE, Function::Root).await.mask().await };
        let ((values, reach), lengths) = join!(rounded, lengths);
        let (slopes, weights) = (entries.times(&self.by_entry(&reach)), sizes.times(&reach));
        let (slopes, weights) = join!(slopes.mask(), weights.mask());
        Rounded { entries, slopes, sizes, values, lengths, reach, weights }
    }

    /// For the slopes `u` and their estimates `v`, each kink has the Hessian `weight·(I − (u·vᵀ + v·uᵀ)/2)` in its entries.
    async fn hessian(&self, rounded: Lazy<'_, Rounded>, estimates: Slopes<'_>) -> Shared {
        let (summands, size) = (&self.form.summands, self.ridge.len());
        let mut pairs = Vec::new();
        for run in (0..summands.len()).collect::<Vec<_>>().chunk_by(|&s, &t| summands[s].kink == summands[t].kink) {
            pairs.extend(triangle::pairs(run.len()).map(|(s, t)| (run[s], run[t])));
        }
        let [left, right]: [Vec<usize>; 2] = <(Vec<_>, Vec<_>)>::from_iter(pairs.iter().copied()).into();
        let of = |values: &Masked, side: &[usize]| values.gather(side.iter().map(|&at| summands[at].entry));
        let factors = async {
            Some(
                self.factors
                    .as_ref()?
                    .gather(left.iter().copied())
                    .times(&self.factors.as_ref()?.gather(right.iter().copied()))
                    .mask()
                    .await,
            )
        };
        let (Rounded { slopes, weights, .. }, estimates, factors) =
            join!(rounded, async { Some(estimates?.await) }, factors);
        let same = pairs.iter().map(|&(s, t)| f64::from(summands[s].entry == summands[t].entry));
        let mut bends = slopes.shares.circuit.held(same, 0);
        if let Some(estimates) = estimates {
            let both =
                of(&estimates, &left).times(&of(&slopes, &right)) + of(&slopes, &left).times(&of(&estimates, &right));
            bends = bends - both.shifted(-1);
        }
        let mut terms = bends.mask().await.times(&weights.gather(left.iter().map(|&at| summands[at].kink)));
        if let Some(factors) = factors {
            terms = terms.mask().await.times(&factors);
        }
        let terms = terms.multiples(pairs.iter().map(|&(s, t)| summands[s].sign * summands[t].sign));
        terms.scatter(
            pairs.iter().map(|&(s, t)| triangle::index(summands[s].column, summands[t].column)),
            triangle::length(size),
        )
    }

    /// The estimates follow the slopes' change along Newton's direction, and stay within the unit ball.
    async fn followed(&self, rounded: Rounded, estimates: Slopes<'_>, direction: Masked) -> Masked {
        let mut change = self.forms(&direction).mask().await;
        if let Some(estimates) = estimates {
            let along = self.by_kink(&rounded.slopes.times(&change)).mask().await;
            change = (&change.shares - estimates.await.times(&self.by_entry(&along))).mask().await;
        }
        let moved = change.times(&self.by_entry(&rounded.reach)) + rounded.slopes.shares;
        let moved = moved.clamped(1.0 - INSET, PLACES, LARGEST_SQUARE + 1, WIDEST).await.mask().await;
        if self.form.kinks.len() == self.form.kink_count() {
            return moved;
        }
        let excess = (self.by_kink(&moved.times(&moved)) - (1.0 - INSET)).positive_part(PLACES).await;
        let factors = (excess + 1).power(-1..12, Function::InverseRoot).await.mask().await;
        moved.times(&self.by_entry(&factors)).mask().await
    }

    pub(super) fn kinks<'t>(&'t self, y: Lazy<'t, Masked>, shape: Shape, estimates: Slopes<'t>) -> Term<'t> {
        let (form, rounded) = (self.form, lazy(async move { self.rounded(y.await, shape).await }));
        let first_bound = form.kinks.len() - form.bounds.len();
        let value = lazy_with!([rounded] {
            let Rounded { entries, slopes, sizes, values, lengths, .. } = rounded.await;
            let along = self.by_kink(&entries.times(&slopes)).mask().await;
            let [values, lengths, along] = [values, lengths, along].map(|own| own.dot(&sizes));
            let room = entries.shares.slice(first_bound..form.kinks.len()).sum() * shape.steepness;
            let all = Shared::concat([&(&values - room), &(&lengths - along), &(values - &lengths)]);
            let [rounded, gap, excess] = all.at(SUM_PLACES).await.split();
            Value { rounded, gap, excess, margins: Vec::new(), noise: 0.0 }
        });
        let gradient = lazy_with!([rounded] {
            let Rounded { slopes, sizes, .. } = rounded.await;
            let sizes = self.by_entry(&sizes);
            let each = slopes.times(&sizes) - sizes.shares.multiples((0..form.kinks.len()).map(|at| i64::from(at >= first_bound)));
            let each = self.with_factors(each.gather(form.summands.iter().map(|own| own.entry))).await;
            each.scatter(form.summands.iter().map(|own| own.column), self.ridge.len())
        });
        let hessian = lazy(self.hessian(rounded.clone(), estimates.clone()));
        let follow = move |direction: Lazy<'t, Masked>| {
            Some(lazy_with!([rounded, estimates] self.followed(rounded.await, estimates, direction.await).await))
        };
        Term { value, gradient, hessian, follow: Rc::new(follow) }
    }

    /// Negative unless some bound is too flat to hold.
    pub async fn breach(&self, y: &Shared, shape: Shape) -> Shared {
        (self.room(y) + shape.nearness()).is_negative().await.mask().await.shares.sum() - 1
    }

    /// Puts what is next to a kink on it. It also returns 1 for each variable on its lower bound, and −1 on its upper.
    pub async fn snap(&self, y: &Shared, shape: Shape) -> (Shared, Shared) {
        let (form, size, near, mut y) = (self.form, y.len(), shape.nearness(), y.mask().await);
        let mut on_bound = y.shares.circuit.zeros(size);
        let zeroed: Vec<_> = form.of_norms().iter().filter(|own| !form.norms[own.kink].is_difference).collect();
        if !zeroed.is_empty() {
            let entries = if self.factors.is_some() {
                self.forms(&y).mask().await
            } else {
                y.gather(form.summands.iter().map(|own| own.column))
            };
            let is_zero =
                (self.by_kink(&entries.times(&entries)).with_places(2 * PLACES) - near * near).is_negative().await;
            let counts = is_zero.mask().await.shares.gather(zeroed.iter().map(|own| own.kink));
            let counts = counts.scatter(zeroed.iter().map(|own| own.column), size);
            let is_kept = if form.is_separable() && zeroed.windows(2).all(|pair| pair[0].column < pair[1].column) {
                (-counts + 1).mask().await
            } else {
                (counts - 1).narrowed(0, 20).is_negative().await.mask().await
            };
            let kept = y.times(&is_kept);
            if !form.has_bounds() {
                return (kept, on_bound);
            }
            y = kept.mask().await;
        }
        let mut y = y.shares;
        for side in [1, -1].into_iter().filter(|&side| form.bounds.iter().any(|own| own.2 == side)) {
            let which = (0..form.bounds.len()).filter(|&at| form.bounds[at].2 == side);
            let (columns, room) = (which.clone().map(|at| form.bounds[at].0), self.room(&y).gather(which));
            let (is_near, is_free) = ((&room - near).is_negative().await, -on_bound.gather(columns.clone()) + 1);
            let (is_near, is_free, room) = join!(is_near.mask(), is_free.mask(), room.mask());
            let is_on = is_near.times(&is_free).mask().await;
            y = y - (is_on.times(&room) * side as f64).scatter(columns.clone(), size);
            on_bound = on_bound + (is_on.shares * side as f64).scatter(columns, size);
        }
        (y, on_bound)
    }
}
