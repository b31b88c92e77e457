//! What the root knows of one basis, apart from its images: how skewed it is, and where the latest steps lie in it.

use std::collections::VecDeque;

use faer::{Mat, MatRef};

use crate::linalg::{Cholesky, axpy, dot, product, squared_norm};
use crate::newton::messages::Joining;

/// A remainder joins the basis if this share of its squared length is new.
const LEAST_NOVELTY: f64 = 1e-11;
/// It joins as it is if that adds at most this much to the trace of the inverse of the basis's inner products.
const MOST_SKEW: f64 = 100.0;

#[derive(Debug)]
pub(super) struct Basis {
    /// Those of its directions among all images.
    pub places: Vec<usize>,
    /// Its agents' columns that take part.
    pub columns: f64,
    /// Its inner products, and their factor.
    overlaps: Mat<f64>,
    overlap_factor: Cholesky,
    /// The coordinates of the latest steps, of which the newest comes first.
    pub steps: VecDeque<Vec<f64>>,
}

impl Basis {
    pub fn new() -> Self {
        Self {
            places: Vec::new(),
            columns: 0.0,
            overlaps: Mat::new(),
            overlap_factor: Cholesky::default(),
            steps: VecDeque::new(),
        }
    }

    pub fn rank(&self) -> usize {
        self.places.len()
    }

    pub fn is_complete(&self) -> bool {
        self.rank() as f64 >= self.columns
    }

    /// Takes a direction's projection, and its remainder's inner products with itself and with the basis. Says what
    /// joins, if anything may. That is the remainder as it is, if its image is at hand and would not skew the basis.
    pub fn split(&mut self, projection: &[f64], products: (f64, &[f64]), may_join: bool, has_image: bool) -> Joining {
        let (square, mut known) = (products.0, products.1.to_vec());
        let new = square - self.overlap_factor.solve(&mut known, 0.0);
        let joins = may_join && !self.is_complete() && new.is_normal() && new > LEAST_NOVELTY * square;
        if joins && has_image && square + squared_norm(&known) <= MOST_SKEW * new {
            let length = square.sqrt();
            self.steps.push_front(projection.iter().copied().chain([length]).collect());
            return Joining { length, ..Joining::default() };
        }
        let length = if joins { new.sqrt() } else { 0.0 };
        self.steps.push_front(projection.iter().zip(&known).map(|(a, b)| a + b).chain([length]).collect());
        if joins { Joining { known, length, ..Joining::default() } } else { Joining::default() }
    }

    /// Adds a direction, given its inner products with the basis and itself.
    pub fn push(&mut self, place: usize, overlaps: &[f64]) {
        let k = self.rank();
        self.overlaps.resize_with(k + 1, k + 1, |i, j| overlaps[i.min(j)]);
        self.factor_overlaps(k);
        self.places.push(place);
    }

    fn factor_overlaps(&mut self, k: usize) {
        self.overlap_factor.push((0..k).map(|j| self.overlaps[(k, j)]), self.overlaps[(k, k)]);
    }

    /// Keeps only the span of the latest steps, and returns its orthonormal coordinates.
    pub fn compress(&mut self) -> Vec<f64> {
        let (rank, mut kept) = (self.rank(), Vec::new());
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
        self.places.truncate(kept.len() / rank);
        for (age, step) in self.steps.iter_mut().enumerate() {
            let newest = step.get(rank).copied().filter(|_| age == 0);
            step.resize(rank, 0.0);
            *step = kept.chunks(rank).map(|other| dot(other, step)).chain(newest).collect();
        }
        let turn = MatRef::from_column_major_slice(&kept, rank, self.rank());
        self.overlaps = product(turn.transpose(), product(self.overlaps.as_ref(), turn).as_ref());
        self.overlap_factor.clear();
        (0..self.rank()).for_each(|k| self.factor_overlaps(k));
        kept
    }
}
