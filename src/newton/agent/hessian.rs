//! An agent's block of the Newton system, on the columns that take part.
//!
//! `H = AᵀWA` is the loss's curvature once the intercept is solved for, `E` is the penalty's, and `J = (H + E)⁻¹`. `D` is
//! this agent's rows of its basis, which is kept far from singular under `G = AᵀA`, and `V = H·D`.

use std::sync::Arc;

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Accum, Mat, MatRef, Par};

use crate::block::{Block, RowValues, Stacked};
use crate::error::{Error, Result};
use crate::interrupt::Interrupt;
use crate::linalg::{LIFTS, axpy, dot, factor_in_place, product, solve_factored, symmetric, times, transposed_times};
use crate::newton::messages::Tuning;

/// Shares of a column's squared norm that are added to the diagonal of `G`, `H` and `E`, so that dependent columns have
/// a length, a curvature, and a bound on how far rounding errors move them.
const METRIC_RIDGE: f64 = 1e-7;
const LOSS_RIDGE: f64 = 1e-9;
const PENALTY_RIDGE: f64 = 1e-13;
/// A sample has at least this many rows, and that many for each column.
const SAMPLED_ROWS: (usize, usize) = (3000, 120);
/// Drawing it pays for this many times its rows, and from that many columns on.
const SAMPLING_PAYS: usize = 3;
const FEWEST_SAMPLED: usize = 10;
/// It must have each column's squared norm to within this share.
const EVEN: f64 = 0.2;
/// Two classes whose probabilities are both below this share of a row's top one are linked well enough through that one.
const NEGLIGIBLE: f64 = 0.1;

#[derive(Debug)]
pub(super) struct Hessian {
    /// Their numbers in the block.
    pub columns: Vec<usize>,
    gram: Mat<f64>,
    /// The columns' squared norms, none of which is 0.
    norms: Vec<f64>,
    curvatures: Arc<RowValues>,
    /// Whether a sample of the rows shows every column, once that is known.
    is_even: Option<bool>,
    pub loss: Mat<f64>,
    /// `AᵀW·1`.
    pub coupling: Vec<f64>,
    /// One over the intercept's curvature.
    level_share: f64,
    /// The diagonal of `E` that the factor of `H + E` has, or nothing if that is out of date.
    diagonal: Vec<f64>,
    factor: Mat<f64>,
    basis: Mat<f64>,
    /// `V`, which may lag behind the basis.
    images: Mat<f64>,
}

/// Appends the lower triangle of `leftᵀ · right`, column after column.
fn push_triangle(left: MatRef<'_, f64>, right: MatRef<'_, f64>, out: &mut Vec<f64>) {
    use BlockStructure::{Rectangular, TriangularLower};
    let mut square = Mat::zeros(left.ncols(), left.ncols());
    let left = left.transpose();
    triangular::matmul(
        &mut square,
        TriangularLower,
        Accum::Replace,
        left,
        Rectangular,
        right,
        Rectangular,
        1.0,
        Par::Seq,
    );
    (0..square.ncols()).for_each(|j| out.extend(&square.col_as_slice(j)[j..]));
}

impl Hessian {
    pub fn new() -> Self {
        Self {
            columns: Vec::new(),
            gram: Mat::new(),
            norms: Vec::new(),
            curvatures: Arc::new(RowValues::none()),
            is_even: None,
            loss: Mat::new(),
            coupling: Vec::new(),
            level_share: 0.0,
            diagonal: Vec::new(),
            factor: Mat::new(),
            basis: Mat::new(),
            images: Mat::new(),
        }
    }

    /// The number of directions in the basis.
    pub fn rank(&self) -> usize {
        self.basis.ncols()
    }

    /// Goes on with more columns, which start with the old ones. `gram(i, j)` is asked for `i ≥ j`.
    pub fn widen(&mut self, columns: Vec<usize>, norms: &[f64], gram: impl Fn(usize, usize) -> f64) {
        self.gram =
            symmetric(columns.len(), |j, column| column.iter_mut().zip(j..).for_each(|(out, i)| *out = gram(i, j)));
        self.norms = columns.iter().map(|&j| norms[j]).collect();
        self.basis.resize_with(columns.len(), self.rank(), |_, _| 0.0);
        (self.columns, self.is_even) = (columns, None);
    }

    /// Builds `H`, with new curvatures or else the last.
    pub fn weigh(
        &mut self,
        columns: &Stacked,
        curvatures: Option<&Arc<RowValues>>,
        tuning: Tuning,
        interrupt: &Interrupt,
    ) -> Result<()> {
        self.curvatures = curvatures.unwrap_or(&self.curvatures).clone();
        let block = &columns.block;
        let weighted = match columns.classes() {
            1 => self.weighted_gram(block, tuning, interrupt)?,
            _ => columns.class_curvature(&self.curvatures, &self.columns, NEGLIGIBLE, interrupt)?,
        };
        self.coupling = weighted.col_as_slice(0)[1..].to_vec();
        if !block.is_centred() {
            self.coupling.fill(0.0);
        }
        self.level_share = (weighted[(0, 0)] + tuning.floor * block.rows().total()).recip();
        let (sums, share) = (&self.coupling, self.level_share);
        self.loss = symmetric(sums.len(), |j, column| {
            column.copy_from_slice(&weighted.col_as_slice(j + 1)[j + 1..]);
            axpy(-share * sums[j], &sums[j..], column);
            axpy(tuning.floor, &self.gram.col_as_slice(j)[j..], column);
        });
        for (j, norm) in self.norms.iter().enumerate() {
            self.loss[(j, j)] += LOSS_RIDGE * (tuning.curvature * norm).max(weighted[(j + 1, j + 1)]);
        }
        self.images = Mat::zeros(sums.len(), 0);
        self.diagonal.clear();
        Ok(())
    }

    /// `H` only steers the steps, so a sample of many rows will do, unless a few of them carry some column.
    fn weighted_gram(&mut self, block: &Block, tuning: Tuning, interrupt: &Interrupt) -> Result<Mat<f64>> {
        let (rows, count) = (block.rows(), SAMPLED_ROWS.0.max(SAMPLED_ROWS.1 * self.columns.len()));
        let sum = (tuning.curvature - tuning.floor) * rows.total();
        if self.curvatures.values.len() < SAMPLING_PAYS * count
            || self.columns.len() < FEWEST_SAMPLED
            || !block.is_dense()
            || sum <= 0.0
        {
            return block.weighted_gram(&self.curvatures, &self.columns, interrupt);
        }
        if self.is_even.is_none() {
            let sample = RowValues::all(vec![1.0; rows.count()]).thinned(rows, rows.total(), count);
            let gram = block.weighted_gram(&sample, &self.columns, interrupt)?;
            self.is_even =
                Some(self.norms.iter().enumerate().all(|(j, norm)| (gram[(j + 1, j + 1)] / norm - 1.0).abs() < EVEN));
        }
        let sample = self.is_even.filter(|&is_even| is_even).map(|_| self.curvatures.thinned(rows, sum, count));
        block.weighted_gram(sample.as_ref().unwrap_or(&self.curvatures), &self.columns, interrupt)
    }

    fn factorize(&mut self, diagonal: Vec<f64>, coupled: Option<&Mat<f64>>) -> Result<()> {
        if diagonal == self.diagonal && coupled.is_none() && self.factor.nrows() == diagonal.len() {
            return Ok(());
        }
        self.diagonal = diagonal;
        for lift in LIFTS {
            self.factor = coupled.map_or_else(|| self.loss.clone(), |coupled| &self.loss + coupled);
            for (j, added) in self.diagonal.iter().enumerate() {
                self.factor[(j, j)] = (self.factor[(j, j)].abs() + added) * (1.0 + lift);
            }
            if factor_in_place(self.factor.as_mut()) {
                return Ok(());
            }
        }
        Err(Error::Invalid("the fit diverged: rescale the columns and the target".into()))
    }

    /// Takes `E`, as a diagonal and the rest. Appends `K = DᵀV`, `F = VᵀJED` and `b = VᵀJg`, and returns `gᵀJg`.
    pub fn summarize(
        &mut self,
        (mut diagonal, coupled): (Vec<f64>, Option<Mat<f64>>),
        curvature: f64,
        gradient: &[f64],
        out: &mut Vec<f64>,
    ) -> Result<f64> {
        axpy(PENALTY_RIDGE * curvature, &self.norms, &mut diagonal);
        self.factorize(diagonal, coupled.as_ref())?;
        let (size, known) = (self.columns.len(), self.images.ncols());
        let new = product(self.loss.as_ref(), self.basis.subcols(known, self.rank() - known));
        if known == 0 {
            self.images = new;
        } else {
            self.images.resize_with(size, self.rank(), |i, j| new[(i, j - known)]);
        }
        push_triangle(self.basis.as_ref(), self.images.as_ref(), out);

        let mut pulled = Mat::from_fn(size, self.rank(), |i, j| self.diagonal[i] * self.basis[(i, j)]);
        if let Some(coupled) = coupled {
            pulled += product(coupled.as_ref(), self.basis.as_ref());
        }
        solve_lower_triangular_in_place(self.factor.as_ref(), pulled.as_mut(), Par::Seq);
        solve_upper_triangular_in_place(self.factor.transpose(), pulled.as_mut(), Par::Seq);
        push_triangle(self.images.as_ref(), pulled.as_ref(), out);

        let mut step = gradient.to_vec();
        solve_factored(self.factor.as_ref(), &mut step);
        out.extend(transposed_times(&self.images, &step));
        Ok(dot(gradient, &step))
    }

    /// `−J·(g + V·α)`.
    pub fn direction(&self, gradient: &[f64], correction: &[f64]) -> Vec<f64> {
        let mut direction = times(&self.images, correction);
        direction.iter_mut().zip(gradient).for_each(|(out, gradient)| *out = -*out - gradient);
        solve_factored(self.factor.as_ref(), &mut direction);
        direction
    }

    /// `vector −= D · coordinates`.
    pub fn reduce(&self, vector: &mut [f64], coordinates: &[f64]) {
        axpy(-1.0, &times(&self.basis, coordinates), vector);
    }

    /// A vector's inner products under `G`: with itself, and with the basis.
    pub fn measure(&self, vector: &[f64]) -> (f64, Vec<f64>) {
        let mut image = times(&self.gram, vector);
        image.iter_mut().zip(vector).zip(&self.norms).for_each(|((out, x), norm)| *out += METRIC_RIDGE * norm * x);
        (dot(vector, &image), transposed_times(&self.basis, &image))
    }

    /// `vᵀHv`, for an intercept that stays where it is, and `vᵀGv`.
    pub fn energies(&self, vector: &[f64]) -> [f64; 2] {
        let [curved, flat] = [&self.loss, &self.gram].map(|matrix| dot(vector, &times(matrix, vector)).max(0.0));
        [curved + self.level_share * dot(&self.coupling, vector).powi(2), flat]
    }

    /// Replaces the basis by combinations of it.
    pub fn compress(&mut self, kept: &[f64]) {
        let kept = MatRef::from_column_major_slice(kept, self.rank(), kept.len() / self.rank());
        self.basis = product(self.basis.as_ref(), kept);
        self.images = Mat::zeros(self.columns.len(), 0);
    }

    pub fn push(&mut self, direction: &[f64]) {
        let rank = self.rank();
        if rank.is_power_of_two() {
            self.basis.reserve(direction.len(), 2 * rank);
        }
        self.basis.resize_with(direction.len(), rank + 1, |i, _| direction[i]);
    }
}
