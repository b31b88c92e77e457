//! The Newton system: conjugate gradients, preconditioned by a factor that is kept for as long as it helps.

use faer::Mat;

use crate::block::Block;
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Symmetric, axpy, dot, factor_in_place, solve_factored};
use crate::penalty::Envelope;

/// `AᵀA`, as a matrix or through the block.
#[derive(Debug)]
pub enum Quadratic {
    Gram(Symmetric),
    Implicit { image: Vec<f64> },
}

impl Quadratic {
    pub fn multiply(&mut self, block: &Block, x: &[f64], out: &mut [f64]) {
        match self {
            Self::Gram(gram) => out.iter_mut().enumerate().for_each(|(j, out)| *out = dot(gram.row(j), x)),
            Self::Implicit { image } => {
                block.product(0..image.len(), x, 0.0, image);
                block.transposed(image, out);
            }
        }
    }
}

/// `AᵀA + diag(ridge)` plus the parts' curvatures.
pub struct Hessian<'h, 'a> {
    pub block: &'h Block<'a>,
    pub quadratic: &'h mut Quadratic,
    pub norms: &'h [f64],
    pub ridge: &'h [f64],
    pub parts: &'h mut [Envelope],
    pub interrupt: &'h Interrupt,
}

#[derive(Debug)]
pub struct Newton {
    factor: Mat<f64>,
    diagonal: Vec<f64>,
    pub stale: bool,
    vectors: [Vec<f64>; 4],
}

impl Newton {
    pub fn new(size: usize) -> Self {
        Self {
            factor: Mat::new(),
            diagonal: vec![1.0; size],
            stale: true,
            vectors: std::array::from_fn(|_| vec![0.0; size]),
        }
    }

    fn refresh(&mut self, hessian: &mut Hessian) -> Result<()> {
        let Quadratic::Gram(gram) = &*hessian.quadratic else {
            self.diagonal.copy_from_slice(hessian.norms);
            axpy(1.0, hessian.ridge, &mut self.diagonal);
            return hessian.parts.iter_mut().try_for_each(|part| part.add_curvature(None, &mut self.diagonal));
        };
        let (size, unit) = (gram.size(), &mut self.vectors[0]);
        self.factor.resize_with(size, size, |_, _| 0.0);
        unit.fill(0.0);
        for lift in [1e-14, 1e-10, 1e-6, 1e-2, 1e2, size as f64 * 1e4] {
            for j in 0..size {
                let column = self.factor.col_as_slice_mut(j);
                column.copy_from_slice(gram.row(j));
                unit[j] = 1.0;
                hessian.parts.iter_mut().try_for_each(|part| part.add_curvature(Some(unit), column))?;
                unit[j] = 0.0;
                column[j] = (column[j].abs() + hessian.ridge[j]) * (1.0 + lift);
            }
            if factor_in_place(self.factor.as_mut()) {
                break;
            }
        }
        self.stale = false;
        Ok(())
    }

    /// Writes the step against `gradient`, to a hundredth of its length or to within `enough`.
    pub fn solve(&mut self, hessian: &mut Hessian, gradient: &[f64], enough: f64, step: &mut [f64]) -> Result<()> {
        let factored = matches!(hessian.quadratic, Quadratic::Gram(_));
        loop {
            let fresh = self.stale;
            if fresh {
                self.refresh(hessian)?;
            }
            let patience = if factored { 3 + step.len() / 40 } else { 500 };
            if self.iterate(hessian, gradient, enough, step, patience)? || fresh {
                return Ok(());
            }
            self.stale = true;
        }
    }

    /// Returns whether it got there.
    fn iterate(
        &mut self,
        hessian: &mut Hessian,
        gradient: &[f64],
        enough: f64,
        step: &mut [f64],
        most: usize,
    ) -> Result<bool> {
        let [residual, guess, direction, image] = &mut self.vectors;
        residual.iter_mut().zip(gradient).for_each(|(residual, gradient)| *residual = -gradient);
        step.fill(0.0);
        direction.fill(0.0);
        let (mut before, mut gained) = (f64::INFINITY, 0.0f64);
        for _ in 0..most {
            hessian.interrupt.check()?;
            guess.copy_from_slice(residual);
            match hessian.quadratic {
                Quadratic::Gram(_) => solve_factored(self.factor.as_ref(), guess),
                Quadratic::Implicit { .. } => guess.iter_mut().zip(&self.diagonal).for_each(|(guess, d)| *guess /= d),
            }
            let energy = dot(guess, residual);
            if energy == 0.0 || gained > 0.0 && energy <= (1e-4 * gained).max(1e-4 * enough * enough) {
                return Ok(true);
            }
            direction
                .iter_mut()
                .zip(&*guess)
                .for_each(|(direction, guess)| *direction = guess + energy / before * *direction);
            hessian.quadratic.multiply(hessian.block, direction, image);
            image.iter_mut().zip(hessian.ridge.iter().zip(&*direction)).for_each(|(out, (ridge, d))| *out += ridge * d);
            hessian.parts.iter_mut().try_for_each(|part| part.add_curvature(Some(direction), image))?;
            let length = energy / dot(direction, image);
            // A factor that is much too stiff would hide an error.
            if !(length > 0.0 && length.is_finite()) || length > 30.0 && self.factor.nrows() > 0 {
                if gained == 0.0 {
                    step.copy_from_slice(direction);
                }
                break;
            }
            axpy(length, direction, step);
            axpy(-length, image, residual);
            (before, gained) = (energy, gained + length * energy);
        }
        Ok(false)
    }
}
