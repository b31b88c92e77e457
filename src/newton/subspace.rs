//! The root's side of the basis: its images `Q = A·D`, the exact curvature `C = QᵀWQ` on it, and the small system.

use std::collections::VecDeque;
use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::lu::partial_pivoting::{factor, solve};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Accum, Mat, MatMut, MatRef, Par};
use ndarray::{ArrayView2, ShapeBuilder};

use super::classes::Classes;
use super::hessian::LIFTS;
use crate::block::{Block, Dense, Matrix, RowValues, Rows, TILE, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Buffer, Cholesky, axpy, dot, factor_in_place, product, squared_norm, symmetric, times, zeros};

/// The basis has at most this many directions. The small system takes time in their cube.
pub(super) const MOST_DIRECTIONS: usize = 512;
/// Their images hold at most this many numbers, but there is always room for the fewest directions.
const MOST_NUMBERS: usize = 1 << 24;
const FEWEST_DIRECTIONS: usize = 24;
/// A remainder joins the basis if this share of its squared length is new.
const LEAST_NOVELTY: f64 = 1e-11;
/// It joins as it is if that adds at most this much to the trace of the inverse of the basis's inner products.
const MOST_SKEW: f64 = 100.0;
/// Up to this many directions, or that share of the columns, it is cheaper to add up a direction's image than to ask.
const CHEAP_RANK: (f64, f64) = (4.0, 0.15);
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
    /// The basis's inner products, and their factor.
    overlaps: Mat<f64>,
    overlap_factor: Cholesky,
    /// The lower triangle of `[1, Q]ᵀ·W·[1, Q]`, which may lag behind the basis.
    curvature: Mat<f64>,
    /// The coordinates of the latest steps.
    steps: VecDeque<Vec<f64>>,
}

fn unpack(mut triangle: &[f64], size: usize) -> Mat<f64> {
    symmetric(size, |j, column| column.copy_from_slice(triangle.split_off(..size - j).expect("a whole triangle")))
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

    /// Which of a direction's [images](super::Direction) the root needs, if the agents have that many columns.
    pub fn wanted(&self, columns: f64) -> [bool; 2] {
        let may_join = (self.rank as f64) < columns && self.rank < self.capacity;
        [!may_join || self.rank as f64 > CHEAP_RANK.0.max(CHEAP_RANK.1 * columns), may_join]
    }

    /// `image += Q · coordinates`.
    pub fn add_image(&self, coordinates: &[f64], image: &mut [f64]) {
        let count = self.rows.count();
        let images = MatRef::from_column_major_slice(&self.images[..count * self.rank], count, self.rank);
        let (coordinates, image) = (
            MatRef::from_column_major_slice(coordinates, self.rank, 1),
            MatMut::from_column_major_slice_mut(image, count, 1),
        );
        matmul(image, Accum::Add, images, coordinates, 1.0, Par::Seq);
    }

    /// Takes a direction's projection, and its remainder's inner products with itself and with the basis, and perhaps its
    /// image. The remainder joins as it is unless the basis would become too skewed.
    pub fn split(
        &mut self,
        projection: &[f64],
        (square, products): (f64, &[f64]),
        image: Option<&[f64]>,
        has_room: bool,
    ) -> Joining {
        let mut known = products.to_vec();
        let new = square - self.overlap_factor.solve(&mut known, 0.0);
        let joins = has_room && new.is_normal() && new > LEAST_NOVELTY * square;
        self.steps.truncate(self.capacity / 2 - 1);
        if let Some(image) = image.filter(|_| joins && square + squared_norm(&known) <= MOST_SKEW * new) {
            let length = square.sqrt();
            self.steps.push_front(projection.iter().copied().chain([length]).collect());
            self.push(image, length, &products.iter().map(|product| product / length).chain([1.0]).collect::<Vec<_>>());
            return Joining { length, ..Joining::default() };
        }
        let length = if joins { new.sqrt() } else { 0.0 };
        self.steps.push_front(projection.iter().zip(&known).map(|(a, b)| a + b).chain([length]).collect());
        Joining { known, length, kept: if joins && self.rank == self.capacity { self.compress() } else { Vec::new() } }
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

    /// Adds a direction, given its image times `length`, and its inner products with the basis and itself.
    pub fn push(&mut self, image: &[f64], length: f64, overlaps: &[f64]) {
        let (count, k) = (self.rows.count(), self.rank);
        let factor = length.recip();
        self.images[k * count..][..count].iter_mut().zip(image).for_each(|(out, entry)| *out = factor * entry);
        self.overlaps.resize_with(k + 1, k + 1, |i, j| overlaps[i.min(j)]);
        self.factor_overlaps(k);
        self.rank += 1;
    }

    pub fn forget_curvature(&mut self) {
        self.curvature = Mat::new();
    }

    /// Brings `C` up to date, for the same curvatures as last time unless that is forgotten.
    pub fn weigh(&mut self, curvatures: &RowValues, classes: Option<&Classes>, interrupt: &Interrupt) -> Result<()> {
        let (count, rank) = (self.rows.count(), self.rank);
        if rank == 0 || self.curvature.nrows() == rank + 1 {
            return Ok(());
        } else if let Some(classes) = classes {
            return classes.weigh(&self.images[..count * rank], &mut self.curvature, interrupt);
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
            let mut system = symmetric(rank, |j, column| {
                column.copy_from_slice(&exact.col_as_slice(j + 1)[j + 1..]);
                axpy(-share * exact[(j + 1, 0)], &exact.col_as_slice(0)[j + 1..], column);
                axpy(damping, &own.col_as_slice(j)[j..], column);
            });
            let mut ratio = system.clone();
            solve_lower_triangular_in_place(lower.as_ref(), ratio.as_mut(), Par::Seq);
            solve_upper_triangular_in_place(lower.transpose(), ratio.as_mut(), Par::Seq);
            (0..rank).for_each(|k| ratio[(k, k)] -= 1.0);
            matmul(&mut system, Accum::Add, &held, &ratio, -1.0, Par::Seq);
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
