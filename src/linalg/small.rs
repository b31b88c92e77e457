//! Products of small matrices, on the calling thread. faer's operators would use a global pool.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::{dot, vectorized};

pub fn product(left: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Mat<f64> {
    let mut out = Mat::zeros(left.nrows(), right.ncols());
    matmul(&mut out, Accum::Add, left, right, 1.0, Par::Seq);
    out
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
