//! What carries the agents' messages.

mod align;
mod crew;
mod fit;
mod precompute;
mod problem;
mod remote;

pub use align::align;
pub use fit::{Fit, Warm};
pub use problem::Problem;
pub use remote::{Origin, Remote, Share, Snapshot};
