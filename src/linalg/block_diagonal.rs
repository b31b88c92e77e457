//! Symmetric matrices that are diagonal, or have dense blocks along the diagonal.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Accum, Mat, MatMut, MatRef, Par};

use super::{LIFTS, axpy, factor_in_place, times, vectorized};

#[derive(Clone, Debug)]
pub enum BlockDiagonal {
    Diagonal(Vec<f64>),
    Dense(Vec<Mat<f64>>),
}

impl Default for BlockDiagonal {
    fn default() -> Self {
        Self::Diagonal(Vec::new())
    }
}

/// Each block with its rows.
fn placed(blocks: &[Mat<f64>]) -> impl Iterator<Item = (Range<usize>, &Mat<f64>)> {
    blocks.iter().scan(0, |end, block| {
        *end += block.nrows();
        Some((*end - block.nrows()..*end, block))
    })
}

/// Multiplies each row by its factor.
pub fn scale_rows(matrix: MatMut<'_, f64>, factors: &[f64]) {
    vectorized(
        #[inline(always)]
        || {
            for column in matrix.col_iter_mut() {
                let column = column.try_as_col_major_mut().expect("a stride of one").as_slice_mut();
                column.iter_mut().zip(factors).for_each(|(entry, factor)| *entry *= factor);
            }
        },
    );
}

impl BlockDiagonal {
    pub fn diagonal(&self) -> Vec<f64> {
        match self {
            Self::Diagonal(entries) => entries.clone(),
            Self::Dense(blocks) => blocks.iter().flat_map(|block| (0..block.nrows()).map(|j| block[(j, j)])).collect(),
        }
    }

    /// `factor · (self + diag(added))`.
    pub fn scaled(&self, factor: f64, added: &[f64]) -> Self {
        let scale = |(rows, block): (Range<usize>, &Mat<f64>)| {
            let mut block = block.clone();
            for (j, added) in added[rows].iter().enumerate() {
                block[(j, j)] += added;
                block.col_as_slice_mut(j).iter_mut().for_each(|entry| *entry *= factor);
            }
            block
        };
        match self {
            Self::Diagonal(entries) => {
                Self::Diagonal(entries.iter().zip(added).map(|(a, b)| factor * (a + b)).collect())
            }
            Self::Dense(blocks) => Self::Dense(placed(blocks).map(scale).collect()),
        }
    }

    /// `out += factor · column j`.
    pub fn add_column(&self, j: usize, factor: f64, out: &mut [f64]) {
        match self {
            Self::Diagonal(entries) => out[j] += factor * entries[j],
            Self::Dense(blocks) => {
                let (rows, block) = placed(blocks).find(|(rows, _)| rows.contains(&j)).expect("one of its columns");
                axpy(factor, block.col_as_slice(j - rows.start), &mut out[rows]);
            }
        }
    }

    pub fn times(&self, vector: &[f64]) -> Vec<f64> {
        match self {
            Self::Diagonal(entries) => entries.iter().zip(vector).map(|(entry, x)| entry * x).collect(),
            Self::Dense(blocks) => placed(blocks).flat_map(|(rows, block)| times(block, &vector[rows])).collect(),
        }
    }

    /// `out = self · right`.
    pub fn multiply(&self, right: MatRef<'_, f64>, mut out: MatMut<'_, f64>) {
        match self {
            Self::Diagonal(entries) => {
                out.copy_from(right);
                scale_rows(out, entries);
            }
            Self::Dense(blocks) => placed(blocks).for_each(|(rows, block)| {
                let (out, right) =
                    (out.as_mut().subrows_mut(rows.start, rows.len()), right.subrows(rows.start, rows.len()));
                matmul(out, Accum::Replace, block, right, 1.0, Par::Seq);
            }),
        }
    }

    /// `vᵀ·X·v` for the semi-definite `X` that this stands for. A diagonal gives the most that its matrix could.
    pub fn energy(&self, vector: &[f64]) -> f64 {
        match self {
            Self::Diagonal(entries) => {
                let moved = entries.iter().zip(vector).filter(|pair| *pair.1 != 0.0);
                moved.map(|(entry, x)| entry.sqrt() * x.abs()).sum::<f64>().powi(2)
            }
            Self::Dense(_) => super::dot(vector, &self.times(vector)).max(0.0),
        }
    }

    /// The factor of this plus a diagonal, and plus `coupled` if it is a single block.
    pub fn factor(&self, added: &[f64], coupled: Option<&Mat<f64>>) -> Option<Factor> {
        let factor = |(rows, block): (Range<usize>, &Mat<f64>)| {
            LIFTS.iter().find_map(|lift| {
                let mut factor = coupled.map_or_else(|| block.clone(), |coupled| block + coupled);
                for (j, added) in added[rows.clone()].iter().enumerate() {
                    factor[(j, j)] = (factor[(j, j)].abs() + added) * (1.0 + lift);
                }
                factor_in_place(factor.as_mut()).then_some(factor)
            })
        };
        Some(Factor(match self {
            Self::Diagonal(entries) => {
                Self::Diagonal(entries.iter().zip(added).map(|(a, b)| (a + b).recip()).collect())
            }
            Self::Dense(blocks) => Self::Dense(placed(blocks).map(factor).collect::<Option<_>>()?),
        }))
    }
}

/// The reciprocals of a diagonal, or each block's Cholesky factor.
#[derive(Debug, Default)]
pub struct Factor(BlockDiagonal);

impl Factor {
    pub fn solve(&self, vector: &mut [f64]) {
        self.solve_columns(MatMut::from_column_major_slice_mut(vector, vector.len(), 1));
    }

    pub fn solve_columns(&self, mut columns: MatMut<'_, f64>) {
        match &self.0 {
            BlockDiagonal::Diagonal(reciprocals) => scale_rows(columns, reciprocals),
            BlockDiagonal::Dense(blocks) => placed(blocks).for_each(|(rows, lower)| {
                let mut own = columns.as_mut().subrows_mut(rows.start, rows.len());
                solve_lower_triangular_in_place(lower.as_ref(), own.as_mut(), Par::Seq);
                solve_upper_triangular_in_place(lower.transpose(), own, Par::Seq);
            }),
        }
    }
}
