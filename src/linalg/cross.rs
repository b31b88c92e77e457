//! Inner products of a few long columns with a few others. A general matrix product would spend most of its time
//! repacking them.

use faer::{MatMut, MatRef};
use pulp::{Arch, Simd, WithSimd};

/// The columns that are taken from each side at a time. Their sums and entries fill 16 registers.
const SIDE: usize = 3;

struct Cross<'o, 'a> {
    out: MatMut<'o, f64>,
    left: MatRef<'a, f64>,
    right: MatRef<'a, f64>,
    is_lower: bool,
}

/// `out += leftᵀ · right` for contiguous columns, or only the lower triangle of that.
pub fn add_cross(out: MatMut<'_, f64>, left: MatRef<'_, f64>, right: MatRef<'_, f64>, is_lower: bool) {
    Arch::new().dispatch(Cross { out, left, right, is_lower });
}

/// The columns from `first` on. The last one stands in for any that are missing.
#[inline(always)]
fn columns(matrix: MatRef<'_, f64>, first: usize) -> [&[f64]; SIDE] {
    let column = |j: usize| matrix.col(j.min(matrix.ncols() - 1)).try_as_col_major().expect("a stride of one");
    std::array::from_fn(|k| column(first + k).as_slice())
}

impl WithSimd for Cross<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let length = self.left.nrows() / S::F64_LANES;
        for first in (0..self.left.ncols()).step_by(SIDE) {
            let end = if self.is_lower { first + 1 } else { self.right.ncols() };
            for second in (0..end).step_by(SIDE) {
                let (left, right) = (columns(self.left, first), columns(self.right, second));
                let [mut a, mut b] = [[&[][..]; SIDE]; 2];
                for k in 0..SIDE {
                    (a[k], b[k]) = (&S::as_simd_f64s(left[k]).0[..length], &S::as_simd_f64s(right[k]).0[..length]);
                }
                let mut sums = [[simd.splat_f64s(0.0); SIDE]; SIDE];
                for at in 0..length {
                    for i in 0..SIDE {
                        for j in 0..SIDE {
                            sums[i][j] = simd.mul_add_e_f64s(a[i][at], b[j][at], sums[i][j]);
                        }
                    }
                }
                let mut totals = [[0.0; SIDE]; SIDE];
                for i in 0..SIDE {
                    for j in 0..SIDE {
                        totals[i][j] = simd.reduce_sum_f64s(sums[i][j]);
                    }
                }
                for i in 0..SIDE.min(self.left.ncols() - first) {
                    let count = if self.is_lower { first + i + 1 } else { end };
                    for j in 0..SIDE.min(count - second) {
                        let rest = left[i].iter().zip(right[j]).skip(length * S::F64_LANES);
                        self.out[(first + i, second + j)] += rest.fold(totals[i][j], |sum, (a, b)| sum + a * b);
                    }
                }
            }
        }
    }
}
