//! An agent's part of the Newton system in the space of the rows, for data with more columns than rows.
//!
//! With the penalty's diagonal curvature `E`, the direction is `d = −E⁻¹·(g + Aᵀα)`, where α is the step of the slopes.

use super::columns::Columns;
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{dot, pack_lower};

/// `E`.
#[derive(Debug)]
pub(super) struct Kernel(pub Vec<f64>);

impl Kernel {
    /// Appends `A·E⁻¹g` and the lower triangle of `A·E⁻¹Aᵀ` on some rows, and returns `gᵀE⁻¹g`.
    pub fn summarize(
        &self,
        columns: &Columns,
        gradient: &[f64],
        rows: &[usize],
        out: &mut Vec<f64>,
        interrupt: &Interrupt,
    ) -> Result<f64> {
        let step: Vec<f64> = gradient.iter().zip(&self.0).map(|(g, curvature)| g / curvature).collect();
        let (block, first, count) = (&columns.read().block, out.len(), columns.all.rows().count());
        out.resize(first + count, 0.0);
        columns.product(0..count, &columns.as_read(&step), &mut out[first..]);
        if !rows.is_empty() {
            let mut divisors = columns.as_read(&self.0);
            divisors.iter_mut().filter(|divisor| **divisor == 0.0).for_each(|resting| *resting = f64::INFINITY);
            pack_lower(&block.kernel(rows, &divisors, interrupt)?, out);
        }
        Ok(dot(gradient, &step))
    }

    pub fn direction(&self, columns: &Columns, gradient: &[f64], correction: &[f64]) -> Vec<f64> {
        let mut products = vec![0.0; columns.read().count()];
        columns.read().block.transposed(correction, &mut products);
        let mut direction = columns.as_active(products);
        direction.iter_mut().zip(gradient).zip(&self.0).for_each(|((d, g), curvature)| *d = -(*d + g) / curvature);
        direction
    }
}
