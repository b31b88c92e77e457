//! An agent's block `H = AᵀWA` of the loss's curvature, on the columns that take part, once the intercept is solved for.
//!
//! `H` only steers the steps, so it may be as coarse as pays: built from a sample of the rows, the same for all classes,
//! or just its diagonal.

use std::sync::Arc;

use faer::Mat;

use super::columns::Columns;
use crate::block::{Block, RowValues};
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{BlockDiagonal, axpy, dot, symmetric};
use crate::network::Network;
use crate::newton::messages::{MOST_TAKEN_AT_ONCE, Tuning};

/// The most columns of a dense matrix. An agent keeps three, and factors one in most rounds.
pub const MOST_COLUMNS: usize = 2500;
/// Shares of a column's squared norm that are added to the diagonal of `G` and `H`, so that dependent columns have a
/// length and a curvature.
const METRIC_RIDGE: f64 = 1e-7;
const LOSS_RIDGE: f64 = 1e-9;
/// A sample has at least this many rows, and that many for each column.
const SAMPLED_ROWS: (usize, usize) = (3000, 120);
/// Drawing it pays for this many times its rows, and from that many columns on.
const SAMPLING_PAYS: usize = 3;
const FEWEST_SAMPLED: usize = 10;
/// It must have each column's squared norm to within this share.
const EVEN: f64 = 0.2;
/// Two classes whose probabilities are both below this share of a row's top one are linked well enough through that one.
const NEGLIGIBLE: f64 = 0.1;
/// A round takes as long for each stored entry as a dense matrix takes for this many products.
const PRODUCTS_PER_ENTRY: f64 = 15.0;
/// A dense matrix is worth that many rounds from the start.
const CREDIT: f64 = 8.0;
/// The most coefficients whose curvature couples all classes: in one process, and where rounds are dear.
const MOST_WITH_CLASSES: (usize, usize) = (MOST_TAKEN_AT_ONCE, 640);

#[derive(Debug, Default)]
pub(super) struct Hessian {
    /// `G = AᵀA`, under which the basis is kept far from singular. Its form never changes.
    gram: BlockDiagonal,
    /// The columns' squared norms, none of which is 0.
    pub norms: Vec<f64>,
    curvatures: Arc<RowValues>,
    /// Whether a sample of the rows shows every column, once that is known.
    is_even: Option<bool>,
    pub loss: BlockDiagonal,
    /// `AᵀW·1`.
    coupling: Vec<f64>,
    /// One over the intercept's curvature.
    level_share: f64,
    /// The products that a dense `H` may cost: what the rounds have cost so far. It is infinite where one is needed.
    budget: f64,
    most_with_classes: usize,
}

/// The symmetric matrix at some places of a lower triangle.
fn submatrix(lower: &Mat<f64>, places: &[usize]) -> Mat<f64> {
    symmetric(places.len(), |j, column| {
        let whole = lower.col_as_slice(places[j]);
        column.iter_mut().zip(&places[j..]).for_each(|(out, &i)| *out = whole[i]);
    })
}

impl Hessian {
    pub fn new(network: &Network, columns: &Columns) -> Self {
        let is_thrifty = network.settings.in_process && network.loss.shape.is_smooth();
        let credit = CREDIT * PRODUCTS_PER_ENTRY * (columns.all.classes() * columns.all.block.stored()) as f64;
        Self {
            budget: if is_thrifty { credit } else { f64::INFINITY },
            most_with_classes: if is_thrifty { MOST_WITH_CLASSES.0 } else { MOST_WITH_CLASSES.1 },
            ..Self::default()
        }
    }

    /// From now on `H` is one dense matrix, to which a penalty can add its own.
    pub fn keep_whole(&mut self) {
        (self.budget, self.most_with_classes) = (f64::INFINITY, usize::MAX);
    }

    /// From now on it is diagonal, because the root has the exact system.
    pub fn keep_diagonal(&mut self) {
        self.budget = f64::NEG_INFINITY;
    }

    /// Undoes that, for a new basis.
    pub fn restore(&mut self, columns: &Columns, norms: &[f64], interrupt: &Interrupt) -> Result<()> {
        (self.budget, self.norms) = (f64::INFINITY, Vec::new());
        self.widen(columns, norms, None, interrupt)
    }

    fn affords_dense(&self, columns: &Columns) -> bool {
        let (block, classes) = (&columns.read().block, columns.all.classes());
        let width = columns.active.len().min(block.columns());
        let entries = (width * block.stored()) as f64 / block.columns() as f64;
        let (rows, size) = (block.rows().count() as f64, width as f64);
        // A sparse row's products are few, but each is slow.
        let summed = entries * entries / rows * if block.is_dense() { 0.5 } else { 5.0 };
        let is_cheap =
            width <= MOST_TAKEN_AT_ONCE || 3.0 * (summed + classes as f64 * size.powi(3) / 3.0) <= self.budget;
        width * width * classes <= MOST_COLUMNS * MOST_COLUMNS && is_cheap && self.budget >= 0.0
    }

    /// Counts a round, and returns whether the rounds have now paid for a dense `H`.
    pub fn has_earned_more(&mut self, columns: &Columns) -> bool {
        self.budget += PRODUCTS_PER_ENTRY * (columns.all.classes() * columns.read().block.stored()) as f64;
        matches!(self.loss, BlockDiagonal::Diagonal(_)) && self.affords_dense(columns)
    }

    /// Goes on with more columns. `gram` is `G`, if that is at hand.
    pub fn widen(
        &mut self,
        columns: &Columns,
        norms: &[f64],
        gram: Option<Mat<f64>>,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let is_dense = match self.gram {
            _ if self.norms.is_empty() => {
                columns.all.block.columns().pow(2) * columns.all.classes() <= MOST_COLUMNS.pow(2)
                    && self.affords_dense(columns)
            }
            BlockDiagonal::Dense(_) => self.budget >= 0.0,
            BlockDiagonal::Diagonal(_) => false,
        };
        (self.norms, self.is_even) = (columns.picked(norms), None);
        self.gram = if let Some(gram) = gram {
            BlockDiagonal::Dense(vec![gram])
        } else if is_dense {
            let ones = RowValues::all(vec![1.0; columns.all.block.rows().count()]);
            let (lower, classes) = columns.read().class_gram(&ones, &columns.places(), interrupt)?;
            BlockDiagonal::Dense(classes.iter().map(|places| submatrix(&lower, places)).collect())
        } else {
            BlockDiagonal::Diagonal(self.norms.clone())
        };
        Ok(())
    }

    /// Builds `H`, with new curvatures or else the last.
    pub fn weigh(
        &mut self,
        columns: &Columns,
        curvatures: Option<&Arc<RowValues>>,
        mut tuning: Tuning,
        interrupt: &Interrupt,
    ) -> Result<()> {
        self.curvatures = curvatures.unwrap_or(&self.curvatures).clone();
        let (stacked, places, is_dense) = (columns.read(), columns.places(), self.affords_dense(columns));
        let (block, count) = (&stacked.block, stacked.block.rows().count());
        self.coupling = vec![0.0; places.len()];
        if tuning.nominal > 0.0 {
            let ridge: Vec<f64> = self.norms.iter().map(|norm| METRIC_RIDGE * norm).collect();
            self.loss = self.gram.scaled(tuning.nominal, &ridge);
            return Ok(());
        }
        if stacked.classes() > 1 && is_dense && stacked.count() <= self.most_with_classes {
            let lower = stacked.class_curvature(&self.curvatures, &places, NEGLIGIBLE, interrupt)?;
            let mut whole = submatrix(&lower, &(1..=places.len()).collect::<Vec<_>>());
            self.add_floor(&mut whole, 0, tuning);
            self.loss = BlockDiagonal::Dense(vec![whole]);
            return Ok(());
        }
        let mut weights = self.curvatures.clone();
        if stacked.classes() > 1 {
            let mut means = vec![0.0; count];
            for chances in weights.whole(stacked.rows().count()).chunks(count) {
                means.iter_mut().zip(chances).for_each(|(mean, p)| *mean += (p * (1.0 - p)).max(0.0));
            }
            let divisor = (stacked.classes() - 1) as f64;
            means.iter_mut().for_each(|mean| *mean /= divisor);
            weights = Arc::new(RowValues::all(means));
        }
        if matches!(self.gram, BlockDiagonal::Diagonal(_)) && weights.values.is_empty() && is_dense {
            // Equal curvatures come as the floor, for which there is no dense `G`.
            (weights, tuning.floor) = (Arc::new(RowValues::all(vec![tuning.floor; count])), 0.0);
        }
        let share =
            |total: f64| if block.is_centred() { (total + tuning.floor * block.rows().total()).recip() } else { 0.0 };
        let sums = if is_dense {
            let sample = self.sample(block, &weights, &places, tuning, interrupt)?;
            let (lower, classes) = stacked.class_gram(sample.as_ref().unwrap_or(&weights), &places, interrupt)?;
            let (mut blocks, mut sums) = (Vec::new(), Vec::new());
            self.level_share = share(lower[(0, 0)]);
            for places in &classes {
                let (mut own, first) = (submatrix(&lower, places), sums.len());
                self.add_floor(&mut own, first, tuning);
                sums.extend(places.iter().map(|&j| lower[(j, 0)]));
                for (j, sum) in sums[first..].iter().enumerate() {
                    axpy(-self.level_share * sum, &sums[first..], own.col_as_slice_mut(j));
                }
                blocks.push(own);
            }
            self.loss = BlockDiagonal::Dense(blocks);
            sums
        } else if block.is_dense() {
            // Dense columns all meet about the mean curvature, and finding out would cost a pass.
            let mean = tuning.floor
                + dot(&weights.whole(count), block.rows().weights().unwrap_or(block.rows().roots()))
                    / block.rows().total();
            self.loss = BlockDiagonal::Diagonal(self.norms.iter().map(|norm| mean * norm).collect());
            self.coupling.clone()
        } else {
            let (total, sums, squares) = block.weighted_norms(&weights.whole(count), interrupt)?;
            let [sums, squares] = [sums, squares].map(|own| columns.as_active(own.repeat(stacked.classes())));
            self.level_share = share(total);
            let entry = |((square, sum), norm): ((&f64, &f64), &f64)| {
                let ridge = LOSS_RIDGE * (tuning.curvature * norm).max(*square);
                (square - self.level_share * sum * sum).max(0.0) + tuning.floor * norm + ridge
            };
            self.loss = BlockDiagonal::Diagonal(squares.iter().zip(&sums).zip(&self.norms).map(entry).collect());
            sums
        };
        if block.is_centred() && stacked.classes() == 1 {
            self.coupling = sums;
        }
        Ok(())
    }

    /// Adds the floor and the ridge to the block of `H` that starts at column `first`.
    fn add_floor(&self, block: &mut Mat<f64>, first: usize, tuning: Tuning) {
        let (size, mut column) = (block.nrows(), vec![0.0; self.norms.len()]);
        for j in 0..size {
            column[first..first + size].fill(0.0);
            self.gram.add_column(first + j, tuning.floor, &mut column);
            column[first + j] += LOSS_RIDGE * (tuning.curvature * self.norms[first + j]).max(block[(j, j)]);
            axpy(1.0, &column[first..first + size], block.col_as_slice_mut(j));
        }
    }

    /// A sample of many rows will do, unless a few of them carry some column.
    fn sample(
        &mut self,
        block: &Block,
        weights: &RowValues,
        places: &[usize],
        tuning: Tuning,
        interrupt: &Interrupt,
    ) -> Result<Option<RowValues>> {
        let (rows, count) = (block.rows(), SAMPLED_ROWS.0.max(SAMPLED_ROWS.1 * places.len()));
        let sum = (tuning.curvature - tuning.floor) * rows.total();
        let is_single = std::ptr::eq(weights, &*self.curvatures);
        let pays = weights.values.len() >= SAMPLING_PAYS * count && places.len() >= FEWEST_SAMPLED && block.is_dense();
        if !(pays && is_single && sum > 0.0) {
            return Ok(None);
        }
        if self.is_even.is_none() {
            let sample = RowValues::all(vec![1.0; rows.count()]).thinned(rows, rows.total(), count);
            let gram = block.weighted_gram(&sample, places, interrupt)?;
            self.is_even =
                Some(self.norms.iter().enumerate().all(|(j, norm)| (gram[(j + 1, j + 1)] / norm - 1.0).abs() < EVEN));
        }
        Ok(self.is_even.filter(|&is_even| is_even).map(|_| weights.thinned(rows, sum, count)))
    }

    /// `G · vector`.
    pub fn metric(&self, vector: &[f64]) -> Vec<f64> {
        let mut image = self.gram.times(vector);
        image.iter_mut().zip(vector).zip(&self.norms).for_each(|((out, x), norm)| *out += METRIC_RIDGE * norm * x);
        image
    }

    /// `vᵀHv`, for an intercept that stays where it is, and `vᵀGv`.
    pub fn energies(&self, vector: &[f64]) -> [f64; 2] {
        [self.loss.energy(vector) + self.level_share * dot(&self.coupling, vector).powi(2), self.gram.energy(vector)]
    }
}
