//! Ordered, reliable messages between neighbours, over connections that may break.
//!
//! A [`Post`] is one party's way to its neighbours. Each of its links is a task that keeps a ledger of chunks, repeats
//! what a broken connection lost, and sends heartbeats while the party computes. Links take their connections as
//! [`Pipe`]s, which a [`Node`] makes from gRPC streams under mutual TLS. The first fault anywhere spreads to all.
//!
//! A party that serves a model needs none of that: its [`Desk`] answers a [`Caller`]'s single questions.

mod alarm;
mod check;
mod desk;
mod dialing;
mod grpc;
mod identity;
mod journal;
mod ledger;
mod link;
mod loan;
mod node;
mod post;
mod sums;
pub mod wire;

pub use alarm::Alarm;
pub use check::{Finding, check};
pub use desk::{Caller, Desk, Letter};
pub use dialing::first_to_answer;
pub use grpc::SERVING;
pub use identity::{Identity, generate, read_certificate};
pub use journal::{Entry, Event, Journal};
pub use link::{Door, Offer, Pipe, Standing};
pub use node::{Contact, Node};
pub use post::{Post, Roll};
