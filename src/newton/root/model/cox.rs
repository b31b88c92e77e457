//! The root's side of Cox's loss: the risk sets couple the rows, and there is no intercept.
//!
//! `W` is its diagonal part less one outer product for each event. The root has it exactly, as running sums. The agents
//! hear the diagonal part, and solve for an intercept under it, which takes the largest of those products into account.

use std::sync::Arc;

use faer::{Mat, MatRef};

use super::{Images, LossModel};
use crate::block::{RowValues, Rows, TILE, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{add_cross, extent, sum_over};
use crate::loss::Risks;
use crate::newton::messages::MOST_TEAMS;
use crate::newton::root::scores::Scores;
use crate::newton::root::weights::Weights;

/// The images whose products with `W` are in memory together. A round adds at most this many.
const AT_ONCE: usize = MOST_TEAMS;
/// A step may part two rows' scores by this much, which doubles whenever it binds. A longer one could leap to where the
/// loss is flat to rounding, and an optimum at infinity would then pass for a finite one.
const STRIDE: f64 = 12.0;
/// Teams span this many columns within six rounds, about half as many as one basis needs. With more columns, their images
/// take more passes over the risk sets than the saved rounds would.
const FEW_COLUMNS: usize = 6 * MOST_TEAMS;

#[derive(Debug)]
pub(super) struct Cox {
    rows: Arc<Rows>,
    /// Those that the model is built on.
    risks: Option<Arc<Risks>>,
    stride: f64,
}

impl Cox {
    pub fn new(rows: Arc<Rows>) -> Self {
        Self { rows, risks: None, stride: STRIDE }
    }

    fn risks(&self) -> &Risks {
        self.risks.as_deref().expect("the model is built before it is used")
    }
}

impl LossModel for Cox {
    fn intercepts(&self) -> &[f64] {
        &[0.0]
    }

    fn renew(&mut self, scores: &Scores, _: &Weights, diagonal: Arc<RowValues>) -> Arc<RowValues> {
        self.risks = scores.labels.loss().risks(scores.predictions());
        diagonal
    }

    /// Takes the mean off the image. That changes no risk, and brings the diagonal part's curvature along it nearer to `W`'s.
    fn complete(&self, scores: &Scores, image: &mut [f64]) -> Vec<f64> {
        let [sum] = sum_over(
            [image, scores.curvatures(), self.rows.roots()],
            #[inline(always)]
            |[entry, curvature, root]| [entry * curvature * root * root],
        );
        let mean = sum / scores.totals.curvature.max(f64::MIN_POSITIVE);
        image.iter_mut().for_each(|entry| *entry -= mean);
        Vec::new()
    }

    fn wants_teams(&self, columns: usize) -> bool {
        columns <= FEW_COLUMNS
    }

    fn reach(&mut self, image: &[f64]) -> f64 {
        let (low, high) = extent(image);
        let reach = self.stride / (high - low);
        self.stride = if reach < 1.0 { 2.0 * self.stride } else { STRIDE };
        reach
    }

    fn matrix(&self, rows: &[usize]) -> Option<Mat<f64>> {
        let (roots, mut matrix) = (self.rows.roots(), Mat::zeros(rows.len(), rows.len()));
        let (mut unit, mut curved) = (vec![0.0; roots.len()], vec![0.0; roots.len()]);
        for (j, &m) in rows.iter().enumerate() {
            unit[m] = if roots[m] > 0.0 { roots[m].recip() } else { 0.0 };
            self.risks().curve(&unit, &mut curved);
            matrix.col_as_slice_mut(j).iter_mut().zip(rows).for_each(|(out, &i)| *out = roots[i] * curved[i]);
            unit[m] = 0.0;
        }
        Some(matrix)
    }

    fn weigh(&self, Images { values, .. }: Images, curvature: &mut Mat<f64>, interrupt: &Interrupt) -> Result<()> {
        let (count, risks) = (self.rows.count(), self.risks());
        let (rank, known) = (values.len() / count, curvature.nrows().saturating_sub(1));
        let mut curved = vec![0.0; AT_ONCE.min(rank - known) * count];
        curvature.resize_with(rank + 1, rank + 1, |_, _| 0.0);
        for new in chunks(known..rank, AT_ONCE) {
            interrupt.check()?;
            for (image, out) in values.chunks(count).skip(new.start).zip(curved.chunks_mut(count)) {
                risks.curve(image, out);
                out.iter_mut().zip(self.rows.weights().unwrap_or_default()).for_each(|(entry, w)| *entry *= w);
            }
            let left = MatRef::from_column_major_slice(&curved[..new.len() * count], count, new.len());
            let right = MatRef::from_column_major_slice(&values[..new.end * count], count, new.end);
            for rows in chunks(0..count, 4 * TILE) {
                let [left, right] = [left, right].map(|matrix| matrix.subrows(rows.start, rows.len()));
                add_cross(curvature.submatrix_mut(1 + new.start, 1, new.len(), new.end), left, right, false);
            }
        }
        Ok(())
    }
}
