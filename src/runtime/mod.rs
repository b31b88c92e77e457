//! What carries the agents' messages: within one process, or over the network.

mod align;
mod axes;
mod coding;
mod curve;
mod linking;
mod links;
mod masked;
mod process;
mod remote;
pub mod serving;
mod star;

pub use align::{Matching, align};
pub use coding::Coding;
pub use linking::link;
pub use links::Links;
pub use masked::masked_sum;
pub use process::{Fit, Pooled, Problem, Warm};
pub use remote::{Origin, Remote, Share, Snapshot};
