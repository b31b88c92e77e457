//! What carries the agents' messages.

mod crew;
mod fit;
mod precompute;
mod problem;

pub use fit::{Fit, Warm};
pub use problem::Problem;
