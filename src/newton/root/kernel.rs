//! The Newton system in the space of the rows, which is the smaller one on wide data.
//!
//! The agents sum `S = A·E⁻¹Aᵀ` and `b = A·E⁻¹g`. With the intercept solved for, the loss's curvature is `W = R·Rᵀ`, and
//! the slopes take the step `α = −R·(I + RᵀSR)⁻¹·Rᵀb`. Only rows with curvature take part.

use std::sync::Arc;

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, Mat, Par};

use super::model::LossModel;
use super::system::{FAINTEST, Solution};
use crate::block::{RowValues, Rows};
use crate::linalg::{
    LIFTS, axpy, dot, factor_in_place, solve_factored, squared_norm, symmetric, times, transposed_times,
};
use crate::loss::{Labels, Shape};
use crate::newton::messages::{Census, KernelOrder};

/// The least, the first and the most curvature that coefficients get beside their penalty's, as shares of the rows' mean one.
const DAMPING: (f64, f64, f64) = (1e-10, 1e-3, 1e-1);
/// A row that adds less than this to the diagonal of `I + RᵀSR` can be left out of it.
const NEGLIGIBLE: f64 = 0.01;
/// The distance of a short step and of a long one, each with what the damping is then multiplied by.
const SHORT: (f64, f64) = (0.1, 3.0);
const LONG: (f64, f64) = (0.5, 0.1);

/// The most rows for each column, under a loss with kinks and under a smooth one, and the most rows of all.
const TALLEST: (f64, f64) = (3.0, 2.0);
const MOST_ROWS: f64 = 3000.0;
/// Without damping, a ridge must hold the columns at least this share as firmly as the loss does.
const WEAKEST_RIDGE: f64 = 1e-10;
/// A kernel that changes in every round pays at once up to this many rows, and otherwise after that many rounds.
const FEW_ROWS: f64 = 300.0;
const PATIENCE: usize = 120;
/// A round with bases takes as long as this many dense products for each stored entry, and at least as that many.
const PRODUCTS_PER_ENTRY: f64 = 9.0;
const LEAST_ROUND: f64 = 1e6;
/// A product of sparse entries takes as long as this many dense ones.
const SPARSE_PRODUCT: f64 = 5.0;
/// For each kind of smooth loss, the factors that a fit with a kernel makes, and the rounds of one without.
const QUADRATIC: (f64, f64) = (1.0, 80.0);
const BENT: (f64, f64) = (6.0, 60.0);
const FADING: (f64, f64) = (6.0, 30.0);

#[derive(Debug)]
pub(super) struct Kernel {
    rows: Arc<Rows>,
    /// The penalties are quadratic, so `S` is summed once, for all rows.
    is_constant: bool,
    damping: f64,
    /// Rounded kinks are seen coming, so they need no damping against steps that are cut short.
    is_rounded: bool,
    /// The lower triangle of `S`, column after column.
    packed: Vec<f64>,
    factor: Option<Factor>,
}

/// That of `I + RᵀSR`.
#[derive(Debug)]
struct Factor {
    made_for: Arc<RowValues>,
    lower: Mat<f64>,
    /// `R`, if the loss couples the rows.
    coupled: Option<Mat<f64>>,
}

/// Whether the penalties are quadratic and firm enough for one `S` to serve in all rounds.
pub(super) fn is_constant(labels: &Labels, census: Census) -> bool {
    census.kinked == 0.0 && WEAKEST_RIDGE * census.looseness <= labels.natural_step()
}

/// The round from which the kernel takes the place of the bases, if it ever does. Where it is not sure to be faster, the
/// bases get as long as it would take, and are often done by then.
pub(super) fn first_round(labels: &Labels, census: Census, is_rounded: bool) -> Option<usize> {
    let (loss, rows, Census { columns, entries, .. }) = (labels.loss().profile(), labels.rows().count() as f64, census);
    if loss.scores > 1 || census.coupled > 0.0 || !(loss.by_rows || labels.loss().risk_sets().is_some()) {
        return None;
    } else if labels.loss().smoothing(labels.scale()) > 0.0 {
        // Rounded kinks give most rows a curvature, so a kernel that changes would be summed over all of them.
        let tallest = if is_rounded && !is_constant(labels, census) { 1.0 } else { TALLEST.0 };
        return (rows <= (tallest * columns).min(MOST_ROWS)).then_some(0);
    } else if rows > (TALLEST.1 * columns).min(MOST_ROWS) {
        return None;
    } else if !is_constant(labels, census) {
        return Some(if rows < columns && rows <= FEW_ROWS { 0 } else { PATIENCE });
    }
    let summing = (0.5 * rows * entries).min(SPARSE_PRODUCT * entries * entries / columns);
    let (factors, expected) = if loss.fades {
        FADING
    } else if loss.shape == Shape::Smooth {
        BENT
    } else {
        QUADRATIC
    };
    let rounds = (summing + factors * rows.powi(3) / 6.0) / (PRODUCTS_PER_ENTRY * entries).max(LEAST_ROUND);
    Some(if rounds <= expected { 0 } else { rounds as usize })
}

/// A lower triangular `R` for a `W` that is singular, given the roots of its diagonal part.
fn root_of(whole: &Mat<f64>, roots: &[f64]) -> Option<Mat<f64>> {
    LIFTS[1..].iter().find_map(|lift| {
        let mut root = whole.clone();
        roots.iter().enumerate().for_each(|(j, own)| root[(j, j)] += lift * own * own);
        factor_in_place(root.as_mut()).then(|| {
            (0..roots.len()).for_each(|j| root.col_as_slice_mut(j)[..j].fill(0.0));
            root
        })
    })
}

impl Kernel {
    pub fn new(rows: Arc<Rows>, is_constant: bool, is_rounded: bool) -> Self {
        let damping = if is_constant || is_rounded { FAINTEST } else { DAMPING.1 };
        Self { rows, is_constant, damping, is_rounded, packed: Vec::new(), factor: None }
    }

    /// Takes in the distance of a step. Where kinks cut it short, the next is damped more.
    pub fn adapt(&mut self, distance: f64) {
        if !(self.is_constant || self.is_rounded) {
            let factor = if distance < SHORT.0 {
                SHORT.1
            } else if distance > LONG.0 {
                LONG.1
            } else {
                1.0
            };
            self.damping = (self.damping * factor).clamp(DAMPING.0, DAMPING.2);
        }
    }

    /// Whether a step of that squared length owes most of its descent to the damping, which among rounded kinks is as low
    /// as rounding errors allow. Columns that nearly cancel then need bases.
    pub fn is_too_damped(&self, mean: f64, size: f64, descent: f64) -> bool {
        self.is_rounded && !self.is_constant && self.damping * mean * size > 0.5 * descent
    }

    /// For these curvatures, with that mean.
    pub fn order(&self, curvatures: &RowValues, mean: f64, is_smooth: bool) -> KernelOrder {
        let rows = match (self.is_constant, self.packed.is_empty()) {
            (true, true) => (0..self.rows.count()).collect(),
            (true, false) => Vec::new(),
            (false, _) => curvatures.iter().filter(|pair| pair.1 > 0.0).map(|pair| pair.0).collect(),
        };
        // A constant kernel needs the same `E` in every round.
        KernelOrder {
            damping: if self.is_constant { 0.0 } else { self.damping * mean },
            rows,
            needs_blocks: is_smooth && !self.is_constant,
        }
    }

    /// Takes in the sums, the loss's curvature, and `gᵀE⁻¹g`.
    pub fn solve(
        &mut self,
        sums: &[f64],
        curvatures: &Arc<RowValues>,
        model: &dyn LossModel,
        own_gain: f64,
    ) -> Solution {
        let ((image, triangle), share) = (sums.split_at(self.rows.count()), model.intercept_share());
        if !(self.is_constant && triangle.is_empty()) {
            (self.packed, self.factor) = (triangle.to_vec(), None);
        }
        let (rows, roots): (Vec<usize>, Vec<f64>) =
            curvatures.iter().filter(|&pair| self.counts(pair)).map(|(m, curvature)| (m, curvature.sqrt())).unzip();
        // R = diag(roots) · (I − shrink · ones·onesᵀ).
        let ones: Vec<f64> = rows.iter().zip(&roots).map(|(&m, root)| root * self.rows.roots()[m]).collect();
        let shrink = share / (1.0 + (1.0 - share * squared_norm(&ones)).max(0.0).sqrt());
        let project = |vector: &mut [f64]| axpy(-shrink * dot(&ones, vector), &ones, vector);
        if !self.factor.as_ref().is_some_and(|factor| Arc::ptr_eq(&factor.made_for, curvatures)) {
            let coupled = model.matrix(&rows).and_then(|whole| root_of(&whole, &roots));
            let lower = LIFTS.iter().find_map(|&lift| match &coupled {
                Some(root) => self.factorize_coupled(&rows, root, lift),
                None => self.factorize(&rows, &roots, (&ones, shrink), lift),
            });
            self.factor = lower.map(|lower| Factor { made_for: curvatures.clone(), lower, coupled });
        }
        let mut correction = vec![0.0; image.len()];
        if let Some(Factor { lower, coupled: Some(root), .. }) = &self.factor {
            let mut step = transposed_times(root, &rows.iter().map(|&m| -image[m]).collect::<Vec<_>>());
            solve_factored(lower.as_ref(), &mut step);
            rows.iter().zip(times(root, &step)).for_each(|(&m, step)| correction[m] = step);
        } else if let Some(Factor { lower, .. }) = &self.factor {
            let mut step: Vec<f64> = rows.iter().zip(&roots).map(|(&m, root)| -root * image[m]).collect();
            project(&mut step);
            solve_factored(lower.as_ref(), &mut step);
            project(&mut step);
            rows.iter().zip(&roots).zip(step).for_each(|((&m, root), step)| correction[m] = root * step);
        }
        let gain = (own_gain + dot(image, &correction)).max(f64::EPSILON * own_gain);
        Solution { correction, projection: Vec::new(), gain, damping: self.damping }
    }

    /// Whether a row with this curvature takes part. A constant kernel shows which rows would change next to nothing.
    fn counts(&self, (row, curvature): (usize, f64)) -> bool {
        let own = || self.packed[row * (2 * self.rows.count() - row + 1) / 2];
        curvature > 0.0 && (!(self.is_constant && self.is_rounded) || curvature * own() > NEGLIGIBLE)
    }

    /// Writes column `j` of `S` on these rows, from the diagonal down.
    fn unpack(&self, rows: &[usize], j: usize, column: &mut [f64]) {
        let (size, stored) = (rows.len(), if self.is_constant { self.rows.count() } else { rows.len() });
        let first = if size < stored { rows[j] } else { j };
        let given = &self.packed[first * (2 * stored - first + 1) / 2..][..stored - first];
        if size < stored {
            column.iter_mut().zip(&rows[j..]).for_each(|(out, &m)| *out = given[m - first]);
        } else {
            column.copy_from_slice(given);
        }
    }

    fn factorize_coupled(&self, rows: &[usize], root: &Mat<f64>, lift: f64) -> Option<Mat<f64>> {
        use BlockStructure::{Rectangular, TriangularLower, TriangularUpper};
        let mut matrix = symmetric(rows.len(), |j, column| self.unpack(rows, j, column));
        let (mut half, left) = (Mat::zeros(rows.len(), rows.len()), root.transpose());
        matmul(&mut half, TriangularLower, Accum::Replace, &matrix, Rectangular, root, TriangularLower, 1.0, Par::Seq);
        matmul(
            &mut matrix,
            TriangularLower,
            Accum::Replace,
            left,
            TriangularUpper,
            &half,
            TriangularLower,
            1.0,
            Par::Seq,
        );
        (0..rows.len()).for_each(|j| matrix[(j, j)] += 1.0 + lift * matrix[(j, j)]);
        factor_in_place(matrix.as_mut()).then_some(matrix)
    }

    fn factorize(&self, rows: &[usize], roots: &[f64], (ones, shrink): (&[f64], f64), lift: f64) -> Option<Mat<f64>> {
        let size = rows.len();
        let (mut matrix, mut crossed) = (Mat::zeros(size, size), vec![0.0; size]);
        for j in 0..size {
            let column = &mut matrix.col_as_slice_mut(j)[j..];
            self.unpack(rows, j, column);
            column.iter_mut().zip(&roots[j..]).for_each(|(entry, root)| *entry *= roots[j] * root);
            crossed[j] += dot(column, &ones[j..]);
            axpy(ones[j], &column[1..], &mut crossed[j + 1..]);
        }
        axpy(-0.5 * shrink * dot(ones, &crossed), ones, &mut crossed);
        for j in 0..size {
            let column = &mut matrix.col_as_slice_mut(j)[j..];
            column[0] += 1.0 + lift * column[0];
            axpy(-shrink * ones[j], &crossed[j..], column);
            axpy(-shrink * crossed[j], &ones[j..], column);
        }
        factor_in_place(matrix.as_mut()).then_some(matrix)
    }
}
