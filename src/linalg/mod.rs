//! Vector kernels, with the instruction set chosen at run time, and the small matrices that the solvers keep.

mod buffer;
mod cholesky;
mod symmetric;
mod vector;

pub use buffer::zeros;
pub use cholesky::Cholesky;
pub use symmetric::{Symmetric, add_gram};
pub use vector::{axpy, dot, squared_norm, vectorized};
