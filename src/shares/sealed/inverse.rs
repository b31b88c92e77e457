//! The inverse of a matrix, by Newton and Schulz's iteration.
//!
//! With `Z = A·X`, a step multiplies both by `2 − Z`, which squares the distance of `Z` from the identity. While some
//! eigenvalues of `Z` may be small, both are also stretched, so that those grow fourfold in a step.

use super::exchange::Circuit;
use super::product::inner_products;
use crate::error::Result;
use crate::shares::Wire;

/// No eigenvalue may be below 2 to the minus this. The inverse has as many places.
pub const RIDGE_PLACES: u32 = 33;
/// Those of `Z`, and of a stretch.
const WORKING_PLACES: u32 = 52;
const STRETCH_PLACES: u32 = 6;
const ERROR: f64 = 1e-8;

/// The eigenvalues are below 2 to this power.
fn ceiling(size: usize) -> u32 {
    (size + 1).next_power_of_two().ilog2()
}

/// Those that a matrix of that size must have.
pub fn inverse_places(size: usize) -> u32 {
    WORKING_PLACES - ceiling(size)
}

/// The stretch before each step, in units of its last place.
fn stretches(size: usize) -> Vec<u128> {
    let unit = f64::from(1 << STRETCH_PLACES);
    let (mut low, mut found) = (0.5 / (1u64 << (RIDGE_PLACES + ceiling(size))) as f64, Vec::new());
    while low < 1.0 - ERROR {
        let stretch = if found.is_empty() { unit } else { (2.0 * unit / (1.001 + low)).floor().max(unit) };
        low *= stretch / unit * (2.0 - low * stretch / unit);
        found.push(stretch as u128);
    }
    found
}

impl<W: Wire> Circuit<'_, W> {
    /// Of a symmetric matrix whose diagonal is at most about 1.
    pub async fn invert(&mut self, matrix: &[u128], size: usize) -> Result<Vec<u128>> {
        let (count, one) = (size * size, u128::from(self.leads()) << (RIDGE_PLACES - ceiling(size)));
        let mut both = matrix.to_vec();
        both.extend((0..count).map(|at| if at.is_multiple_of(size + 1) { one } else { 0 }));
        for stretch in stretches(size).into_iter().skip(1).chain([1 << STRETCH_PLACES]) {
            let masked = self.mask(&both).await?.negated();
            let turned = masked
                .right(0..count)
                .map(|own| (0..own.len()).map(|at| own[at % size * size + at / size]).collect::<Vec<_>>());
            let products = inner_products(masked.left(&both, 0..2 * count), [&turned[0], &turned[1]], size);
            let terms =
                both.iter().zip(products).map(|(own, product)| (own << (WORKING_PLACES + 1)).wrapping_sub(product));
            both = self
                .cut(terms.map(|term| term.wrapping_mul(stretch)).collect(), WORKING_PLACES + STRETCH_PLACES)
                .await?;
        }
        Ok(both.split_off(count))
    }
}
