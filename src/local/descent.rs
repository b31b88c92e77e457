//! The step for more columns than a Gram matrix can hold. Coordinate descent finds out which coefficients are free,
//! and conjugate gradients move those together.

use super::{NOISE, Task};
use crate::block::{Block, Picked};
use crate::error::Result;
use crate::linalg::{axpy, dot, squared_norm};
use crate::penalty::Coordinate;

const MOST_CYCLES: usize = 30;
const MOST_GRADIENT_STEPS: usize = 100;

/// The picked columns of a block, with their squared norms and penalties.
type Columns<'a> = (&'a Block<'a>, &'a Picked, &'a [f64], &'a [Coordinate]);

#[derive(Debug, Default)]
pub struct Descent {
    residual: Vec<f64>,
    image: Vec<f64>,
    gradient: Vec<f64>,
    direction: Vec<f64>,
    step: Vec<f64>,
}

impl Descent {
    /// Returns an estimate of the error.
    pub fn solve(
        &mut self,
        columns: Columns,
        task: Task,
        (target, level): (&[f64], f64),
        x: &mut [f64],
    ) -> Result<f64> {
        let (block, picked, ..) = columns;
        [&mut self.residual, &mut self.image].into_iter().for_each(|v| v.resize(target.len(), 0.0));
        [&mut self.gradient, &mut self.direction, &mut self.step].into_iter().for_each(|v| v.resize(x.len(), 0.0));
        picked.product(block, x, level, &mut self.residual);
        self.residual.iter_mut().zip(target).for_each(|(r, t)| *r = t - *r);
        let floor = NOISE * squared_norm(target).sqrt();
        let mut error = 0.0;
        for _ in 0..MOST_CYCLES {
            task.interrupt.check()?;
            error = self.sweep(columns, task.scale, x);
            let goal = floor.max(task.accuracy * squared_norm(&self.residual).sqrt());
            if error <= goal {
                break;
            }
            self.conjugate_gradients(columns, task, (0.5 * goal).max(1e-3 * error), x)?;
            self.advance(columns, task.scale, x);
        }
        Ok(error)
    }

    fn sweep(&mut self, (block, picked, norms, penalty): Columns, scale: f64, x: &mut [f64]) -> f64 {
        let (mut sum, mut moved) = (0.0, 0.0);
        for (k, x) in x.iter_mut().enumerate() {
            let term = penalty[k].times(scale);
            let best = term.minimizer(norms[k], picked.dot(block, k, &self.residual, sum) + norms[k] * *x);
            sum += picked.add_column(block, k, *x - best, &mut self.residual);
            moved += (norms[k] + term.l2) * (best - *x) * (best - *x);
            *x = best;
        }
        axpy(-sum / block.rows().total(), block.rows().roots(), &mut self.residual);
        moved.sqrt()
    }

    /// Leaves in `step` the way to the optimum of the free coefficients, as if their pieces had no ends.
    fn conjugate_gradients(&mut self, columns: Columns, task: Task, goal: f64, x: &[f64]) -> Result<()> {
        let (block, picked, norms, penalty) = columns;
        let term = |k: usize| penalty[k].times(task.scale);
        let inverse = |k: usize| (norms[k] + term(k).l2).recip();
        let free = || (0..x.len()).filter(|&k| penalty[k].is_smooth_at(x[k]) && norms[k] > 0.0);
        self.step.fill(0.0);
        self.direction.fill(0.0);
        free().for_each(|k| self.gradient[k] = picked.dot(block, k, &self.residual, 0.0) - term(k).slope(x[k]));
        let mut before = f64::INFINITY;
        for _ in 0..MOST_GRADIENT_STEPS {
            task.interrupt.check()?;
            let energy: f64 = free().map(|k| self.gradient[k] * self.gradient[k] * inverse(k)).sum();
            if energy <= goal * goal {
                break;
            }
            free()
                .for_each(|k| self.direction[k] = self.gradient[k] * inverse(k) + energy / before * self.direction[k]);
            picked.product(block, &self.direction, 0.0, &mut self.image);
            let ridge: f64 = free().map(|k| term(k).l2 * self.direction[k] * self.direction[k]).sum();
            let length = energy / (squared_norm(&self.image) + ridge);
            if !length.is_finite() {
                break;
            }
            axpy(length, &self.direction, &mut self.step);
            for k in free() {
                self.gradient[k] -= length * (picked.dot(block, k, &self.image, 0.0) + term(k).l2 * self.direction[k]);
            }
            before = energy;
        }
        Ok(())
    }

    /// Goes as far along `step` as still helps, stopping each coefficient at the end of its piece.
    fn advance(&mut self, (block, picked, _, penalty): Columns, scale: f64, x: &mut [f64]) {
        for halvings in 0..30 {
            let (length, mut rise) = (0.5f64.powi(halvings), 0.0);
            for (k, change) in self.direction.iter_mut().enumerate() {
                let (term, (low, high)) = (penalty[k].times(scale), penalty[k].piece(x[k]));
                *change = (x[k] + length * self.step[k]).clamp(low, high) - x[k];
                rise += *change * (term.slope(x[k]) + 0.5 * term.l2 * *change);
            }
            picked.product(block, &self.direction, 0.0, &mut self.image);
            if rise + 0.5 * squared_norm(&self.image) <= dot(&self.image, &self.residual) {
                axpy(1.0, &self.direction, x);
                axpy(-1.0, &self.image, &mut self.residual);
                return;
            }
        }
    }
}
