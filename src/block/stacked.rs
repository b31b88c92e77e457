//! An agent's columns for a loss with one or several scores. With `K` classes they are `K` copies of the block along a
//! diagonal, so that rows and coefficients both come class after class.

use std::ops::Range;
use std::sync::Arc;

use faer::Mat;

use super::{Block, RowValues, Rows, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Levels, axpy, dot};

/// The entries of a tile that stays in the cache while all classes read it.
const CACHED: usize = 4096;

#[derive(Debug)]
pub struct Stacked<'a> {
    pub block: Block<'a>,
    /// The block's rows, once for each class.
    rows: Arc<Rows>,
}

impl<'a> Stacked<'a> {
    pub fn new(block: Block<'a>, rows: Arc<Rows>) -> Self {
        Self { block, rows }
    }

    pub fn classes(&self) -> usize {
        self.rows.count() / self.block.rows().count()
    }

    pub fn count(&self) -> usize {
        self.classes() * self.block.columns()
    }

    pub fn rows(&self) -> &Arc<Rows> {
        &self.rows
    }

    pub fn is_dense(&self) -> bool {
        self.block.is_dense()
    }

    /// The rows that a product should take at a time. Several classes take all, so that they share each read.
    pub fn height(&self) -> usize {
        if self.classes() > 1 { self.rows.count() } else { self.block.height() }
    }

    /// For each class's part of each tile of some rows: its coefficients, its rows of the block, and their places among
    /// those asked for.
    fn parts(&self, rows: Range<usize>) -> impl Iterator<Item = [Range<usize>; 3]> + use<> {
        let (height, width) = (self.block.rows().count(), self.block.columns());
        let classes = rows.start / height..rows.end.div_ceil(height);
        let tile =
            if classes.len() > 1 && self.is_dense() { (CACHED / width).max(32).next_multiple_of(32) } else { height };
        chunks(0..height, tile).flat_map(move |tile| {
            classes.clone().filter_map(move |class| {
                let first = class * height;
                let (start, end) = (rows.start.max(first + tile.start), rows.end.min(first + tile.end));
                let own = class * width..(class + 1) * width;
                (start < end).then(|| [own, start - first..end - first, start - rows.start..end - rows.start])
            })
        })
    }

    pub fn product(&self, rows: Range<usize>, x: &[f64], out: &mut [f64]) {
        self.parts(rows).for_each(|[own, rows, places]| self.block.product(rows, &x[own], 0.0, &mut out[places]));
    }

    pub fn add_transposed(&self, rows: Range<usize>, vector: &[f64], out: &mut [f64]) {
        for [own, rows, places] in self.parts(rows) {
            self.block.add_transposed(rows, &vector[places], &mut out[own]);
        }
    }

    pub fn add_transposed_rows(&self, vector: &RowValues, out: &mut [f64]) -> Result<()> {
        if self.classes() == 1 {
            return self.block.add_transposed_rows(vector, out);
        }
        self.add_transposed(0..self.rows.count(), &vector.whole(self.rows.count()), out);
        Ok(())
    }

    /// For each class, what centring the columns has taken off its predictions.
    pub fn centres(&self, x: &[f64]) -> Vec<f64> {
        let means: Vec<f64> = self.block.means().collect();
        x.chunks(means.len()).map(|own| dot(own, &means)).collect()
    }

    /// The coefficients of the class that has the largest, moved to the first class.
    pub fn strongest(&self, x: &[f64], norms: &[f64]) -> Vec<f64> {
        let size = |own: &[f64]| own.iter().zip(norms).map(|(x, norm)| norm * x * x).sum::<f64>();
        let largest = x.chunks(self.block.columns()).max_by(|a, b| size(a).total_cmp(&size(b)));
        let mut moved = largest.unwrap_or_default().to_vec();
        moved.resize(x.len(), 0.0);
        moved
    }

    /// The block's columns that these copy, and for each of these its class and its place among them.
    fn originals(&self, columns: &[usize]) -> (Vec<usize>, Vec<(usize, usize)>) {
        let width = self.block.columns();
        let mut originals: Vec<usize> = columns.iter().map(|j| j % width).collect();
        originals.sort_unstable();
        originals.dedup();
        let places = columns.iter().map(|j| (j / width, originals.partition_point(|&own| own < j % width))).collect();
        (originals, places)
    }

    /// For rising `columns` and the weights of one class's rows: [`Block::weighted_gram`] of the block's columns that
    /// they copy, and for each class the places in it of its own.
    pub fn class_gram(
        &self,
        weights: &RowValues,
        columns: &[usize],
        interrupt: &Interrupt,
    ) -> Result<(Mat<f64>, Vec<Vec<usize>>)> {
        let (originals, places) = self.originals(columns);
        let classes = places.chunk_by(|a, b| a.0 == b.0).map(|own| own.iter().map(|place| 1 + place.1).collect());
        Ok((self.block.weighted_gram(weights, &originals, interrupt)?, classes.collect()))
    }

    /// For several classes: the lower triangle of the loss's curvature at these probabilities, with the intercepts solved
    /// for. It has the form of [`Block::weighted_gram`], with a column of ones that nothing is coupled to.
    ///
    /// `diag(p) − p·pᵀ` is the sum over the pairs of classes of `pₖ·pₗ·(eₖ − eₗ)(eₖ − eₗ)ᵀ`. A pair is left out of a row
    /// if both are below the `negligible` share of its top probability.
    pub fn class_curvature(
        &self,
        chances: &RowValues,
        columns: &[usize],
        negligible: f64,
        interrupt: &Interrupt,
    ) -> Result<Mat<f64>> {
        let (chances, classes, (originals, places)) =
            (chances.whole(self.rows.count()), self.classes(), self.originals(columns));
        let chances: Vec<&[f64]> = chances.chunks(self.block.rows().count()).collect();
        let mut least = vec![0.0; chances[0].len()];
        for own in &chances {
            least
                .iter_mut()
                .zip(*own)
                .for_each(|(least, chance): (&mut f64, _)| *least = least.max(negligible * chance));
        }
        // For each class, the places in the result and in a pair's matrix. The intercepts come last.
        let mut members: Vec<_> = (0..classes).map(|class| vec![(1 + columns.len() + class, 0)]).collect();
        places.iter().enumerate().for_each(|(at, &(class, place))| members[class].push((1 + at, 1 + place)));
        let size = 1 + columns.len();
        let mut whole = Mat::zeros(size + classes, size + classes);
        for (k, l) in (0..classes).flat_map(|k| (0..k).map(move |l| (k, l))) {
            let (mut rows, mut values, mut count) = (vec![0; least.len()], vec![0.0; least.len()], 0);
            // Without a branch, which no processor could foresee.
            for (m, ((&a, &b), &least)) in (0..).zip(chances[k].iter().zip(chances[l]).zip(&least)) {
                (rows[count], values[count]) = (m, a * b);
                count += usize::from((a >= least) | (b >= least));
            }
            rows.truncate(count);
            values.truncate(count);
            let weights = RowValues { rows: Some(rows), values };
            let pair = self.block.weighted_gram(&weights, &originals, interrupt)?;
            for (first, second, sign) in [(k, k, 1.0), (l, l, 1.0), (k, l, -1.0), (l, k, -1.0)] {
                for &(j, b) in &members[second] {
                    let column = whole.col_as_slice_mut(j);
                    members[first].iter().for_each(|&(i, a)| column[i] += sign * pair[(a.max(b), a.min(b))]);
                }
            }
        }
        let mut curvature = whole.submatrix(0, 0, size, size).to_owned();
        if self.block.is_centred() {
            let levels = Levels::new(whole.submatrix(size, size, classes, classes).to_owned());
            for j in 1..size {
                for (class, level) in levels.solve(&whole.col_as_slice(j)[size..]).into_iter().enumerate() {
                    axpy(-level, &whole.col_as_slice(size + class)[..size], curvature.col_as_slice_mut(j));
                }
            }
        }
        curvature[(0, 0)] = 1.0;
        Ok(curvature)
    }
}
