use std::ops::Range;

use faer::MatMut;
use ndarray::{Array2, ArrayBase, ArrayView2, CowRepr, Ix2, ShapeBuilder};
use pulp::Arch;

use super::Rows;
use super::kernels::{Combine, Dots, Lines};
use super::narrow::Narrow;
use crate::error::{Error, Result};
use crate::linalg::{prefetch, sum_over, vectorized};

/// How many rows ahead a copy asks for the next.
const PREFETCHED_ROWS: usize = 12;
/// The rows that are transposed at a time, which fill a cache line of each column, and how many rows ahead are asked for.
const TRANSPOSED_ROWS: (usize, usize) = (8, 48);

/// A view of a dense matrix whose rows or columns are contiguous, with a shift subtracted from each column as it is
/// read. Subtracting first keeps every digit of a column whose mean dwarfs its spread.
#[derive(Debug)]
pub struct Dense<'a> {
    values: ArrayBase<CowRepr<'a, f64>, Ix2, f64>,
    by_row: bool,
    pub(super) shifts: Vec<f64>,
}

impl<'a> Dense<'a> {
    /// Copies only a view that is contiguous in neither direction.
    pub fn new(view: ArrayView2<'a, f64>) -> Self {
        let (rows, columns) = view.dim();
        let by_column = view.strides()[0] == 1 || rows == 1 && columns == 1;
        let by_row = !by_column && (view.strides()[1] == 1 || columns == 1);
        let values = if by_row || by_column {
            view.into()
        } else {
            Array2::from_shape_fn((rows, columns).f(), |at| view[at]).into()
        };
        Self { values, by_row, shifts: vec![0.0; columns] }
    }

    /// Takes over columns that lie one after another.
    pub fn from_columns(rows: usize, values: Vec<f64>) -> Self {
        let columns = values.len() / rows;
        let values = Array2::from_shape_vec((rows, columns).f(), values).expect("whole columns");
        Self { values: values.into(), by_row: false, shifts: vec![0.0; columns] }
    }

    pub fn shape(&self) -> (usize, usize) {
        self.values.dim()
    }

    pub fn is_by_row(&self) -> bool {
        self.by_row
    }

    pub(super) fn store_by_column(&mut self) -> Result<()> {
        if !self.by_row {
            return Ok(());
        }
        let ((count, width), mut values) = (self.shape(), Vec::new());
        values.try_reserve_exact(count * width).map_err(|_| Error::Memory(count * width * size_of::<f64>()))?;
        let (lines, (run, ahead)) = (self.lines(0..count), TRANSPOSED_ROWS);
        let (out, whole) = (&mut values.spare_capacity_mut()[..count * width], count - count % run);
        for first in (0..whole).step_by(run) {
            (first..first + run).for_each(|m| lines.prefetch(m + ahead, width.div_ceil(8) + 1));
            let rows: [&[f64]; TRANSPOSED_ROWS.0] = std::array::from_fn(|k| lines.get(first + k));
            for j in 0..lines.length() {
                out[j * count + first..][..run].iter_mut().zip(rows).for_each(|(out, row)| _ = out.write(row[j]));
            }
        }
        for m in whole..count {
            lines.get(m).iter().enumerate().for_each(|(j, &value)| _ = out[j * count + m].write(value));
        }
        // SAFETY: the lines are the `count` rows of `width` entries, and the two loops have written all of them.
        unsafe { values.set_len(count * width) };
        *self = Self { shifts: std::mem::take(&mut self.shifts), ..Self::from_columns(count, values) };
        Ok(())
    }

    /// Shifts each column by the mean of a few rows, which turns a constant column into exact zeros.
    pub(super) fn shift_near_means(&mut self, rows: &Rows) {
        let sample = rows.sample(16);
        let first = self.values.row(sample[0]);
        self.shifts.fill(0.0);
        for &m in &sample {
            let row = self.values.row(m);
            self.shifts.iter_mut().zip(row.iter().zip(first)).for_each(|(shift, (a, first))| *shift += a - first);
        }
        self.shifts.iter_mut().zip(first).for_each(|(shift, first)| *shift = first + *shift / sample.len() as f64);
    }

    /// The contiguous runs of some rows: the rows themselves, or their part of each column.
    fn lines(&self, rows: Range<usize>) -> Lines<'_> {
        Lines::new(self.values.view(), rows, self.by_row)
    }

    /// `out = A[rows] · x + level`.
    pub(super) fn product(&self, rows: Range<usize>, x: &[f64], level: f64, out: &mut [f64]) {
        let (lines, shifts) = (self.lines(rows), &self.shifts[..]);
        vectorized(
            #[inline(always)]
            || out.fill(level),
        );
        if self.by_row && Arch::new().dispatch(Narrow::<false> { lines, shifts, vector: x, out }) {
            return;
        }
        if self.by_row {
            Arch::new().dispatch(Dots::<true> { lines, shifts, vector: x, out });
        } else {
            Arch::new().dispatch(Combine::<false> { lines, shifts, factors: x, out });
        }
    }

    /// `out += A[rows]ᵀ · vector`.
    pub(super) fn add_transposed(&self, rows: Range<usize>, vector: &[f64], out: &mut [f64]) {
        let (lines, shifts) = (self.lines(rows), &self.shifts[..]);
        if self.by_row && Arch::new().dispatch(Narrow::<true> { lines, shifts, vector, out }) {
            return;
        }
        if self.by_row {
            Arch::new().dispatch(Combine::<true> { lines, shifts, factors: vector, out });
        } else {
            Arch::new().dispatch(Dots::<false> { lines, shifts, vector, out });
        }
    }

    /// Adds each column's weighted sum and sum of squares over some rows.
    pub(super) fn add_moments(&self, rows: Range<usize>, roots: &[f64], sums: &mut [f64], squares: &mut [f64]) {
        let roots = &roots[rows.clone()];
        let lines = self.lines(rows);
        vectorized(
            #[inline(always)]
            || {
                let grouped = if self.by_row { lines.count() - lines.count() % 4 } else { 0 };
                for k in (0..grouped).step_by(4) {
                    let weights = [0, 1, 2, 3].map(|at| roots[k + at] * roots[k + at]);
                    let entries = lines.get(k).iter().zip(lines.get(k + 1)).zip(lines.get(k + 2)).zip(lines.get(k + 3));
                    let outputs = sums.iter_mut().zip(squares.iter_mut());
                    for (((((a, b), c), d), shift), (sum, square)) in entries.zip(&self.shifts).zip(outputs) {
                        let [a, b, c, d] = [a - shift, b - shift, c - shift, d - shift];
                        let [e, f, g, h] = [weights[0] * a, weights[1] * b, weights[2] * c, weights[3] * d];
                        *sum += (e + f) + (g + h);
                        *square += (e * a + f * b) + (g * c + h * d);
                    }
                }
                for k in grouped..lines.count() {
                    if self.by_row {
                        let weight = roots[k] * roots[k];
                        let outputs = sums.iter_mut().zip(squares.iter_mut());
                        for ((a, shift), (sum, square)) in lines.get(k).iter().zip(&self.shifts).zip(outputs) {
                            *sum += weight * (a - shift);
                            *square += weight * (a - shift) * (a - shift);
                        }
                    } else {
                        let shift = self.shifts[k];
                        let [sum, square] = sum_over(
                            [lines.get(k), roots],
                            #[inline(always)]
                            |[a, root]| [root * root * (a - shift), (root * (a - shift)).powi(2)],
                        );
                        sums[k] += sum;
                        squares[k] += square;
                    }
                }
            },
        );
    }

    /// Writes some rows, shifted and scaled by their `roots`.
    pub(super) fn copy_rows(&self, rows: Range<usize>, roots: &[f64], out: MatMut<'_, f64>) {
        let roots = &roots[rows.clone()];
        let lines = self.lines(rows);
        let out = if self.by_row { out.transpose_mut() } else { out };
        vectorized(
            #[inline(always)]
            || {
                for (k, out) in out.col_iter_mut().enumerate() {
                    if out.row_stride() != 1 {
                        for (at, (out, a)) in out.iter_mut().zip(lines.get(k)).enumerate() {
                            let (m, j) = if self.by_row { (k, at) } else { (at, k) };
                            *out = roots[m] * (a - self.shifts[j]);
                        }
                        continue;
                    }
                    let out = out.try_as_col_major_mut().expect("a stride of one").as_slice_mut();
                    let pairs = out.iter_mut().zip(lines.get(k));
                    if self.by_row {
                        let root = roots[k];
                        lines.prefetch(k + PREFETCHED_ROWS, lines.length().div_ceil(8).min(4));
                        pairs.zip(&self.shifts).for_each(|((out, a), shift)| *out = root * (a - shift));
                    } else {
                        let shift = self.shifts[k];
                        pairs.zip(roots).for_each(|((out, a), root)| *out = root * (a - shift));
                    }
                }
            },
        );
    }

    /// Writes `roots[k] · A[rows[k], columns]` to row `k` of `out`, which is contiguous in the same direction as `A`.
    pub(super) fn copy_picked(&self, rows: &[u32], roots: &[f64], columns: &[usize], out: MatMut<'_, f64>) {
        let lines = self.lines(0..self.shape().0);
        let out = if self.by_row { out.transpose_mut() } else { out };
        let is_whole = columns.iter().copied().eq(0..self.shifts.len());
        vectorized(
            #[inline(always)]
            || {
                for (k, out) in out.col_iter_mut().enumerate() {
                    let out = out.try_as_col_major_mut().expect("a stride of one").as_slice_mut().iter_mut();
                    if !self.by_row {
                        let (column, shift) = (lines.get(columns[k]), self.shifts[columns[k]]);
                        let (first, last) = (rows[0] as usize, rows[rows.len() - 1] as usize);
                        if last - first + 1 == rows.len() {
                            out.zip(&column[first..]).zip(roots).for_each(|((out, a), root)| *out = root * (a - shift));
                        } else {
                            let next = lines.get(*columns.get(k + 1).unwrap_or(&columns[k])).as_ptr();
                            for ((out, &m), root) in out.zip(rows).zip(roots) {
                                prefetch(next.wrapping_add(m as usize));
                                *out = root * (column[m as usize] - shift);
                            }
                        }
                        continue;
                    }
                    let (row, root) = (lines.get(rows[k] as usize), roots[k]);
                    if is_whole {
                        let ahead = rows.get(k + PREFETCHED_ROWS).unwrap_or(&rows[k]);
                        lines.prefetch(*ahead as usize, lines.length().div_ceil(8).min(4) + 1);
                        out.zip(row).zip(&self.shifts).for_each(|((out, a), shift)| *out = root * (a - shift));
                    } else {
                        out.zip(columns).for_each(|(out, &j)| *out = root * (row[j] - self.shifts[j]));
                    }
                }
            },
        );
    }

    /// Writes the shifted `columns` one after another.
    pub(super) fn gather(&self, columns: &[usize], out: &mut [f64]) {
        let count = self.shape().0;
        if !self.by_row {
            let lines = self.lines(0..count);
            for (out, &j) in out.chunks_exact_mut(count).zip(columns) {
                out.iter_mut().zip(lines.get(j)).for_each(|(out, value)| *out = value - self.shifts[j]);
            }
            return;
        }
        // A few rows at a time, so that neither side of the transposition leaves the cache.
        for first in (0..count).step_by(16) {
            for (out, &j) in out.chunks_exact_mut(count).zip(columns) {
                (first..count.min(first + 16)).for_each(|m| out[m] = self.values[(m, j)] - self.shifts[j]);
            }
        }
    }
}
