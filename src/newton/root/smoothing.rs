//! The method of multipliers' schedule: how smooth the envelopes are, and when their multipliers move.

use crate::loss::{Labels, Shape};

/// The constants for one kind of loss.
#[derive(Clone, Copy, Debug)]
struct Pace {
    /// The penalties' first curvature, as a multiple of the loss's.
    stiffness: f64,
    /// The multipliers move once a step gains less than this share of what their move would.
    patience: f64,
    /// What the smoothing is then multiplied by.
    shrink: f64,
}

/// With a smooth loss the agents foresee their kinks well, so envelopes can be stiff at once.
const SMOOTH: Pace = Pace { stiffness: 10.0, patience: 1.0, shrink: 0.1 };
/// Among kinks, a step that is far too short throws most rows off the kinks that they belong on.
const KINKED: Pace = Pace { stiffness: 0.01, patience: 0.05, shrink: 0.35 };
/// The first stiffness there if a kernel has all columns at once, and from some number of columns on. Softer envelopes
/// would let far more coefficients leave their kinks than the rows can hold.
const WITH_KERNEL: f64 = 0.4;
const WITH_MANY: (f64, f64) = (100.0, 0.1);
/// With this many rows on kinks for each column, enough stay for the smoothing to shrink by that factor.
const CROWDED: (f64, f64) = (6.0, 0.12);
/// The share of the first smoothing that a warm start has.
const WARM: f64 = 0.03;
/// Steps are cut short when they end before this distance. That many of them, and one for every two columns, make the
/// smoothing grow by a factor, down to the softest stiffness.
const BLOCKED: (f64, usize) = (0.01, 10);
const RELENTING: f64 = 1e3;
const SOFTEST: f64 = 1e-5;
/// The least share for the loss, whose slopes' rounding errors grow as it falls, and for anything.
const LEAST: (f64, f64) = (1e-7, 1e-30);
/// A prox that is known to some precision is given steps of at least this many times that.
const STEP_PER_PRECISION: f64 = 1e4;
/// Predictions that stay outside the loss's domain have made headway when their distance falls to this share. They
/// cannot get in if that many moves of the multipliers make none.
const HEADWAY: (f64, usize) = (0.9, 30);
/// A distance below this share of the targets' spread is no sign of that.
const NEAR: f64 = 1e-6;

#[derive(Debug)]
pub(super) struct Smoothing {
    pace: Pace,
    /// The share of the first smoothing that is left.
    pub share: f64,
    /// The first and the least σ.
    steps: (f64, f64),
    /// Set if the loss's domain has an edge.
    near: Option<f64>,
    /// The distance from the domain at the last headway, and the moves since.
    nearest: (f64, usize),
    /// The short steps since the multipliers moved.
    blocked: usize,
    pub has_relented: bool,
}

impl Smoothing {
    pub fn new(labels: &Labels, is_warm: bool, columns: f64, has_kernel: bool) -> Self {
        let (loss, first) = (labels.loss().profile(), labels.loss().smoothing(labels.scale()));
        let least = if loss.by_rows { LEAST.0 } else { LEAST.0.max(STEP_PER_PRECISION * loss.precision) };
        let is_walled = loss.shape == Shape::Constraint || loss.clearance.is_finite();
        Self {
            pace: match () {
                () if first == 0.0 => SMOOTH,
                () if has_kernel => Pace { stiffness: WITH_KERNEL, ..KINKED },
                () if columns >= WITH_MANY.0 => Pace { stiffness: WITH_MANY.1, ..KINKED },
                () => KINKED,
            },
            share: if is_warm { WARM } else { 1.0 },
            steps: (first, least * first),
            near: is_walled.then_some(NEAR * labels.scale().spread),
            nearest: (f64::INFINITY, 0),
            blocked: 0,
            has_relented: false,
        }
    }

    /// σ, which is 0 if the loss is used as it is.
    pub fn step(&self) -> f64 {
        (self.share.min(1.0) * self.steps.0).max(self.steps.1)
    }

    /// See [`Tuning::stiffness`](crate::newton::messages::Tuning).
    pub fn stiffness(&self) -> f64 {
        self.pace.stiffness / self.share
    }

    /// Whether the smoothed problem is nearly solved, given what the last step gained and what the multipliers' would.
    pub fn is_due(&self, gain: f64, moved: f64) -> bool {
        gain <= self.pace.patience * moved
    }

    /// Follows a move of the multipliers, before which there were `crowd` rows on kinks for each column, and the
    /// predictions were that far from their proximal points.
    pub fn shrink(&mut self, crowd: f64, distance: f64) {
        self.share = (self.share * if crowd > CROWDED.0 { CROWDED.1 } else { self.pace.shrink }).max(LEAST.1);
        self.blocked = 0;
        let is_stuck = self.near.is_some_and(|near| distance > near && distance >= HEADWAY.0 * self.nearest.0);
        self.nearest = if is_stuck { (self.nearest.0, self.nearest.1 + 1) } else { (distance, 0) };
    }

    /// Takes in the distance of a step. If kinks keep cutting the steps short, the envelopes become smoother again.
    pub fn relents(&mut self, distance: f64, columns: f64) -> bool {
        self.blocked += usize::from(distance < BLOCKED.0);
        if self.blocked < BLOCKED.1 + (columns / 2.0) as usize {
            return false;
        }
        self.share = (self.share * RELENTING).min(self.pace.stiffness / SOFTEST);
        (self.blocked, self.has_relented) = (0, true);
        true
    }

    pub fn is_infeasible(&self) -> bool {
        self.nearest.1 >= HEADWAY.1
    }
}
