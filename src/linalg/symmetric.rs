use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Accum, MatMut, MatRef, Par};

use super::add_cross;

/// Up to this many columns, their Gram matrix is formed without repacking them.
const MOST_CROSSED: usize = 128;
/// The shares by which the diagonal is raised, until rounding errors no longer keep a factor from existing.
pub const LIFTS: [f64; 6] = [0.0, 1e-13, 1e-10, 1e-7, 1e-3, 1e4];

/// A symmetric matrix with contiguous rows, which can grow by a row and a column.
#[derive(Clone, Debug, Default)]
pub struct Symmetric {
    rows: Vec<Vec<f64>>,
}

impl Symmetric {
    /// `entry(i, j)` is asked only for `i ≥ j`.
    pub fn from_lower(size: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        Self { rows: (0..size).map(|i| (0..size).map(|j| entry(i.max(j), i.min(j))).collect()).collect() }
    }

    pub fn size(&self) -> usize {
        self.rows.len()
    }

    pub fn row(&self, i: usize) -> &[f64] {
        &self.rows[i]
    }

    pub fn diagonal(&self, i: usize) -> f64 {
        self.rows[i][i]
    }

    /// `row` ends with the new diagonal entry.
    pub fn push(&mut self, row: Vec<f64>) {
        self.rows.iter_mut().zip(&row).for_each(|(old, entry)| old.push(*entry));
        self.rows.push(row);
    }
}

/// Adds `chunkᵀ · chunk` to the lower triangle of `gram`.
pub fn add_gram(gram: MatMut<'_, f64>, chunk: MatRef<'_, f64>) {
    use BlockStructure::{Rectangular, TriangularLower};
    if chunk.ncols() <= MOST_CROSSED && chunk.row_stride() == 1 {
        return add_cross(gram, chunk, chunk, true);
    }
    matmul(gram, TriangularLower, Accum::Add, chunk.transpose(), Rectangular, chunk, Rectangular, 1.0, Par::Seq);
}

/// Replaces the lower triangle by its Cholesky factor. Returns false, and leaves rubbish, if there is none.
pub fn factor_in_place(matrix: MatMut<'_, f64>) -> bool {
    let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<f64>(matrix.nrows(), Par::Seq, Default::default()));
    cholesky_in_place(matrix, Default::default(), Par::Seq, MemStack::new(&mut scratch), Default::default()).is_ok()
}

/// Solves `lower · lowerᵀ · x = rhs` in place.
pub fn solve_factored(lower: MatRef<'_, f64>, rhs: &mut [f64]) {
    solve_lower_triangular_in_place(lower, MatMut::from_column_major_slice_mut(rhs, lower.nrows(), 1), Par::Seq);
    let rhs = MatMut::from_column_major_slice_mut(rhs, lower.nrows(), 1);
    solve_upper_triangular_in_place(lower.transpose(), rhs, Par::Seq);
}
