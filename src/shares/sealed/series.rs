//! Smooth functions on an interval, as Fourier series with a longer period.
//!
//! The period is mapped onto the whole ring, and `x + r` is opened. The helper deals the cosines and sines of the multiples
//! of `r`, and by the angle-difference formulas each term of the series is then linear in those.

use std::f64::consts::TAU;
use std::ops::Range;

use super::PLACES;
use super::exchange::{Circuit, Masked, RUN};
use super::word::{encode, power_of_two};
use crate::block::chunks;
use crate::error::Result;
use crate::shares::Wire;

/// Those of the dealt harmonics, and of their factors.
const HARMONIC_PLACES: u32 = 48;
/// The weight of the coefficients' size in their fit.
const RIDGE: f64 = 3e-13;

pub(super) struct Series {
    period: f64,
    /// For each function its constant, and then each multiple's factors of the cosine and the sine.
    coefficients: Vec<Vec<f64>>,
}

/// Calls `visit` with the cosines and sines of 1, 2, 3, ... times the angles.
fn harmonics(angles: &[u128], count: usize, mut visit: impl FnMut(usize, &[f64], &[f64])) {
    let radians = |angle: &u128| (angle >> 64) as i64 as f64 * (TAU * power_of_two(-64));
    let (across, along): (Vec<f64>, Vec<f64>) = angles.iter().map(|angle| libm::sincos(radians(angle))).unzip();
    let (mut cosines, mut sines) = (along.clone(), across.clone());
    for term in 0..count {
        visit(term, &cosines, &sines);
        for ((c, s), (x, y)) in cosines.iter_mut().zip(&mut sines).zip(along.iter().zip(&across)) {
            (*c, *s) = (*c * x - *s * y, *s * x + *c * y);
        }
    }
}

fn fixed(value: f64) -> u128 {
    (value * power_of_two(HARMONIC_PLACES as i32)) as i64 as u128
}

impl Series {
    /// Fits by least squares, in plain loops whose rounding is the same on every machine.
    pub fn fit(interval: Range<f64>, period: f64, terms: usize, functions: &[fn(f64) -> f64]) -> Self {
        let (size, count) = (2 * terms + 1, 6 * terms);
        let place = |at: usize| 0.5 + 0.5 * libm::cos(0.5 * TAU * at as f64 / (count - 1) as f64);
        let points: Vec<f64> =
            (0..count).map(|at| interval.start + (interval.end - interval.start) * place(at)).collect();
        let column = |j: usize| {
            let wave = |x: f64| libm::sincos(TAU * j.div_ceil(2) as f64 * x / period);
            let entry = |&x: &f64| match j.checked_sub(size) {
                Some(function) => functions[function](x),
                None if j > 0 && j.is_multiple_of(2) => wave(x).0,
                None => wave(x).1,
            };
            points.iter().map(entry).chain((0..size).map(|i| if i == j { RIDGE } else { 0.0 })).collect()
        };
        let mut columns: Vec<Vec<f64>> = (0..size + functions.len()).map(column).collect();
        let inner = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        // Gram and Schmidt's factor, with ones on its diagonal.
        let mut factor = vec![vec![0.0; columns.len()]; size];
        for (i, row) in factor.iter_mut().enumerate() {
            let (done, rest) = columns.split_at_mut(i + 1);
            let square = inner(&done[i], &done[i]);
            for (other, entry) in rest.iter_mut().zip(&mut row[i + 1..]) {
                *entry = inner(&done[i], other) / square;
                other.iter_mut().zip(&done[i]).for_each(|(other, own)| *other -= *entry * own);
            }
        }
        let solve = |function: usize| {
            let mut x = vec![0.0; size];
            (0..size)
                .rev()
                .for_each(|i| x[i] = factor[i][size + function] - inner(&factor[i][i + 1..size], &x[i + 1..]));
            x
        };
        Self { period, coefficients: (0..functions.len()).map(solve).collect() }
    }
}

impl<W: Wire> Circuit<'_, W> {
    /// The `wanted` functions of a series, one after another, at numbers with that many places.
    pub(super) async fn evaluate(
        &mut self,
        series: &Series,
        wanted: &[usize],
        shares: &[u128],
        places: u32,
    ) -> Result<Vec<u128>> {
        let (count, terms) = (shares.len(), series.coefficients[0].len() / 2);
        let turn = (power_of_two(128 - places as i32) / series.period) as u128;
        let angles: Vec<u128> = shares.iter().map(|share| share.wrapping_mul(turn)).collect();
        let Masked { open, mask } = self.mask(&angles).await?;
        let constant =
            |&at: &usize| if self.leads() { encode(series.coefficients[at][0], 2 * HARMONIC_PLACES) } else { 0 };
        let mut out: Vec<u128> = wanted.iter().map(constant).flat_map(|own| std::iter::repeat_n(own, count)).collect();
        for rows in chunks(0..count, RUN / 4) {
            let write = || {
                let mut words = Vec::with_capacity(2 * terms * rows.len());
                harmonics(&mask[rows.clone()], terms, |_, c, s| {
                    words.extend(c.iter().chain(s).map(|&value| fixed(value)))
                });
                words
            };
            let dealt = self.deal(2 * terms * rows.len(), write).await?;
            harmonics(open.get(rows.clone()).unwrap_or_default(), terms, |term, cosines, sines| {
                let (own_cosines, own_sines) = dealt[2 * term * rows.len()..].split_at(rows.len());
                for (out, &at) in out.chunks_mut(count).zip(wanted) {
                    let [a, b] = [1, 2].map(|k| series.coefficients[at][2 * term + k]);
                    let given = cosines.iter().zip(sines).zip(own_cosines.iter().zip(own_sines));
                    for (sum, ((c, s), (&x, &y))) in out[rows.clone()].iter_mut().zip(given) {
                        let parts = [fixed(a * c + b * s).wrapping_mul(x), fixed(a * s - b * c).wrapping_mul(y)];
                        *sum = sum.wrapping_add(parts[0]).wrapping_add(parts[1]);
                    }
                }
            });
        }
        self.cut(out, 2 * HARMONIC_PLACES - PLACES).await
    }
}
