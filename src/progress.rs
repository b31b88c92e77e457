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
    /// Rounding errors keep the rounds from getting any further.
    Stalled,
    /// The fit is [far behind](is_behind) its forecast, and the other solver should go on.
    Behind,
}

/// What is remembered of a round.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub primal_residual: f64,
    pub dual_residual: f64,
    /// For Newton's method, the share of the first smoothing that is left.
    pub rho: f64,
    /// Sent by all agents together.
    pub bytes: usize,
}

impl Record {
    /// The number that is compared with the tolerance.
    pub fn residual(&self) -> f64 {
        self.primal_residual.max(self.dual_residual)
    }
}

/// Whether a fit has taken its `forecast` of rounds, and would at the pace of their later half need as many again, or has
/// taken four times as many. All agents have the same history, and come to the same answer.
pub fn is_behind(history: &[Record], tol: f64, forecast: usize) -> bool {
    let rounds = history.len();
    if rounds < forecast || !rounds.is_multiple_of(forecast.div_ceil(4)) {
        return false;
    }
    let least = |records: &[Record]| records.iter().map(Record::residual).fold(f64::MAX, f64::min);
    let (before, now) = (least(&history[..rounds / 2]), least(history));
    now / tol > (before / now) * (before / now) || rounds >= 4 * forecast
}

/// About the point with the least residual so far, for a fit that ends short of its tolerance.
#[derive(Debug)]
pub struct Best<T>(Option<(f64, T)>);

impl<T> Best<T> {
    pub const NONE: Self = Self(None);

    /// Takes in a round. Asking for the point only when the residual has fallen by a fifth makes that rare.
    pub fn observe(&mut self, history: &[Record], point: impl FnOnce() -> T) {
        let residual = history.last().map_or(f64::NAN, Record::residual);
        if residual < self.0.as_ref().map_or(f64::INFINITY, |best| 0.8 * best.0) {
            self.0 = Some((residual, point()));
        }
    }

    pub fn point(&self) -> Option<&T> {
        self.0.as_ref().map(|best| &best.1)
    }
}
