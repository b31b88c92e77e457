//! Newton's method along a spanning tree, with no I/O and no clock.
//!
//! The [`Root`] has the labels and the summed predictions. It sends an [`Order`] down the tree, every [`Agent`] answers
//! it with a [`Reply`], and the replies are summed on their way up. A round has two orders:
//!
//! 1. [`Direction`]: each agent solves its part of the Newton system, and replies with its image. The root searches that line.
//! 2. [`Slopes`]: each agent steps, forms its gradient and its block of the Hessian, and replies with small sums.
//!
//! The model of the Hessian is exact on the directions seen so far, of which a round adds one for each team, and
//! block diagonal on the rest. Terms with kinks are smoothed by the method of multipliers. `docs/methods/newton.md` has the
//! derivation.
//!
//! `root/` and `agent/` import `messages/`, and never each other.

mod agent;
mod messages;
mod root;

pub use agent::{Agent, MOST_COLUMNS};
pub use messages::{Direction, IMAGES, Order, Reply, Slopes, Verdict};
pub use root::Root;
