//! The root's side of the multinomial loss: a row's curvature `W = diag(p) − p·pᵀ` couples its classes, and each class
//! has an intercept. Vectors hold all rows for one class, then for the next, without the rows' weights.

use std::ops::Range;
use std::sync::Arc;

use faer::{Mat, MatRef};
use ndarray::{ArrayView2, ShapeBuilder};

use super::{FIRST_SEARCH, Images, LossModel};
use crate::block::{Block, Dense, Matrix, RowValues, Rows, Stacked, TILE, chunks};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{Levels, add_gram, axpy, dot, sum_over, vectorized};
use crate::newton::root::scores::Scores;
use crate::newton::root::search::Profile;
use crate::newton::root::weights::Weights;

#[derive(Debug)]
pub(super) struct Classes {
    rows: Arc<Rows>,
    /// The rows of one class.
    height: usize,
    has_intercept: bool,
    intercepts: Vec<f64>,
    /// The probabilities that the model is built on.
    chances: Arc<RowValues>,
    levels: Levels,
}

impl Classes {
    pub fn new(rows: Arc<Rows>, classes: usize, has_intercept: bool) -> Self {
        let (height, intercepts) = (rows.count() / classes, vec![0.0; classes]);
        Self { rows, height, has_intercept, intercepts, chances: Arc::default(), levels: Levels::default() }
    }

    /// Builds the model on the present probabilities, and returns them.
    fn rebuild(&mut self, scores: &Scores) -> Arc<RowValues> {
        let (slopes, targets) = (scores.slopes(), scores.labels.batch(0, self.rows.count()).targets);
        self.chances =
            Arc::new(RowValues::all(slopes.iter().zip(targets).map(|(slope, y)| (slope + y).max(0.0)).collect()));
        if self.has_intercept {
            let own: Vec<&[f64]> = self.chances.values.chunks(self.height).collect();
            let mut curvature = Mat::zeros(own.len(), own.len());
            for (k, l) in (0..own.len()).flat_map(|k| (0..k).map(move |l| (k, l))) {
                let [pair] = sum_over(
                    [own[k], own[l], &self.rows.roots()[..self.height]],
                    #[inline(always)]
                    |[a, b, root]| [a * b * root * root],
                );
                [(k, k, pair), (l, l, pair), (k, l, -pair), (l, k, -pair)]
                    .into_iter()
                    .for_each(|(i, j, x)| curvature[(i, j)] += x);
            }
            self.levels = Levels::new(curvature);
        }
        self.chances.clone()
    }

    fn places(&self, class: usize, rows: &Range<usize>) -> Range<usize> {
        class * self.height + rows.start..class * self.height + rows.end
    }

    /// On a tile of rows, each one's mean of `way + levels` under the probabilities. An empty way is zero.
    fn means(&self, rows: &Range<usize>, way: &[f64], levels: &[f64]) -> [f64; TILE] {
        let mut means = [0.0; TILE];
        vectorized(
            #[inline(always)]
            || {
                for (class, &level) in levels.iter().enumerate() {
                    let own = way.get(self.places(class, rows)).unwrap_or(&[0.0; TILE]);
                    let pairs = own.iter().zip(&self.chances.values[self.places(class, rows)]);
                    means.iter_mut().zip(pairs).for_each(|(mean, (way, chance))| *mean += (way + level) * chance);
                }
            },
        );
        means
    }

    /// Hands `visit` one tile of `W · (way + levels)` after another, with its class and its rows.
    fn curved(&self, way: &[f64], levels: &[f64], mut visit: impl FnMut(usize, &Range<usize>, &mut [f64])) {
        let mut tile = [0.0; TILE];
        for rows in chunks(0..self.height, TILE) {
            let (means, tile) = (self.means(&rows, way, levels), &mut tile[..rows.len()]);
            for (class, &level) in levels.iter().enumerate() {
                let own = way.get(self.places(class, &rows)).unwrap_or(&[0.0; TILE]);
                let given = own.iter().zip(&means).zip(&self.chances.values[self.places(class, &rows)]);
                vectorized(
                    #[inline(always)]
                    || {
                        tile.iter_mut()
                            .zip(given)
                            .for_each(|(out, ((way, mean), chance))| *out = chance * (way + level - mean))
                    },
                );
                visit(class, &rows, tile);
            }
        }
    }

    /// Adds the levels to a way, and takes each row's mean under the probabilities off it, which changes no probability.
    fn add_and_centre(&self, levels: &[f64], way: &mut [f64]) {
        for rows in chunks(0..self.height, TILE) {
            let means = self.means(&rows, way, levels);
            for (class, level) in levels.iter().enumerate() {
                way[self.places(class, &rows)].iter_mut().zip(&means).for_each(|(way, mean)| *way += level - mean);
            }
        }
    }

    /// The weighted sum of one class's values on some rows.
    fn sum(&self, rows: Range<usize>, values: &[f64]) -> f64 {
        dot(values, &self.rows.weights().unwrap_or(self.rows.roots())[rows])
    }

    fn add_levels(&self, levels: &[f64], way: &mut [f64]) {
        way.chunks_mut(self.height).zip(levels).for_each(|(own, level)| own.iter_mut().for_each(|way| *way += level));
    }

    /// The Newton step of the intercepts alone, and its gain.
    fn step(&self, slopes: &[f64]) -> (Vec<f64>, f64) {
        let sums: Vec<f64> = slopes.chunks(self.height).map(|own| self.sum(0..self.height, own)).collect();
        let levels: Vec<f64> = self.levels.solve(&sums).iter().map(|level| -level).collect();
        let gain = -dot(&levels, &sums);
        (levels, gain.max(0.0))
    }

    /// The slopes after that step.
    fn levelled(&self, slopes: &[f64]) -> Vec<f64> {
        let mut moved = slopes.to_vec();
        self.curved(&[], &self.step(slopes).0, |class, rows, tile| {
            axpy(1.0, tile, &mut moved[self.places(class, rows)])
        });
        moved
    }

    /// The intercepts' best answer to a way.
    fn answer(&self, way: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.intercepts.len()];
        self.curved(way, &sums.clone(), |class, rows, tile| sums[class] -= self.sum(rows.clone(), tile));
        self.levels.solve(&sums)
    }

    /// `W` and the rows' weights times an image with the intercepts' answer to it.
    fn weighted(&self, image: &[f64]) -> Vec<f64> {
        let mut weighted = vec![0.0; image.len()];
        self.curved(image, &self.answer(image), |class, rows, tile| {
            weighted[self.places(class, rows)].copy_from_slice(tile)
        });
        weighted.iter_mut().zip(self.rows.weights().unwrap_or_default()).for_each(|(entry, weight)| *entry *= weight);
        weighted
    }

    /// The same `C` for images of one class's length, each of which stands for a direction in every class.
    fn weigh_shared(&self, images: &[f64], interrupt: &Interrupt) -> Result<Mat<f64>> {
        let (classes, width) = (self.intercepts.len(), images.len() / self.height);
        let rows = Rows::new(self.height, self.rows.weights().map(|weights| &weights[..self.height]))?;
        let view = ArrayView2::from_shape((self.height, width).f(), images).expect("whole columns");
        let block = Block::new(0, Matrix::Dense(Dense::new(view)), Arc::new(rows), self.has_intercept)?;
        let columns: Vec<usize> = (0..width * classes).map(|at| at % classes * width + at / classes).collect();
        Stacked::new(block, self.rows.clone()).class_curvature(&self.chances, &columns, 0.0, interrupt)
    }

    /// Brings `C` up to date for these images, with the intercepts solved for. It has the form of
    /// [`Block::weighted_gram`](crate::block::Block::weighted_gram), with a first column of zeros.
    fn weigh_separate(&self, images: &[f64], curvature: &mut Mat<f64>, interrupt: &Interrupt) -> Result<()> {
        let (count, classes) = (self.rows.count(), self.intercepts.len());
        let rank = images.len() / count;
        if let Some(known) = curvature.nrows().checked_sub(1) {
            let weighted: Vec<_> = images.chunks(count).skip(known).map(|image| self.weighted(image)).collect();
            let mut products = vec![vec![0.0; rank + 1]; weighted.len()];
            for rows in chunks(0..count, 4 * TILE) {
                for (j, image) in images.chunks(count).enumerate() {
                    let pairs = products.iter_mut().zip(&weighted);
                    pairs.for_each(|(own, weighted)| own[j + 1] += dot(&image[rows.clone()], &weighted[rows.clone()]));
                }
            }
            curvature.resize_with(rank + 1, rank + 1, |i, j| products[i.max(j) - known - 1][i.min(j)]);
            return Ok(());
        }
        *curvature = Mat::zeros(rank + 1, rank + 1);
        let none = vec![0.0; classes];
        let (mut couplings, mut panel) = (vec![vec![0.0; classes]; rank], vec![0.0; classes * TILE * rank]);
        for rows in chunks(0..self.height, TILE) {
            interrupt.check()?;
            let (length, own) = (rows.len(), |class: usize| self.places(class, &rows));
            let chances: Vec<&[f64]> = (0..classes).map(|class| &self.chances.values[own(class)]).collect();
            let roots = chances.iter().flat_map(|own| own.iter().zip(&self.rows.roots()[rows.clone()]));
            let roots: Vec<f64> = roots.map(|(chance, root)| chance.sqrt() * root).collect();
            let panel = &mut panel[..roots.len() * rank];
            for ((column, image), coupling) in
                panel.chunks_mut(roots.len()).zip(images.chunks(count)).zip(&mut couplings)
            {
                let means = self.means(&rows, image, &none);
                vectorized(
                    #[inline(always)]
                    || {
                        for (class, (out, roots)) in column.chunks_mut(length).zip(roots.chunks(length)).enumerate() {
                            let given = image[own(class)].iter().zip(&means).zip(roots);
                            out.iter_mut().zip(given).for_each(|(out, ((q, mean), root))| *out = root * (q - mean));
                        }
                    },
                );
                let parts = column.chunks(length).zip(roots.chunks(length));
                coupling.iter_mut().zip(parts).for_each(|(sum, (column, roots))| *sum += dot(column, roots));
            }
            add_gram(
                curvature.submatrix_mut(1, 1, rank, rank),
                MatRef::from_column_major_slice(panel, roots.len(), rank),
            );
        }
        for (j, levels) in couplings.iter().map(|coupling| self.levels.solve(coupling)).enumerate() {
            (j..rank).for_each(|i| curvature[(i + 1, j + 1)] -= dot(&couplings[i], &levels));
        }
        Ok(())
    }
}

impl LossModel for Classes {
    fn intercepts(&self) -> &[f64] {
        &self.intercepts
    }

    fn begin(&mut self, _: f64, predictions: &mut [f64]) {
        self.add_levels(&self.intercepts, predictions);
    }

    fn fit_intercepts(&mut self, scores: &mut Scores) -> Result<()> {
        for _ in 0..FIRST_SEARCH.0 {
            self.rebuild(scores);
            let ((levels, gain), mut way) = (self.step(scores.slopes()), vec![0.0; self.rows.count()]);
            if gain <= FIRST_SEARCH.1 * scores.totals.slope_squares {
                break;
            }
            self.add_levels(&levels, &mut way);
            self.advance(scores.advance(&way, Profile::plain(gain))?, &levels);
        }
        Ok(())
    }

    fn renew(&mut self, scores: &Scores, _: &Weights, _: Arc<RowValues>) -> Arc<RowValues> {
        self.rebuild(scores)
    }

    fn slopes(&self, scores: &Scores) -> Vec<f64> {
        self.levelled(scores.slopes())
    }

    fn intercept_gain(&self, scores: &Scores) -> f64 {
        self.step(scores.slopes()).1
    }

    fn complete(&self, scores: &Scores, image: &mut [f64]) -> Vec<f64> {
        let mut levels = self.answer(image);
        axpy(1.0, &self.step(scores.slopes()).0, &mut levels);
        self.add_and_centre(&levels, image);
        levels
    }

    fn advance(&mut self, distance: f64, step: &[f64]) {
        axpy(distance, step, &mut self.intercepts);
    }

    fn weigh(&self, images: Images, curvature: &mut Mat<f64>, interrupt: &Interrupt) -> Result<()> {
        if images.are_shared {
            *curvature = self.weigh_shared(images.values, interrupt)?;
            return Ok(());
        }
        self.weigh_separate(images.values, curvature, interrupt)
    }
}
