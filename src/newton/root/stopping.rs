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

use super::scores::Totals;
use super::system::FAINTEST;
use crate::error::Result;
use crate::loss::{Labels, Profile, Shape};
use crate::newton::messages::{Model, Strain};

/// Each gap must be this share of the tolerance, relative to the objective.
const GAP_PER_TOL: f64 = 0.03;
/// Below this tolerance a smooth fit is after the coefficients, whose error goes with the root of the gap.
const FINE_TOL: f64 = 1e-5;
/// A bound on what may be hidden can be this much larger than an estimate.
const LEEWAY: f64 = 2.0;
/// The least share of its block's curvature that a direction is taken to have.
const FLATTEST: f64 = 1e-10;
/// Even the exact curvature may be lost within a short way, where a coefficient or a row leaves a kink. This much more
/// may then be gained than the model expects.
const RELEASED: f64 = 1e4;
/// Once an exact step gains less than this share of the barrier's weight, no rounded kink holds a point that would
/// rather leave it.
const CENTRED: f64 = 0.1;
/// Along a slope between kinks, the optimum is taken to lie within this share of the errors' size.
const REACH: f64 = 0.1;
/// An objective below this share of a constant's loss, or its square if the loss is smooth, is as good as zero.
const NEGLIGIBLE: f64 = 1e-7;
/// Rounding errors in the summed predictions may always cost this share of that.
const HARMLESS_DRIFT: f64 = 3e-4;
/// The relative rounding error of a prediction or a slope.
const ROUNDING: f64 = 2e-15;
/// A gain that has not halved in this many rounds is rounding too, if nearly dependent columns can amplify it that far.
const STUCK: (usize, f64) = (4, 1e11);
/// The same for a prox that is only so precise.
const IMPRECISE: f64 = 1e4;
/// A fit whose residual has not halved in this many rounds, nor in the later half of all, has stalled.
const PATIENCE: usize = 1000;
/// So has a smooth one whose columns have cancelled to this share in that many of those steps. The curvature along them
/// is below the rounding errors of the model.
const CRAWLING: (f64, usize) = (1e-5, 15);
/// The objective is taken anew this often, and after that round also when a step is to gain a share of it.
const EVALUATION: (usize, usize) = (6, 3);
const OUTDATED: f64 = 0.1;
/// Within this multiple of the tolerance, the next round may be the last.
const NEAR: f64 = 10.0;
/// The largest relative gap that is reported.
const HOPELESS: f64 = 1e100;

/// All that is known of the present point.
#[derive(Clone, Copy)]
pub(super) struct Evidence {
    pub gain: f64,
    pub model: Model,
    pub strain: Strain,
    pub totals: Totals,
    /// σ, and the mean of the model's curvatures.
    pub step: f64,
    pub curvature: f64,
    /// The share of its block's curvature that every direction has in the model. It is 1 until the basis is complete.
    pub damping: f64,
    /// The least weight of a barrier, or 0 if no kinks are rounded.
    pub barrier: f64,
}

#[derive(Debug)]
pub(super) struct Stopping {
    pub tol: f64,
    loss: Profile,
    /// The sum of the rows' weights.
    total: f64,
    pub objective: f64,
    negligible: f64,
    /// How far rounding errors may have taken the summed predictions from those of the coefficients.
    drift: f64,
    has_drifted: bool,
    /// The steps that were lost in cancelling columns since the residual last halved.
    crawls: usize,
    /// The least gain since the multipliers last moved, and the rounds since it halved.
    least_gain: (f64, usize),
    /// The least residual, and the round in which it last halved.
    best: (f64, usize),
    /// The last gain was all rounding.
    pub is_noise: bool,
    /// The columns that take part have nearly met the tolerance.
    pub is_near: bool,
    pub is_met: bool,
}

impl Stopping {
    pub fn new(labels: &Labels, tol: f64) -> Self {
        let (loss, total) = (labels.loss().profile(), labels.rows().total());
        let natural = total * labels.scale().spread.powi(2) / labels.natural_step();
        let null = if labels.null_value() > 0.0 { labels.null_value() } else { natural };
        let negligible = null * if loss.shape.is_smooth() { NEGLIGIBLE * NEGLIGIBLE } else { NEGLIGIBLE };
        let (least_gain, best) = ((f64::INFINITY, 0), (f64::INFINITY, 0));
        Self {
            tol,
            loss,
            total,
            objective: 0.0,
            negligible,
            drift: 0.0,
            has_drifted: false,
            crawls: 0,
            least_gain,
            best,
            is_noise: false,
            is_near: false,
            is_met: false,
        }
    }

    /// The tolerance that a gap meets.
    fn residual(&self, gap: f64) -> f64 {
        let share = if gap <= 0.0 { 0.0 } else { (gap / (self.objective + self.negligible)).min(HOPELESS) };
        let fine = (share * FINE_TOL * FINE_TOL / GAP_PER_TOL).cbrt().min(share.sqrt());
        (share / GAP_PER_TOL).max(if self.loss.shape.is_smooth() { fine } else { 0.0 })
    }

    /// A bound on the distance between the answer's predictions and the loss's proximal point.
    pub fn distance(totals: Totals, step: f64, strain: Strain) -> f64 {
        step * totals.shift_squares.sqrt() + strain.way
    }

    fn primal_gap(&self, totals: Totals, step: f64, strain: Strain) -> f64 {
        let slope = self.loss.steepness.max((totals.slope_squares / self.total).sqrt());
        let smoothed = step * (totals.shift - ROUNDING * (totals.curvature * totals.magnitude).sqrt()).max(0.0);
        let rounding = ROUNDING * (self.total * totals.magnitude / totals.curvature.max(f64::MIN_POSITIVE)).sqrt();
        let way = (strain.way - rounding).max(0.0);
        // The way to the answer moves the rows that lie on kinks by at most this much in all.
        let on_kinks = totals.on_kinks.max(1.0).sqrt() * way;
        // Rows without curvature may gain some on that way.
        let bend = if self.loss.curvature.is_finite() { 0.5 * self.loss.curvature * way * way } else { 0.0 };
        let on_kinks = if self.loss.shape == Shape::Kinked { on_kinks } else { 0.0 };
        let gap = totals.gap + strain.cost.max(bend) + slope * (smoothed + on_kinks);
        // No answer is further from the optimum than from zero.
        let is_nothing = self.objective < self.negligible && totals.gap + strain.gap > 0.0;
        if is_nothing { gap.min(self.objective + slope * self.total.sqrt() * way) } else { gap }
    }

    fn dual_gap(&self, Evidence { gain, model, totals, curvature, damping, barrier, .. }: Evidence) -> f64 {
        if self.is_noise {
            return 0.0;
        } else if self.objective < self.negligible && self.objective < gain {
            return self.objective;
        }
        let amplification = (damping / FLATTEST).max(if self.loss.shape.is_smooth() { RELEASED } else { 1.0 });
        let by_l1 = if model.by_l1 < 1.0 { (model.by_l1 * model.l1_squares).sqrt() } else { f64::INFINITY };
        let hidden = if barrier > 0.0 {
            let share = (model.by_norm / totals.slope_squares).min(HOPELESS);
            let by_model =
                if damping < 1.0 { (damping / FAINTEST).max(1.0) * gain / (CENTRED * barrier) } else { HOPELESS };
            let allowed = GAP_PER_TOL * self.tol.max(f64::EPSILON);
            ((share / FLATTEST).min(by_model * allowed) * self.objective).min(by_l1)
        } else if self.loss.shape.is_smooth() {
            (amplification * gain.max(model.by_norm / curvature)).min(by_l1)
        } else {
            // Between kinks nothing bends, so a slope counts in full. This is its squared share of the rows' slopes.
            let share = ((gain * curvature).max(model.by_norm) / totals.slope_squares).min(HOPELESS);
            (REACH * share.sqrt() * self.objective).max((amplification * share * self.objective).min(by_l1))
        };
        gain.max(hidden.min(0.5 * model.by_l2) / LEEWAY)
    }

    /// The primal residual as a multiple of the tolerance.
    pub fn tolerances(&self, totals: Totals, step: f64, strain: Strain) -> f64 {
        self.residual(self.primal_gap(totals, step, strain)) / self.tol.max(f64::MIN_POSITIVE)
    }

    /// Whether the smoothing still keeps the fit from its tolerance.
    pub fn is_too_smooth(&self, totals: Totals, step: f64, strain: Strain) -> bool {
        self.tolerances(totals, step, strain) > 1.0 || Self::distance(totals, step, strain) > self.loss.clearance
    }

    /// The share of its objective that a start with earlier slopes may be above the optimum, or that the tolerance allows.
    pub fn excess(&self, evidence: Evidence) -> f64 {
        let gap = evidence.totals.gap + self.dual_gap(Evidence { gain: 0.0, damping: 1.0, ..evidence });
        (gap / (self.objective + self.negligible)).max(GAP_PER_TOL * self.tol)
    }

    /// Takes in a step that would have this `length` if no columns cancelled, and has that.
    pub fn add_drift(&mut self, length: f64, cancelled: f64) {
        self.crawls += usize::from(self.loss.shape.is_smooth() && cancelled < CRAWLING.0 * length);
        self.drift = self.drift.hypot(f64::EPSILON * length);
    }

    /// Whether the last round has not halved the residual.
    pub fn is_slow(&self, round: usize) -> bool {
        round > self.best.1 + 1
    }

    pub fn forget_gains(&mut self) {
        self.least_gain = (f64::INFINITY, 0);
    }

    fn is_rounding(&mut self, Evidence { gain, totals, curvature, .. }: Evidence) -> bool {
        let (least, age) = self.least_gain;
        self.least_gain = if gain < 0.5 * least { (gain, 0) } else { (least, age + 1) };
        let noise = ROUNDING * ROUNDING * (totals.slope_squares / curvature + totals.magnitude);
        let amplified = (STUCK.1 * noise).min(f64::EPSILON * self.objective);
        let stuck = amplified.max(if self.loss.by_rows {
            0.0
        } else {
            IMPRECISE * self.loss.precision.powi(2) * self.objective
        });
        gain <= noise || self.least_gain.1 >= STUCK.0 && gain <= stuck
    }

    /// Takes in a round, and returns its primal and dual residuals. The loss's `value` is asked for only now and then.
    pub fn measure(
        &mut self,
        evidence: Evidence,
        round: usize,
        value: impl FnOnce() -> Result<f64>,
    ) -> Result<[f64; 2]> {
        let Evidence { gain, model, strain, totals, step, .. } = evidence;
        self.is_noise = self.is_rounding(evidence);
        let residuals =
            |own: &Self| [own.primal_gap(totals, step, strain), own.dual_gap(evidence)].map(|gap| own.residual(gap));
        let is_near = residuals(self).iter().all(|&residual| residual <= self.tol);
        if is_near
            || self.is_noise
            || round.is_multiple_of(EVALUATION.0)
            || round > EVALUATION.1 && gain > OUTDATED * self.objective
        {
            self.objective = value()? + model.penalty;
        }
        let [mut primal, dual] = residuals(self);
        self.is_near = primal.max(dual) <= NEAR * self.tol || self.is_noise;
        self.is_met =
            self.tol > 0.0 && dual <= self.tol && !self.is_too_smooth(totals, step, strain) && model.waiting == 0.0;
        if primal.max(dual) < 0.5 * self.best.0 {
            (self.best, self.crawls) = ((primal.max(dual), round), 0);
        }
        if self.is_met {
            let drifted = self.primal_gap(totals, step, Strain { way: self.drift, ..Strain::ZERO });
            // An objective of zero is the optimum, and stays as good as zero while the drift is negligible.
            let harmless = self.negligible * if self.objective == 0.0 { 1.0 } else { HARMLESS_DRIFT };
            primal = primal.max(self.residual(drifted - harmless));
            // More rounds would not bring the predictions back.
            self.has_drifted = primal > self.tol.max(FINE_TOL);
            self.is_met = !self.has_drifted;
        }
        Ok([primal, dual])
    }

    pub fn has_stalled(&self, round: usize) -> bool {
        self.has_drifted
            || self.tol > 0.0 && (self.crawls >= CRAWLING.1 || round - self.best.1 > PATIENCE.max(self.best.1))
    }
}
