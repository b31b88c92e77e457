//! Fixed-point arithmetic on secret shares, among some parties and a helper. It knows no loss and does no I/O.
//!
//! The parties and the helper are the *members* of a [`Circuit`], and all run the same program on it. A [`Shared`] number
//! is the sum of the members' shares. The parties send each other nothing but shares under fresh uniform pads. The helper
//! knows those pads and deals whatever depends on them, but it never sees a message. Only [`Circuit::reveal`] and its two
//! siblings in `reveal.rs` open a value.
//!
//! An operation that needs the other parties is a future. Futures that are polled together share their messages, so a
//! program takes as many one-way trips as its longest chain of operations.
//!
//! All members must round public numbers alike, on any machine. So those come from plain arithmetic and `libm` alone.

mod circuit;
mod compare;
mod dealer;
mod functions;
mod inverse;
mod kernel;
mod lazy;
mod leading;
mod masked;
mod order;
mod reveal;
mod ring;
mod route;
mod series;
mod shared;
mod table;
pub mod triangle;
mod wire;

pub use circuit::Circuit;
pub use compare::Bits;
pub use dealer::{Seeds, fresh_seeds};
pub use functions::{Function, Logistic, MOST_DIGITS};
pub use inverse::Iteration;
pub use lazy::{Lazy, alongside, in_turns, lazy, lazy_with, ready};
pub use masked::Masked;
pub use order::{Order, inverted};
pub use ring::{Ring, nearest, power_of_two};
pub use route::Route;
pub use series::Series;
pub use shared::Shared;
pub use table::Table;
pub use wire::{Cast, Kind, Wire};

/// The binary places that a number keeps when it becomes a factor, unless its caller asks for others.
pub const PLACES: i32 = 44;
/// Shares are integers modulo 2 to this power, or to a smaller one where that saves bytes.
pub const WIDEST: i32 = 128;
