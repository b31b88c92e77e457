//! Half the Tweedie deviance: `w·e^(b·p)/b − w·y·e^(a·p)/a` and a constant, with the rates `b = 2 − power` and `a = b − 1`.
//!
//! At a rate of zero, a term is linear. The logarithms of the weights and of the targets are part of the exponents.

use std::rc::Rc;

use futures_util::future::join_all;

use super::{Accuracy, Base, Information, Loss, Scale, Scores, Slopes, Term, logarithm};
use crate::error::Result;
use crate::mpc::{Lazy, MOST_DIGITS, Masked, PLACES, Shared, lazy, lazy_with, power_of_two};
use crate::sealed::Response;

/// The logarithm of the size of a row's slope in the rising term or in the falling one, at that score.
fn log_slope(response: &Response, power: f64, is_falling: bool, row: usize, score: f64) -> f64 {
    let own = if is_falling { logarithm(response.targets[row]) - score } else { 0.0 };
    logarithm(response.weights[row]) + (2.0 - power) * score + own
}

pub(super) fn scale(response: &Response, power: f64, has_intercept: bool) -> Scale {
    let log_sum = |is_falling: bool, level: f64| {
        let logs = || response.each(|m| log_slope(response, power, is_falling, m, response.offsets[m] + level));
        let most = logs().fold(f64::MIN, f64::max);
        most + logs().map(|own| (own - most).exp()).sum::<f64>().ln()
    };
    let has_level = has_intercept && response.total(|m| response.targets[m]) > 0.0;
    let level = if has_level { log_sum(true, 0.0) - log_sum(false, 0.0) } else { 0.0 };
    let unit = log_sum(false, level).max(log_sum(true, level)).exp() / response.targets.len() as f64;
    Scale { level, spread: 1.0, unit: if unit > 0.0 { unit } else { 1.0 } }
}

pub(super) struct Tweedie<'a> {
    base: Base<'a>,
    power: f64,
    shifts: Vec<f64>,
    /// Each exponential's rate, and its exponents at scores of zero.
    terms: Vec<(f64, Lazy<'a, Shared>)>,
}

impl<'a> Tweedie<'a> {
    pub fn new(mut base: Base<'a>, power: f64) -> Result<Self> {
        let (shifts, response, unit, (b, a)) =
            (base.shifts()?, base.response, base.scale.unit, (2.0 - power, 1.0 - power));
        let (y, entropy) = (&response.targets, |y: f64| if y > 0.0 { y * y.ln() - y } else { 0.0 });
        let slope = |m: usize| response.weights[m] / unit * if a == 0.0 { -y[m] } else { f64::from(b == 0.0) };
        let constants = response.weighted(|m| match (a, b) {
            (0.0, _) => entropy(y[m]) - y[m] * shifts[m],
            (_, 0.0) => shifts[m] - y[m].ln() - 1.0,
            _ => y[m].powf(b) / (a * b),
        });
        base.add_linear(response.each(slope), constants.map(|own| own / unit));
        base.weigh_by(None);
        // After a join the mean loss stays half of the deviance.
        if a == 0.0 && base.rows.join.is_none() {
            base.add_rest(response.weighted(|m| -entropy(y[m]) / unit));
        }
        let exponents = |rate: f64| {
            base.picked_logs(response.each(|m| log_slope(response, power, rate < 0.0, m, shifts[m]) - unit.ln()))
        };
        let terms = [b, a].into_iter().filter(|&rate| rate != 0.0).map(|rate| (rate, exponents(rate))).collect();
        Ok(Self { base, power, shifts, terms })
    }

    /// Each term's rate and exponential, and a margin of their range.
    async fn exponentials(&self, scores: &Shared, digits: i32) -> (Vec<(f64, Shared)>, Shared) {
        let scores = if self.terms.len() > 1 { scores.at(PLACES).await } else { scores.clone() };
        let found = join_all(
            self.terms.iter().map(async |(rate, own)| (&scores * *rate + own.clone().await).exp(digits).await),
        )
        .await;
        let margin = -Shared::total(found.iter().map(|own| own.1.clone()));
        (self.terms.iter().zip(found).map(|(term, own)| (term.0, own.0)).collect(), margin)
    }
}

fn combined(terms: &[(f64, Shared)], factor: fn(f64) -> f64) -> Shared {
    Shared::total(terms.iter().map(|(rate, own)| own * factor(*rate)))
}

impl Loss for Tweedie<'_> {
    fn base(&self) -> &Base<'_> {
        &self.base
    }

    fn at<'t>(&'t self, z: Lazy<'t, Masked>, accuracy: Accuracy, _: Slopes<'t>) -> Term<'t> {
        let digits = MOST_DIGITS.min(accuracy.digits + 8);
        let each = lazy_with!([z] {
            let (terms, margin) = self.exponentials(&self.base.rows.scores(z).await, digits).await;
            let sums = join_all(terms.iter().map(async |(rate, own)| (*rate, own.sum().at(PLACES - 8).await))).await;
            let value = combined(&sums, |rate| rate.abs().recip());
            [value, combined(&terms, f64::signum), combined(&terms, f64::abs), margin]
        });
        self.base.by_rows(z, accuracy, power_of_two(-digits), each)
    }

    fn row_values<'t>(&'t self, scores: Lazy<'t, Shared>) -> Lazy<'t, (Shared, Vec<Shared>)> {
        lazy(async move {
            let (terms, margin) = self.exponentials(&scores.await, MOST_DIGITS).await;
            (combined(&terms, |rate| rate.abs().recip()), vec![margin])
        })
    }

    fn information<'t>(&'t self, z: Lazy<'t, Masked>, is_robust: bool) -> Option<Lazy<'t, Rc<Information>>> {
        Some(lazy(async move {
            let (Base { rows, response, .. }, base) = (&self.base, &self.base);
            let scores = rows.scores(z).await;
            let (terms, _) = self.exponentials(&scores, MOST_DIGITS).await;
            let linear = base.slopes.clone().await;
            let slopes = combined(&terms, f64::signum) + &linear;
            let expected = if self.power < 2.0 { &terms[0].1 } else { &linear };
            let curvatures =
                if rows.columns.task.is_observed() { combined(&terms, f64::abs) } else { expected.clone() };
            let mut found = Information { hessian: rows.gram(&curvatures, 0, true).await, scores: None, pearson: None };
            if is_robust {
                found.scores = Some(Scores::Slopes(slopes));
            } else if self.power > 1.0 {
                let log =
                    |m: usize| logarithm(response.targets[m] * f64::from(response.weights[m] > 0.0)) - self.shifts[m];
                let (ratios, _) = (base.picked_logs(response.each(log)).await - scores).exp(MOST_DIGITS).await;
                found.pearson = Some(base.mean(slopes.times(&(-ratios + 1)).await).await);
            }
            Rc::new(found)
        }))
    }
}
