//! The sigmoid and its integral as Fourier series, whose terms can be shared by the angle-difference formulas.
//!
//! For `|p| < h − 18`, with `wₖ = (2π/h) / sinh(π²k/h)` and sums over odd `k`:
//!
//! ```text
//! sigmoid(p) − ½    = Σ wₖ·sin(πkp/h)
//! log(2·cosh(p/2))  = log 2 + Σ wₖ·(h/πk)·(1 − cos(πkp/h))
//! ```
//!
//! One period `2h` is the whole ring. All parties must round the public factors alike, so no system's library computes them.

use std::f64::consts::{LN_2, PI, TAU};
use std::ops::Range;

use super::ring::nearest;
use crate::block::chunks;
use crate::linalg::vectorized;

/// The work and the bytes of a step grow with the bound on the scores.
pub const LARGEST_SCORE: u64 = 2048;
/// Within this distance of `±h` the series turns back. It errs by `exp(−MARGIN)`.
const MARGIN: f64 = 18.0;
/// The last term's `πk/h`. Those left out add up to about 3e-8.
const CUTOFF: f64 = 5.6;
/// Sines and their factors have this many binary places, so shares of the sums have twice as many.
const PLACES: u32 = 30;
const UNIT: f64 = (1u64 << PLACES) as f64;
/// Added before a truncation, which takes only numbers from 0 to 2⁶³.
pub(super) const LIFT: u64 = 1 << 61;
/// About this many words are dealt at a time.
const CHUNK: usize = 1 << 16;

pub(super) struct Series {
    half: f64,
    /// For each term, the factors of the sigmoid and of the integral. The second is divided by `half`.
    weights: Vec<[f64; 2]>,
    rows: usize,
}

/// Calls `visit` with the cosines and sines of 1, 3, 5, ... times the angles.
fn harmonics(angles: &[u64], count: usize, mut visit: impl FnMut(usize, &[f64], &[f64])) {
    let radians = |angle: &u64| *angle as i64 as f64 * (TAU / 2f64.powi(64));
    let (mut sines, mut cosines): (Vec<f64>, Vec<f64>) =
        angles.iter().map(|angle| libm::sincos(radians(angle))).unzip();
    let doubled = cosines.iter().zip(&sines).map(|(c, s)| (c * c - s * s, 2.0 * c * s));
    let (along, across): (Vec<f64>, Vec<f64>) = doubled.unzip();
    for term in 0..count {
        visit(term, &cosines, &sines);
        vectorized(
            #[inline(always)]
            || {
                for ((c, s), (x, y)) in cosines.iter_mut().zip(&mut sines).zip(along.iter().zip(&across)) {
                    (*c, *s) = (*c * x - *s * y, *s * x + *c * y);
                }
            },
        );
    }
}

impl Series {
    pub fn covers(bound: u64) -> bool {
        bound <= LARGEST_SCORE
    }

    pub fn new(bound: u64, rows: usize) -> Self {
        let half = bound as f64 + MARGIN;
        let factors = |k: f64| TAU / half / libm::sinh(PI * PI * k / half);
        let orders = (1..=(CUTOFF * half / PI) as u32 + 2).step_by(2).map(f64::from);
        Self { half, weights: orders.map(|k| [factors(k), factors(k) / (PI * k)]).collect(), rows }
    }

    pub fn angle(&self, score: f64) -> u64 {
        (score / self.half * 2f64.powi(63)) as i64 as u64
    }

    /// The words dealt for a row: the cosines and sines, and two for each truncation.
    pub fn dealt(&self) -> usize {
        2 * self.weights.len() + 4
    }

    pub fn chunks(&self) -> Vec<Range<usize>> {
        chunks(0..self.rows, (CHUNK / self.dealt()).max(64)).collect()
    }

    /// The bits cut off the sigmoid and off the integral, so that no sum over the rows overflows.
    pub fn cuts(&self) -> [u32; 2] {
        let size = self.rows.next_power_of_two().ilog2();
        [2 * PLACES - 32 + size.div_ceil(2), size.max(8)]
    }

    /// The helper's part: writes the cosines and sines of the masks' multiples, term after term.
    pub fn write_harmonics(&self, masks: &[u64], out: &mut [u64]) {
        harmonics(masks, self.weights.len(), |term, cosines, sines| {
            for (out, values) in out[2 * term * masks.len()..].chunks_mut(masks.len()).zip([cosines, sines]) {
                vectorized(
                    #[inline(always)]
                    || out.iter_mut().zip(values).for_each(|(out, value)| *out = nearest(UNIT * value)),
                );
            }
        });
    }

    /// A party's part: adds its shares of both series, from the masked scores and its shares of those harmonics.
    pub fn add_shares(&self, opened: &[u64], dealt: &[u64], sigmoids: &mut [u64], integrals: &mut [u64]) {
        harmonics(opened, self.weights.len(), |term, cosines, sines| {
            let ([w, u], (own_cosines, own_sines)) = (
                self.weights[term].map(|weight| UNIT * weight),
                dealt[2 * term * opened.len()..].split_at(opened.len()),
            );
            let given = cosines.iter().zip(sines).zip(own_cosines.iter().zip(own_sines));
            vectorized(
                #[inline(always)]
                || {
                    for ((sigmoid, integral), ((c, s), (&x, &y))) in sigmoids.iter_mut().zip(&mut *integrals).zip(given)
                    {
                        *sigmoid = sigmoid
                            .wrapping_add(nearest(w * s).wrapping_mul(x))
                            .wrapping_sub(nearest(w * c).wrapping_mul(y));
                        *integral = integral
                            .wrapping_sub(nearest(u * c).wrapping_mul(x))
                            .wrapping_sub(nearest(u * s).wrapping_mul(y));
                    }
                },
            );
        });
    }

    /// From a sum over the rows that has truncated sigmoids as a factor to its mean.
    pub fn sigmoid_mean(&self, sum: u64) -> f64 {
        sum as i64 as f64 / (1u64 << (2 * PLACES - self.cuts()[0])) as f64 / self.rows as f64
    }

    /// The mean of `log(2·cosh(p/2))`, from the sum of the truncated integrals.
    pub fn integral_mean(&self, sum: u64) -> f64 {
        let mean = sum as i64 as f64 / (1u64 << (2 * PLACES - self.cuts()[1])) as f64 / self.rows as f64;
        LN_2 + self.half * (mean + self.weights.iter().map(|weight| weight[1]).sum::<f64>())
    }
}
