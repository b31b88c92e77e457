use super::active_set::ActiveSet;
use super::{Shortfall, Task};
use crate::error::Result;
use crate::linalg::Symmetric;

/// The step of a block with few columns. It sees the data only through `AᵀA` and `Aᵀ·target`.
#[derive(Debug)]
pub struct Tall {
    pub(super) gram: Symmetric,
    correlation: Vec<f64>,
    active_set: ActiveSet,
}

impl Tall {
    pub(super) fn new(gram: Symmetric, rows: usize) -> Self {
        Self { correlation: vec![0.0; gram.size()], active_set: ActiveSet::new(rows, gram.size()), gram }
    }

    pub(super) fn reset(&mut self) {
        self.active_set.reset();
    }

    /// Where `Aᵀ·target` goes before [`Self::solve`].
    pub fn correlation(&mut self) -> &mut [f64] {
        &mut self.correlation
    }

    pub fn solve(&mut self, task: Task, x: &mut [f64]) -> Result<Shortfall> {
        let error = self.active_set.solve(&self.gram, &self.correlation, task.penalty.coordinates(), task, x)?;
        Ok(Shortfall { error, ..Shortfall::default() })
    }
}
