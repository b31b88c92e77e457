//! The exact step for a penalty that acts on each coefficient alone.
//!
//! The objective is a quadratic as long as every coefficient stays on its piece of the penalty. Newton steps on the
//! free coefficients alternate with a sweep of coordinate descent that frees others. Both go downhill, so the method
//! ends, and once the free set has settled a step costs one solve with a factor that is kept between rounds.

use super::{NOISE, Task};
use crate::error::Result;
use crate::linalg::{Cholesky, Symmetric, axpy, dot};
use crate::penalty::Coordinate;

/// Among many dependent columns, each pivot amplifies the last one's rounding error. Once that has reached this share,
const BROKEN: f64 = 1e-11;
/// the diagonal is lifted by a share between these,
const LIFT: (f64, f64) = (1e-11, 1e-6);
/// and this many steps make up for it.
const REFINEMENTS: usize = 3;

#[derive(Debug, Default)]
pub struct ActiveSet {
    /// The coefficients inside a smooth piece, in the factor's order.
    free: Vec<usize>,
    is_free: Vec<bool>,
    factor: Cholesky,
    lift: f64,
    /// The block's rows. More columns than these must be dependent.
    rows: usize,
    /// The scale that the factor was made for.
    scale: Option<f64>,
    /// `correlation − gram · x`.
    pull: Vec<f64>,
    step: Vec<f64>,
}

impl ActiveSet {
    pub fn new(rows: usize, size: usize) -> Self {
        let (free, step) = (Vec::with_capacity(size), Vec::with_capacity(size));
        Self { rows, free, step, factor: Cholesky::with_capacity(size), ..Self::default() }
    }

    pub fn reset(&mut self) {
        self.scale = None;
    }

    /// Minimizes `xᵀ·gram·x / 2 − correlationᵀx + task.scale · penalty(x)`, and returns an estimate of the error.
    pub fn solve(
        &mut self,
        gram: &Symmetric,
        correlation: &[f64],
        penalty: &[Coordinate],
        task: Task,
        x: &mut [f64],
    ) -> Result<f64> {
        let term = |j: usize| penalty[j].times(task.scale);
        self.is_free.resize(x.len(), false);
        self.pull.resize(x.len(), 0.0);
        if self.scale.is_none_or(|scale| scale != task.scale && self.free.iter().any(|&j| penalty[j].l2 > 0.0)) {
            self.clear();
        }
        self.scale = Some(task.scale);
        let mut error = 0.0;
        for _ in 0..100 + 2 * x.len() {
            self.admit(gram, &term, task, x)?;
            let noise = NOISE * magnitude(gram, correlation, x);
            for _ in 0..if self.lift > 0.0 { REFINEMENTS } else { 1 } {
                while !self.newton(gram, correlation, &term, noise, x) {
                    task.interrupt.check()?;
                }
            }
            error = self.sweep(gram, correlation, &term, noise, x);
            if error == 0.0 {
                break;
            }
        }
        Ok(error)
    }

    fn clear(&mut self) {
        self.free.clear();
        self.is_free.fill(false);
        self.factor.clear();
    }

    /// Adds the coefficients that have become free to the factor.
    fn admit(&mut self, gram: &Symmetric, term: &impl Fn(usize) -> Coordinate, task: Task, x: &[f64]) -> Result<()> {
        for (j, &own) in x.iter().enumerate() {
            let diagonal = (1.0 + self.lift) * gram.diagonal(j) + term(j).l2;
            if self.is_free[j] || !term(j).is_smooth_at(own) || diagonal <= 0.0 {
                continue;
            }
            task.interrupt.check()?;
            let error = self.factor.push(self.free.iter().map(|&k| gram.row(j)[k]), diagonal);
            let is_surplus = self.lift == 0.0 && self.free.len() >= self.rows && term(j).l1 + term(j).l2 == 0.0;
            if is_surplus || error > BROKEN && self.lift < LIFT.1 {
                self.lift = (100.0 * self.lift).max(LIFT.0);
                self.clear();
                return self.admit(gram, term, task, x);
            }
            self.free.push(j);
            self.is_free[j] = true;
        }
        Ok(())
    }

    /// Moves the free coefficients towards their optimum. Returns false if one of them hit the end of its piece.
    fn newton(
        &mut self,
        gram: &Symmetric,
        correlation: &[f64],
        term: &impl Fn(usize) -> Coordinate,
        noise: f64,
        x: &mut [f64],
    ) -> bool {
        self.step.clear();
        self.step.extend(self.free.iter().map(|&j| correlation[j] - dot(gram.row(j), x) - term(j).slope(x[j])));
        self.factor.solve(&mut self.step, noise);
        let room = |j: usize, x: f64, step: f64| {
            let (low, high) = term(j).piece(x);
            let end = if step > 0.0 { high } else { low };
            (if step == 0.0 { f64::INFINITY } else { (end - x) / step }, end)
        };
        let length = self.free.iter().zip(&self.step).map(|(&j, &step)| room(j, x[j], step).0).fold(1.0, f64::min);
        let size = self.free.len();
        for at in (0..size).rev() {
            let (j, step) = (self.free[at], self.step[at]);
            let ((room, end), (low, high)) = (room(j, x[j], step), term(j).piece(x[j]));
            x[j] = if room <= length { end } else { (x[j] + length * step).clamp(low, high) };
            if !term(j).is_smooth_at(x[j]) {
                self.factor.remove(at);
                self.free.remove(at);
                self.is_free[j] = false;
            }
        }
        self.free.len() == size
    }

    /// Moves each fixed coefficient that is pulled off its kink, and returns the size of the moves.
    fn sweep(
        &mut self,
        gram: &Symmetric,
        correlation: &[f64],
        term: &impl Fn(usize) -> Coordinate,
        noise: f64,
        x: &mut [f64],
    ) -> f64 {
        if self.free.len() == x.len() {
            return 0.0;
        }
        self.pull.copy_from_slice(correlation);
        (0..x.len()).filter(|&j| x[j] != 0.0).for_each(|j| axpy(-x[j], gram.row(j), &mut self.pull));
        let mut moved = 0.0;
        for j in (0..x.len()).filter(|&j| !self.is_free[j]) {
            let curvature = gram.diagonal(j).max(0.0);
            let best = term(j).minimizer(curvature, self.pull[j] + curvature * x[j]);
            let change = best - x[j];
            if curvature == 0.0 {
                x[j] = best;
            } else if change.abs() * (curvature + term(j).l2) > noise * curvature.sqrt() {
                moved += curvature * change * change;
                axpy(-change, gram.row(j), &mut self.pull);
                x[j] = best;
            }
        }
        moved.sqrt()
    }
}

/// The size of the vectors whose products with the columns make up the gradient.
fn magnitude(gram: &Symmetric, correlation: &[f64], x: &[f64]) -> f64 {
    let (mut fitted, mut target) = (0.0, 0.0f64);
    for j in (0..x.len()).filter(|&j| gram.diagonal(j) > 0.0) {
        fitted += gram.diagonal(j) * x[j] * x[j];
        target = target.max(correlation[j] * correlation[j] / gram.diagonal(j));
    }
    (fitted + target).sqrt()
}
