//! When to stop.
//!
//! For subgradients `μ` of the loss at `z` and `ν` of the penalties at the answer `w`, convexity gives
//!
//! ```text
//! F(w) − F* ≤ [L(Aw) − L(z) − μ·(Aw − z)] + (Aᵀμ + ν)·(w − x*)
//! ```
//!
//! The bracket is the primal gap: what the smoothing still costs. The last term is the dual gap. The Newton step's gain
//! measures it, unless the model has yet to see a direction in which the agents' columns nearly cancel.

use super::knob;
use super::messages::{Model, Strain};
use super::scores::Totals;
use crate::loss::{Profile, Shape};

/// The gaps must be this share of the tolerance.
const GAP_PER_TOL: f64 = 1e-2;
/// Below this tolerance a smooth fit is after the coefficients, whose error goes with the root of the gap.
const FINE_TOL: f64 = 1e-5;
/// A bound on what may be hidden can be this much larger than an estimate.
const LEEWAY: f64 = 10.0;
/// The least share of its block's curvature that a direction is taken to have.
const FLATTEST: f64 = 1e-10;
/// Along a slope, the optimum is taken to lie within this share of the coefficients' or the errors' size.
const REACH: f64 = 0.1;
/// The relative rounding error of a prediction or a slope.
const ROUNDING: f64 = 2e-15;
/// A gain that has not halved for this many rounds is rounding too, if it is within that factor of it.
const STUCK: (usize, f64) = (4, 1e11);
/// A fit whose gaps have not halved in this many rounds, nor in the later half of all, has stalled.
const PATIENCE: usize = 1000;
/// The error of a gap that is infinite or not a number.
const HOPELESS: f64 = 1e100;

/// All that is known of the present point.
#[derive(Clone, Copy)]
pub(super) struct Evidence {
    pub gain: f64,
    pub model: Model,
    pub totals: Totals,
    /// The mean of the rows' curvatures, with the floor.
    pub curvature: f64,
    /// The share of its block's curvature that every direction has in the model, or 1 until the basis is complete.
    pub damping: f64,
}

#[derive(Debug)]
pub(super) struct Stopping {
    loss: Profile,
    /// The sum of the rows' weights.
    total: f64,
    pub objective: f64,
    /// The least gain since the problem last changed, and the rounds since it halved.
    least_gain: (f64, usize),
    /// The least residual, and the round in which it last halved.
    best: (f64, usize),
}

impl Stopping {
    pub fn new(loss: Profile, total: f64) -> Self {
        Self { loss, total, objective: 0.0, least_gain: (f64::INFINITY, 0), best: (f64::INFINITY, 0) }
    }

    /// The tolerance that a gap meets.
    pub fn residual(&self, gap: f64) -> f64 {
        let share = if gap <= 0.0 { 0.0 } else { (gap / self.objective).min(HOPELESS) };
        let fine = (share * FINE_TOL * FINE_TOL / GAP_PER_TOL).cbrt().min(share.sqrt());
        (share / GAP_PER_TOL).max(if self.loss.shape.is_smooth() { fine } else { 0.0 })
    }

    /// The distance of the predictions from their proximal points, summed over the rows, for an envelope of that step.
    pub fn shortfall(totals: Totals, step: f64) -> f64 {
        step * (totals.shift - 4.0 * ROUNDING * (totals.curvature * totals.magnitude).sqrt()).max(0.0)
    }

    pub fn primal_gap(&self, totals: Totals, step: f64, strain: Strain) -> f64 {
        let slope = self.loss.steepness.max((totals.slope_squares / self.total).sqrt());
        let rounding = ROUNDING * (self.total * totals.magnitude / totals.curvature.max(f64::MIN_POSITIVE)).sqrt();
        // A way of this length moves the rows on a kink by at most this much in all.
        let on_kinks = (step * totals.curvature).max(1.0).sqrt() * (strain.way - rounding).max(0.0);
        let moved = if self.loss.shape == Shape::Kinked { on_kinks } else { 0.0 };
        strain.cost + slope * (Self::shortfall(totals, step) + moved)
    }

    pub fn forget_gains(&mut self) {
        self.least_gain = (f64::INFINITY, 0);
    }

    /// Whether a gain is all rounding. It must be told each round's.
    pub fn is_noise(&mut self, Evidence { gain, totals, curvature, .. }: Evidence) -> bool {
        let (least, age) = self.least_gain;
        self.least_gain = if gain < 0.5 * least { (gain, 0) } else { (least, age + 1) };
        let noise = ROUNDING * ROUNDING * (totals.slope_squares / curvature + totals.magnitude);
        let stuck = (STUCK.1 * noise).max(self.loss.precision.powi(2) * self.objective / f64::EPSILON.powf(0.25));
        gain <= noise || self.least_gain.1 >= STUCK.0 && gain <= stuck
    }

    pub fn dual_gap(&self, Evidence { gain, model, totals, curvature, damping }: Evidence) -> f64 {
        let amplification = (damping / FLATTEST).max(1.0);
        let by_l1 = if model.by_l1 < 1.0 {
            knob("L1R", REACH) * (model.by_l1 * model.l1_squares).sqrt()
        } else {
            f64::INFINITY
        };
        let hidden = if self.loss.shape.is_smooth() {
            (amplification * gain).min(by_l1)
        } else {
            // Between kinks nothing bends, so a slope counts in full. This is its squared share of the rows' slopes.
            let share = (gain * curvature).max(model.by_norm) / totals.slope_squares;
            (knob("KR", REACH) * share.sqrt() * self.objective).max((amplification * share * self.objective).min(by_l1))
        };
        gain.max(hidden.min(0.5 * model.by_l2) / LEEWAY)
    }

    /// It must be told each round's residual.
    pub fn has_stalled(&mut self, residual: f64, round: usize) -> bool {
        if residual < 0.5 * self.best.0 {
            self.best = (residual, round);
        }
        round - self.best.1 > PATIENCE.max(self.best.1)
    }
}
