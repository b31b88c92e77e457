//! Products of columns with columns, formed a few rows at a time so that no block is ever copied whole.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::reborrow::ReborrowMut;
use faer::{Accum, Mat, MatMut, MatRef, Par};

use super::{Block, Matrix, Picked, TILE};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Symmetric, add_gram, axpy};

/// A kernel is summed entry by entry if fewer than one in this many are stored.
const SPARSE_KERNEL: usize = 6;

pub fn chunks(rows: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    rows.clone().step_by(size).map(move |first| first..rows.end.min(first + size))
}

/// Some rows of `[1, blocks…, extra]`, side by side in one buffer.
pub struct Panel<'p, 'a> {
    blocks: &'p [Block<'a>],
    extra: Option<&'p [f64]>,
    buffer: Mat<f64>,
    by_row: bool,
}

impl<'p, 'a> Panel<'p, 'a> {
    pub fn new(blocks: &'p [Block<'a>], extra: Option<&'p [f64]>, height: usize) -> Self {
        let width = 1 + blocks.iter().map(Block::columns).sum::<usize>() + usize::from(extra.is_some());
        let by_row = matches!(&blocks[0].matrix, Matrix::Dense(dense) if dense.is_by_row());
        let buffer = if by_row { Mat::zeros(width, height) } else { Mat::zeros(height, width) };
        Self { blocks, extra, buffer, by_row }
    }

    pub fn width(&self) -> usize {
        if self.by_row { self.buffer.nrows() } else { self.buffer.ncols() }
    }

    pub fn load(&mut self, rows: Range<usize>) -> MatRef<'_, f64> {
        let whole: MatMut<'_, f64> = if self.by_row { self.buffer.transpose_mut() } else { self.buffer.as_mut() };
        let mut panel = whole.subrows_mut(0, rows.len());
        let mut put = |j: usize, values: &[f64]| {
            panel.rb_mut().col_mut(j).iter_mut().zip(&values[rows.clone()]).for_each(|(out, value)| *out = *value);
        };
        put(0, self.blocks[0].rows.roots());
        if let Some(extra) = self.extra {
            put(1 + self.blocks.iter().map(Block::columns).sum::<usize>(), extra);
        }
        let mut first = 1;
        for block in self.blocks {
            block.copy_rows(rows.clone(), panel.rb_mut().subcols_mut(first, block.columns()));
            first += block.columns();
        }
        faer::reborrow::IntoConst::into_const(panel)
    }

    /// The lower triangle of the Gram matrix of some rows.
    pub fn gram(
        blocks: &[Block],
        extra: Option<&[f64]>,
        rows: Range<usize>,
        interrupt: &Interrupt,
    ) -> Result<Mat<f64>> {
        const HEIGHT: usize = 256;
        let mut panel = Panel::new(blocks, extra, HEIGHT.min(rows.len()));
        let mut gram = Mat::zeros(panel.width(), panel.width());
        for chunk in chunks(rows, HEIGHT) {
            interrupt.check()?;
            add_gram(gram.as_mut(), panel.load(chunk));
        }
        Ok(gram)
    }

    /// Gives the blocks their means from the Gram matrix of all rows, and returns it centred, without the ones.
    pub fn centre(blocks: &mut [Block], gram: &Mat<f64>) -> Result<Symmetric> {
        let mut at = 1;
        for block in blocks.iter_mut() {
            for j in 0..block.columns() {
                block.record_moments(j, gram[(at, 0)], gram[(at, at)])?;
                at += 1;
            }
        }
        let share = if blocks[0].centred { blocks[0].rows.total().recip() } else { 0.0 };
        Ok(Symmetric::from_lower(gram.nrows() - 1, |i, j| {
            gram[(i + 1, j + 1)] - gram[(i + 1, 0)] * share * gram[(j + 1, 0)]
        }))
    }
}

impl Block<'_> {
    /// `AᵀA`. This pass also finds the columns' means, and any entry that is not finite.
    pub fn gram(&mut self, interrupt: &Interrupt) -> Result<Symmetric> {
        if self.is_dense() {
            let gram = Panel::gram(std::slice::from_ref(self), None, 0..self.rows.count(), interrupt)?;
            return Panel::centre(std::slice::from_mut(self), &gram);
        }
        self.norms(interrupt)?;
        let (mut picked, mut gram) = (Picked::default(), Symmetric::default());
        picked.extend(self, &(0..self.columns()).collect::<Vec<_>>());
        picked.extend_gram(self, &mut gram, interrupt)?;
        Ok(gram)
    }

    /// `out = A · factors`.
    pub fn products(&self, factors: MatRef<'_, f64>, mut out: MatMut<'_, f64>, interrupt: &Interrupt) -> Result<()> {
        // The panel's column of ones takes the offsets off.
        let level = |j: usize| -self.offsets.iter().zip(factors.col(j).iter()).map(|(a, b)| a * b).sum::<f64>();
        let entry = |i: usize, j: usize| if i == 0 { level(j) } else { factors[(i - 1, j)] };
        let (count, factors) = (self.rows.count(), Mat::from_fn(1 + factors.nrows(), factors.ncols(), entry));
        let mut panel = Panel::new(std::slice::from_ref(self), None, TILE.min(count));
        for rows in chunks(0..count, TILE) {
            interrupt.check()?;
            let out = out.rb_mut().subrows_mut(rows.start, rows.len());
            matmul(out, Accum::Replace, panel.load(rows), &factors, 1.0, Par::Seq);
        }
        Ok(())
    }

    /// The lower triangle of `A · diag(1 / divisors) · Aᵀ` on some rising `rows`, for a block with many columns.
    pub fn kernel(&self, rows: &[usize], divisors: &[f64], interrupt: &Interrupt) -> Result<Mat<f64>> {
        let (count, mut kernel) = (self.rows.count(), Mat::zeros(rows.len(), rows.len()));
        if let Matrix::Sparse(sparse) = &self.matrix
            && SPARSE_KERNEL * self.stored() < count * self.columns()
        {
            let (mut places, mut entries, mut crossed) = (vec![None; count], Vec::new(), vec![0.0; rows.len()]);
            rows.iter().enumerate().for_each(|(place, &m)| places[m] = Some(place));
            for (j, (divisor, offset)) in divisors.iter().zip(&self.offsets).enumerate() {
                interrupt.check()?;
                entries.clear();
                entries.extend(sparse.column(j).filter_map(|(m, value)| Some((places[m]?, value))));
                for (at, &(place, value)) in entries.iter().enumerate() {
                    let (column, factor) = (kernel.col_as_slice_mut(place), value / divisor);
                    entries[at..].iter().for_each(|&(other, entry)| column[other] += factor * entry);
                    crossed[place] += factor * offset;
                }
            }
            let roots: Vec<f64> = rows.iter().map(|&m| self.rows.roots()[m]).collect();
            let square: f64 =
                self.offsets.iter().zip(divisors).map(|(offset, divisor)| offset * offset / divisor).sum();
            for j in 0..rows.len() {
                axpy(square * roots[j] - crossed[j], &roots[j..], &mut kernel.col_as_slice_mut(j)[j..]);
                axpy(-roots[j], &crossed[j..], &mut kernel.col_as_slice_mut(j)[j..]);
            }
            return Ok(kernel);
        }
        let (mut values, mut panel) = (Vec::new(), Vec::new());
        for columns in chunks(0..self.columns(), 256) {
            interrupt.check()?;
            values.clear();
            values.resize(count * columns.len(), 0.0);
            self.gather(&columns.clone().collect::<Vec<_>>(), &mut values);
            panel.clear();
            for (column, divisor) in values.chunks_exact(count).zip(&divisors[columns.clone()]) {
                let factor = divisor.sqrt().recip();
                panel.extend(rows.iter().map(|&m| factor * column[m]));
            }
            add_gram(kernel.as_mut(), MatRef::from_row_major_slice(&panel, columns.len(), rows.len()));
        }
        Ok(kernel)
    }
}
