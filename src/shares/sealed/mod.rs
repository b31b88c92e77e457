//! Arrays of fixed-point numbers under additive shares modulo 2¹²⁸, for the sealed mode.
//!
//! The parties and the helper make the same calls on a [`Circuit`], in the same order. A party gives and gets its shares.
//! The helper gives and gets zeros of the same length, and works on the masks: it can draw every party's, and deals what
//! depends on their sum. An array's binary places are the caller's to keep track of. Only [`Circuit::reveal`] opens a value.
//!
//! All parties must round public numbers alike, on any machine. So those come from plain arithmetic and `libm` alone.

mod bits;
mod exchange;
mod functions;
mod inverse;
mod order;
mod product;
mod series;
mod table;
mod word;

pub use exchange::{Circuit, Member};
pub use functions::{EXP_RANGE, Function, LOGISTIC_RANGE};
pub use inverse::{RIDGE_PLACES, inverse_places};
pub use order::Order;
pub use table::Table;
pub use word::{decode, encode};

/// Those of the functions' results.
pub const PLACES: u32 = 44;
