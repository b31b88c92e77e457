//! What a circuit needs from the network.

use bytes::Bytes;

use crate::error::{Error, Result};

/// Who is who. The parties come first, and the helper is the next.
#[derive(Clone, Copy, Debug)]
pub struct Cast {
    pub parties: usize,
    /// The label holder. It is also the party that adds public terms, and that the helper talks to.
    pub holder: usize,
}

impl Cast {
    pub fn helper(self) -> usize {
        self.parties
    }

    pub(super) fn others(self, index: usize) -> impl Iterator<Item = usize> {
        (0..self.parties).filter(move |&party| party != index)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Seed,
    /// Public words for the helper: what to do next, what was opened to all, and leave to deal more.
    Task,
    /// Columns or shares under pads.
    Masked,
    /// The label holder's shares of what the helper deals.
    Dealt,
    /// Fresh shares of what is opened.
    Aggregate,
    /// The permutation that leads from a random order to a secret one, or some places in a random order.
    Shuffle,
    /// Keyed hashes for the helper to join.
    Tokens,
}

/// Ordered messages between any two members.
pub trait Wire: Send {
    /// Sends without waiting.
    fn send(&mut self, to: &[usize], kind: Kind, message: Bytes);

    /// Waits for that member's next message, which must be of that kind and have at most `limit` bytes.
    fn receive(&mut self, from: usize, kind: Kind, limit: usize) -> Result<Bytes>;

    /// Ends the run because of a message that makes no sense.
    fn blame(&self, culprit: usize, flaw: &'static str) -> Error;

    /// Fails if the run should end. Long computations call it often.
    fn check(&mut self) -> Result<()>;

    /// Takes note of values that have been opened to this member.
    fn shown(&mut self, what: &'static str, values: &[f64]);
}
