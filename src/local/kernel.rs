use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{LltRegularization, cholesky_in_place, cholesky_in_place_scratch};
use faer::{Mat, Par};

use super::{Shortfall, Task};
use crate::block::Block;
use crate::error::{Error, Result};
use crate::interrupt::Interrupt;
use crate::linalg::{axpy, solve_factored, squared_norm};
use crate::penalty::Penalty;

/// The ridge step of a wide block, through its rows: `x = D⁻¹Aᵀ·dual` with `(A·D⁻¹Aᵀ + scale·I)·dual = target`.
#[derive(Debug)]
pub struct Kernel {
    pub(super) norms: Vec<f64>,
    /// `D`, up to the factor `strength`, which a path changes without a new kernel.
    divisors: Vec<f64>,
    strength: f64,
    kernel: Mat<f64>,
    factor: Mat<f64>,
    shift: Option<f64>,
    dual: Vec<f64>,
    fresh: bool,
    change: Vec<f64>,
}

impl Kernel {
    pub(super) fn new(block: &mut Block, interrupt: &Interrupt) -> Result<Self> {
        let (norms, change) = (block.norms(interrupt)?, vec![0.0; block.columns()]);
        let (kernel, factor, dual) = (Mat::new(), Mat::new(), vec![0.0; block.rows().count()]);
        Ok(Self { norms, divisors: Vec::new(), strength: 1.0, kernel, factor, shift: None, dual, fresh: true, change })
    }

    pub(super) fn reset(&mut self, block: &Block, penalty: &Penalty, interrupt: &Interrupt) -> Result<()> {
        self.strength = penalty.coordinates()[0].l2;
        let divisors: Vec<f64> = penalty.coordinates().iter().map(|c| c.l2 / self.strength).collect();
        if divisors != self.divisors {
            self.kernel = block.kernel(&(0..self.dual.len()).collect::<Vec<_>>(), &divisors, interrupt)?;
            (self.divisors, self.shift) = (divisors, None);
        }
        self.fresh = true;
        Ok(())
    }

    fn refactor(&mut self, shift: f64) -> Result<()> {
        let size = self.kernel.nrows();
        self.factor.resize_with(size, size, |_, _| 0.0);
        self.factor.copy_from(&self.kernel);
        // The floor keeps the factor positive. Refinement then makes up for it.
        (0..size).for_each(|m| self.factor[(m, m)] += shift.max(1e-13 * self.kernel[(m, m)]));
        let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<f64>(size, Par::Seq, Default::default()));
        let (plain, stack) = (LltRegularization::default(), MemStack::new(&mut scratch));
        cholesky_in_place(self.factor.as_mut(), plain, Par::Seq, stack, Default::default())
            .map_err(|_| Error::Invalid("a wide block's columns differ too much in scale: standardize them".into()))?;
        self.shift = Some(shift);
        Ok(())
    }

    /// Corrects the last solution against the true residual, so that rounding in the kernel does not build up.
    pub(super) fn solve(
        &mut self,
        block: &Block,
        task: Task,
        (target, level): (&[f64], f64),
        x: &mut [f64],
        residual: &mut [f64],
    ) -> Result<Shortfall> {
        let (shift, size) = (task.scale * self.strength, target.len());
        if self.shift != Some(shift) {
            self.refactor(shift)?;
        }
        if std::mem::take(&mut self.fresh) {
            x.fill(0.0);
            self.dual.fill(0.0);
        }
        let mut error = f64::INFINITY;
        for _ in 0..6 {
            task.interrupt.check()?;
            block.product(0..size, x, level, residual);
            residual.iter_mut().zip(target.iter().zip(&self.dual)).for_each(|(r, (t, d))| *r = t - *r - shift * d);
            let before = std::mem::replace(&mut error, squared_norm(residual).sqrt());
            if error <= 1e-13 * squared_norm(target).sqrt() || error > 0.5 * before {
                break;
            }
            solve_factored(self.factor.as_ref(), residual);
            axpy(1.0, residual, &mut self.dual);
            block.transposed(residual, &mut self.change);
            x.iter_mut().zip(self.change.iter().zip(&self.divisors)).for_each(|(x, (change, d))| *x += change / d);
        }
        Ok(Shortfall { error, ..Shortfall::default() })
    }
}
