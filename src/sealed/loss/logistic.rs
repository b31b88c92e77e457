//! The logistic loss, as `log(1 + eᵖ) − y·p` for labels of 0 and 1.
//!
//! The negative binomial with the dispersion `α` is the same loss for `y` successes in `y + 1/α` trials, at scores raised by `log α`.

use std::rc::Rc;

use futures_util::join;

use super::{Accuracy, Base, Information, Loss, Scale, Scores, Slopes, Term, Value, tweedie};
use crate::error::{Error, Result};
use crate::mpc::{self, Lazy, MOST_DIGITS, Masked, Shared, WIDEST, lazy, lazy_with, power_of_two, ready};
use crate::sealed::Response;

/// A precise curvature is raised by its error, so that it is positive.
const CURVATURE_ERROR: f64 = 1.0 / (1u64 << 31) as f64;
/// The dispersion times the mean count must lie in this range, or the chances are too close to 0 or 1.
const ODDS: std::ops::Range<f64> = 1e-4..1e4;

fn softplus(score: f64) -> f64 {
    score.max(0.0) + (-score.abs()).exp().ln_1p()
}

fn chance(score: f64) -> f64 {
    (1.0 + (-score).exp()).recip()
}

pub(super) fn scale(response: &Response, has_intercept: bool) -> Scale {
    let share = response.average(|m| response.targets[m].max(0.0)).clamp(1e-6, 1.0 - 1e-6);
    let level = (share / (1.0 - share)).ln() - response.average(|m| response.offsets[m]);
    Scale { level: if has_intercept { level } else { 0.0 }, ..Scale::ONE }
}

pub(super) fn scale_of_counts(response: &Response, dispersion: f64, has_intercept: bool) -> Scale {
    let unit = response.average(|m| response.targets[m]) + dispersion.recip();
    Scale { unit, ..tweedie::scale(response, 1.0, has_intercept) }
}

pub(super) struct Logistic<'a> {
    base: Base<'a>,
    /// Each row's weighted trials and successes, and the constant in its loss.
    trials: Vec<f64>,
    successes: Vec<f64>,
    constants: Vec<f64>,
    /// For counts, the weighted failures. Times the chance, they are a row's expected curvature.
    failures: Option<Vec<f64>>,
    shifts: Vec<f64>,
    shared_shifts: Lazy<'a, Shared>,
}

impl<'a> Logistic<'a> {
    pub fn new(base: Base<'a>) -> Result<Self> {
        let response = base.response;
        let successes = response.weighted(|m| response.targets[m].max(0.0)).collect();
        Self::of_trials(base, response.weights.clone(), successes, vec![0.0; response.targets.len()], 0.0)
    }

    /// Its value is half the deviance.
    pub fn of_counts(mut base: Base<'a>, dispersion: f64) -> Result<Self> {
        let (response, unit, size) = (base.response, base.scale.unit, dispersion.recip());
        let odds = unit * dispersion - 1.0;
        if base.rows.circuit.leads() && !ODDS.contains(&odds) {
            let instead = if odds < 1.0 { "poisson" } else { "tweedie(1.99)" };
            return Err(Error::Invalid(format!(
                "the sealed mode needs a dispersion times the mean count from 1e-4 to 1e4, and it is {odds:.1e}: use the \
                 loss {instead}, which is then nearly the same model"
            )));
        }
        let (y, last) = (&response.targets, power_of_two(Response::WEIGHT_PLACES));
        let trials: Vec<f64> =
            response.weighted(|m| (y[m] + size) / unit).map(|own| (own * last).round() / last).collect();
        let successes = response.each(|m| trials[m] * y[m] / (y[m] + size)).collect();
        let least = |y: f64| size * (y / size).ln_1p() + if y > 0.0 { y * (size / y).ln_1p() } else { 0.0 };
        let constants = response.each(|m| -trials[m] * least(y[m]) / (y[m] + size)).collect();
        base.weigh_by(Some(trials.clone()));
        let own = Self::of_trials(base, trials, successes, constants, dispersion.ln())?;
        Ok(Self { failures: Some(response.weighted(|_| size / unit).collect()), ..own })
    }

    fn of_trials(
        mut base: Base<'a>,
        trials: Vec<f64>,
        successes: Vec<f64>,
        constants: Vec<f64>,
        rise: f64,
    ) -> Result<Self> {
        let (shifts, response): (Vec<f64>, _) = (base.shifts()?.iter().map(|own| own + rise).collect(), base.response);
        base.add_linear(successes.iter().map(|own| -own), response.each(|m| constants[m] - shifts[m] * successes[m]));
        // Without offsets, all rows have the same.
        let level = ready(base.held([base.scale.level + rise]));
        let shared_shifts = if base.rows.columns.task.has_offset { base.picked(shifts.iter().copied()) } else { level };
        Ok(Self { base, trials, successes, constants, failures: None, shifts, shared_shifts })
    }

    async fn by_row(&self, z: Lazy<'_, Masked>, accuracy: Accuracy) -> mpc::Logistic {
        let (rows, digits) = (self.base.rows, accuracy.digits);
        let (scores, shifts) = join!(rows.scores(z), self.shared_shifts.clone());
        let scores = scores + shifts;
        if !accuracy.is_precise() {
            return scores.logistic(digits, rows.ring_for(digits + 3)).await;
        }
        let found = scores.logistic(digits, WIDEST).await;
        mpc::Logistic { curvature: found.curvature + CURVATURE_ERROR, ..found }
    }
}

impl Loss for Logistic<'_> {
    fn base(&self) -> &Base<'_> {
        &self.base
    }

    fn at<'t>(&'t self, z: Lazy<'t, Masked>, accuracy: Accuracy, _: Slopes<'t>) -> Term<'t> {
        let each = lazy_with!([z] {
            let mpc::Logistic { value, slope, curvature } = self.by_row(z, accuracy).await;
            [value, slope, curvature, self.base.rows.circuit.zeros(1)]
        });
        self.base.by_rows(z, accuracy, power_of_two(-accuracy.digits), each)
    }

    fn row_values<'t>(&'t self, scores: Lazy<'t, Shared>) -> Lazy<'t, (Shared, Vec<Shared>)> {
        lazy(async move {
            let (scores, shifts) = join!(scores, self.shared_shifts.clone());
            (self.base.weigh((scores + shifts).logistic(MOST_DIGITS, WIDEST).await.value).await, Vec::new())
        })
    }

    fn at_zero<'t>(&'t self, _: Lazy<'t, Masked>, accuracy: Accuracy) -> Term<'t> {
        let (Base { rows, response, .. }, shifts) = (&self.base, &self.shifts);
        let own = |m: usize| self.trials[m] * softplus(shifts[m]) - shifts[m] * self.successes[m] + self.constants[m];
        let value = async move { Value::smooth(rows.mean_of(response.each(own)).await, Vec::new(), 0.0).await };
        let slopes = response.each(|m| self.trials[m] * chance(shifts[m]) - self.successes[m]);
        let curvature = |m: usize| self.trials[m] * (chance(shifts[m]) * chance(-shifts[m]) + CURVATURE_ERROR);
        let hessian = lazy(async move {
            if !rows.columns.task.is_even() {
                return rows.gram(&self.base.picked(response.each(curvature)).await, 0, accuracy.is_precise()).await;
            }
            let curvature = self.base.held([curvature(0)]);
            let (moments, curvature) = join!(async { rows.moments.clone().await.mask().await }, curvature.mask());
            moments.times(&curvature)
        });
        Term::smooth(lazy(value), lazy(async { rows.correlate(&self.base.picked(slopes).await).await }), hessian)
    }

    /// Newton's first step is that of least squares, and gains R². For normal classes of equal size it is short by 1 − R².
    fn first_factor<'t>(&'t self, gain: Shared) -> Option<Lazy<'t, Shared>> {
        let Base { rows, scale, .. } = &self.base;
        let factor =
            self.base.held([4.0 * chance(scale.level) * chance(-scale.level) * rows.span() / rows.count as f64]);
        rows.columns.task.is_even().then(|| {
            lazy(async move {
                let share = gain.times(&factor).await.mask().await;
                share.times(&share) + &share.shares + 1
            })
        })
    }

    fn information<'t>(&'t self, z: Lazy<'t, Masked>, is_robust: bool) -> Option<Lazy<'t, Rc<Information>>> {
        Some(lazy(async move {
            let (base, found) = (&self.base, self.by_row(z, Accuracy::BEST).await);
            let curvatures = match self.failures.as_ref().filter(|_| !base.rows.columns.task.is_observed()) {
                Some(failures) => base.picked(failures.iter().copied()).await.times(&found.slope).await,
                None => base.weigh(found.curvature).await,
            };
            let hessian = base.rows.gram(&curvatures, 0, true).await;
            let labels = || base.picked(self.successes.iter().copied());
            let slopes = if is_robust { Some(base.weigh(found.slope).await - labels().await) } else { None };
            Rc::new(Information { hessian, scores: slopes.map(Scores::Slopes), pearson: None })
        }))
    }
}
