//! Matches people who have no common id, by several exact keys. It does no I/O.
//!
//! A *field* is a tidied column with a role, and its *forms* are its whole value and some parts of it. A *key* is a set
//! of forms, and a row's *token* is their hash. Only the equality of tokens is ever tested, so they can pass through a
//! private alignment. `docs/methods/matching.md` describes the method.

mod census;
mod choice;
mod fields;
mod scheme;
mod vote;

pub use fields::{Fields, NO_TOKEN, Token, hash};
pub use scheme::{Key, MOST_FIELDS, MOST_KEYS, Scheme};
pub use vote::{Pair, Report, Rule, Settled, Votes, match_here};
