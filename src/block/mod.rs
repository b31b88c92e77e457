//! One agent's columns, as the iteration sees them: centred if there is an intercept, and scaled by the rows' weights.

mod dense;
mod gram;
mod kernels;
mod narrow;
mod picked;
mod rows;
mod sparse;
mod square;
mod stacked;
mod weighted;

use std::ops::Range;
use std::sync::Arc;

use faer::MatMut;

pub use dense::Dense;
pub use gram::{Panel, chunks};
pub use picked::Picked;
pub use rows::Rows;
pub use sparse::Sparse;
pub use square::Rotation;
pub use stacked::Stacked;
pub use weighted::RowValues;

use crate::error::{Error, Result, require, require_length};
use crate::interrupt::Interrupt;
use crate::linalg::{axpy, dot, vectorized};

/// The rows that are worked on at a time, few enough to stay in the cache.
pub const TILE: usize = 256;

#[derive(Debug)]
pub enum Matrix<'a> {
    Dense(Dense<'a>),
    Sparse(Sparse),
}

impl Matrix<'_> {
    pub fn shape(&self) -> (usize, usize) {
        match self {
            Self::Dense(dense) => dense.shape(),
            Self::Sparse(sparse) => sparse.shape(),
        }
    }
}

/// A column's mean is taken off in two parts: a shift, as each entry is read, and the small remaining offset, which
/// enters products as a rank-one correction. The offsets are known after [`Self::norms`] or [`Self::gram`].
#[derive(Debug)]
pub struct Block<'a> {
    agent: usize,
    matrix: Matrix<'a>,
    rows: Arc<Rows>,
    centred: bool,
    offsets: Vec<f64>,
    /// The means that a [square factor](Self::square) came without. Empty for any other block.
    removed: Vec<f64>,
}

impl<'a> Block<'a> {
    pub fn new(agent: usize, mut matrix: Matrix<'a>, rows: Arc<Rows>, centred: bool) -> Result<Self> {
        let (count, columns) = matrix.shape();
        require_length("a block", count, rows.count())?;
        require(columns > 0, "an agent's number of columns", "positive", 0.0)?;
        match &mut matrix {
            Matrix::Dense(dense) if centred => dense.shift_near_means(&rows),
            Matrix::Dense(_) => {}
            Matrix::Sparse(sparse) => sparse.prepare(&rows, centred),
        }
        Ok(Self { agent, matrix, rows, centred, offsets: vec![0.0; columns], removed: Vec::new() })
    }

    pub fn rows(&self) -> &Arc<Rows> {
        &self.rows
    }

    pub fn columns(&self) -> usize {
        self.offsets.len()
    }

    pub fn is_dense(&self) -> bool {
        matches!(self.matrix, Matrix::Dense(_))
    }

    /// Replaces a view of rows by a copy of its columns.
    pub fn store_by_column(&mut self) -> Result<()> {
        if let Matrix::Dense(dense) = &mut self.matrix { dense.store_by_column() } else { Ok(()) }
    }

    /// The rows that a product should take at a time. The processor fetches ahead only in long runs of a column.
    pub fn height(&self) -> usize {
        match &self.matrix {
            Matrix::Dense(dense) if dense.is_by_row() => TILE,
            Matrix::Dense(_) => 8 * TILE,
            Matrix::Sparse(_) => self.rows.count(),
        }
    }

    pub fn is_centred(&self) -> bool {
        self.centred
    }

    /// How many entries are stored.
    pub fn stored(&self) -> usize {
        match &self.matrix {
            Matrix::Dense(_) => self.rows.count() * self.columns(),
            Matrix::Sparse(sparse) => sparse.stored(),
        }
    }

    /// What has been subtracted from each column.
    pub fn means(&self) -> impl Iterator<Item = f64> {
        let shifts = match &self.matrix {
            Matrix::Dense(dense) => &dense.shifts,
            Matrix::Sparse(sparse) => &sparse.shifts,
        };
        let removed = self.removed.iter().chain(std::iter::repeat(&0.0));
        shifts.iter().zip(&self.offsets).zip(removed).map(|((shift, offset), removed)| shift + offset + removed)
    }

    /// The columns' squared norms. This pass also finds their means, and any entry that is not finite.
    pub fn norms(&mut self, interrupt: &Interrupt) -> Result<Vec<f64>> {
        let (sums, mut squares) = self.moments(None, interrupt)?;
        for (j, (sum, square)) in sums.iter().zip(&mut squares).enumerate() {
            self.record_moments(j, *sum, *square)?;
            *square = (*square - sum * self.offsets[j]).max(0.0);
        }
        Ok(squares)
    }

    /// Each column's sum and sum of squares, with the offsets still in it, and with each row times its factor.
    fn moments(&self, factors: Option<&[f64]>, interrupt: &Interrupt) -> Result<(Vec<f64>, Vec<f64>)> {
        let (mut sums, mut squares, roots) = (vec![0.0; self.columns()], vec![0.0; self.columns()], self.rows.roots());
        match &self.matrix {
            Matrix::Dense(dense) => {
                let weighted =
                    factors.map(|own| own.iter().zip(roots).map(|(f, root)| f.sqrt() * root).collect::<Vec<_>>());
                for rows in chunks(0..self.rows.count(), self.height()) {
                    interrupt.check()?;
                    dense.add_moments(rows, weighted.as_deref().unwrap_or(roots), &mut sums, &mut squares);
                }
            }
            Matrix::Sparse(sparse) => {
                for (j, (sum, square)) in sums.iter_mut().zip(&mut squares).enumerate() {
                    (*sum, *square) = sparse.column(j).fold((0.0, 0.0), |(sum, square), (m, value)| {
                        let weighted = factors.map_or(value, |factors| factors[m] * value);
                        (sum + weighted * roots[m], square + weighted * value)
                    });
                }
            }
        }
        Ok((sums, squares))
    }

    fn record_moments(&mut self, column: usize, sum: f64, square: f64) -> Result<()> {
        if !square.is_finite() {
            return Err(Error::NonFinite { agent: self.agent, column });
        }
        self.offsets[column] = if self.centred { sum / self.rows.total() } else { 0.0 };
        Ok(())
    }

    /// `out = (A·x + level)[rows]`. A sparse block takes only all rows at once.
    pub fn product(&self, rows: Range<usize>, x: &[f64], level: f64, out: &mut [f64]) {
        let level = if self.centred { level - dot(&self.offsets, x) } else { 0.0 };
        match &self.matrix {
            Matrix::Dense(dense) => {
                for (tile, out) in chunks(rows, self.height()).zip(out.chunks_mut(self.height())) {
                    dense.product(tile.clone(), x, level, out);
                    self.rows.scale(tile.start, out);
                }
            }
            Matrix::Sparse(sparse) => {
                out.iter_mut().zip(self.rows.roots()).for_each(|(out, root)| *out = level * root);
                x.iter().enumerate().for_each(|(j, &factor)| sparse.add_column(j, factor, out));
            }
        }
    }

    /// `out += A[rows]ᵀ · vector`; returns the same product for the column of ones.
    pub fn add_transposed(&self, rows: Range<usize>, vector: &[f64], out: &mut [f64]) -> f64 {
        let roots = &self.rows.roots()[rows.clone()];
        match &self.matrix {
            Matrix::Dense(dense) if self.rows.weights().is_none() => dense.add_transposed(rows, vector, out),
            Matrix::Dense(dense) => {
                let mut scaled = [0.0; TILE];
                for ((tile, vector), roots) in chunks(rows, TILE).zip(vector.chunks(TILE)).zip(roots.chunks(TILE)) {
                    let scaled = &mut scaled[..tile.len()];
                    vectorized(
                        #[inline(always)]
                        || scaled.iter_mut().zip(vector.iter().zip(roots)).for_each(|(s, (v, root))| *s = v * root),
                    );
                    dense.add_transposed(tile, scaled, out);
                }
            }
            Matrix::Sparse(sparse) => out.iter_mut().enumerate().for_each(|(j, out)| *out += sparse.dot(j, vector)),
        }
        if !self.centred {
            return 0.0;
        }
        let sum = dot(roots, vector);
        axpy(-sum, &self.offsets, out);
        sum
    }

    /// `out = Aᵀ · vector`.
    pub fn transposed(&self, vector: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        self.add_transposed(0..self.rows.count(), vector, out);
    }

    /// Writes some rows, shifted and scaled, but with the offsets still in them.
    fn copy_rows(&self, rows: Range<usize>, out: MatMut<'_, f64>) {
        match &self.matrix {
            Matrix::Dense(dense) => dense.copy_rows(rows, self.rows.roots(), out),
            Matrix::Sparse(sparse) => sparse.copy_rows(rows, out),
        }
    }
}
