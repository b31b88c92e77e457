//! The schedule of the smoothing: how much is left of it, and when the kinks are sharpened and the multipliers move.

use super::scores::Scores;
use super::stopping::Stopping;
use crate::loss::Shape;
use crate::newton::messages::{Strain, Tuning};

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
const KINKED: Pace = Pace { stiffness: 0.1, patience: 0.05, shrink: 0.35 };
/// Rounded kinks keep their rows in sight, so they can be sharpened faster.
const ROUNDED: Pace = Pace { stiffness: 0.01, shrink: 0.16, ..KINKED };
/// The gain of a shorter step than this does not show how far the rounded optimum is.
const SHORT: f64 = 0.3;
/// After a step of this length that gained less than the loss's gap, their width is multiplied by that.
const BRISK: (f64, f64) = (0.9, 0.03);
/// A coefficient is put on a rounded kink if that moves the predictions by less than this share of the loss's width.
const SNAP: f64 = 0.5;
/// The share of the first smoothing that a warm start has.
const WARM: f64 = 0.03;
/// Steps are cut short when they end before this distance. That many of them, and one for every two columns, make
/// envelopes smoother by a factor, down to the softest stiffness.
const BLOCKED: (f64, usize) = (0.01, 10);
const RELENTING: f64 = 1e3;
const SOFTEST: f64 = 1e-5;
/// The least share for a loss's envelope and for its rounded kinks, whose slopes' rounding errors grow as it falls, and
/// for anything.
const LEAST: (f64, f64, f64) = (1e-7, 1e-14, 1e-30);
/// A prox that is known to some precision is given steps of at least this many times that.
const STEP_PER_PRECISION: f64 = 1e4;
/// Predictions that stay outside the loss's domain have made headway when their distance falls to this share. They
/// cannot get in if that many moves of the multipliers make none.
const HEADWAY: (f64, usize) = (0.9, 30);
/// A distance below this share of the targets' spread is no sign of that.
const NEAR: f64 = 1e-6;

/// What the loss is to be smoothed with.
#[derive(Clone, Copy)]
pub(super) struct Level {
    /// The share of a rounded kink's first width, and the columns that take part.
    pub share: f64,
    pub columns: f64,
    /// σ, which is 0 if the loss is used as it is.
    pub step: f64,
}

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
    /// The share and the gap of rounded kinks before they were last sharpened, and what the steps have gained since.
    before: Option<(f64, f64)>,
    gained: f64,
    /// The short steps since the multipliers moved.
    blocked: usize,
    pub has_relented: bool,
}

impl Smoothing {
    pub fn new(scores: &Scores, is_warm: bool) -> Self {
        let labels = &scores.labels;
        let (loss, first) = (labels.loss().profile(), labels.loss().smoothing(labels.scale()));
        let least = if loss.by_rows { LEAST.0 } else { LEAST.0.max(STEP_PER_PRECISION * loss.precision) };
        let is_walled = loss.shape == Shape::Constraint || loss.clearance.is_finite();
        Self {
            pace: match () {
                () if first == 0.0 => SMOOTH,
                () if scores.rounded.is_some() => ROUNDED,
                () => KINKED,
            },
            share: if is_warm { WARM } else { 1.0 },
            steps: (first, least * first),
            near: is_walled.then_some(NEAR * labels.scale().spread),
            nearest: (f64::INFINITY, 0),
            before: None,
            blocked: 0,
            has_relented: false,
            gained: 0.0,
        }
    }

    pub fn level(&self, columns: f64) -> Level {
        Level { share: self.share.max(LEAST.1), columns, step: (self.share.min(1.0) * self.steps.0).max(self.steps.1) }
    }

    /// What the agents must know to smooth their penalties.
    pub fn tuning(&self, scores: &Scores) -> Tuning {
        let tuning = Tuning { stiffness: self.pace.stiffness / self.share, ..Tuning::ZERO };
        scores.rounded.as_ref().map_or(tuning, |rounded| {
            // The penalties' barrier falls faster than the loss's, so that little is lost when coefficients are snapped.
            let root = self.share.max(LEAST.1).sqrt();
            let (steepness, reach) = (rounded.steepness(), rounded.longest_reach());
            Tuning { barrier: root * rounded.barrier(), steepness, reach, snap: SNAP / root, ..tuning }
        })
    }

    /// A warm start needs no more smoothing than the share of its objective that it may be above the optimum.
    pub fn restart(&mut self, excess: f64) {
        self.share = excess.min(WARM);
    }

    /// Whether the smoothed problem is nearly solved, given the last step's length and gain. That is little if
    /// sharpening the kinks or moving the multipliers would gain more.
    pub fn is_due(&self, scores: &Scores, strain: Strain, (length, gain): (f64, f64)) -> bool {
        let moved = strain.moved + scores.step * scores.totals.shift_squares;
        gain <= self.pace.patience * moved + strain.gap + scores.totals.gap
            && (scores.rounded.is_none() || length >= SHORT)
    }

    /// Sharpens the kinks after such a step, but rounded ones no further than a primal residual of that many tolerances calls for.
    pub fn shrink(&mut self, scores: &Scores, strain: Strain, (length, gain): (f64, f64), tolerances: f64) {
        let Scores { totals, step, rounded, .. } = scores;
        let (shrink, needed) = match rounded {
            Some(_) if length > BRISK.0 && gain < totals.gap => (BRISK.1, 0.5 / tolerances.max(1.0)),
            Some(_) => (self.pace.shrink, 0.5 / tolerances.max(1.0)),
            None => (self.pace.shrink, 0.0),
        };
        let is_bounded = strain.moved == 0.0 && rounded.as_ref().is_some_and(|rounded| !rounded.is_blunt());
        self.before = is_bounded.then_some((self.share, totals.gap + strain.gap));
        (self.share, self.gained, self.blocked) = ((self.share * shrink.max(needed)).max(LEAST.2), 0.0, 0);
        let distance = Stopping::distance(*totals, *step, strain);
        let is_stuck = self.near.is_some_and(|near| distance > near && distance >= HEADWAY.0 * self.nearest.0);
        self.nearest = if is_stuck { (self.nearest.0, self.nearest.1 + 1) } else { (distance, 0) };
    }

    /// Takes in a step's length and descent, and returns whether it has made the kinks smoother again.
    ///
    /// From the optimum of a rounded problem no more than its gap can be gained. Twice as much shows that the model had
    /// hidden a gain, which is only to be had at a width to match. Envelopes relent if they keep cutting the steps short.
    pub fn widens(&mut self, scores: &Scores, (length, descent): (f64, f64), columns: f64) -> bool {
        self.gained += 0.5 * length * descent;
        self.blocked += usize::from(scores.rounded.is_none() && length < BLOCKED.0);
        if let Some((share, gap)) = self.before.take_if(|before| self.gained > 2.0 * before.1) {
            self.share = (share * self.gained / gap).min(1.0);
        } else if self.blocked >= BLOCKED.1 + (columns / 2.0) as usize {
            self.share = (self.share * RELENTING).min(self.pace.stiffness / SOFTEST);
            (self.blocked, self.has_relented) = (0, true);
        } else {
            return false;
        }
        true
    }

    pub fn is_infeasible(&self) -> bool {
        self.nearest.1 >= HEADWAY.1
    }
}
