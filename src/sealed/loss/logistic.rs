//! The logistic loss, as `log(1 + eᵖ) − y·p` for labels of 0 and 1.

use std::rc::Rc;

use futures_util::join;

use super::{Accuracy, Base, Information, Loss, Scale, Slopes, Term, Value};
use crate::error::Result;
use crate::mpc::{self, Lazy, Masked, Shared, WIDEST, lazy, lazy_with, power_of_two, ready};
use crate::sealed::Response;

/// A precise curvature is raised by its error, so that it is positive.
const CURVATURE_ERROR: f64 = 1.0 / (1u64 << 31) as f64;

fn chance(score: f64) -> f64 {
    (1.0 + (-score).exp()).recip()
}

pub(super) fn scale(response: &Response, has_intercept: bool) -> Scale {
    let share = response.average(|m| response.targets[m].max(0.0)).clamp(1e-6, 1.0 - 1e-6);
    let level = (share / (1.0 - share)).ln() - response.average(|m| response.offsets[m]);
    Scale { level: if has_intercept { level } else { 0.0 }, ..Scale::ONE }
}

pub(super) struct Logistic<'a> {
    base: Base<'a>,
    shifts: Vec<f64>,
    shared_shifts: Lazy<'a, Shared>,
}

impl<'a> Logistic<'a> {
    pub fn new(mut base: Base<'a>) -> Result<Self> {
        let (shifts, response) = (base.shifts()?, base.response);
        let constants = response.weighted(|m| -shifts[m] * response.targets[m].max(0.0));
        base.add_linear(Self::label_slopes(response), constants);
        // Without offsets, all rows have the same.
        let level = ready(base.held([base.scale.level]));
        let shared_shifts = if base.rows.columns.task.has_offset { base.picked(shifts.iter().copied()) } else { level };
        Ok(Self { base, shifts, shared_shifts })
    }

    fn label_slopes(response: &Response) -> impl Iterator<Item = f64> {
        response.each(|m| -response.weights[m] * response.targets[m].max(0.0))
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

    fn at_zero<'t>(&'t self, _: Lazy<'t, Masked>, accuracy: Accuracy) -> Term<'t> {
        let (Base { rows, response, .. }, shifts) = (&self.base, &self.shifts);
        let own =
            |m: usize| shifts[m].max(0.0) + (-shifts[m].abs()).exp().ln_1p() - shifts[m] * response.targets[m].max(0.0);
        let value = async move { Value::smooth(rows.mean_of(response.weighted(own)).await, Vec::new(), 0.0).await };
        let slopes =
            Self::label_slopes(response).enumerate().map(|(m, own)| own + response.weights[m] * chance(shifts[m]));
        let curvature = |m: usize| response.weights[m] * (chance(shifts[m]) * chance(-shifts[m]) + CURVATURE_ERROR);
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
            let hessian = base.rows.gram(&base.weigh(found.curvature).await, 0, true).await;
            let labels = || base.picked(Self::label_slopes(base.response));
            let slopes = if is_robust { Some(base.weigh(found.slope).await + labels().await) } else { None };
            Rc::new(Information { hessian, slopes, pearson: None })
        }))
    }
}
