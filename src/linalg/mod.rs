//! Vector kernels, with the instruction set chosen at run time, and the small matrices that the solvers keep.

mod block_diagonal;
mod buffer;
mod cholesky;
mod cross;
mod levels;
mod roots;
mod rounding;
mod small;
mod symmetric;
mod table;
mod vector;

pub use block_diagonal::{BlockDiagonal, Factor, scale_rows};
pub use buffer::{Buffer, zeros};
pub use cholesky::Cholesky;
pub use cross::add_cross;
pub use levels::Levels;
pub use roots::{LANES, exp, find_roots, logarithms, water_level};
pub use rounding::{Rounding, above_tangent};
pub use small::{pack_lower, product, symmetric, times, transposed_times};
pub use symmetric::{LIFTS, Symmetric, add_gram, factor_in_place, solve_factored};
pub use table::{Proximal, Table};
pub use vector::{axpy, dot, extent, prefetch, squared_norm, sum_over, vectorized};
