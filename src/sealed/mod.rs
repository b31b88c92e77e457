//! The sealed mode: Newton's method on secret shares, which opens only the answer and a few bits in each step.
//!
//! The parties and the helper all call the same function here, with the same public [`Task`] and each with its own
//! [`Data`]. `opened.rs` lists all that they are shown. `docs/methods/sealed-protocol.md` describes the method.

mod answer;
mod clusters;
mod columns;
mod cost;
mod description;
mod direction;
mod errors;
mod fit;
mod guards;
mod join;
mod lift;
mod loss;
mod measures;
mod newton;
mod opened;
mod penalty;
mod ranking;
mod rounding;
mod rows;
mod running;
mod sandwich;
mod search;
mod task;
mod wald;

pub use cost::{Cost, estimate, free_memory};
pub use description::{Description, Outline, Survival, Variable, describe};
pub use errors::Errors;
pub use fit::{Fit, Model, fit};
pub use guards::{confined_columns, flat_columns, narrow_columns, scarce_columns, thin_columns};
pub use join::{Entry, Join, Joined, Terms};
pub use rounding::fineness;
pub use search::{Search, search};
pub use task::{Data, FollowUp, MOST_COLUMNS, MOST_PARTIES, Response, Task};
