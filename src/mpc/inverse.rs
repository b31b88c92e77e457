//! Linear systems, by Newton and Schulz's iteration.
//!
//! A step multiplies both sides of `Z·X = B` by `2 − Z`, which squares the distance of `Z` from the identity. While some
//! eigenvalues of `Z` may be small, both sides are also stretched, so that those grow fourfold in a step. An eigenvalue
//! that is too small for the number of steps does not reach 1, and the solution is then too short in its direction.

use futures_util::join;

use super::ring::power_of_two;
use super::{Shared, WIDEST, triangle};

/// The places of a stretch.
const STRETCH_PLACES: i32 = 6;
/// A quick step goes wrong for an entry of size 1 with a chance of 2 to the minus this.
const SAFETY: i32 = 42;
/// Above this size, the time of the products outweighs a trip, and they are taken in a ring of 64 bits.
const LARGEST_WIDE: usize = 400;

/// How to solve a system whose matrix is symmetric, and has its eigenvalues between `least` and 2.
#[derive(Clone, Copy)]
pub struct Iteration {
    pub size: usize,
    pub least: f64,
    /// The share by which the solution may be too short.
    pub error: f64,
    /// A quick iteration has 36 places in place of 52, and takes one trip a step in place of two. With a tiny chance it
    /// gives nonsense, so its result must be checked.
    pub is_quick: bool,
}

impl Iteration {
    /// The stretch after each step.
    fn stretches(self) -> Vec<f64> {
        let (unit, mut least, mut found) = (power_of_two(STRETCH_PLACES), self.least, Vec::new());
        while least < 1.0 - self.error {
            least *= 2.0 - least;
            found.push((2.0 * unit / (1.001 + least)).floor().max(unit) / unit);
            least *= found[found.len() - 1];
        }
        found
    }

    /// Solves for each row of `right`, which keeps its places. It also returns the sum of the amounts by which the
    /// eigenvalues have fallen short of 1.
    pub async fn solve(self, matrix: &Shared, right: &Shared, right_places: i32) -> (Shared, Shared) {
        let ring = if self.is_quick && self.size > LARGEST_WIDE { 64 } else { WIDEST };
        let places = if !self.is_quick {
            52
        } else if ring == 64 {
            30
        } else {
            36
        };
        let factor = async |values: &Shared, places: i32| match values.narrowed(places, SAFETY) {
            narrow if self.is_quick && narrow.bits - narrow.places >= SAFETY - 2 => narrow.mask_hopefully().await,
            _ => values.mask_exactly(places, WIDEST).await,
        };
        let (mut matrix, mut right) = (matrix.clone(), right.clone());
        for stretch in self.stretches() {
            let (upper, rows) = join!(factor(&matrix, places), factor(&right, right_places));
            let whole = upper.gather(triangle::whole(self.size));
            right = (rows.shares.shifted(1) - rows.cross(&whole, self.size)) * stretch;
            matrix = upper.shares.shifted(1) - whole.gram(self.size, ring);
            if ring < WIDEST {
                matrix = matrix.narrowed(places, 1).at(places).await;
            }
            matrix = matrix * stretch;
        }
        (right, -matrix.gather(triangle::diagonal(self.size)).sum() + self.size as i32)
    }
}
