//! Tells an optimum at infinity from a finite one, for a loss that fades.
//!
//! The residuals vanish in both cases. But near a finite optimum the predictions come to rest with them, while on the
//! way to infinity some rows go a further `ln k` whenever the slope falls by a factor `k`, and nothing else moves. So
//! each fall of the dual residual by [`FALL`] is a milestone, at which the agents report the way from the last one.

use super::{Network, Report};

/// The dual residual of the first milestone. Above it every fit is still on its way.
const FIRST: f64 = 1e-3;
/// The factor by which the dual residual falls from one milestone to the next.
const FALL: f64 = 4.0;
/// A prediction runs away if it goes this far between milestones, which is a good part of `ln FALL`.
const STRIDE: f64 = 0.5;
/// Beyond this prediction a row has no slope left, so that it is only carried along by the others.
const HORIZON: f64 = 40.0;
/// A way is suspect if its resisted part is below this share of its length.
const SUSPECT: f64 = 0.1;
/// A way leads to infinity if that share is below this.
const UNRESISTED: f64 = 1e-3;
/// The milestones without runaways that clear a suspect fit. One is too few, as the acceleration advances in bursts.
const CLEARING: usize = 2;
/// A far-away row looks like a separated one until the dual residual is about the inverse of its distance, so a
/// verdict waits for this one.
const FAINT: f64 = 1e-8;
/// After this many rounds `FAINT` grows with their cube, since rows close to the boundary make the residual fall slowly.
const PATIENCE: f64 = 200.0;
/// The most that `FAINT` grows to, which is below the residual that a row a million times too far out leaves.
const LEAST_FAINT: f64 = 5e-7;
/// The steps are left alone for this many rounds after a suspect milestone, since a change stirs up the resting rows.
const QUIET: usize = 24;

/// Whether a row runs away, given its prediction, its step since the last milestone, and the root of its weight.
pub(super) fn runs_away(prediction: f64, step: f64, root: f64) -> bool {
    step.abs() > STRIDE * root && prediction.abs() < HORIZON * root
}

#[derive(Clone, Debug, Default)]
pub(super) struct Escape {
    /// The dual residual that called for the last milestone.
    dual: Option<f64>,
    /// The round of the last milestone.
    round: Option<usize>,
    /// The milestones still needed to clear the fit.
    suspicion: usize,
    /// A way has been unresisted since the fit became suspect.
    unresisted: bool,
}

impl Escape {
    /// Whether the round after this one should be a milestone.
    pub fn wants_milestone(&mut self, network: &Network, report: &Report, dual: f64) -> bool {
        let possible = network.loss.fades && report.unrestrained > 0.0 && network.settings.tol > 0.0;
        let due = possible && dual <= self.dual.map_or(FIRST, |last| last / FALL);
        if due {
            self.dual = Some(dual);
        }
        due
    }

    /// Takes in a milestone. Returns whether the optimum is at infinity.
    pub fn observe(&mut self, report: &Report, round: usize) -> bool {
        if self.round.replace(round).is_none() || report.runaways == 0.0 {
            self.suspicion = self.suspicion.saturating_sub(1);
            self.unresisted &= self.is_suspect();
            return false;
        }
        let resisted = (report.resistance / report.travel).sqrt();
        if resisted <= SUSPECT {
            self.suspicion = CLEARING;
        }
        self.unresisted |= resisted <= UNRESISTED;
        let faint = (FAINT * (round as f64 / PATIENCE).powi(3)).clamp(FAINT, LEAST_FAINT);
        self.unresisted && self.dual.is_some_and(|dual| dual <= faint)
    }

    /// Whether small residuals may mean no more than that the fit is far along its way to infinity.
    pub fn is_suspect(&self) -> bool {
        // A residual at the rounding level passes no more milestones that could clear the fit.
        self.suspicion > 0 && (self.unresisted || self.dual.is_none_or(|dual| dual > FALL * FAINT))
    }

    /// Whether a suspect fit is passing milestones with the steps that it has.
    pub fn is_under_way(&self, round: usize) -> bool {
        self.is_suspect() && self.round.is_some_and(|last| round < last + QUIET)
    }
}
