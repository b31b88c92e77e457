//! Newton's method under shares. It branches only on opened bits.
//!
//! Kinks are rounded, and sharpened whenever a step would gain less than the rounding may cost. The arithmetic starts
//! quick, and becomes precise for good if a Hessian is too close to singular or a step fails. To save trips, what will
//! probably be needed next runs while a bit is being opened.

mod ending;
mod point;

use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::join;

pub(super) use self::ending::Solution;
use self::ending::Watch;
use self::point::{Point, Position, SHARPENING, Step};
use super::direction::{self, Direction, LEAST_QUICK};
use super::loss::{Accuracy, BLUNTEST, Loss, SHARPEST, Term, Value};
use super::opened::Decision;
use super::penalty::Penalty;
use crate::loss::Family;
use crate::mpc::{Lazy, MOST_DIGITS, Masked, PLACES, Shared, alongside, lazy, power_of_two, ready};
use crate::progress::Status;

/// A step is quartered at most this often, under precise arithmetic and under quick.
const TRIALS: [i32; 2] = [16, 4];
/// A step must gain 2 to the minus this much of its promise, less the rounding errors.
const DECREASE: i32 = 13;
const ROUNDING: f64 = 1.0 / (1u64 << 32) as f64;
/// The least goal, in the loss's units. It is higher where coefficients could run away, whose gains fade only slowly.
const FLOOR: f64 = 1.0 / (1u64 << 42) as f64;
const FLOOR_IF_FREE: f64 = 1.0 / (1u64 << 27) as f64;
/// Quick arithmetic has relative errors, which a larger objective under a loss with kinks would make too large.
const LARGEST_QUICK: i32 = 16;

#[derive(PartialEq)]
enum Verdict {
    /// The arithmetic is too rough to tell.
    Imprecise,
    /// The step and the rounding of kinks together leave less to gain than the goal.
    Near,
    /// The step gains less than the rounding of kinks may cost.
    Blunt,
    Far,
}

/// The binary digits of a tolerance.
fn digits(tol: f64) -> i32 {
    1 - libm::frexp(1.5 * tol.clamp(power_of_two(-36), 0.5)).1
}

/// A slope that is off by ε leaves up to ε²/λ to gain, for the least eigenvalue λ. That is kept to 2⁻⁸ of the tolerance.
pub(super) fn first_accuracy(tol: f64) -> Accuracy {
    let digits = if digits(tol) > 33 { MOST_DIGITS } else { (digits(tol) - LEAST_QUICK + 8) / 2 };
    Accuracy { sharpness: BLUNTEST, digits }
}

pub(super) fn zero(loss: &dyn Loss) -> Lazy<'static, Masked> {
    let columns = loss.base().rows.columns;
    ready(columns.circuit.zeros(columns.size).with_places(PLACES).public_factor())
}

pub(super) struct Newton<'t> {
    pub loss: &'t dyn Loss,
    pub penalty: &'t Penalty<'t>,
    pub tol: f64,
    /// Whether zeros and bounds must be exact, as they must if the coefficients are opened.
    pub snaps: bool,
    /// Counts the steps of all fits, for a progress bar.
    pub counter: &'t AtomicUsize,
}

impl<'t> Newton<'t> {
    fn family(&self) -> Family {
        self.loss.base().rows.columns.task.family
    }

    fn is_kinked(&self) -> bool {
        self.family().is_kinked() || self.penalty.form.is_kinked()
    }

    fn may_escape(&self) -> bool {
        self.family().fades() && self.penalty.form.has_free_columns
    }

    /// The last point of the solution under another penalty, as a start under this one.
    pub async fn resumed(&self, last: &Solution<'t>, penalty: &Penalty<'_>) -> Point<'t> {
        let Point { position: Position { y, z, slopes }, stage, loss, .. } = last.point.clone();
        let ratios = async { (&penalty.log_kappa - &self.penalty.log_kappa).exp(MOST_DIGITS).await.0.mask().await };
        let (ratios, y) = join!(ratios, y);
        let y = lazy(async move { y.times(&ratios).mask().await });
        let position = Position { y, z, slopes: [slopes[0].clone(), None] };
        if self.penalty.form.is_kinked() && self.family().is_kinked() {
            return self.point(position, stage.with_sharpness(BLUNTEST + SHARPENING), None);
        }
        let stage = if self.penalty.form.is_kinked() { stage.with_sharpness(BLUNTEST + SHARPENING) } else { stage };
        let hessian = if self.has_costly_hessian() { last.step.hessian.clone() } else { loss.hessian.clone() };
        self.point(position, stage, Some(Term { hessian, ..loss }))
    }

    /// Whether the loss's Hessian costs so many bytes that none should be begun in vain.
    fn has_costly_hessian(&self) -> bool {
        matches!(self.family(), Family::Cox { .. })
    }

    /// Runs the method from a point. The first step from the origin may be lengthened.
    pub async fn minimize(&self, mut point: Point<'t>, is_origin: bool) -> Solution<'t> {
        let most = self.loss.base().rows.columns.task.most_steps;
        let (mut steps, mut watch) = (0, Watch::default());
        loop {
            let step = point.step.clone().await;
            let end = async |status: Status| self.abandon(status, steps, &point, &step).await;
            let [same, sharper] = self.trials(&point, &step, is_origin && steps == 0).await;
            let (mut verdict, mut stage) = (self.judge(&point, &step, [&same, &sharper]).await, point.stage);
            if verdict == Verdict::Near {
                match self.confirm(&point, &step, steps, &mut watch).await {
                    Ok(solution) => return solution,
                    Err(next) => (verdict, stage) = next,
                }
            }
            watch.near_steps *= usize::from(std::mem::take(&mut watch.is_near));
            if verdict == Verdict::Imprecise {
                point = self.refined(&point);
                continue;
            } else if steps == most {
                return end(Status::OutOfRounds).await;
            }
            let trial = match verdict {
                Verdict::Blunt => sharper,
                Verdict::Near => self.restaged(&same, stage),
                _ => same,
            };
            self.counter.fetch_add(1, Ordering::Relaxed);
            point = match self.search(&point, &step, trial.clone()).await {
                Search::Converged(next, last) => return self.conclude(steps + 1, next, &step, &last).await,
                Search::Moved(next) => next,
                Search::Failed if !point.stage.accuracy.is_precise() => self.refined(&point),
                Search::Failed if verdict != Verdict::Far => self.restaged(&point, trial.stage),
                Search::Failed => return end(Status::Stalled).await,
            };
            steps += 1;
        }
    }

    /// Goes over to precise arithmetic. The estimates of the slopes may be spoilt, and start anew.
    fn refined(&self, point: &Point<'t>) -> Point<'t> {
        self.point(Position { slopes: [None, None], ..point.position.clone() }, point.stage.refined(), None)
    }

    /// The points after a whole step, at the same sharpness and at the next.
    async fn trials(&self, point: &Point<'t>, step: &Step<'t>, is_first: bool) -> [Point<'t>; 2] {
        let Direction { direction, gain } = &step.newton;
        let factor = self.loss.first_factor(gain.clone()).filter(|_| is_first && !self.is_kinked());
        let longer = match factor {
            Some(factor) => direction.times(&factor.await).await,
            None => direction.clone(),
        };
        let Position { y, z, .. } = self.position(direction.clone(), [None, None]);
        let slopes = [(point.loss.follow)(z), (point.follow)(y)];
        let same = self.point(self.position(point.position.y.clone().await.shares + longer, slopes), point.stage, None);
        let sharper = self.restaged(&same, point.stage.sharper());
        [same, sharper]
    }

    /// The most that may be left to gain.
    fn goal(&self, value: &Value) -> Shared {
        value.unrounded().shifted(-digits(self.tol)) + if self.may_escape() { FLOOR_IF_FREE } else { FLOOR }
    }

    /// Margins for whether little is `left` to gain. Outliers can make the objective large, and must not make the goal so.
    fn nearness(&self, value: &Value, gain: &Shared, left: Shared) -> Vec<Shared> {
        let most = power_of_two(1 - digits(self.tol)) + FLOOR_IF_FREE;
        vec![gain + ROUNDING, self.goal(value) - &left, -left + most]
    }

    async fn judge(&self, point: &Point<'t>, step: &Step<'t>, trials: [&Point<'t>; 2]) -> Verdict {
        let (value, gain, accuracy) = (point.value.clone().await, &step.newton.gain, point.stage.accuracy);
        let is_imprecise = async {
            let mut margins = step.margins.clone();
            if value.noise > 0.0 {
                margins.push(self.goal(&value) - power_of_two(-2 * accuracy.digits - LEAST_QUICK));
            }
            margins.extend(self.family().is_kinked().then(|| -value.unrounded() + LARGEST_QUICK));
            !accuracy.is_precise() && !Decision::Refine.holds(&margins).await
        };
        let is_near = async { Decision::Stop.holds(&self.nearness(&value, gain, gain + &value.gap)).await };
        let is_blunt =
            async { self.is_kinked() && Decision::Sharpen.holds(&[gain + ROUNDING, &value.gap - gain]).await };
        let ahead = async {
            // Only one sharpness is worth trying on all rows, so under a loss with kinks the trial waits for the verdict.
            let Position { z, slopes, .. } = trials[0].position.clone();
            let own = |at: usize| async move {
                if !self.family().is_kinked() && (at == 0 || self.is_kinked()) {
                    alongside(trials[at].value.clone(), trials[at].gradient.clone()).await;
                }
            };
            join!(z, own(0), own(1), futures_util::future::join_all(slopes.into_iter().flatten()))
        };
        let verdict = match alongside(async { join!(is_imprecise, is_near, is_blunt) }, ahead).await {
            (true, _, _) => Verdict::Imprecise,
            (_, true, _) => Verdict::Near,
            (_, _, true) if accuracy.sharpness == SHARPEST => Verdict::Near,
            (_, _, true) => Verdict::Blunt,
            _ => Verdict::Far,
        };
        if verdict == Verdict::Near && self.overrates_curvature(point) { Verdict::Far } else { verdict }
    }

    /// Without estimates of their slopes, kinks get the curvature of a parabola above them, which hides most of the gain.
    fn overrates_curvature(&self, point: &Point<'t>) -> bool {
        let [of_loss, of_penalty] = &point.position.slopes;
        self.family().is_kinked() && of_loss.is_none() || self.penalty.form.is_kinked() && of_penalty.is_none()
    }

    /// Margins for whether a value is a true one, and at most `most`.
    fn lowered(found: &Value, value: &Shared, most: &Shared) -> Vec<Shared> {
        [found.margins.clone(), vec![value + 1, most - value]].concat()
    }

    /// Shortens the step until it lowers the objective.
    async fn search(&self, point: &Point<'t>, step: &Step<'t>, mut trial: Point<'t>) -> Search<'t> {
        let (before, Direction { direction, gain }) = (point.value.clone().await, &step.newton);
        if trial.stage.steepness != point.stage.steepness {
            return Search::Moved(self.restaged(point, trial.stage));
        }
        let gain = lazy(gain.at(PLACES));
        for quarters in 0..TRIALS[usize::from(!point.stage.accuracy.is_precise())] {
            if quarters > 0 {
                let y = point.position.y.clone().await.shares + direction.at(PLACES).await.shifted(-2 * quarters);
                trial = self.point(self.position(y, trial.position.slopes.clone()), trial.stage, None);
            }
            let is_accepted = async {
                let (found, gain) = join!(trial.value.clone(), gain.clone());
                let slack = ROUNDING + 4.0 * (found.noise + before.noise);
                let most = &before.rounded - gain.shifted(-DECREASE - 2 * quarters) + slack;
                Decision::Accept.holds(&Self::lowered(&found, &found.rounded, &most)).await
            };
            let ahead = async {
                if !(self.has_costly_hessian() || trial.stage.accuracy.is_precise() && !self.is_kinked()) {
                    trial.step.clone().await;
                }
            };
            match alongside(async { join!(is_accepted, self.forecast(&trial, step)) }, ahead).await {
                (true, Forecast::Last(last)) if self.is_still(&last).await => return Search::Converged(trial, last),
                (true, Forecast::Reuse(newton)) => {
                    return Search::Moved(Point { step: ready(Step { newton, ..step.clone() }), ..trial });
                }
                (true, _) => return Search::Moved(trial),
                (false, _) => {}
            }
        }
        Search::Failed
    }

    /// What the last inverse says about the next point, before that has a Hessian of its own.
    async fn forecast(&self, point: &Point<'t>, last: &Step<'t>) -> Forecast {
        if self.is_kinked() || self.family() == Family::SquaredHinge {
            return Forecast::Unknown;
        }
        let newton = async {
            let gradient = point.gradient.clone().await;
            match (&last.quick, &last.precise) {
                (Some(inverse), _) => Some(direction::by_inverse(inverse, &gradient).await),
                (_, Some(precise)) => Some(precise.direction(&gradient).await),
                _ => None,
            }
        };
        let (Some(newton), value) = join!(newton, point.value.clone()) else { return Forecast::Unknown };
        let (gain, before) = (&newton.gain, &last.newton.gain);
        // A step with the old Hessian shrinks the gain by about four times the ratio by which the last step has.
        let is_enough = async {
            let goal = self.goal(&value);
            let (square, most) = join!(gain.times(gain), goal.times(before));
            Decision::Reuse.holds(&[gain + ROUNDING, before - gain.shifted(5), most - square.shifted(5)]).await
        };
        let is_enough = async { self.has_costly_hessian() && is_enough.await };
        let nearness = self.nearness(&value, gain, gain.shifted(3));
        match join!(Decision::Stop.holds(&nearness), is_enough) {
            (true, _) => Forecast::Last(newton.direction),
            (_, true) => Forecast::Reuse(newton),
            _ => Forecast::Unknown,
        }
    }
}

enum Forecast {
    /// This tiny step ends the fit.
    Last(Shared),
    /// This step will probably end it.
    Reuse(Direction),
    Unknown,
}

enum Search<'t> {
    /// The point, and a last direction that is too short to be worth an evaluation.
    Converged(Point<'t>, Shared),
    Moved(Point<'t>),
    Failed,
}
