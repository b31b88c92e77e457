//! Minimizes `L(Σ Aᵢxᵢ) + Σ rᵢ(xᵢ)`, where agent `i` holds the columns `Aᵢ` and talks only to its neighbours.
//!
//! Each module uses only those listed before it. `docs/methods/algorithm.md` has the derivation.

pub mod error;

pub mod interrupt;

pub mod progress;
mod random;

pub mod sums;

pub mod linalg;

pub mod graph;

pub mod block;

pub mod loss;

pub mod penalty;

pub mod network;

pub mod local;

pub mod admm;

pub mod newton;

pub mod linkage;

pub mod mpc;

pub mod sealed;

pub mod confidential;

pub mod net;

pub mod runtime;

#[cfg(feature = "python")]
mod python;
