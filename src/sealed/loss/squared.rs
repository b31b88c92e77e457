//! The squared loss, which needs the rows once.

use std::rc::Rc;

use futures_util::join;

use super::{Accuracy, Base, Information, LONGEST, Loss, Scale, Scores, Slopes, Term, Value, length_margin};
use crate::error::Result;
use crate::mpc::{Lazy, Masked, Shared, Table, WIDEST, lazy, lazy_with, power_of_two, triangle};
use crate::sealed::Response;
use crate::sealed::rows::{COLUMN_PLACES, SUM_PLACES};

pub(super) fn scale(response: &Response, curvature: f64, has_intercept: bool) -> Result<Scale> {
    let level = if has_intercept { response.average(|m| response.error(m)) } else { 0.0 };
    let spread = response.average(|m| (response.error(m) - level).powi(2)).sqrt();
    Scale::of_errors(level, if spread > 1e-14 * level.abs() { spread } else { 0.0 }, |own| curvature * own * own)
}

pub(super) struct Squared<'a> {
    base: Base<'a>,
    /// In spreads.
    targets: Rc<[f64]>,
    is_far: bool,
    /// The upper triangle of the Hessian, and the whole of it as a factor.
    hessian: Lazy<'a, Shared>,
    factor: Lazy<'a, Masked>,
}

impl<'a> Squared<'a> {
    pub fn new(mut base: Base<'a>) -> Self {
        let (&Base { rows, response, scale, .. }, limit) = (&base, power_of_two(LONGEST));
        let target =
            |m: usize| if response.weights[m] > 0.0 { (response.error(m) - scale.level) / scale.spread } else { 0.0 };
        let is_far = response.each(target).any(|own| own.abs() > limit);
        let targets: Rc<[f64]> = response.each(|m| target(m).clamp(-limit, limit)).collect();
        let (size, is_weighted) = (rows.columns.size, rows.columns.task.is_weighted);
        let has_moments = rows.is_shared() && !is_weighted;
        let sums = lazy_with!([targets] {
            let slopes = rows.by_pieces(|m| -response.weights[m] * targets[m], targets.len());
            let roots = rows.by_pieces(|m| response.weights[m].sqrt(), targets.len());
            let piece = async |table: Table<u128>, range: std::ops::Range<usize>| {
                let gram = async {
                    if !is_weighted {
                        return if has_moments { rows.circuit.zeros(0) } else { table.moments() };
                    }
                    let roots = roots(range.clone()).await.mask().await;
                    let weighted = table.weighted(&roots, 0..size).mask_exactly(COLUMN_PLACES, WIDEST).await;
                    weighted.gram(range.len(), WIDEST)
                };
                let (slopes, gram) = join!(async { slopes(range.clone()).await.mask().await }, gram);
                Shared::concat([&table.correlate(&slopes), &gram])
            };
            rows.in_one_pass(piece).await.shifted(-rows.exponent).at(SUM_PLACES).await
        });
        let own = lazy_with!([sums] sums.await.slice(size..size + triangle::length(size)));
        let hessian = if has_moments { rows.moments.clone() } else { own };
        let factor =
            lazy_with!([hessian] hessian.await.mask_in(SUM_PLACES, WIDEST).await.gather(triangle::whole(size)));
        base.linear = lazy(async move { sums.await.slice(0..size) });
        base.constant = rows.mean_of(response.weighted(|m| targets[m] * targets[m] / 2.0));
        Self { base, targets, is_far, hessian, factor }
    }
}

impl Loss for Squared<'_> {
    fn base(&self) -> &Base<'_> {
        &self.base
    }

    fn at<'t>(&'t self, z: Lazy<'t, Masked>, _: Accuracy, _: Slopes<'t>) -> Term<'t> {
        let gradient = lazy_with!([z] {
            let (matrix, z, linear) = join!(self.factor.clone(), z, self.base.linear.clone());
            matrix.cross(&z, z.len()) + linear
        });
        let value = lazy_with!([gradient] {
            let both = (gradient.await + self.base.linear.clone().await).mask_in(SUM_PLACES, WIDEST).await;
            let margin = self.base.rows.circuit.held([-f64::from(self.is_far)], 0);
            let value = both.dot(&z.await).shifted(-1) + self.base.constant.clone().await;
            Value::smooth(value, vec![margin], 0.0).await
        });
        Term::smooth(value, gradient, lazy(self.hessian.clone()))
    }

    fn row_values<'t>(&'t self, scores: Lazy<'t, Shared>) -> Lazy<'t, (Shared, Vec<Shared>)> {
        lazy(async move {
            let (scores, targets) = join!(scores, self.base.picked(self.targets.iter().copied()));
            let errors = &scores - targets;
            let (errors, margin) = join!(errors.mask(), length_margin(&scores, LONGEST));
            (self.base.weigh(errors.times(&errors)).await.shifted(-1), vec![margin])
        })
    }

    fn moments(&self) -> Lazy<'_, Shared> {
        if self.base.weights.is_some() { self.base.rows.moments.clone() } else { self.hessian.clone() }
    }

    fn information<'t>(&'t self, z: Lazy<'t, Masked>, is_robust: bool) -> Option<Lazy<'t, Rc<Information>>> {
        Some(lazy(async move {
            let mut found = Information { hessian: self.hessian.clone().await, scores: None, pearson: None };
            if is_robust {
                let errors = self.base.rows.scores(z).await - self.base.picked(self.targets.iter().copied()).await;
                found.scores = Some(Scores::Slopes(self.base.weigh(errors).await));
            } else {
                found.pearson = Some(self.exact(z, Accuracy::BEST).await.rounded.shifted(1));
            }
            Rc::new(found)
        }))
    }
}
