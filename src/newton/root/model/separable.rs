//! A sum over the rows: `W` is diagonal, and there is one intercept.

use std::sync::Arc;

use faer::{Mat, MatRef};
use ndarray::{ArrayView2, ShapeBuilder};

use super::{FIRST_SEARCH, Images, LossModel};
use crate::block::{Block, Dense, Matrix, RowValues, Rows, TILE, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{add_cross, dot};
use crate::loss::Labels;
use crate::newton::root::scores::Scores;
use crate::newton::root::search::Profile;
use crate::newton::root::weights::Weights;

#[derive(Debug)]
pub(super) struct Separable {
    rows: Arc<Rows>,
    has_intercept: bool,
    intercept: f64,
    curvatures: Arc<RowValues>,
    /// One over the intercept's curvature, or 0 without one.
    share: f64,
}

impl Separable {
    pub fn new(labels: &Labels, has_intercept: bool, is_warm: bool) -> Self {
        let rows = labels.rows().clone();
        let intercept = if is_warm { -labels.level() } else { rows.mean(labels.ideal()) };
        Self { rows, has_intercept, intercept, curvatures: Arc::default(), share: 0.0 }
    }
}

impl LossModel for Separable {
    fn intercepts(&self) -> &[f64] {
        std::slice::from_ref(&self.intercept)
    }

    fn begin(&mut self, given: f64, predictions: &mut [f64]) {
        self.intercept = if self.has_intercept { self.intercept + given } else { 0.0 };
        predictions.iter_mut().for_each(|prediction| *prediction += self.intercept);
    }

    fn fit_intercepts(&mut self, scores: &mut Scores) -> Result<()> {
        let (count, total) = (self.rows.count(), self.rows.total());
        for _ in 0..if self.has_intercept { FIRST_SEARCH.0 } else { 0 } {
            let totals = scores.totals;
            if totals.slope * totals.slope <= FIRST_SEARCH.1 * total * totals.slope_squares {
                break;
            }
            let step = -totals.slope / (totals.curvature + total * Weights::floor_of(scores));
            self.intercept += step * scores.advance(&vec![step; count], Profile::plain(-totals.slope * step))?;
        }
        Ok(())
    }

    fn renew(&mut self, _: &Scores, weights: &Weights, diagonal: Arc<RowValues>) -> Arc<RowValues> {
        self.curvatures = weights.values.clone();
        self.share = if self.has_intercept { (weights.mean * self.rows.total()).recip() } else { 0.0 };
        diagonal
    }

    fn slopes(&self, scores: &Scores) -> Vec<f64> {
        let mut slopes = scores.slopes().to_vec();
        self.curvatures.add_to(-scores.totals.slope * self.share, &mut slopes);
        slopes
    }

    fn intercept_gain(&self, scores: &Scores) -> f64 {
        self.share * scores.totals.slope.powi(2)
    }

    fn complete(&self, scores: &Scores, image: &mut [f64]) -> Vec<f64> {
        let step = -(scores.totals.slope + self.curvatures.weighted_dot(image, &self.rows)) * self.share;
        image.iter_mut().for_each(|entry| *entry += step);
        vec![step]
    }

    fn advance(&mut self, distance: f64, step: &[f64]) {
        self.intercept += distance * step[0];
    }

    fn weigh(&self, Images { values, .. }: Images, curvature: &mut Mat<f64>, interrupt: &Interrupt) -> Result<()> {
        let (count, curvatures) = (self.rows.count(), &*self.curvatures);
        let (rank, known) = (values.len() / count, curvature.nrows().saturating_sub(1));
        if known == 0 || curvatures.rows.is_some() {
            let view = ArrayView2::from_shape((count, rank).f(), values).expect("whole columns");
            let block = Block::new(0, Matrix::Dense(Dense::new(view)), self.rows.clone(), false)?;
            *curvature = block.weighted_gram(curvatures, &(0..rank).collect::<Vec<_>>(), interrupt)?;
            return Ok(());
        }
        let images = MatRef::from_column_major_slice(values, count, rank);
        let (mut products, mut weighted) = (Mat::zeros(rank + 1, rank - known), Vec::new());
        for rows in chunks(0..count, 4 * TILE) {
            let weights = &self.rows.weights().unwrap_or(self.rows.roots())[rows.clone()];
            weighted.clear();
            for (at, image) in values.chunks(count).skip(known).enumerate() {
                weighted.extend(image[rows.clone()].iter().zip(&curvatures.values[rows.clone()]).map(|(q, w)| q * w));
                let own = &mut weighted[at * rows.len()..];
                products[(0, at)] += dot(own, weights);
                (0..2).for_each(|_| self.rows.scale(rows.start, own));
            }
            let weighted = MatRef::from_column_major_slice(&weighted, rows.len(), rank - known);
            add_cross(products.subrows_mut(1, rank), images.subrows(rows.start, rows.len()), weighted, false);
        }
        curvature.resize_with(rank + 1, rank + 1, |i, j| products[(i.min(j), i.max(j) - known - 1)]);
        Ok(())
    }

    fn intercept_share(&self) -> f64 {
        self.share
    }
}
