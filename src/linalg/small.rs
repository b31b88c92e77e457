//! Products of small matrices, on the calling thread. faer's operators would use a global pool.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::{dot, vectorized};

pub fn product(left: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Mat<f64> {
    let mut out = Mat::zeros(left.nrows(), right.ncols());
    matmul(&mut out, Accum::Add, left, right, 1.0, Par::Seq);
    out
}

/// The matrix whose columns `write(j, out)` gives from the diagonal down.
pub fn symmetric(size: usize, mut write: impl FnMut(usize, &mut [f64])) -> Mat<f64> {
    let mut matrix = Mat::zeros(size, size);
    (0..size).for_each(|j| write(j, &mut matrix.col_as_slice_mut(j)[j..]));
    for j in 1..size {
        let (done, rest) = matrix.split_at_col_mut(j);
        let column = rest.col_mut(0).try_as_col_major_mut().expect("a stride of one").as_slice_mut();
        column.iter_mut().zip(done.as_ref().row(j).iter()).for_each(|(out, entry)| *out = *entry);
    }
    matrix
}

/// `matrix · vector`. Zeros in the vector cost nothing.
pub fn times(matrix: &Mat<f64>, vector: &[f64]) -> Vec<f64> {
    let mut out = vec![0.0; matrix.nrows()];
    vectorized(
        #[inline(always)]
        || {
            for (j, &factor) in vector.iter().enumerate().filter(|(_, factor)| **factor != 0.0) {
                out.iter_mut().zip(matrix.col_as_slice(j)).for_each(|(out, entry)| *out += factor * entry);
            }
        },
    );
    out
}

/// `matrixᵀ · vector`.
pub fn transposed_times(matrix: &Mat<f64>, vector: &[f64]) -> Vec<f64> {
    (0..matrix.ncols()).map(|j| dot(matrix.col_as_slice(j), vector)).collect()
}

/// Appends the lower triangle, column after column.
pub fn pack_lower(square: &Mat<f64>, out: &mut Vec<f64>) {
    (0..square.ncols()).for_each(|j| out.extend(&square.col_as_slice(j)[j..]));
}
