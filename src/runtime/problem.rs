use std::sync::Arc;

use crate::admm::Settings;
use crate::block::Matrix;
use crate::graph::Graph;
use crate::loss::Loss;

/// A fit whose blocks are all in this process, without its penalties.
pub struct Problem<'a> {
    pub matrices: Vec<Matrix<'a>>,
    pub targets: &'a [f64],
    pub weights: Option<&'a [f64]>,
    pub loss: Arc<dyn Loss>,
    /// Take the weighted mean of the rows' losses, and not their sum.
    pub average: bool,
    pub intercept: bool,
    pub graph: Graph,
    pub label_holder: Option<usize>,
    pub settings: Settings,
    /// `None` does it where it is faster.
    pub precompute: Option<bool>,
}
