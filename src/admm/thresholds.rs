//! The numbers of the [stopping rule](super::stopping). Goals and depths are multiples of the tolerance.

// Measuring the residuals.

/// Differences below this share of the vectors that they come from are rounding noise.
pub const ROUNDING: f64 = 2e-14;
/// Squared products count towards that noise up to this multiple of the targets', so that a blow-up excuses nothing.
pub const LARGEST_PRODUCT: f64 = 1e6;
/// A looser tolerance loosens the goals alone, and not the floors under the residuals' scales.
pub const LOOSEST_TOL: f64 = 1e-5;
/// A tolerance below this asks for the coefficients, whose error goes with the root of the objective's.
pub const FINE_TOL: f64 = 1e-8;
/// An objective with kinks counts as zero below this multiple of `tol` times the null loss, as in an exact fit.
pub const KINKED_FLOOR: f64 = 1e-2;
/// The gap's second-order cost is overstated by this factor, so that the objective ends well within `tol`.
pub const CURVATURE_MARGIN: f64 = 100.0;
/// Under a smooth loss that is not quadratic, what an L2 penalty lets an error hide is often all there, and counts this often.
pub const RIDGE_MARGIN: f64 = 5.0;
/// An L1 penalty bounds what an error in the multiplier hides while the error is below this share of its weight.
pub const L1_SHARE: f64 = 0.1;

/// Columns that differ by a smaller share of their length can hide a gain behind any of the goals below,
pub const NARROW: f64 = 1e-3;
/// unless the dual residual is within this share of their difference.
pub const SEEN: f64 = 1e-4;
/// An agent's Gram matrix loses the gain between own columns that differ by less than this share.
pub const BLURRED: f64 = 1e-5;

// Losses with kinks.

/// The primal residual prices every row as if it sat on a kink, so it may stay above the tolerance.
pub const KINKED_GOAL: f64 = 3.0;
/// The predictions are at rest when going as far as they last went could gain less than this.
pub const RESTING: f64 = 0.03;
/// The dual goal of predictions at rest, where its effect is of second order. More would hide collinear columns.
pub const RESTING_GOAL: f64 = 10.0;

// Smooth losses.

/// The dual residual need not go below the tolerance if the penalty lets it hide at most this.
pub const HARMLESS: f64 = 0.5;
/// Before this round it must be that. A fit that is so quick may be near the bound, and gains its further digits cheaply.
pub const EARLY: (usize, f64) = (50, 0.05);
/// The primal goal of a single agent. With more, the primal residual overstates the gap by enough.
pub const LONE_GOAL: f64 = 0.05;
/// The wait is the round divided by the first round whose residuals were within this.
pub const CLOSE: f64 = 100.0;
/// The dual goal before any wait, which exposes columns that differ by about 1e-6 of their length.
pub const DEEPEST: f64 = 1e-5;
/// Rounding makes a lower relative error unreliable, so only the user's own tolerance asks for one.
pub const LEAST_GOAL: f64 = 1e-10;

/// A dual goal that holds after some wait.
pub struct Rung {
    pub waited: f64,
    /// If given, the rung is only for losses that are not quadratic, and from this round on.
    pub round: Option<usize>,
    pub depth: f64,
}

/// The first rung that a fit has reached sets its dual goal. The longer the acceleration has searched in vain for a
/// hidden direction, the less likely there is one, and a loss that is not quadratic gains its last digits slowly.
pub const LADDER: [Rung; 3] = [
    Rung { waited: 3.0, round: Some(300), depth: 0.1 },
    Rung { waited: 4.0, round: None, depth: 1e-2 },
    Rung { waited: 1.8, round: None, depth: 1e-3 },
];

/// Both goals under a fine tolerance, unless the penalty bounds the coefficients' error.
pub const FINE_DEPTH: f64 = 1e-4;
/// The wait after which rounding is taken to keep the residuals above that.
pub const FINE_WAIT: f64 = 1.6;
/// The goals after that for a round in closed form, whose residuals can go lower.
pub const EXACT_DEPTH: f64 = 1e-3;
/// The wait after which those are given up too.
pub const EXACT_WAIT: f64 = 50.0;
/// The duality gap may end a fit from this round on. A quicker fit gains its further digits cheaply.
pub const DRAGGING_ROUND: usize = 100;
/// The residuals must be within this even then, as the gap's bound is estimated from them.
pub const DRAGGING: f64 = 10.0;
/// The duality gap that ends a fit: the accuracy that the residuals' goals usually give.
pub const CERTIFIED: f64 = 0.1;

// Problems without an optimum.

/// Classes are separated when the whole objective is below this share of one row's null loss.
pub const SEPARATED: f64 = 0.01;
/// The gap must be too small to change the sign of such margins.
pub const SEPARATED_GAP: f64 = 1.0;
/// The gap counts as falling when it is below this share of its last low.
pub const GAP_FALL: f64 = 0.9;
/// Constraints are infeasible if σ shrinks by this factor while the gap does not fall.
pub const INFEASIBLE_PRESSURE: f64 = 1e12;

// The drift that extrapolations may cause.

/// As a share of the tolerance. A loss that fades gets all of it, since it needs long extrapolations.
pub const LEEWAY: f64 = 1e-3;
/// As a share of the targets, so that an exact fit can still extrapolate.
pub const LEAST_LEEWAY: f64 = 1e-12;
