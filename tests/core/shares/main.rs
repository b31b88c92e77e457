//! The engine of the private modes, and both modes on it, over a network in memory.

mod masks;
mod mpc;
mod sealed;
mod wire;
