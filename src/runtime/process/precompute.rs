//! For a quadratic loss every vector of the iteration lies in the span of `[A, y]`. A triangular factor of that matrix
//! has the same inner products, so the agents take the same steps on its few rows as they would on all.

use faer::Mat;

use super::each;
use crate::block::{Block, Dense, Matrix, Panel, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Symmetric, factor_singular};

/// A Cholesky pivot below this share of its diagonal has lost too many digits in the Gram matrix.
const SMALLEST_PIVOT: f64 = 1e-7;
/// One below this share is all rounding: the column is a combination of others.
const DEPENDENT_PIVOT: f64 = 1e-12;

/// Whether forming the factor is faster than some tens of rounds on all rows.
pub(super) fn pays(blocks: &[Block]) -> bool {
    let (rows, columns) = (blocks[0].rows().count(), blocks.iter().map(Block::columns).sum::<usize>());
    let entries = blocks.iter().map(Block::stored).sum::<usize>() + 30 * rows * blocks.len();
    rows >= 2 * (columns + 1) && rows as f64 * (columns as f64).powi(2) <= 1500.0 * entries as f64
}

/// The blocks and the target on `columns + 1` rows. The given blocks learn their means.
pub(super) fn reduce(
    blocks: &mut [Block],
    target: &[f64],
    threads: usize,
    interrupt: &Interrupt,
) -> Result<(Vec<Matrix<'static>>, Vec<f64>)> {
    let width = blocks.iter().map(Block::columns).sum::<usize>() + 1;
    let parts = (target.len() / (16 * width.max(256))).clamp(1, 8).next_power_of_two();
    let mut grams: Vec<_> =
        chunks(0..target.len(), target.len().div_ceil(parts)).map(|rows| (rows, Mat::new())).collect();
    each(threads > 1, &mut grams, |_, (rows, gram)| {
        *gram = Panel::gram(blocks, Some(target), rows.clone(), interrupt)?;
        Ok(())
    })?;
    let gram = grams.into_iter().map(|(_, gram)| gram).reduce(|sum, part| sum + part).expect("at least one part");
    let factor = match cholesky(&Panel::centre(blocks, &gram)?) {
        Some(factor) => factor,
        None => householder(blocks, target, interrupt)?,
    };
    let mut columns = factor.col_iter().map(|column| column.iter().copied());
    let mut take = |count: usize| columns.by_ref().take(count).flatten().collect::<Vec<f64>>();
    let matrices =
        blocks.iter().map(|block| Matrix::Dense(Dense::from_columns(width, take(block.columns())))).collect();
    Ok((matrices, take(1)))
}

/// The upper factor, unless rounding would spoil it. The row of a column that depends on earlier ones is zero.
fn cholesky(gram: &Symmetric) -> Option<Mat<f64>> {
    /// Takes the place of such a column's pivot, so that it has no effect on the later ones.
    const HUGE: f64 = 1e100;
    let size = gram.size();
    let lengths: Vec<f64> = (0..size).map(|j| gram.diagonal(j).max(0.0).sqrt()).collect();
    let units: Vec<f64> = lengths.iter().map(|&length| if length > 0.0 { length.recip() } else { 0.0 }).collect();
    let mut lower = Mat::from_fn(size, size, |i, j| gram.row(j)[i] * units[i] * units[j]);
    if !factor_singular(lower.as_mut(), DEPENDENT_PIVOT, HUGE) {
        return None;
    }
    let is_dependent: Vec<bool> = (0..size).map(|j| lower[(j, j)] > 2.0).collect();
    let is_sound = |j: usize| match is_dependent[j] {
        false => lower[(j, j)].powi(2) >= SMALLEST_PIVOT,
        // The target's pivot is the least error of a fit, however small.
        true => {
            lengths[j] == 0.0
                || j + 1 < size
                    && (lower.row(j).subcols(0, j).iter().map(|x| x * x).sum::<f64>() - 1.0).abs() <= DEPENDENT_PIVOT
        }
    };
    let entry = |i: usize, j: usize| if i <= j && !is_dependent[i] { lower[(j, i)] * lengths[j] } else { 0.0 };
    (0..size).all(is_sound).then(|| Mat::from_fn(size, size, entry))
}

/// The upper factor by QR, a panel of rows at a time. It is as accurate as the data, whatever their rank.
fn householder(blocks: &[Block], target: &[f64], interrupt: &Interrupt) -> Result<Mat<f64>> {
    let height = (2 * blocks.iter().map(Block::columns).sum::<usize>()).max(1024);
    let mut panel = Panel::new(blocks, Some(target), height);
    // With the column of ones in front, the rest of the factor is that of the centred columns.
    let (skipped, ones) = if blocks[0].is_centred() { (0, 1) } else { (1, 0) };
    let width = panel.width() - skipped;
    let mut factor = Mat::zeros(width, width);
    for rows in chunks(0..target.len(), height) {
        interrupt.check()?;
        let mut stacked = Mat::zeros(width + rows.len(), width);
        stacked.subrows_mut(0, width).copy_from(&factor);
        stacked.subrows_mut(width, rows.len()).copy_from(panel.load(rows).subcols(skipped, width));
        factor.copy_from(stacked.qr().thin_R());
    }
    Ok(factor.get(ones.., ones..).to_owned())
}
