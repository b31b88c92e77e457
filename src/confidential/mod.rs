//! The confidential mode: sums over the rows are computed on secret shares, and opened to the label holder.
//!
//! The label holder tells the helper each [`Task`], and all members then run the same method of [`Member`].
//! `docs/methods/confidential-protocol.md` has the formulas.

mod columns;
mod logistic;
mod member;
mod task;

pub use columns::Columns;
pub use logistic::{Evaluation, LARGEST_SCORE};
pub use member::{Member, Moments};
pub use task::{Shape, Task};
