//! The agent: consensus ADMM on the dual problem, with no I/O and no clock.
//!
//! In a round every [`Agent`] follows the same [`Plan`]: it solves its own step, sends its multiplier `μ` to its
//! neighbours, takes in the sum of theirs, and hands over a [`Report`] of a few scalars. The reports are summed along
//! a spanning tree. From that sum alone a [`Controller`], which any agent can run for itself, makes the next plan.

mod acceleration;
mod agent;
mod anderson;
mod controller;
mod escape;
mod halpern;
mod plan;
mod report;
mod role;
mod segment;
mod sizes;
mod stopping;
mod thresholds;

use crate::network::Network;
pub use agent::{Agent, Start};
pub use controller::Controller;
pub use plan::{Plan, Steps};
pub use report::{Report, Survey};
pub use segment::Segment;
