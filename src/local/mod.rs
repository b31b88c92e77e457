//! An agent's own step: the `x` that minimizes `scale · r(x) + ‖A·x − target‖² / 2`.

mod active_set;
mod composite;
mod descent;
mod kernel;
mod tall;
mod working_set;

use composite::Composite;
use kernel::Kernel;
pub use tall::Tall;
use working_set::WorkingSet;

use crate::block::Block;
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::penalty::Penalty;

/// A product of a column with a vector is rounding noise below this share of their norms.
const NOISE: f64 = 1e-13;
/// Under an L1 penalty a working set pays beyond this many columns, and below that many rows for each.
const SPARING: (usize, usize) = (128, 4);

/// One step to solve.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub penalty: &'a Penalty,
    pub scale: f64,
    /// The error in `A·x` that an iterative solver may leave, as a share of `‖A·x − target‖`.
    pub accuracy: f64,
    /// The error in the objective that a model of the penalty may have.
    pub slack: f64,
    pub scan: Scan,
    pub interrupt: &'a Interrupt,
}

/// How far a solver that works on a few columns looks at the others.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scan {
    Skip,
    /// Take in the most promising ones.
    Once,
    /// Go on until none would help.
    Exhaustive,
}

/// How far a solution may be from the exact one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shortfall {
    /// An estimate of the error in `A·x`.
    pub error: f64,
    /// Columns were left out without a look, or the solver knows of more to do.
    pub unscanned: bool,
    /// The solver took in columns, so this step is not the same map as the last one.
    pub changed: bool,
}

#[derive(Debug)]
pub enum Solver {
    Tall(Tall),
    WorkingSet(Box<WorkingSet>),
    Kernel(Kernel),
    Composite(Box<Composite>),
}

impl Solver {
    /// Picks a method for the block's shape and the penalty, and makes the first pass over the data.
    pub fn new(block: &mut Block, penalty: &Penalty, interrupt: &Interrupt) -> Result<Self> {
        let (rows, columns) = (block.rows().count(), block.columns());
        let is_sparing =
            columns > SPARING.0 && rows < SPARING.1 * columns && penalty.coordinates().iter().all(|c| c.l1 > 0.0);
        Ok(if !penalty.others().is_empty() {
            Self::Composite(Box::new(Composite::new(block, interrupt)?))
        } else if columns <= 64 || columns <= rows.min(largest_gram(block)) && !is_sparing {
            Self::Tall(Tall::new(block.gram(interrupt)?, rows))
        } else if penalty.is_ridge() && rows < columns && rows <= 2048 {
            Self::Kernel(Kernel::new(block, interrupt)?)
        } else {
            Self::WorkingSet(Box::new(WorkingSet::new(block, interrupt)?))
        })
    }

    /// Must be called before the first step with a new penalty or with coefficients that the solver did not produce.
    pub fn reset(&mut self, block: &mut Block, penalty: &Penalty, x: &mut [f64], interrupt: &Interrupt) -> Result<()> {
        x.iter_mut().zip(penalty.coordinates()).for_each(|(x, c)| *x = x.clamp(c.lower, c.upper));
        if matches!(self, Self::Kernel(_)) && !penalty.is_ridge()
            || matches!(self, Self::Composite(_)) == penalty.others().is_empty()
        {
            *self = Self::new(block, penalty, interrupt)?;
        }
        match self {
            Self::Tall(tall) => tall.reset(),
            Self::Composite(composite) => composite.reset(penalty),
            Self::WorkingSet(set) => set.reset(block, penalty, x, interrupt)?,
            Self::Kernel(kernel) => kernel.reset(block, penalty, interrupt)?,
        }
        Ok(())
    }

    /// The squared norm of a column.
    pub fn norm(&self, column: usize) -> f64 {
        match self {
            Self::Tall(tall) => tall.gram.diagonal(column),
            Self::WorkingSet(set) => set.block_norms[column],
            Self::Kernel(kernel) => kernel.norms[column],
            Self::Composite(composite) => composite.norms[column],
        }
    }

    /// Updates `x` and writes `A·x + level` to `product`.
    pub fn solve(
        &mut self,
        block: &Block,
        task: Task,
        (target, level): (&[f64], f64),
        x: &mut [f64],
        product: &mut [f64],
    ) -> Result<Shortfall> {
        let shortfall = match self {
            Self::WorkingSet(set) => return set.solve(block, task, (target, level), x, product),
            Self::Kernel(kernel) => kernel.solve(block, task, (target, level), x, product)?,
            Self::Composite(composite) => composite.solve(block, task, target, x)?,
            Self::Tall(tall) => {
                block.transposed(target, tall.correlation());
                tall.solve(task, x)?
            }
        };
        block.product(0..target.len(), x, level, product);
        Ok(shortfall)
    }
}

/// The most columns whose Gram matrix pays for itself.
fn largest_gram(block: &Block) -> usize {
    if block.is_dense() { 2048 } else { 512 }
}
