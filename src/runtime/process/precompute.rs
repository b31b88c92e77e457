//! For a quadratic loss every vector of the iteration lies in the span of `[A, y]`. A triangular factor of that matrix
//! has the same inner products, so the agents take the same steps on its few rows as they would on all.

use faer::{Mat, Side};

use super::each;
use crate::block::{Block, Dense, Matrix, Panel, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::Symmetric;

/// A Cholesky pivot below this share of its diagonal has lost too many digits in the Gram matrix.
const SMALLEST_PIVOT: f64 = 1e-7;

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

/// The upper factor, unless rounding would spoil it.
fn cholesky(gram: &Symmetric) -> Option<Mat<f64>> {
    let size = gram.size();
    let empty = |j: usize| gram.diagonal(j) == 0.0;
    let filled = Mat::from_fn(size, size, |i, j| if i == j && empty(j) { 1.0 } else { gram.row(j)[i] });
    let llt = filled.llt(Side::Lower).ok()?;
    let lower = llt.L();
    let sound = (0..size).all(|j| lower[(j, j)].powi(2) >= SMALLEST_PIVOT * gram.diagonal(j));
    sound.then(|| Mat::from_fn(size, size, |i, j| if i <= j && !empty(j) { lower[(j, i)] } else { 0.0 }))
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
