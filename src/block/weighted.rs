//! Products that weigh each row by a number of its own, and pass over the rows whose number is zero.

use std::borrow::Cow;

use faer::reborrow::{IntoConst, ReborrowMut};
use faer::{Mat, MatRef};

use super::{Block, Dense, Matrix, Rows, TILE, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{add_gram, axpy, dot, sum_over, vectorized};

/// Rows of more columns are worth a product each.
const NARROW: usize = 48;
/// Copying rows is faster than a product with all if they are fewer than one in this many.
const FEW_ROWS: usize = 4;

/// One number for each row.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RowValues {
    /// The rising numbers of the rows that have a value, unless all do. The others have 0.
    pub rows: Option<Vec<u32>>,
    pub values: Vec<f64>,
}

impl RowValues {
    pub fn all(values: Vec<f64>) -> Self {
        Self { rows: None, values }
    }

    pub fn none() -> Self {
        Self { rows: Some(Vec::new()), values: Vec::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, f64)> {
        let row = |at: usize| self.rows.as_ref().map_or(at, |rows| rows[at] as usize);
        self.values.iter().enumerate().map(move |(at, &value)| (row(at), value))
    }

    /// With the zeros, for that many rows.
    pub fn whole(&self, count: usize) -> Cow<'_, [f64]> {
        if self.rows.is_none() {
            return Cow::from(&self.values);
        }
        let mut whole = vec![0.0; count];
        self.iter().for_each(|(m, value)| whole[m] = value);
        whole.into()
    }

    /// `out += factor · self`.
    pub fn add_to(&self, factor: f64, out: &mut [f64]) {
        match &self.rows {
            None => axpy(factor, &self.values, out),
            Some(_) => self.iter().for_each(|(m, value)| out[m] += factor * value),
        }
    }

    /// The inner product with a vector, under the rows' weights.
    pub fn weighted_dot(&self, vector: &[f64], rows: &Rows) -> f64 {
        match (&self.rows, rows.weights()) {
            (None, None) => dot(&self.values, vector),
            (None, Some(weights)) => sum_over(
                [&self.values, vector, weights],
                #[inline(always)]
                |[value, entry, weight]| [value * entry * weight],
            )[0],
            (Some(_), _) => self.iter().map(|(m, value)| rows.roots()[m].powi(2) * value * vector[m]).sum(),
        }
    }

    /// About `count` of the rows, evenly spaced by value times weight, with values that stand in for the others too.
    /// `sum` is the sum of all those products.
    pub fn thinned(&self, rows: &Rows, sum: f64, count: usize) -> Self {
        let spacing = sum / count as f64;
        let mut due = 0.5 * spacing;
        let pick = |(m, value): (usize, f64)| {
            let weight = rows.weights().map_or(1.0, |weights| weights[m]);
            if value * weight >= spacing {
                return Some((m, value));
            }
            due -= value * weight;
            (due < 0.0).then(|| {
                // Spacings that vary cannot fall in step with a pattern in the rows.
                due += spacing * (0.5 + (m as f64 * std::f64::consts::FRAC_1_SQRT_2).fract());
                (m, spacing / weight)
            })
        };
        self.iter().filter_map(pick).collect()
    }
}

impl FromIterator<(usize, f64)> for RowValues {
    /// Keeps the values other than 0.
    fn from_iter<I: IntoIterator<Item = (usize, f64)>>(pairs: I) -> Self {
        let (rows, values) = pairs.into_iter().filter(|pair| pair.1 != 0.0).map(|(m, value)| (m as u32, value)).unzip();
        Self { rows: Some(rows), values }
    }
}

impl Block<'_> {
    /// Hands `work` one panel of `[1, A[:, columns]]` after another, with the offsets still in it. Each row is multiplied
    /// by what `factor` makes of its value.
    fn each_panel(
        &self,
        dense: &Dense,
        (given, factor): (&RowValues, impl Fn(f64) -> f64),
        columns: &[usize],
        mut work: impl FnMut(MatRef<'_, f64>) -> Result<()>,
    ) -> Result<()> {
        let (width, height) = (columns.len() + 1, TILE.min(given.values.len()));
        let mut buffer = if dense.is_by_row() { Mat::zeros(width, height) } else { Mat::zeros(height, width) };
        let (mut counted, mut factors) = ([0; TILE], [0.0; TILE]);
        for places in chunks(0..given.values.len(), TILE) {
            let (factors, roots) = (&mut factors[..places.len()], self.rows.roots());
            let rows = given.rows.as_ref().map(|rows| &rows[places.clone()]).unwrap_or_else(|| {
                counted.iter_mut().zip(places.start as u32..).for_each(|(out, m)| *out = m);
                &counted[..places.len()]
            });
            vectorized(
                #[inline(always)]
                || factors.iter_mut().zip(&given.values[places.clone()]).for_each(|(out, &value)| *out = factor(value)),
            );
            if self.rows.weights().is_some() {
                factors.iter_mut().zip(rows).for_each(|(factor, &m)| *factor *= roots[m as usize]);
            }
            let whole = if dense.is_by_row() { buffer.transpose_mut() } else { buffer.as_mut() };
            let mut panel = whole.subrows_mut(0, rows.len());
            match panel.rb_mut().col_mut(0).try_as_col_major_mut() {
                Some(ones) => ones.as_slice_mut().copy_from_slice(factors),
                None => panel.rb_mut().col_mut(0).iter_mut().zip(&*factors).for_each(|(out, factor)| *out = *factor),
            }
            dense.copy_picked(rows, factors, columns, panel.rb_mut().subcols_mut(1, width - 1));
            work(panel.into_const())?;
        }
        Ok(())
    }

    /// The lower triangle of `BᵀWB`, for `B = [1, A[:, columns]]` and the diagonal `W`.
    pub fn weighted_gram(&self, weights: &RowValues, columns: &[usize], interrupt: &Interrupt) -> Result<Mat<f64>> {
        let mut gram = Mat::zeros(columns.len() + 1, columns.len() + 1);
        match &self.matrix {
            Matrix::Dense(dense) => self.each_panel(dense, (weights, f64::sqrt), columns, |panel| {
                add_gram(gram.as_mut(), panel);
                interrupt.check()
            })?,
            Matrix::Sparse(sparse) => {
                let (starts, entries) = sparse.by_rows(columns);
                for (m, weight) in weights.iter().filter(|pair| pair.1 != 0.0) {
                    interrupt.check()?;
                    let (row, root) = (&entries[starts[m]..starts[m + 1]], self.rows.roots()[m]);
                    gram[(0, 0)] += weight * root * root;
                    for (at, &(j, value)) in row.iter().enumerate() {
                        gram[(j + 1, 0)] += weight * root * value;
                        let column = &mut gram.col_as_slice_mut(j + 1)[1..];
                        row[at..].iter().for_each(|&(i, other)| column[i] += weight * value * other);
                    }
                }
            }
        }
        let (total, offsets) = (gram[(0, 0)], columns.iter().map(|&j| self.offsets[j]).collect::<Vec<_>>());
        let sums = gram.col_as_slice(0)[1..].to_vec();
        for (j, (&sum, &offset)) in sums.iter().zip(&offsets).enumerate() {
            gram[(j + 1, 0)] = sum - offset * total;
            axpy(offset * total - sum, &offsets[j..], &mut gram.col_as_slice_mut(j + 1)[j + 1..]);
            axpy(-offset, &sums[j..], &mut gram.col_as_slice_mut(j + 1)[j + 1..]);
        }
        Ok(gram)
    }

    /// Of the same matrix for all columns: the corner, and the rest of the first column and of the diagonal.
    pub fn weighted_norms(&self, weights: &[f64], interrupt: &Interrupt) -> Result<(f64, Vec<f64>, Vec<f64>)> {
        let total = dot(weights, self.rows.weights().unwrap_or(self.rows.roots()));
        let (mut sums, mut squares) = self.moments(Some(weights), interrupt)?;
        for ((sum, square), offset) in sums.iter_mut().zip(&mut squares).zip(&self.offsets) {
            (*sum, *square) = (*sum - offset * total, (*square - offset * (2.0 * *sum - offset * total)).max(0.0));
        }
        Ok((total, sums, squares))
    }

    /// `out += Aᵀ · vector`, for a vector that has few rows.
    pub fn add_transposed_rows(&self, vector: &RowValues, out: &mut [f64]) -> Result<()> {
        let count = self.rows.count();
        match &self.matrix {
            Matrix::Dense(dense) if dense.is_by_row() && out.len() > NARROW && 2 * vector.values.len() < count => {
                let mut sum = 0.0;
                for (m, value) in vector.iter() {
                    dense.add_transposed(m..m + 1, &[value * self.rows.roots()[m]], out);
                    sum += value * self.rows.roots()[m];
                }
                axpy(-sum, &self.offsets, out);
            }
            Matrix::Dense(dense) if FEW_ROWS * vector.values.len() < count => {
                let (mut sums, ones) = (Mat::zeros(out.len() + 1, 1), [1.0; TILE]);
                self.each_panel(dense, (vector, |value| value), &(0..out.len()).collect::<Vec<_>>(), |panel| {
                    let ones = MatRef::from_column_major_slice(&ones[..panel.nrows()], panel.nrows(), 1);
                    faer::linalg::matmul::matmul(
                        &mut sums,
                        faer::Accum::Add,
                        panel.transpose(),
                        ones,
                        1.0,
                        faer::Par::Seq,
                    );
                    Ok(())
                })?;
                axpy(1.0, &sums.col_as_slice(0)[1..], out);
                axpy(-sums[(0, 0)], &self.offsets, out);
            }
            _ => _ = self.add_transposed(0..count, &vector.whole(count), out),
        }
        Ok(())
    }
}
