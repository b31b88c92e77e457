//! The rows' curvatures `W` that the model is built on, and when they are renewed.

use std::sync::Arc;

use super::scores::Scores;
use crate::block::RowValues;
use crate::linalg::{dot, sum_over};
use crate::loss::Shape;

/// The floor under the curvatures, as a share of their mean: for a smooth loss, and among kinks.
const FLOOR: (f64, f64) = (1e-12, 1e-4);
/// Where no row may have curvature, the floor is at least this share of the loss's natural one.
const LEAST_FLOOR: f64 = 1e-6;
/// About this share of the rows lie on the kinks of the first envelope.
const FIRST_ON_KINKS: f64 = 0.25;
/// Rebuilding the model costs several rounds' passes. It pays once the curvatures have changed by these shares, overall
/// or along the last direction.
const DRIFT: (f64, f64) = (0.3, 0.5);

#[derive(Debug, Default)]
pub(super) struct Weights {
    pub values: Arc<RowValues>,
    /// What the agents add to each, and the weighted mean with it.
    pub floor: f64,
    pub mean: f64,
    pub is_stale: bool,
}

impl Weights {
    /// The floor that goes with the present curvatures.
    pub fn floor_of(scores: &Scores) -> f64 {
        let (mean, least) =
            (scores.totals.curvature / scores.labels.rows().total(), LEAST_FLOOR / scores.labels.natural_step());
        if let Some(rounded) = &scores.rounded {
            return FLOOR.1 * rounded.even_curvature(scores.totals.within);
        }
        match mean {
            _ if scores.step > 0.0 => FLOOR.1 * mean + least,
            0.0 => least,
            _ => FLOOR.0 * mean,
        }
    }

    /// A curvature to measure the penalties' against.
    pub fn typical(scores: &Scores) -> f64 {
        let least = if scores.is_smoothed() { FIRST_ON_KINKS / scores.labels.natural_step() } else { 0.0 };
        (scores.totals.curvature / scores.labels.rows().total() + Self::floor_of(scores)).max(least)
    }

    /// Takes the present curvatures, and returns what the agents must hear of them.
    pub fn renew(&mut self, scores: &Scores) -> Arc<RowValues> {
        (self.values, self.floor, self.is_stale) = (Arc::new(scores.weights()), Self::floor_of(scores), false);
        let (rows, values) = (scores.labels.rows(), &self.values);
        let sum = match values.rows {
            Some(_) => values.iter().map(|(m, curvature)| rows.roots()[m].powi(2) * curvature).sum(),
            None => dot(&values.values, rows.weights().unwrap_or(rows.roots())),
        };
        self.mean = self.floor + sum / rows.total();
        // For equal curvatures the agents' Gram matrices will do.
        let is_single = scores.labels.loss().profile().scores == 1;
        if is_single && values.rows.is_none() && values.values.windows(2).all(|pair| pair[0] == pair[1]) {
            self.floor = self.mean;
            return Arc::new(RowValues::none());
        }
        values.clone()
    }

    /// Decides whether they still serve after a step along the way, and perhaps a shift of the multipliers.
    pub fn review(&mut self, scores: &Scores, way: &[f64], shift: bool) {
        if let Shape::Quadratic { .. } = scores.labels.loss().profile().shape {
            return;
        } else if self.values.rows.is_some() || scores.rounded.is_some() || shift && scores.step > 0.0 {
            self.is_stale = true;
            return;
        }
        let [change, whole, change_along, along] = sum_over(
            [scores.curvatures(), &self.values.values, way, scores.labels.rows().roots()],
            #[inline(always)]
            |[new, old, way, root]| {
                let (change, least) =
                    (root * root * (new - old).abs(), root * root * if new < old { new } else { old });
                [change, least, change * way * way, least * way * way]
            },
        );
        self.is_stale = change > DRIFT.0 * whole || change_along > DRIFT.1 * along;
    }
}
