//! How a fit ends: the checks of a point that seems near the optimum, and the solution.

use super::point::{Point, SHARPENING, Stage, Step};
use super::{Newton, Verdict};
use crate::loss::Family;
use crate::mpc::{Lazy, Shared, lazy, power_of_two};
use crate::progress::Status;
use crate::sealed::loss::{BLUNTEST, SHARPEST, Value};
use crate::sealed::opened::Decision;
use crate::sealed::penalty::Shape;

/// Coefficients run away if the scores still move, by this sum of fourth powers, in that many steps that gain nothing.
const STILL: f64 = 1.0 / 1024.0;
const ESCAPES: usize = 3;
/// An objective this small has nothing left to gain.
const NO_LOSS: f64 = 1.0 / (1u64 << 35) as f64;

pub(in crate::sealed) struct Solution<'t> {
    pub status: Status,
    pub steps: usize,
    pub y: Shared,
    /// See `Penalty::snap`.
    pub on_bound: Shared,
    /// The last point and the last step, which are at most one short step before `y`.
    pub point: Point<'t>,
    pub step: Step<'t>,
}

impl<'t> Newton<'t> {
    /// Ends the fit at a point that seems near, or says how to go on: at which stage, if the verdict stays.
    pub(super) async fn confirm(
        &self,
        point: &Point<'t>,
        step: &Step<'t>,
        steps: usize,
        watch: &mut Watch,
    ) -> Result<Solution<'t>, (Verdict, Stage)> {
        let (stage, y, direction) = (point.stage, point.position.y.clone().await.shares, &step.newton.direction);
        let value = point.value.clone().await;
        if self.family() == Family::SquaredHinge {
            // Its curvature jumps, so a step that gains nothing can still free the way for the next.
            (watch.is_near, watch.near_steps) = (true, watch.near_steps + 1);
            if watch.near_steps == 1 && !Decision::Stop.holds(&[-value.unrounded() + NO_LOSS]).await {
                return Err((Verdict::Far, stage));
            }
        }
        if !self.is_still(direction).await {
            watch.escapes += 1;
            if watch.escapes == ESCAPES {
                return Ok(self.abandon(Status::Unbounded, steps, point, step).await);
            }
            return Err((
                if self.is_kinked() && stage.accuracy.sharpness < SHARPEST { Verdict::Blunt } else { Verdict::Far },
                stage,
            ));
        }
        let stays = self.conclude(steps, point.clone(), step, &y.circuit.zeros(1)).await;
        if self.family() == Family::SquaredHinge && !self.penalty.form.is_kinked()
            || self.family().is_kinked() && !self.snaps
        {
            return Ok(stays);
        } else if !(self.is_kinked() && self.snaps) {
            return Ok(self.conclude(steps, point.clone(), step, direction).await);
        }
        // The last step, and putting variables on their kinks, must not raise the objective by more than the goal.
        let is_sharpest = stage.accuracy.sharpness == SHARPEST;
        let most = value.unrounded() + self.goal(&value).shifted(1) + power_of_two(if is_sharpest { -30 } else { -36 });
        // Where no sharpening is left, a small coefficient must be told from a zero by a narrower reach.
        let (after, narrower) = (&y + direction, Shape { sharpness: SHARPEST + 9, ..stage.shape() });
        let candidates = [(&after, stage.shape()), (&y, stage.shape()), (&after, narrower)];
        for (candidate, shape) in candidates.into_iter().take(if is_sharpest { 3 } else { 1 }) {
            let (y, on_bound) = self.penalty.snap(candidate, shape).await;
            let found = self.point(self.position(y.clone(), [None, None]), stage, None).value.await;
            if Decision::Stop.holds(&Self::lowered(&found, &found.unrounded(), &most)).await {
                return Ok(Solution { y, on_bound, ..stays });
            } else if !self.penalty.form.is_kinked() {
                return Ok(stays);
            }
        }
        if self.penalty.form.has_bounds()
            && Decision::Sharpen.holds(&[self.penalty.breach(&y, stage.shape()).await]).await
        {
            let stage = Stage { steepness: 16.0 * stage.steepness, ..stage };
            return Err((Verdict::Near, stage.with_sharpness(BLUNTEST + SHARPENING)));
        }
        if is_sharpest {
            Ok(self.abandon(Status::Stalled, steps, point, step).await)
        } else {
            Err((Verdict::Blunt, stage))
        }
    }

    /// Whether a step hardly moves the scores, in a problem whose optimum could be at infinity.
    pub(super) async fn is_still(&self, direction: &Shared) -> bool {
        if !self.may_escape() {
            return true;
        }
        let moves = self.loss.base().rows.scores(self.penalty.standardized(direction)).await;
        let moves = moves.narrowed(16, 30).mask().await;
        let squares = moves.times(&moves).mask().await;
        let total = squares.dot(&squares);
        Decision::Stop.holds(&[total.clone(), -total + STILL]).await
    }

    pub(super) async fn conclude(
        &self,
        steps: usize,
        point: Point<'t>,
        step: &Step<'t>,
        last: &Shared,
    ) -> Solution<'t> {
        let y = point.position.y.clone().await.shares + last;
        let on_bound = y.circuit.zeros(y.len());
        Solution { status: Status::Converged, steps: steps.max(1), y, on_bound, point, step: step.clone() }
    }

    pub(super) async fn abandon(
        &self,
        status: Status,
        steps: usize,
        point: &Point<'t>,
        step: &Step<'t>,
    ) -> Solution<'t> {
        let (y, shape) = (point.position.y.clone().await.shares, point.stage.with_sharpness(SHARPEST).shape());
        let (y, on_bound) = self.penalty.snap(&y, shape).await;
        Solution { status, steps: steps.max(1), y, on_bound, point: point.clone(), step: step.clone() }
    }
}

/// What the method remembers of the points that seemed near.
#[derive(Default)]
pub(super) struct Watch {
    pub(super) escapes: usize,
    /// How many in a row have seemed near, and whether the last one has.
    pub(super) near_steps: usize,
    pub(super) is_near: bool,
}

impl<'t> Solution<'t> {
    /// The loss at `y`, if the method has found that on its way.
    pub fn settled_loss(&self, newton: &Newton<'t>) -> Option<Lazy<'t, Value>> {
        let (Point { loss, position, .. }, y, penalty) = (self.point.clone(), self.y.clone(), newton.penalty);
        (self.status == Status::Converged && !newton.penalty.form.is_kinked()).then(|| {
            lazy(async move {
                let change = penalty.shrunk(&(y - position.y.await.shares)).await.times(&loss.gradient.await).await;
                let value = loss.value.await;
                Value { rounded: &value.rounded + change.sum(), margins: Vec::new(), ..value }
            })
        })
    }
}
