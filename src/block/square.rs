//! A square factor of a wide block. With `A = L·Qᵀ`, the coefficients `x = Q·z` give the predictions `L·z`, and any
//! others only add to `‖x‖`.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::householder::{
    apply_block_householder_sequence_on_the_left_in_place_scratch as reflection_scratch,
    apply_block_householder_sequence_on_the_left_in_place_with_conj as reflect,
    apply_block_householder_sequence_transpose_on_the_left_in_place_with_conj as reflect_back,
};
use faer::linalg::qr::no_pivoting::factor::{qr_in_place, qr_in_place_scratch, recommended_block_size};
use faer::{Conj, Mat, MatMut, MatRef, Par};

use super::{Block, Dense, Matrix, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Buffer, zeros};

/// `Q`, as a sequence of reflections. Unlike a factor of `A·Aᵀ`, it keeps the columns that others dwarf.
#[derive(Debug)]
pub struct Rotation {
    /// The columns of the block, and those of its factor.
    pub sizes: (usize, usize),
    reflections: Buffer,
    factors: Mat<f64>,
}

impl Rotation {
    fn apply(&self, x: &mut [f64], is_back: bool) {
        let (wide, narrow) = self.sizes;
        let basis = MatRef::from_column_major_slice(&self.reflections, wide, narrow);
        let mut scratch = MemBuffer::new(reflection_scratch::<f64>(wide, self.factors.nrows(), 1));
        let (x, stack) = (MatMut::from_column_major_slice_mut(x, wide, 1), MemStack::new(&mut scratch));
        let apply = if is_back { reflect_back } else { reflect };
        apply(basis, self.factors.as_ref(), Conj::No, x, Par::Seq, stack);
    }

    /// `Q·z`.
    pub fn widen(&self, z: &[f64]) -> Vec<f64> {
        let mut x = z.to_vec();
        x.resize(self.sizes.0, 0.0);
        self.apply(&mut x, false);
        x
    }

    /// `Qᵀx`.
    pub fn narrow(&self, x: &[f64]) -> Vec<f64> {
        let mut z = x.to_vec();
        self.apply(&mut z, true);
        z.truncate(self.sizes.1);
        z
    }
}

impl Block<'_> {
    /// `L` and `Q`, for a block with more columns than rows.
    pub fn square(mut self, interrupt: &Interrupt) -> Result<(Block<'static>, Rotation)> {
        self.norms(interrupt)?;
        let (count, wide) = (self.rows.count(), self.columns());
        let mut reflections = zeros(wide * count)?;
        let mut transposed = MatMut::from_column_major_slice_mut(&mut reflections, wide, count);
        for rows in chunks(0..count, 64) {
            interrupt.check()?;
            self.copy_rows(rows.clone(), transposed.as_mut().subcols_mut(rows.start, rows.len()).transpose_mut());
        }
        for (row, &root) in reflections.chunks_exact_mut(wide).zip(self.rows.roots()) {
            let factor = if root > 0.0 { root.recip() } else { 0.0 };
            row.iter_mut().zip(&self.offsets).for_each(|(entry, offset)| *entry = factor * (*entry - root * offset));
        }

        let mut transposed = MatMut::from_column_major_slice_mut(&mut reflections, wide, count);
        let mut factors = Mat::zeros(recommended_block_size::<f64>(wide, count), count);
        let needed = qr_in_place_scratch::<f64>(wide, count, factors.nrows(), Par::Seq, Default::default());
        let mut scratch = MemBuffer::new(needed);
        qr_in_place(transposed.as_mut(), factors.as_mut(), Par::Seq, MemStack::new(&mut scratch), Default::default());
        let lower = (0..count).flat_map(|j| (0..count).map(move |m| (j, m)));
        let lower = lower.map(|(j, m)| if j <= m { transposed[(j, m)] } else { 0.0 }).collect();

        let rotation = Rotation { sizes: (wide, count), reflections, factors };
        let mut block =
            Block::new(self.agent, Matrix::Dense(Dense::from_columns(count, lower)), self.rows.clone(), self.centred)?;
        block.removed = rotation.narrow(&self.means().collect::<Vec<_>>());
        Ok((block, rotation))
    }
}
