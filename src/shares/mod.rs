//! The confidential protocol, with no I/O and no clock: it speaks through whatever [`Wire`] it is given.
//!
//! All numbers are integers modulo 2⁶⁴. Whatever belongs to a row travels under a uniformly random mask. Each [`Party`]
//! draws its masks from a seed that the helper gave it, so the helper can [`deal`] what makes them cancel. The label
//! holder tells the helper each [`Task`], and learns the results. `docs/methods/confidential-protocol.md` has the formulas.
//!
//! The [`sealed`] mode has the same cast, wire and streams.

mod columns;
mod helper;
mod logistic;
mod party;
mod ring;
pub mod sealed;
mod series;
mod task;

pub use columns::Columns;
pub use helper::{deal, deal_from, fresh_seeds};
pub use logistic::Evaluation;
pub use party::{Moments, Party};
#[cfg(test)]
pub use ring::tampering;
pub use ring::{Mask, Seed};
pub use series::LARGEST_SCORE;
pub use task::{Shape, Task};

use crate::error::{Error, Result};

/// Who is who. The parties come first, and the helper is the next.
#[derive(Clone, Copy, Debug)]
pub struct Cast {
    pub parties: usize,
    pub holder: usize,
}

impl Cast {
    fn helper(self) -> usize {
        self.parties
    }

    fn others(self, index: usize) -> Vec<usize> {
        (0..self.parties).filter(|&party| party != index).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Seed,
    /// Shapes, the series' length, and leave for the helper to go on.
    Task,
    /// Columns, scores or shares, under masks.
    Masked,
    /// The label holder's shares of what the helper deals.
    Dealt,
    /// Sums over all rows.
    Aggregate,
    /// The way from a random order to a secret one.
    Shuffle,
}

/// Ordered messages between any two.
pub trait Wire {
    fn send(&mut self, to: &[usize], kind: Kind, words: &[u64]);

    /// The next message from there, which must be of that kind and length.
    fn receive(&mut self, from: usize, kind: Kind, count: usize) -> impl Future<Output = Result<Vec<u64>>>;

    /// Ends the run because of a message that makes no sense.
    fn blame(&self, culprit: usize, flaw: &'static str) -> Error;

    /// Fails if a long computation should end.
    fn check(&self) -> Result<()>;
}
