//! What carries the agents' messages: within one process, or over the network.

mod align;
mod process;
mod remote;

pub use align::align;
pub use process::{Fit, Problem, Warm};
pub use remote::{Origin, Remote, Share, Snapshot};
