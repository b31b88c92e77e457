//! What travels along the tree. Row-sized vectors are in the iteration's scale (see [`Rows`](crate::block::Rows)).

mod codec;
mod teams;

use std::sync::Arc;

pub use teams::{MOST_DIRECTIONS, MOST_TAKEN_AT_ONCE, MOST_TEAMS, members, team_of};

use crate::block::RowValues;
use crate::linalg::axpy;
use crate::progress::{Record, Status};
use crate::sums::sums;

/// A search along a line ends at this multiple of the Newton step.
pub const FARTHEST: f64 = 64.0;
/// The most [images](Reply::images) in a reply.
pub const IMAGES: usize = 1 + MOST_TEAMS;

/// From the root to all agents.
#[derive(Clone, Debug)]
pub enum Order {
    /// Asks for the predictions of the starting coefficients, and for a [`Census`].
    Begin,
    /// Asks for a [`Model`].
    Slopes(Box<Slopes>),
    /// Asks for a [`Line`].
    Direction(Direction),
}

impl Order {
    /// Set if the order ends a round.
    pub fn verdict(&self) -> Option<Verdict> {
        if let Self::Direction(order) = self { order.verdict } else { None }
    }
}

sums! {
    /// The numbers that go with the slopes.
    Tuning {
        /// How far to go along the last direction.
        distance,
        /// The curvature of the penalties' envelopes, as a multiple of `reference` times a column's squared norm.
        stiffness,
        /// A typical row's curvature at the start.
        reference,
        /// Added to each row's curvature.
        floor,
        /// The weighted mean of the rows' curvatures, with the floor.
        curvature,
        /// The weight of the barrier that rounds the penalties' kinks off. It is 0 unless the loss's kinks are rounded.
        barrier,
        /// With it come the steepest slope of the loss, and the farthest that its rounding reaches.
        steepness,
        reach,
        /// A coefficient within this many widths of a rounded kink belongs on it.
        snap,
        /// Unless it is 0, the bases span all columns. The root's curvature is then exact whatever the agents take for
        /// theirs, so they take this for every row.
        nominal,
    }
}

/// How the last direction changes a basis.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Joining {
    /// The length of what joins of that direction's remainder, or 0 if nothing does.
    pub length: f64,
    /// The coordinates in the basis that are taken off the remainder before it joins.
    pub known: Vec<f64>,
    /// If there are any, the combinations of the basis that take its place, one after another.
    pub kept: Vec<f64>,
    /// If there is no remainder: for each of the team's agents, the directions of its own with which it completes the basis.
    pub missing: Vec<usize>,
}

impl Joining {
    /// The directions that complete the basis.
    pub fn completing(&self) -> usize {
        self.missing.iter().sum()
    }

    /// Whether something joins whose image the root lacks.
    pub fn needs_image(&self) -> bool {
        self.length != 0.0 && !self.known.is_empty()
    }
}

/// Asks for the Newton system in the space of the rows: `A·E⁻¹·g`, and then the lower triangle of `A·E⁻¹·Aᵀ`.
#[derive(Clone, Debug)]
pub struct KernelOrder {
    /// The share of its column's squared norm that each coefficient gets as curvature, beside its penalty's.
    pub damping: f64,
    /// The triangle's rows. There are none if the root has it already.
    pub rows: Vec<usize>,
    /// The agents' own blocks of the Hessian still help them to foresee their kinks.
    pub needs_blocks: bool,
}

#[derive(Clone, Debug)]
pub struct Slopes {
    pub tuning: Tuning,
    /// The penalties' multipliers become their envelopes' slopes.
    pub shift: bool,
    /// Agents may count on their coefficients reaching or leaving kinks.
    pub foresees: bool,
    /// Agents must look at their resting columns, because the fit may be about to end.
    pub scans: bool,
    /// The bases have a direction for each column as soon as it takes part.
    pub is_whole: bool,
    /// If set, there are no bases. It never travels over a link.
    pub kernel: Option<KernelOrder>,
    /// One for each basis.
    pub joinings: Vec<Joining>,
    /// μ of all rows, or the change of μ on some. It allows for the Newton step of the intercepts alone.
    pub slopes: RowValues,
    /// W, or for several classes their probabilities, unless the last one still serves.
    pub curvatures: Option<Arc<RowValues>>,
}

impl Slopes {
    pub fn of_all_rows(&self) -> Option<&[f64]> {
        self.slopes.rows.is_none().then_some(&self.slopes.values)
    }
}

/// What the root has made of a round.
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    pub record: Record,
    /// Why the fit is over, if it is. The direction is then left alone.
    pub status: Option<Status>,
}

#[derive(Clone, Debug)]
pub struct Direction {
    /// `None` before the first round.
    pub verdict: Option<Verdict>,
    /// What the model expects the objective to fall by, times two.
    pub gain: f64,
    /// α, which corrects the agents' own steps. With a kernel it is the step of the slopes.
    pub correction: Vec<f64>,
    /// c, the direction's projection on the bases, one after another.
    pub projection: Vec<f64>,
    /// The images that are wanted: that of the direction, and for each basis that of its remainder `d − D·c`.
    pub wanted: Vec<bool>,
}

sums! {
    Census {
        /// The intercept that goes with centred columns.
        level,
        /// The agents whose coefficients are not all zero.
        warm,
        columns,
        /// Only in one process: the agents whose penalty has kinks, those whose penalty couples coefficients, the sum
        /// of the columns' squared norms over their L2 weights, and the stored entries.
        kinked,
        coupled,
        looseness,
        entries,
    }
}

sums! {
    /// How far the envelopes and the rounded kinks are from the penalties, at some point.
    Strain {
        /// What a step of the multipliers would gain.
        moved,
        /// How far the rounded kinks lie above their tangents.
        gap,
        /// What the way from the point to its answer costs a smooth objective.
        cost,
        /// The length of that way, in predictions.
        way,
    }
}

sums! {
    /// In a reply it is followed by a [`Strain`], by [each basis's sums](model_length), and if the bases are
    /// [kept whole](Slopes::is_whole), by the directions that each agent lacks.
    Model {
        /// `gᵀJg`.
        gain,
        /// The columns that take part, and those that do not yet but would help or have not been looked at.
        columns,
        waiting,
        penalty,
        /// The agents whose penalty keeps their coefficients from growing.
        restrained,
        /// The sums of the squared gradient over each column's squared norm, L2 weight and squared L1 weight.
        by_norm,
        by_l2,
        by_l1,
        /// The sum of the squares of the L1 terms.
        l1_squares,
    }
}

sums! {
    /// In a reply it is followed by the [`Strain`] after a whole step, and by [each basis's sums](line_length).
    Line {
        /// `−gᵀd`.
        descent,
        /// The agents that count on that.
        foreseen,
        /// The L2 terms' curvature along the direction.
        curvature,
        /// The direction's squared length if no columns cancelled, and that of the part that a penalty resists.
        size,
        resisted,
    }
}

/// A basis adds to a [`Model`] its columns that take part, the lower triangles of `K` and `F`, `b`, and with an image
/// that direction's inner products with the basis.
pub fn model_length(rank: usize) -> usize {
    1 + rank * (rank + 3)
}

/// It adds to a [`Line`] the remainder's inner products with itself and with the basis.
pub fn line_length(rank: usize) -> usize {
    1 + rank
}

/// From an agent to the root, summed over its branch.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub sums: Vec<f64>,
    /// Threes of start, end and rate: the stretches of the line on which a penalty's slope rises.
    pub ramps: Vec<f64>,
    /// Products with the columns: one of all agents, then one for each basis, or row after row those
    /// that complete it. A missing or empty one is zero.
    pub images: Vec<Vec<f64>>,
}

impl Reply {
    pub fn add(&mut self, other: Self) {
        self.images.resize(self.images.len().max(other.images.len()), Vec::new());
        for (own, part) in self.images.iter_mut().zip(other.images).chain([(&mut self.sums, other.sums)]) {
            if own.is_empty() {
                *own = part;
            } else if !part.is_empty() {
                axpy(1.0, &part, own);
            }
        }
        self.ramps.extend(other.ramps);
    }
}
