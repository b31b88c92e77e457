//! For a quadratic loss every vector of the iteration lies in the span of `[A, y]`. A triangular factor of that matrix
//! has the same inner products, so the agents take the same steps on its few rows as they would on all.

use std::sync::Arc;

use faer::linalg::matmul::matmul;
use faer::{Accum, ColRef, Mat, MatRef, Par};

use super::each;
use crate::block::{Block, Dense, Matrix, Panel, Rows, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Symmetric, axpy, squared_norm};
use crate::penalty::Penalty;

/// A Cholesky pivot below this share of its diagonal has lost too many digits in the Gram matrix.
const SMALLEST_PIVOT: f64 = 1e-7;
/// One below this share may be all rounding.
const DOUBTFUL_PIVOT: f64 = 1e-10;
/// A column is a combination of others if they leave at most this share of its length.
const DEPENDENT: f64 = 1e-11;
/// The columns that are eliminated between two matrix products.
const PANEL: usize = 32;

/// A factor that was made ahead of a fit, and the means that it has taken off each block's columns.
pub struct Pooled {
    pub factor: Mat<f64>,
    pub means: Vec<Vec<f64>>,
}

impl Pooled {
    /// That of the blocks and then the `targets`, which one pass over the rows gives for all of them. There is none if a
    /// fit with this `precompute` would make none.
    pub fn new<'a>(
        (matrices, targets): (Vec<Matrix<'a>>, Matrix<'a>),
        weights: Option<&[f64]>,
        intercept: bool,
        precompute: Option<bool>,
        threads: usize,
        interrupt: &Interrupt,
    ) -> Result<Option<Self>> {
        let (agents, rows) = (matrices.len(), Arc::new(Rows::new(targets.shape().0, weights)?));
        let mut blocks = super::blocks(matrices.into_iter().chain([targets]).collect(), &rows, intercept)?;
        if agents == 0 || !reduces(&blocks[..agents], precompute) {
            return Ok(None);
        }
        let factor = factor(&mut blocks, None, threads, interrupt)?;
        Ok(Some(Self { factor, means: means(&blocks[..agents]) }))
    }
}

/// Whether a fit with a quadratic loss runs on the factor.
pub(super) fn reduces(blocks: &[Block], precompute: Option<bool>) -> bool {
    let is_tall = blocks[0].rows().count() > blocks.iter().map(Block::columns).sum::<usize>() + 1;
    is_tall && precompute.unwrap_or_else(|| pays(blocks))
}

pub(super) fn means(blocks: &[Block]) -> Vec<Vec<f64>> {
    blocks.iter().map(|block| block.means().collect()).collect()
}

/// The products that the factor takes for each entry that a round reads, if there are at least `tallness` rows for each column.
fn cost(blocks: &[Block], tallness: usize) -> f64 {
    let (rows, columns) = (blocks[0].rows().count(), blocks.iter().map(Block::columns).sum::<usize>());
    let entries = blocks.iter().map(Block::stored).sum::<usize>() + 30 * rows * blocks.len();
    if rows >= tallness * (columns + 1) {
        rows as f64 * (columns as f64).powi(2) / entries as f64
    } else {
        f64::INFINITY
    }
}

/// Whether forming the factor is faster than some tens of rounds on all rows.
fn pays(blocks: &[Block]) -> bool {
    cost(blocks, 2) <= 1500.0
}

/// Whether it takes only a few.
pub(super) fn is_cheap(blocks: &[Block]) -> bool {
    cost(blocks, 1) <= 150.0
}

/// The upper factor of the blocks and the target. The blocks learn their means.
pub(super) fn factor(
    blocks: &mut [Block],
    target: Option<&[f64]>,
    threads: usize,
    interrupt: &Interrupt,
) -> Result<Mat<f64>> {
    let count = blocks[0].rows().count();
    let width = blocks.iter().map(Block::columns).sum::<usize>() + usize::from(target.is_some());
    let parts = (count / (16 * width.max(256))).clamp(1, 8).next_power_of_two();
    let mut grams: Vec<_> = chunks(0..count, count.div_ceil(parts)).map(|rows| (rows, Mat::new())).collect();
    each(threads > 1, &mut grams, |_, (rows, gram)| {
        *gram = Panel::gram(blocks, target, rows.clone(), interrupt)?;
        Ok(())
    })?;
    let gram = grams.into_iter().map(|(_, gram)| gram).reduce(|sum, part| sum + part).expect("at least one part");
    let gram = Panel::centre(blocks, &gram)?;
    cholesky(&gram)
        .filter(|factor| confirms(blocks, &gram, factor))
        .map_or_else(|| householder(blocks, target, interrupt), Ok)
}

/// What each column of an upper factor adds to those before it. QR gives a dependent column no row, so that the later
/// pivots lie above the diagonal.
fn pivots(factor: MatRef<'_, f64>) -> Vec<f64> {
    let mut taken = 0;
    let pivot = |(j, column): (usize, ColRef<'_, f64>)| {
        let end = (taken..factor.nrows().min(j + 1)).rfind(|&i| column[i] != 0.0).map_or(taken, |last| last + 1);
        column.get(std::mem::replace(&mut taken, end)..end).norm_l2()
    };
    factor.col_iter().enumerate().map(pivot).collect()
}

/// The least share of its length by which a column differs from a combination that needs another agent's columns, and
/// that by which one without a penalty differs from a combination of its agent's own.
pub(super) fn angles(blocks: &[Block], penalties: &[Penalty], factor: &Mat<f64>) -> (f64, f64) {
    let (mut across, mut within, mut first, all) = (1.0f64, 1.0f64, 0, pivots(factor.as_ref()));
    for (block, penalty) in blocks.iter().zip(penalties) {
        let (columns, mut own) = (factor.subcols(first, block.columns()), None);
        for (j, (column, terms)) in columns.col_iter().zip(penalty.coordinates()).enumerate() {
            let pivot = all[first + j];
            let share = pivot / column.norm_l2();
            if share > DEPENDENT && share * share < SMALLEST_PIVOT {
                let own = own.get_or_insert_with(|| pivots(columns.qr().thin_R()));
                if own[j] > 2.0 * pivot {
                    across = across.min(share);
                } else if terms.l2 == 0.0 && terms.kinks().next().is_none() && penalty.others().is_empty() {
                    within = within.min(share);
                }
            }
        }
        first += block.columns();
    }
    (across, within)
}

/// The blocks and the target on the factor's rows.
pub(super) fn reduce(blocks: &[Block], factor: &Mat<f64>) -> (Vec<Matrix<'static>>, Vec<f64>) {
    let width = factor.nrows();
    let mut columns = factor.col_iter().map(|column| column.iter().copied());
    let mut take = |count: usize| columns.by_ref().take(count).flatten().collect::<Vec<f64>>();
    let matrices =
        blocks.iter().map(|block| Matrix::Dense(Dense::from_columns(width, take(block.columns())))).collect();
    (matrices, take(1))
}

/// The upper factor, unless rounding would spoil it. The row of a column that depends on earlier ones is zero.
fn cholesky(gram: &Symmetric) -> Option<Mat<f64>> {
    let size = gram.size();
    let mut lower = Mat::from_fn(size, size, |i, j| gram.row(j)[i]);
    for panel in chunks(0..size, PANEL) {
        let (done, mut rest) = lower.subrows_mut(panel.start, size - panel.start).split_at_col_mut(panel.start);
        let (done, own) = (done.as_ref(), rest.as_mut().subcols_mut(0, panel.len()));
        matmul(own, Accum::Add, done, done.subrows(0, panel.len()).transpose(), -1.0, Par::Seq);
        for j in panel.clone() {
            let mut column = lower.col_as_slice(j)[j..].to_vec();
            (panel.start..j).for_each(|k| axpy(-lower[(j, k)], &lower.col_as_slice(k)[j..], &mut column));
            let (pivot, square) = (column[0], gram.diagonal(j));
            let factor = match pivot {
                _ if square == 0.0 => 0.0,
                _ if square > 0.0 && pivot >= SMALLEST_PIVOT * square => pivot.sqrt().recip(),
                // The target's pivot is the least error of a fit, however small.
                _ if j + 1 < size && pivot.abs() <= DOUBTFUL_PIVOT * square => 0.0,
                _ => return None,
            };
            let (above, below) = lower.col_as_slice_mut(j).split_at_mut(j);
            above.fill(0.0);
            below.iter_mut().zip(column).for_each(|(out, entry)| *out = factor * entry);
        }
    }
    Some(lower.transpose().to_owned())
}

/// Whether the columns with a zero row are indeed combinations of the others, which the Gram matrix knows to only half
/// of the digits. One pass forms an uneven sum of what is left of each.
fn confirms(blocks: &[Block], gram: &Symmetric, factor: &Mat<f64>) -> bool {
    let size = gram.size() - 1;
    // The last column is a target, whose pivot is never zero.
    let (mut x, mut image) = (vec![0.0; size + 1], vec![0.0; size]);
    for j in (0..size).rev().filter(|&j| gram.diagonal(j) > 0.0) {
        let (pivot, share) = (factor[(j, j)], 1.0 + (j as f64 * std::f64::consts::FRAC_1_SQRT_2).fract());
        x[j] = if pivot == 0.0 { share / gram.diagonal(j).sqrt() } else { -image[j] / pivot };
        axpy(x[j], &factor.col_as_slice(j)[..size], &mut image);
    }
    if x.iter().all(|&x| x == 0.0) {
        return true;
    }
    let (count, mut x) = (blocks[0].rows().count(), &x[..]);
    let (mut left, mut part) = (vec![0.0; count], vec![0.0; count]);
    for block in blocks {
        block.product(0..count, x.split_off(..block.columns()).expect("all columns"), 0.0, &mut part);
        axpy(1.0, &part, &mut left);
    }
    squared_norm(&left).sqrt() <= DEPENDENT
}

/// The upper factor by QR, a panel of rows at a time. It is as accurate as the data, whatever their rank.
fn householder(blocks: &[Block], target: Option<&[f64]>, interrupt: &Interrupt) -> Result<Mat<f64>> {
    let height = (2 * blocks.iter().map(Block::columns).sum::<usize>()).max(1024);
    let mut panel = Panel::new(blocks, target, height);
    // With the column of ones in front, the rest of the factor is that of the centred columns.
    let (skipped, ones) = if blocks[0].is_centred() { (0, 1) } else { (1, 0) };
    let width = panel.width() - skipped;
    let mut factor = Mat::zeros(width, width);
    for rows in chunks(0..blocks[0].rows().count(), height) {
        interrupt.check()?;
        let mut stacked = Mat::zeros(width + rows.len(), width);
        stacked.subrows_mut(0, width).copy_from(&factor);
        stacked.subrows_mut(width, rows.len()).copy_from(panel.load(rows).subcols(skipped, width));
        factor.copy_from(stacked.qr().thin_R());
    }
    Ok(factor.get(ones.., ones..).to_owned())
}
