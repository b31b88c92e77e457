use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::{Block, Dense, Matrix, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Symmetric, axpy, dot};

/// A growing selection of a block's columns, each of which is cheap to reach. Dense ones are copied here.
#[derive(Debug, Default)]
pub struct Picked {
    columns: Vec<usize>,
    copies: Vec<f64>,
}

impl Block<'_> {
    /// A copy of some columns, whose means must be known.
    pub fn select(&self, columns: &[usize]) -> Block<'static> {
        let matrix = match &self.matrix {
            Matrix::Sparse(sparse) => Matrix::Sparse(sparse.select(columns)),
            Matrix::Dense(dense) => {
                let mut values = vec![0.0; columns.len() * self.rows.count()];
                dense.gather(columns, &mut values);
                Matrix::Dense(Dense::from_columns(self.rows.count(), values))
            }
        };
        let offsets = columns.iter().map(|&j| self.offsets[j]).collect();
        Block {
            agent: self.agent,
            matrix,
            rows: self.rows.clone(),
            centred: self.centred,
            offsets,
            removed: Vec::new(),
        }
    }

    /// Writes `columns` one after another into zeroed memory.
    pub(super) fn gather(&self, columns: &[usize], out: &mut [f64]) {
        if let Matrix::Dense(dense) = &self.matrix {
            dense.gather(columns, out);
        }
        for (out, &j) in out.chunks_exact_mut(self.rows.count()).zip(columns) {
            match &self.matrix {
                Matrix::Dense(_) => self.rows.scale(0, out),
                Matrix::Sparse(sparse) => sparse.add_column(j, 1.0, out),
            }
            axpy(-self.offsets[j], self.rows.roots(), out);
        }
    }
}

impl Picked {
    /// Their numbers in the block.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    pub fn extend(&mut self, block: &Block, columns: &[usize]) {
        self.columns.extend(columns);
        if block.is_dense() {
            let end = self.copies.len();
            self.copies.resize(self.columns.len() * block.rows.count(), 0.0);
            block.gather(columns, &mut self.copies[end..]);
        }
    }

    fn copy(&self, k: usize, rows: usize) -> &[f64] {
        &self.copies[k * rows..(k + 1) * rows]
    }

    /// The `k`-th column times a vector whose product with the column of ones is `sum`.
    pub fn dot(&self, block: &Block, k: usize, vector: &[f64], sum: f64) -> f64 {
        match &block.matrix {
            Matrix::Dense(_) => dot(self.copy(k, vector.len()), vector),
            Matrix::Sparse(sparse) => sparse.dot(self.columns[k], vector) - block.offsets[self.columns[k]] * sum,
        }
    }

    /// Adds `factor` times the `k`-th column, give or take a constant, which no centred column can see. Returns the
    /// change in the vector's product with the column of ones.
    pub fn add_column(&self, block: &Block, k: usize, factor: f64, vector: &mut [f64]) -> f64 {
        match &block.matrix {
            _ if factor == 0.0 => 0.0,
            Matrix::Dense(_) => {
                axpy(factor, self.copy(k, vector.len()), vector);
                0.0
            }
            Matrix::Sparse(sparse) => {
                sparse.add_column(self.columns[k], factor, vector);
                factor * block.offsets[self.columns[k]] * block.rows.total()
            }
        }
    }

    /// `out = A·x + level`, with one entry of `x` for each picked column.
    pub fn product(&self, block: &Block, x: &[f64], level: f64, out: &mut [f64]) {
        out.fill(0.0);
        let sum: f64 = x.iter().enumerate().map(|(k, &factor)| self.add_column(block, k, factor, out)).sum();
        if block.centred {
            axpy(level - sum / block.rows.total(), block.rows.roots(), out);
        }
    }

    pub fn transposed(&self, block: &Block, vector: &[f64], out: &mut [f64]) {
        let sum = dot(block.rows.roots(), vector);
        out.iter_mut().enumerate().for_each(|(k, out)| *out = self.dot(block, k, vector, sum));
    }

    /// Adds the rows that the Gram matrix of the picked columns still lacks.
    pub fn extend_gram(&self, block: &Block, gram: &mut Symmetric, interrupt: &Interrupt) -> Result<()> {
        let count = block.rows.count();
        let missing = gram.size()..self.columns.len();
        if block.is_dense() {
            let all = MatRef::from_column_major_slice(&self.copies, count, self.columns.len());
            for new in chunks(missing, 64) {
                interrupt.check()?;
                let mut products = Mat::zeros(new.end, new.len());
                let (left, right) = (all.subcols(0, new.end).transpose(), all.subcols(new.start, new.len()));
                matmul(products.as_mut(), Accum::Replace, left, right, 1.0, Par::Seq);
                new.enumerate().for_each(|(at, k)| gram.push(products.col_as_slice(at)[..=k].to_vec()));
            }
            return Ok(());
        }
        let mut column = vec![0.0; count];
        for k in missing {
            interrupt.check()?;
            let sum = self.add_column(block, k, 1.0, &mut column);
            gram.push((0..=k).map(|other| self.dot(block, other, &column, sum)).collect());
            self.add_column(block, k, -1.0, &mut column);
        }
        Ok(())
    }
}
