//! Smooth functions on an interval, as Fourier series with a longer period.
//!
//! The period is mapped onto a whole ring, and `x + r` is opened. The helper deals the cosines and sines of the multiples
//! of `r`. By the angle-difference formulas, each term of the series is then linear in those.

use std::f64::consts::TAU;
use std::ops::Range;

use super::Shared;
use super::ring::{Ring, bytes_for, encode, nearest, power_of_two};
use crate::block::chunks;
use crate::linalg::vectorized;

/// About this many words are dealt at a time.
const RUN: usize = 1 << 13;

pub struct Series {
    /// The multiples of the angle are 1, and then each this much more.
    pub stride: usize,
    /// For each function its constant, and then each multiple's factors of the cosine and the sine.
    pub coefficients: Vec<Vec<f64>>,
    /// Each function stays within 2 to this power.
    pub ranges: Vec<i32>,
    /// The places of the dealt cosines and sines, and the bits of the ring.
    pub places: i32,
    pub ring: i32,
}

impl Series {
    /// Fits functions to about that many binary digits. It uses least squares, in plain loops that round alike everywhere.
    pub(super) fn fit(span: Range<f64>, period: f64, terms: usize, digits: i32, functions: &[fn(f64) -> f64]) -> Self {
        let (size, count, ridge) = (2 * terms + 1, 6 * terms, power_of_two(-digits - 2));
        let place = |at: usize| 0.5 + 0.5 * libm::cos(0.5 * TAU * at as f64 / (count - 1) as f64);
        let points: Vec<f64> = (0..count).map(|at| span.start + (span.end - span.start) * place(at)).collect();
        let column = |j: usize| {
            let wave = |x: f64| libm::sincos(TAU * j.div_ceil(2) as f64 * x / period);
            let entry = |&x: &f64| match j.checked_sub(size) {
                Some(function) => functions[function](x),
                None if j > 0 && j.is_multiple_of(2) => wave(x).0,
                None => wave(x).1,
            };
            points.iter().map(entry).chain((0..size).map(|i| if i == j { ridge } else { 0.0 })).collect()
        };
        let mut columns: Vec<Vec<f64>> = (0..size + functions.len()).map(column).collect();
        let range = |own: &Vec<f64>| libm::frexp(own.iter().fold(0.0, |most: f64, value| most.max(value.abs()))).1;
        let ranges: Vec<i32> = columns[size..].iter().map(range).collect();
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
            for i in (0..size).rev() {
                x[i] = factor[i][size + function] - inner(&factor[i][i + 1..size], &x[i + 1..]);
            }
            x
        };
        let range = ranges.iter().copied().max().unwrap_or_default();
        let (coefficients, ring) =
            ((0..functions.len()).map(solve).collect(), 8 * bytes_for(2 * digits + 6 + range) as i32);
        Self { stride: 1, coefficients, ranges, places: (ring - range) / 2 - 1, ring }
    }

    fn terms(&self) -> usize {
        self.coefficients[0].len() / 2
    }

    /// Calls `visit` with the cosines and sines of each multiple of some angles, whose ring has that many bits.
    fn harmonics(&self, angles: &[u128], bits: i32, mut visit: impl FnMut(usize, &[f64], &[f64])) {
        let radians = |angle: &u128| ((angle << (128 - bits)) >> 64) as i64 as f64 * (TAU * power_of_two(-64));
        let (mut sines, mut cosines): (Vec<f64>, Vec<f64>) =
            angles.iter().map(|own| libm::sincos(radians(own))).unzip();
        let stride = |(&c, &s): (&f64, &f64)| (1..self.stride).fold((c, s), |(x, y), _| (x * c - y * s, y * c + x * s));
        let (along, across): (Vec<f64>, Vec<f64>) = cosines.iter().zip(&sines).map(stride).unzip();
        vectorized(
            #[inline(always)]
            || {
                for term in 0..self.terms() {
                    visit(term, &cosines, &sines);
                    for ((c, s), (x, y)) in cosines.iter_mut().zip(&mut sines).zip(along.iter().zip(&across)) {
                        (*c, *s) = (*c * x - *s * y, *s * x + *c * y);
                    }
                }
            },
        );
    }

    /// The `wanted` functions at angles that are given in turns. Each result is in the series' own narrow ring.
    pub async fn at(&self, turns: &Shared, wanted: &[usize]) -> Vec<Shared> {
        let angles = turns.narrowed(self.places + 6, -2);
        assert_eq!(angles.bits, angles.places, "an angle's ring must hold a whole turn");
        let opened: Vec<u128> = turns.circuit.open(angles.words.to_vec(), bytes_for(angles.bits)).await;
        let angles = angles.like(opened);
        if self.ring <= 64 { self.shares::<u64>(&angles, wanted) } else { self.shares::<u128>(&angles, wanted) }
    }

    fn shares<W: Ring>(&self, opened: &Shared, wanted: &[usize]) -> Vec<Shared> {
        let (circuit, size, unit) = (&opened.circuit, 2 * self.terms(), power_of_two(self.places));
        // The factors have the places that the ring leaves, but no more than `nearest` takes.
        let places = |function: usize| (self.ring - 2 - self.ranges[function]).min(self.places + 44);
        let constant = |&at: &usize| if circuit.leads() { encode(self.coefficients[at][0], places(at)) } else { 0 };
        let mut out: Vec<Vec<W>> = wanted.iter().map(|at| vec![W::of(constant(at)); opened.len()]).collect();
        for run in chunks(0..opened.len(), (RUN / size).max(64)) {
            let (angles, length) = (&opened.words[run.clone()], run.len());
            let write = || {
                let mut words = vec![W::zeroed(); size * length];
                self.harmonics(
                    angles,
                    opened.bits,
                    #[inline(always)]
                    |term, cosines, sines| {
                        for (words, values) in words[2 * term * length..].chunks_mut(length).zip([cosines, sines]) {
                            words.iter_mut().zip(values).for_each(|(out, x)| *out = W::of(nearest(unit * x) as u128));
                        }
                    },
                );
                words
            };
            let dealt = circuit.deal(size * length, bytes_for(self.ring), write);
            if circuit.is_helper() {
                continue;
            }
            self.harmonics(
                angles,
                opened.bits,
                #[inline(always)]
                |term, cosines, sines| {
                    let (own_cosines, own_sines) = dealt[2 * term * length..].split_at(length);
                    for (out, &at) in out.iter_mut().zip(wanted) {
                        let scale = power_of_two(places(at) - self.places);
                        let [a, b] = [1, 2].map(|k| self.coefficients[at][2 * term + k] * scale);
                        let given = cosines.iter().zip(sines).zip(own_cosines.iter().zip(own_sines));
                        for (sum, ((c, s), (&x, &y))) in out[run.clone()].iter_mut().zip(given) {
                            let (p, q) = (W::of(nearest(a * c + b * s) as u128), W::of(nearest(a * s - b * c) as u128));
                            *sum = sum.plus(p.times(x)).plus(q.times(y));
                        }
                    }
                },
            );
        }
        let shared = |(words, &at): (Vec<W>, &usize)| {
            circuit.shares(words.into_iter().map(W::widened).collect(), places(at), self.ring)
        };
        out.into_iter().zip(wanted).map(shared).collect()
    }
}
