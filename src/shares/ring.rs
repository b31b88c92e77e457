//! Vectors of integers modulo 2⁶⁴.

use chacha20::ChaCha12Rng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use crate::linalg::vectorized;

/// The rows of a product that stay in the first cache.
const RUN: usize = 512;

/// Uniform words from a seed. The helper draws the same as each party does, in the same order.
pub(super) struct Stream(ChaCha12Rng);

pub type Seed = [u64; 4];

/// What a stream's words hide.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mask {
    Columns,
    /// A party's terms of the covariances.
    Covariances,
    /// Its bound on its part of the scores.
    Bounds,
    Scores,
    /// Its shares of the series, and of the truncated sigmoids.
    Series,
    Sigmoids,
    /// What the helper deals to the label holder.
    Dealt,
    /// A party's terms of the loss and the gradient.
    Sums,
}

impl Stream {
    pub fn new(seed: Seed) -> Self {
        Self(ChaCha12Rng::from_seed(bytemuck::cast(seed.map(u64::to_le_bytes))))
    }

    pub fn word(&mut self) -> u64 {
        self.words(1)[0]
    }

    /// That of a stream for one purpose, so that no mask is used twice.
    pub fn seed(&mut self, _mask: Mask) -> Seed {
        let seed = std::array::from_fn(|_| self.0.next_u64());
        #[cfg(test)]
        let seed = tampering::apply(_mask, seed);
        seed
    }

    pub fn child(&mut self, mask: Mask) -> Self {
        Self::new(self.seed(mask))
    }

    pub fn words(&mut self, count: usize) -> Vec<u64> {
        let mut words: Vec<u64> = self.draw(count);
        words.iter_mut().for_each(|word| *word = u64::from_le(*word));
        words
    }

    pub fn draw<T: bytemuck::Pod>(&mut self, count: usize) -> Vec<T> {
        let mut words = vec![T::zeroed(); count];
        #[cfg(test)]
        if self.0.get_seed() == tampering::OMITTED {
            return words;
        }
        self.0.fill_bytes(bytemuck::cast_slice_mut(&mut words));
        words
    }

    /// The numbers below `count`, in a uniformly random order.
    pub fn shuffled(&mut self, count: usize) -> Vec<u64> {
        let mut places: Vec<u64> = (0..count as u64).collect();
        places.shuffle(&mut self.0);
        places
    }
}

/// The nearest integer to a number below 2⁵¹, in a way that vectorizes.
#[inline(always)]
pub(super) fn nearest(value: f64) -> u64 {
    const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
    (value + ROUNDER).to_bits().wrapping_sub(ROUNDER.to_bits())
}

pub(super) fn add(sums: &mut [u64], words: &[u64]) {
    vectorized(
        #[inline(always)]
        || sums.iter_mut().zip(words).for_each(|(sum, word)| *sum = sum.wrapping_add(*word)),
    );
}

pub(super) fn subtract(sums: &mut [u64], words: &[u64]) {
    vectorized(
        #[inline(always)]
        || sums.iter_mut().zip(words).for_each(|(sum, word)| *sum = sum.wrapping_sub(*word)),
    );
}

pub(super) fn total(words: &[u64]) -> u64 {
    words.iter().fold(0, |sum, word| sum.wrapping_add(*word))
}

/// Four inner products with one vector, which is read once.
#[inline(always)]
fn four_products(four: [&[u64]; 4], vector: &[u64]) -> [u64; 4] {
    let ([a, b, c, d], mut sums) = (four.map(|own| &own[..vector.len()]), [0u64; 4]);
    for (m, &x) in vector.iter().enumerate() {
        sums[0] = sums[0].wrapping_add(a[m].wrapping_mul(x));
        sums[1] = sums[1].wrapping_add(b[m].wrapping_mul(x));
        sums[2] = sums[2].wrapping_add(c[m].wrapping_mul(x));
        sums[3] = sums[3].wrapping_add(d[m].wrapping_mul(x));
    }
    sums
}

/// `out += leftᵀ · right`, row after row, for matrices of that many rows that come column after column.
pub(super) fn add_product(out: &mut [u64], left: &[u64], right: &[u64], rows: usize) {
    let (height, width) = (left.len() / rows, right.len() / rows);
    vectorized(
        #[inline(always)]
        || {
            for first in (0..rows).step_by(RUN) {
                let length = RUN.min(rows - first);
                for top in (0..height).step_by(4) {
                    let four = std::array::from_fn(|k| &left[(top + k).min(height - 1) * rows + first..][..length]);
                    for j in 0..width {
                        let sums = four_products(four, &right[j * rows + first..][..length]);
                        for (i, sum) in (top..height).zip(sums) {
                            out[i * width + j] = out[i * width + j].wrapping_add(sum);
                        }
                    }
                }
            }
        },
    );
}

/// For `tests/core/masks.rs`, which compiles this module itself. No other build has it.
#[cfg(test)]
pub mod tampering {
    use std::cell::Cell;

    use super::{Mask, Seed};

    /// The seed of a stream of zeros.
    pub(super) const OMITTED: [u8; 32] = [0; 32];

    thread_local! {
        /// The mask that is drawn anew, and the one that is left out.
        pub static TAMPERED: Cell<(Option<Mask>, Option<Mask>)> = const { Cell::new((None, None)) };
    }

    pub(super) fn apply(mask: Mask, [first, second, third, fourth]: Seed) -> Seed {
        let (redrawn, omitted) = TAMPERED.get();
        if omitted == Some(mask) { [0; 4] } else { [first ^ u64::from(redrawn == Some(mask)), second, third, fourth] }
    }
}
