use std::ops::Range;

use faer::MatMut;

use super::Rows;
use crate::error::{Error, Result};

/// Compressed sparse columns, with each row scaled by the root of its weight.
#[derive(Debug)]
pub struct Sparse {
    rows: usize,
    starts: Vec<usize>,
    indices: Vec<u32>,
    values: Vec<f64>,
    pub(super) shifts: Vec<f64>,
}

impl Sparse {
    /// The row indices of each column must rise.
    pub fn new<I: Copy + Ord + Into<i64>>(rows: usize, starts: &[I], indices: &[I], values: &[f64]) -> Result<Self> {
        let starts: Vec<i64> = starts.iter().map(|&at| at.into()).collect();
        let framed = starts.first() == Some(&0)
            && starts.is_sorted()
            && starts.last() == Some(&(indices.len() as i64))
            && indices.len() == values.len();
        let rising = |ends: &[i64]| {
            let column = &indices[ends[0] as usize..ends[1] as usize];
            let is_inside = |m: Option<&I>| m.is_none_or(|&m| (0..rows as i64).contains(&m.into()));
            column.is_sorted_by(|a, b| a < b) && is_inside(column.first()) && is_inside(column.last())
        };
        if !(framed && starts.windows(2).all(rising)) {
            return Err(Error::Invalid("the sparse matrix has unsorted, repeated or out-of-range indices".into()));
        }
        Ok(Self {
            rows,
            starts: starts.iter().map(|&at| at as usize).collect(),
            indices: indices.iter().map(|&m| m.into() as u32).collect(),
            values: values.to_vec(),
            shifts: vec![0.0; starts.len() - 1],
        })
    }

    pub fn shape(&self) -> (usize, usize) {
        (self.rows, self.shifts.len())
    }

    pub fn stored(&self) -> usize {
        self.values.len()
    }

    /// Applies the weights. With `shift`, a column that has no zeros is moved near its mean, which may be huge; the
    /// mean of any other column is small enough beside its spread to be subtracted afterwards.
    pub(super) fn prepare(&mut self, rows: &Rows, shift: bool) {
        let roots = rows.roots();
        let weighted = roots.iter().filter(|&&root| root > 0.0).count();
        for (j, ends) in self.starts.windows(2).enumerate() {
            let (indices, values) = (&self.indices[ends[0]..ends[1]], &mut self.values[ends[0]..ends[1]]);
            if shift && indices.len() >= weighted {
                let mut counted = indices.iter().zip(values.iter()).filter(|(m, _)| roots[**m as usize] > 0.0);
                if counted.clone().count() == weighted {
                    self.shifts[j] = counted.next().map_or(0.0, |(_, value)| *value);
                }
            }
            if self.shifts[j] != 0.0 || rows.weights().is_some() {
                indices
                    .iter()
                    .zip(values)
                    .for_each(|(&m, value)| *value = (*value - self.shifts[j]) * roots[m as usize]);
            }
        }
    }

    pub(super) fn column(&self, j: usize) -> impl Iterator<Item = (usize, f64)> {
        let span = self.starts[j]..self.starts[j + 1];
        self.indices[span.clone()].iter().zip(&self.values[span]).map(|(&m, &value)| (m as usize, value))
    }

    /// A copy of some columns.
    pub(super) fn select(&self, columns: &[usize]) -> Self {
        let shifts = columns.iter().map(|&j| self.shifts[j]).collect();
        let mut copy = Self { rows: self.rows, starts: vec![0], indices: Vec::new(), values: Vec::new(), shifts };
        for span in columns.iter().map(|&j| self.starts[j]..self.starts[j + 1]) {
            copy.indices.extend(&self.indices[span.clone()]);
            copy.values.extend(&self.values[span]);
            copy.starts.push(copy.values.len());
        }
        copy
    }

    pub(super) fn dot(&self, j: usize, vector: &[f64]) -> f64 {
        let span = self.starts[j]..self.starts[j + 1];
        let ((indices, last_indices), (values, last_values)) =
            (self.indices[span.clone()].as_chunks::<4>(), self.values[span].as_chunks::<4>());
        // Four sums, so that no addition waits for the one before.
        let mut sums = [0.0; 4];
        for (indices, values) in indices.iter().zip(values) {
            (0..4).for_each(|k| sums[k] += values[k] * vector[indices[k] as usize]);
        }
        last_indices.iter().zip(last_values).for_each(|(&m, value)| sums[0] += value * vector[m as usize]);
        (sums[0] + sums[1]) + (sums[2] + sums[3])
    }

    pub(super) fn add_column(&self, j: usize, factor: f64, out: &mut [f64]) {
        if factor != 0.0 {
            self.column(j).for_each(|(m, value)| out[m] += factor * value);
        }
    }

    /// Where each row starts, and the entries of `columns` row after row, each with its place among them.
    pub(super) fn by_rows(&self, columns: &[usize]) -> (Vec<usize>, Vec<(usize, f64)>) {
        let mut starts = vec![0; self.rows + 2];
        columns.iter().flat_map(|&j| self.column(j)).for_each(|(m, _)| starts[m + 2] += 1);
        (2..starts.len()).for_each(|m| starts[m] += starts[m - 1]);
        let mut entries = vec![(0, 0.0); starts[self.rows + 1]];
        for (place, &j) in columns.iter().enumerate() {
            for (m, value) in self.column(j) {
                entries[starts[m + 1]] = (place, value);
                starts[m + 1] += 1;
            }
        }
        (starts, entries)
    }

    pub(super) fn copy_rows(&self, rows: Range<usize>, mut out: MatMut<'_, f64>) {
        out.fill(0.0);
        for (j, ends) in self.starts.windows(2).enumerate() {
            let skipped = self.indices[ends[0]..ends[1]].partition_point(|&m| (m as usize) < rows.start);
            for at in (ends[0] + skipped..ends[1]).take_while(|&at| (self.indices[at] as usize) < rows.end) {
                out[(self.indices[at] as usize - rows.start, j)] = self.values[at];
            }
        }
    }
}
