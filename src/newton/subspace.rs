//! The root's side of the basis: its images `Q = A·D`, the exact curvature `C = QᵀWQ` on it, and the small system.

use std::collections::VecDeque;
use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::lu::partial_pivoting::{factor, solve};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Mat, MatMut, MatRef, Par};
use ndarray::{ArrayView2, ShapeBuilder};

use super::hessian::LIFTS;
use crate::block::{Block, Dense, Matrix, RowValues, Rows, TILE, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Buffer, Cholesky, axpy, dot, factor_in_place, product, squared_norm, times, zeros};

/// The basis has at most this many directions. The small system takes time in their cube.
pub(super) const MOST_DIRECTIONS: usize = 320;
/// Their images hold at most this many numbers, but there is always room for the fewest directions.
const MOST_NUMBERS: usize = 1 << 24;
const FEWEST_DIRECTIONS: usize = 24;
/// A remainder joins the basis if this share of its squared length is new.
const LEAST_NOVELTY: f64 = 1e-6;
/// The shares of `K` that are added to `C`, until rounding errors no longer make the step climb.
const DAMPINGS: [f64; 5] = [1e-13, 1e-10, 1e-7, 1e-4, 1e-1];

/// The solution of the small system.
pub(super) struct Solution {
    /// α.
    pub correction: Vec<f64>,
    /// c.
    pub projection: Vec<f64>,
    /// `−gᵀd`.
    pub gain: f64,
    pub damping: f64,
}

/// How a direction changes the basis: see [`Slopes`](super::Slopes).
#[derive(Default)]
pub(super) struct Joining {
    pub known: Vec<f64>,
    pub length: f64,
    pub kept: Vec<f64>,
}

#[derive(Debug)]
pub(super) struct Subspace {
    rows: Arc<Rows>,
    capacity: usize,
    rank: usize,
    /// `Q`, column after column, without the rows' weights.
    images: Buffer,
    /// The basis's inner products, which rounding keeps from being quite those of an orthonormal one, and their factor.
    overlaps: Mat<f64>,
    overlap_factor: Cholesky,
    /// The lower triangle of `[1, Q]ᵀ·W·[1, Q]`, which may lag behind the basis.
    curvature: Mat<f64>,
    /// The coordinates of the latest steps.
    steps: VecDeque<Vec<f64>>,
}

fn unpack(triangle: &[f64], size: usize) -> Mat<f64> {
    Mat::from_fn(size, size, |i, j| {
        let (i, j) = (i.max(j), i.min(j));
        triangle[j * size - j * (j + 1) / 2 + i]
    })
}

impl Subspace {
    pub fn new(rows: Arc<Rows>) -> Result<Self> {
        let capacity = (MOST_NUMBERS / rows.count()).clamp(FEWEST_DIRECTIONS, MOST_DIRECTIONS);
        Ok(Self {
            images: zeros(capacity * rows.count())?,
            rows,
            capacity,
            rank: 0,
            overlaps: Mat::new(),
            overlap_factor: Cholesky::default(),
            curvature: Mat::new(),
            steps: VecDeque::new(),
        })
    }

    pub fn rank(&self) -> usize {
        self.rank
    }

    /// Takes a direction's projection, and its remainder's inner products with itself and with the basis.
    pub fn split(&mut self, projection: &[f64], square: f64, products: &[f64], has_room: bool) -> Joining {
        let mut known = products.to_vec();
        let new = square - self.overlap_factor.solve(&mut known, 0.0);
        let length = if has_room && new.is_normal() && new > LEAST_NOVELTY * square { new.sqrt() } else { 0.0 };
        self.steps.truncate(self.capacity / 2 - 1);
        self.steps.push_front(projection.iter().zip(&known).map(|(a, b)| a + b).chain([length]).collect());
        Joining {
            known,
            length,
            kept: if length > 0.0 && self.rank == self.capacity { self.compress() } else { Vec::new() },
        }
    }

    /// Keeps only the span of the latest steps, and returns its orthonormal coordinates.
    fn compress(&mut self) -> Vec<f64> {
        let (rank, count) = (self.rank, self.rows.count());
        let mut kept: Vec<f64> = Vec::new();
        for step in &self.steps {
            let mut step: Vec<f64> = step.iter().copied().chain(std::iter::repeat(0.0)).take(rank).collect();
            let square = squared_norm(&step);
            for other in kept.chunks(rank).chain(kept.chunks(rank)) {
                axpy(-dot(other, &step), other, &mut step);
            }
            let new = squared_norm(&step);
            if new.is_normal() && new > f64::EPSILON * square {
                kept.extend(step.iter().map(|entry| entry / new.sqrt()));
            }
        }
        if kept.is_empty() {
            kept.extend((0..rank).map(|at| f64::from(at == 0)));
        }
        self.rank = kept.len() / rank;
        let turn = MatRef::from_column_major_slice(&kept, rank, self.rank);
        let mut images = MatMut::from_column_major_slice_mut(&mut self.images[..count * rank], count, rank);
        for rows in chunks(0..count, TILE) {
            let turned = product(images.as_ref().subrows(rows.start, rows.len()), turn);
            images.as_mut().submatrix_mut(rows.start, 0, rows.len(), self.rank).copy_from(turned);
        }
        for (age, step) in self.steps.iter_mut().enumerate() {
            let newest = step.get(rank).copied().filter(|_| age == 0);
            step.resize(rank, 0.0);
            *step = kept.chunks(rank).map(|other| dot(other, step)).chain(newest).collect();
        }
        self.overlaps = product(turn.transpose(), product(self.overlaps.as_ref(), turn).as_ref());
        self.overlap_factor.clear();
        (0..self.rank).for_each(|k| self.factor_overlaps(k));
        self.forget_curvature();
        kept
    }

    fn factor_overlaps(&mut self, k: usize) {
        self.overlap_factor.push((0..k).map(|j| self.overlaps[(k, j)]), self.overlaps[(k, k)]);
    }

    /// Adds a direction, given its image and its inner products with the basis and itself.
    pub fn push(&mut self, image: &[f64], overlaps: &[f64]) {
        let (count, k) = (self.rows.count(), self.rank);
        self.images[k * count..][..count].copy_from_slice(image);
        self.overlaps.resize_with(k + 1, k + 1, |i, j| overlaps[i.min(j)]);
        self.factor_overlaps(k);
        self.rank += 1;
    }

    pub fn forget_curvature(&mut self) {
        self.curvature = Mat::new();
    }

    /// Brings `C` up to date, for the same curvatures as last time unless that is forgotten.
    pub fn weigh(&mut self, curvatures: &RowValues, interrupt: &Interrupt) -> Result<()> {
        let (count, rank) = (self.rows.count(), self.rank);
        if rank == 0 || self.curvature.nrows() == rank + 1 {
            return Ok(());
        }
        let view = ArrayView2::from_shape((count, rank).f(), &self.images[..count * rank]).expect("whole columns");
        let block = Block::new(0, Matrix::Dense(Dense::new(view)), self.rows.clone(), false)?;
        if self.curvature.nrows() != rank || curvatures.rows.is_some() {
            self.curvature = block.weighted_gram(curvatures, &(0..rank).collect::<Vec<_>>(), interrupt)?;
            return Ok(());
        }
        let (mut products, mut weighted) = (vec![0.0; rank + 1], Vec::new());
        for rows in chunks(0..count, 8 * TILE) {
            let newest = self.images[(rank - 1) * count..][rows.clone()].iter();
            weighted.clear();
            weighted.extend(newest.zip(&curvatures.values[rows.clone()]).map(|(image, curvature)| image * curvature));
            self.rows.scale(rows.start, &mut weighted);
            products[0] += dot(&weighted, &self.rows.roots()[rows.clone()]);
            block.add_transposed(rows, &weighted, &mut products[1..]);
        }
        self.curvature.resize_with(rank + 1, rank + 1, |i, j| products[i.min(j)]);
        Ok(())
    }

    /// Solves `(C + F − F·K⁻¹C)·c = −b`, with `α = K⁻¹C·c − c`. `C` is taken with the intercept solved for, whose
    /// curvature is `1 / share`. If that fails, each agent takes its own step, which has `own_gain`.
    pub fn solve(&self, sums: &[f64], share: f64, own_gain: f64) -> Solution {
        let rank = self.rank;
        let (own, rest) = sums.split_at(rank * (rank + 1) / 2);
        let (held, pull) = rest.split_at(own.len());
        let (own, held, pull, exact) = (unpack(own, rank), unpack(held, rank), &pull[..rank], &self.curvature);
        let lower = LIFTS.iter().filter(|_| rank > 0).find_map(|lift| {
            let mut lower = own.clone();
            (0..rank).for_each(|k| lower[(k, k)] *= 1.0 + lift);
            factor_in_place(lower.as_mut()).then_some(lower)
        });
        let attempt = |damping: f64| {
            let lower = lower.as_ref()?;
            let mut system = Mat::from_fn(rank, rank, |i, j| {
                let whole = exact[(i.max(j) + 1, i.min(j) + 1)];
                whole - exact[(i + 1, 0)] * share * exact[(j + 1, 0)] + damping * own[(i, j)]
            });
            let mut ratio = system.clone();
            solve_lower_triangular_in_place(lower.as_ref(), ratio.as_mut(), Par::Seq);
            solve_upper_triangular_in_place(lower.transpose(), ratio.as_mut(), Par::Seq);
            (0..rank).for_each(|k| ratio[(k, k)] -= 1.0);
            system -= product(held.as_ref(), ratio.as_ref());
            let mut projection: Vec<f64> = pull.iter().map(|pull| -pull).collect();
            solve_general(system, &mut projection);
            let correction = times(&ratio, &projection);
            let gain = own_gain + dot(pull, &correction);
            (0.0..f64::INFINITY).contains(&gain).then_some(Solution { correction, projection, gain, damping })
        };
        let alone =
            || Solution { correction: vec![0.0; rank], projection: vec![0.0; rank], gain: own_gain, damping: 1.0 };
        DAMPINGS.into_iter().find_map(attempt).unwrap_or_else(alone)
    }
}

/// Solves in place, by elimination with pivots.
fn solve_general(mut matrix: Mat<f64>, rhs: &mut [f64]) {
    let size = rhs.len();
    let needed = factor::lu_in_place_scratch::<usize, f64>(size, size, Par::Seq, Default::default());
    let mut scratch = MemBuffer::new(needed.or(solve::solve_in_place_scratch::<usize, f64>(size, 1, Par::Seq)));
    let (stack, mut order, mut inverse) = (MemStack::new(&mut scratch), vec![0usize; size], vec![0usize; size]);
    let (_, order) =
        factor::lu_in_place(matrix.as_mut(), &mut order, &mut inverse, Par::Seq, stack, Default::default());
    let rhs = MatMut::from_column_major_slice_mut(rhs, size, 1);
    solve::solve_in_place(matrix.as_ref(), matrix.as_ref(), order, rhs, Par::Seq, stack);
}
