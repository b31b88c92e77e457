//! An agent's part of the Newton system, on the columns that take part.
//!
//! `H` is the [loss's curvature](super::hessian), `E` is the penalty's, and `J = (H + E)⁻¹`. `D` is this agent's rows of
//! its basis, and `V = H·D`.

use std::ops::Range;

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, MatRef, Par};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::hessian::Hessian;
use crate::error::{Error, Result};
use crate::linalg::{Factor, add_cross, axpy, dot, pack_lower, product, scale_rows, times, transposed_times};

/// The share of a column's squared norm that is added to `E`, as a bound on how far rounding errors move dependent columns.
const PENALTY_RIDGE: f64 = 1e-13;
/// Up to this many directions, their products are formed without repacking them.
const MOST_CROSSED: usize = 32;

#[derive(Debug)]
pub(super) struct System {
    /// The diagonal of `E` that the factor of `H + E` has, or nothing if that is out of date.
    diagonal: Vec<f64>,
    factor: Factor,
    basis: Mat<f64>,
    /// The directions of a whole basis that are this agent's own.
    own: usize,
    /// `V`, which may lag behind the basis.
    images: Mat<f64>,
    /// `J·E·D`, and the lower triangles of `K` and `F`, which may lag too.
    solved: Mat<f64>,
    products: [Mat<f64>; 2],
}

/// Extends the lower triangle of the symmetric `leftᵀ · right` to all their columns.
fn extend_triangle(square: &mut Mat<f64>, left: MatRef<'_, f64>, right: MatRef<'_, f64>) {
    use BlockStructure::{Rectangular, TriangularLower};
    let (known, rank) = (square.nrows(), left.ncols());
    square.resize_with(rank, rank, |_, _| 0.0);
    if known > 0 {
        add_cross(square.subrows_mut(known, rank - known), left.subcols(known, rank - known), right, false);
    } else if rank <= MOST_CROSSED {
        add_cross(square.as_mut(), left, right, true);
    } else {
        let left = left.transpose();
        triangular::matmul(square, TriangularLower, Accum::Add, left, Rectangular, right, Rectangular, 1.0, Par::Seq);
    }
}

impl System {
    pub fn new() -> Self {
        let [basis, images, solved] = [Mat::new(), Mat::new(), Mat::new()];
        Self {
            diagonal: Vec::new(),
            factor: Factor::default(),
            basis,
            own: 0,
            images,
            solved,
            products: [Mat::new(), Mat::new()],
        }
    }

    /// The number of directions in the basis.
    pub fn rank(&self) -> usize {
        self.basis.ncols()
    }

    /// The directions that it must add to a whole basis.
    pub fn lacking(&self) -> usize {
        self.basis.nrows() - self.own
    }

    /// Goes on from the `old` columns to more. Both rise.
    pub fn widen(&mut self, old: &[usize], new: &[usize]) {
        let places: Vec<_> = new.iter().map(|j| old.binary_search(j).ok()).collect();
        self.basis = Mat::from_fn(new.len(), self.rank(), |i, j| places[i].map_or(0.0, |i| self.basis[(i, j)]));
    }

    /// Must follow any change of `H`.
    pub fn forget_hessian(&mut self) {
        self.diagonal.clear();
        self.forget_images();
    }

    fn forget_images(&mut self) {
        self.images.truncate(self.images.nrows(), 0);
        self.solved.truncate(self.solved.nrows(), 0);
        self.products = [Mat::new(), Mat::new()];
    }

    /// Takes `E`, as a diagonal and the rest. Appends `K = DᵀV`, `F = VᵀJED` and `b = VᵀJg`, and returns `gᵀJg`.
    pub fn summarize(
        &mut self,
        hessian: &Hessian,
        (mut diagonal, coupled): (Vec<f64>, Option<Mat<f64>>),
        curvature: f64,
        gradient: &[f64],
        out: &mut Vec<f64>,
    ) -> Result<f64> {
        axpy(PENALTY_RIDGE * curvature, &hessian.norms, &mut diagonal);
        if diagonal != self.diagonal || coupled.is_some() {
            let diverged = || Error::Invalid("the fit diverged: rescale the columns and the target".into());
            self.factor = hessian.loss.factor(&diagonal, coupled.as_ref()).ok_or_else(diverged)?;
            self.solved.truncate(self.solved.nrows(), 0);
            (self.diagonal, self.products[1]) = (diagonal, Mat::new());
        }
        let (size, rank) = (gradient.len(), self.rank());
        let [known, solved] = [&mut self.images, &mut self.solved].map(|matrix| {
            let known = matrix.ncols();
            matrix.reserve(size, rank.next_power_of_two());
            matrix.resize_with(size, rank, |_, _| 0.0);
            known
        });
        hessian.loss.multiply(self.basis.subcols(known, rank - known), self.images.subcols_mut(known, rank - known));
        let (directions, mut new) =
            (self.basis.subcols(solved, rank - solved), self.solved.subcols_mut(solved, rank - solved));
        new.copy_from(directions);
        scale_rows(new.as_mut(), &self.diagonal);
        if let Some(coupled) = coupled {
            new += product(coupled.as_ref(), directions);
        }
        self.factor.solve_columns(new);
        extend_triangle(&mut self.products[0], self.basis.as_ref(), self.images.as_ref());
        extend_triangle(&mut self.products[1], self.images.as_ref(), self.solved.as_ref());
        self.products.iter().for_each(|square| pack_lower(square, out));

        let mut step = gradient.to_vec();
        self.factor.solve(&mut step);
        out.extend(transposed_times(&self.images, &step));
        Ok(dot(gradient, &step))
    }

    /// `−J·(g + V·α)`.
    pub fn direction(&self, gradient: &[f64], correction: &[f64]) -> Vec<f64> {
        let mut direction = times(&self.images, correction);
        direction.iter_mut().zip(gradient).for_each(|(out, gradient)| *out = -*out - gradient);
        self.factor.solve(&mut direction);
        direction
    }

    /// `vector −= D · coordinates`.
    pub fn reduce(&self, vector: &mut [f64], coordinates: &[f64]) {
        axpy(-1.0, &times(&self.basis, coordinates), vector);
    }

    /// A vector's inner products under `G`: with itself, and with the basis.
    pub fn measure(&self, hessian: &Hessian, vector: &[f64]) -> (f64, Vec<f64>) {
        let image = hessian.metric(vector);
        (dot(vector, &image), transposed_times(&self.basis, &image))
    }

    /// Adds `count` directions, which are zero here but for those at its `own` places. These are orthonormal under `G`, and
    /// random, so that no image is a column as it is. The seed comes from the columns' norms, so that a fit can be repeated.
    pub fn complete(&mut self, hessian: &Hessian, own: Range<usize>, count: usize) {
        let seed = hessian.norms.iter().fold(self.rank() as u64, |seed, norm| seed.rotate_left(7) ^ norm.to_bits());
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        self.own += own.len();
        for place in 0..count {
            if !own.contains(&place) {
                self.push(&vec![0.0; hessian.norms.len()]);
                continue;
            }
            let mut new: Vec<f64> =
                hessian.norms.iter().map(|norm| (random.random::<f64>() - 0.5) / norm.sqrt()).collect();
            // One pass leaves errors that grow with the square of the columns' condition.
            for _ in 0..2 {
                let known = self.measure(hessian, &new).1;
                self.reduce(&mut new, &known);
            }
            let length = dot(&new, &hessian.metric(&new)).sqrt();
            new.iter_mut().for_each(|entry| *entry /= length);
            self.push(&new);
        }
    }

    /// The latest directions.
    pub fn newest(&self, count: usize) -> impl Iterator<Item = &[f64]> {
        (self.rank() - count..self.rank()).map(|j| self.basis.col_as_slice(j))
    }

    /// Replaces the basis by combinations of it.
    pub fn compress(&mut self, kept: &[f64]) {
        let kept = MatRef::from_column_major_slice(kept, self.rank(), kept.len() / self.rank());
        self.basis = product(self.basis.as_ref(), kept);
        self.forget_images();
    }

    pub fn push(&mut self, direction: &[f64]) {
        let rank = self.rank();
        self.basis.reserve(direction.len(), (rank + 1).next_power_of_two());
        self.basis.resize_with(direction.len(), rank + 1, |i, _| direction[i]);
    }
}
