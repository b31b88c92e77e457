//! A party's columns as integers: centred, scaled to a norm just under 2³¹ so that no inner product overflows, and rounded.

use std::ops::Range;

use ndarray::{ArrayView1, s};

use crate::error::{Error, Result};
use crate::linalg::{sum_over, vectorized};
use crate::mpc::nearest;

/// Rounding adds at most 2¹⁵ to it.
const NORM: f64 = 0.999 * (1u64 << 31) as f64;

pub struct Columns<'a> {
    views: Vec<ArrayView1<'a, f64>>,
    pub(super) means: Vec<f64>,
    pub(super) deviations: Vec<f64>,
}

/// Calls `work` with some rows of a column as a slice.
fn with_slice<T>(view: ArrayView1<f64>, work: impl FnOnce(&[f64]) -> T) -> T {
    work(view.as_standard_layout().as_slice().expect("the standard layout"))
}

impl<'a> Columns<'a> {
    /// A column that the ring cannot hold is [`Error::NonFinite`].
    pub fn new(views: Vec<ArrayView1<'a, f64>>) -> Result<Self> {
        let (mut means, mut deviations) = (Vec::new(), Vec::new());
        for (column, &view) in views.iter().enumerate() {
            let (mean, squares) = with_slice(view, |values| {
                // Counted from one of the values, the mean of a constant is exact.
                let first = values.first().copied().unwrap_or_default();
                let [sum] = sum_over(
                    [values],
                    #[inline(always)]
                    |[x]| [x - first],
                );
                let mean = first + sum / values.len() as f64;
                let [squares] = sum_over(
                    [values],
                    #[inline(always)]
                    |[x]| [(x - mean) * (x - mean)],
                );
                (mean, if squares.is_normal() || values.iter().all(|&x| x == first) { squares } else { f64::NAN })
            });
            if !squares.is_finite() {
                return Err(Error::NonFinite { agent: 0, column });
            }
            means.push(mean);
            deviations.push((squares / view.len() as f64).sqrt());
        }
        Ok(Self { views, means, deviations })
    }

    pub(super) fn fits(&self, rows: usize, width: usize) -> bool {
        self.views.len() == width && self.views.iter().all(|view| view.len() == rows)
    }

    /// Some rows of a column.
    pub(super) fn rounded(&self, column: usize, rows: Range<usize>) -> Vec<i64> {
        let (view, mean) = (&self.views[column], self.means[column]);
        let norm = self.deviations[column] * (view.len() as f64).sqrt();
        let factor = if norm > 0.0 { NORM / norm } else { 0.0 };
        with_slice(view.slice(s![rows]), |values| {
            vectorized(
                #[inline(always)]
                || values.iter().map(|x| nearest((x - mean) * factor)).collect(),
            )
        })
    }
}
