//! How the parts of scores become the whole numbers that are summed, so that a total tells no more than its value.
//!
//! A float has as many low zero bits as its size leaves it, and they would survive in an exact sum and give the smallest
//! part away. So a part is a whole number of steps, and its bits after the first forty are noise.

use std::ops::Range;

use sha2::{Digest, Sha256};

use crate::error::{Error, Result, require, require_length};

const FINEST_STEP: f64 = 1.0 / (1u128 << 64) as f64;
/// The sum of 256 such numbers still fits.
const LARGEST: f64 = (1u64 << 54) as f64;
/// About twelve digits.
const KEPT_BITS: u32 = 40;

/// A row has some scores, then some counts, which stay exact, and then perhaps more scores.
#[derive(Clone)]
pub struct Coding {
    counts: Range<usize>,
    pub width: usize,
    step: f64,
    noise: Sha256,
}

impl Coding {
    /// The noise follows from the party's `secret` and the number, so asking again does not average it out.
    pub fn new(scores: usize, counts: usize, step: Option<f64>, secret: &[u8]) -> Result<Self> {
        require(scores > 0, "the number of scores", "at least 1", 0.0)?;
        let noise = Sha256::new_with_prefix(Sha256::new_with_prefix("fdadmm noise ").chain_update(secret).finalize());
        let (width, step) = (scores + counts, step.unwrap_or(0.0).max(FINEST_STEP));
        Ok(Self { counts: scores..width, width, step, noise })
    }

    pub fn widened(self, more: usize) -> Self {
        Self { width: self.width + more, ..self }
    }

    fn is_score(&self, at: usize) -> bool {
        !self.counts.contains(&(at % self.width))
    }

    fn score(&self, value: f64) -> u128 {
        let steps = (value / self.step).round_ties_even() as i128;
        let dropped = (128 - steps.unsigned_abs().leading_zeros()).saturating_sub(KEPT_BITS);
        if dropped == 0 {
            return steps as u128;
        }
        let kept = steps >> dropped << dropped;
        let digest = self.noise.clone().chain_update(kept.to_le_bytes()).finalize();
        kept as u128 | u128::from_le_bytes(std::array::from_fn(|at| digest[at])) >> (128 - dropped)
    }

    pub fn encode(&self, values: &[f64]) -> Result<Vec<u128>> {
        if let Some(value) = values.iter().find(|value| value.is_nan() || value.abs() >= LARGEST) {
            return Err(Error::Invalid(format!(
                "a score of {value:e} is beyond the {LARGEST:.1e} that can be masked: rescale the target"
            )));
        }
        let word = |(at, &value): (usize, &f64)| if self.is_score(at) { self.score(value) } else { value as u128 };
        Ok(values.iter().enumerate().map(word).collect())
    }

    pub fn decode(&self, sums: &[u128]) -> Vec<f64> {
        let unit = |at| if self.is_score(at) { self.step } else { 1.0 };
        sums.iter().enumerate().map(|(at, &sum)| sum as i128 as f64 * unit(at)).collect()
    }

    /// Of the other parties' `sums` and this one's numbers.
    pub fn total(&self, sums: &[u128], own: &[f64]) -> Result<Vec<f64>> {
        require_length("the scores", own.len(), sums.len())?;
        Ok(self
            .decode(&self.encode(own)?.iter().zip(sums).map(|(own, sum)| own.wrapping_add(*sum)).collect::<Vec<_>>()))
    }
}
