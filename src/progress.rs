//! What both solvers tell of a fit.

/// Why a fit is over.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Converged,
    OutOfRounds,
    /// The caller asked for it.
    Stopped,
    /// The iterates are no longer finite.
    Diverged,
    /// No coefficients bring the predictions into the domain of the loss.
    Infeasible,
    /// The objective keeps falling as the coefficients grow.
    Unbounded,
}

/// What is remembered of a round.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub primal_residual: f64,
    pub dual_residual: f64,
    pub rho: f64,
    /// Sent by all agents together.
    pub bytes: usize,
}
