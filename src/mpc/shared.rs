//! Vectors of fixed-point numbers under additive shares, and all that a member can do with them alone.

use std::ops::{Add, Mul, Neg, Range, Sub};
use std::sync::Arc;

use super::ring::encode;
use super::{Circuit, PLACES, WIDEST};
use crate::block::chunks;

/// The binary digits that are kept of a public factor.
const FACTOR_DIGITS: i32 = 40;
/// Operations that need much memory for each entry work on this many entries at a time.
const STRETCH: usize = 1 << 14;

/// Each number is the sum of all members' words, the helper's too, modulo `2^bits`, times `2^−places`.
///
/// It must stay within `±2^(bits − places − 2)`. In a sum or a product, the shorter vector is repeated.
#[derive(Clone)]
pub struct Shared {
    pub circuit: Circuit,
    pub(super) words: Arc<Vec<u128>>,
    pub places: i32,
    pub bits: i32,
}

impl Circuit {
    pub(super) fn shares(&self, words: Vec<u128>, places: i32, bits: i32) -> Shared {
        Shared { circuit: self.clone(), words: Arc::new(words), places, bits: bits.min(WIDEST) }
    }

    /// The sum of what all members give. Nothing travels, and the helper must give zeros.
    pub fn summed(&self, values: impl IntoIterator<Item = f64>, places: i32) -> Shared {
        self.shares(values.into_iter().map(|value| encode(value, places)).collect(), places, WIDEST)
    }

    /// The label holder's values, which may be public or its secret. Of the others' values only the number counts.
    pub fn held(&self, values: impl IntoIterator<Item = f64>, places: i32) -> Shared {
        let leads = self.leads();
        self.summed(values.into_iter().map(|value| if leads { value } else { 0.0 }), places)
    }

    pub fn zeros(&self, count: usize) -> Shared {
        self.shares(vec![0; count], 0, WIDEST)
    }
}

/// The length of a sum or a product of two vectors.
pub(super) fn common_length(left: usize, right: usize) -> usize {
    let (short, long) = (left.min(right), left.max(right));
    assert!(short == 0 || long % short == 0, "vectors of {left} and {right} entries do not go together");
    if short == 0 { 0 } else { long }
}

impl Shared {
    pub fn len(&self) -> usize {
        self.words.len()
    }

    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    pub(super) fn like(&self, words: Vec<u128>) -> Self {
        self.circuit.shares(words, self.places, self.bits)
    }

    pub(super) fn map(&self, change: impl Fn(u128) -> u128) -> Self {
        self.like(self.words.iter().map(|&word| change(word)).collect())
    }

    pub fn slice(&self, range: Range<usize>) -> Self {
        self.like(self.words[range].to_vec())
    }

    /// Cuts it into that many parts of equal length.
    pub fn split<const N: usize>(&self) -> [Self; N] {
        std::array::from_fn(|at| self.slice(at * self.len() / N..(at + 1) * self.len() / N))
    }

    pub fn gather(&self, positions: impl IntoIterator<Item = usize>) -> Self {
        self.like(positions.into_iter().map(|at| self.words[at]).collect())
    }

    /// Adds each entry to the given position of a vector of zeros.
    pub fn scatter(&self, positions: impl IntoIterator<Item = usize>, length: usize) -> Self {
        let mut sums = vec![0u128; length];
        positions.into_iter().zip(&*self.words).for_each(|(at, &word)| sums[at] = sums[at].wrapping_add(word));
        self.like(sums)
    }

    pub fn concat<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Self {
        let parts: Vec<&Self> = parts.into_iter().collect();
        let places = parts.iter().map(|part| part.places).max().expect("at least one part");
        let bits = parts.iter().map(|part| part.bits + places - part.places).min().unwrap_or(WIDEST);
        let mut words = Vec::with_capacity(parts.iter().map(|part| part.len()).sum());
        parts.iter().for_each(|part| words.extend(part.words.iter().map(|word| word << (places - part.places))));
        parts[0].circuit.shares(words, places, bits)
    }

    /// The sum of at least one vector.
    pub fn total(vectors: impl IntoIterator<Item = Self>) -> Self {
        vectors.into_iter().reduce(Add::add).expect("at least one vector")
    }

    pub fn sum(&self) -> Self {
        self.like(vec![self.words.iter().fold(0, |sum, &word| word.wrapping_add(sum))])
    }

    /// The sum of each run of that many entries.
    pub fn sums(&self, length: usize) -> Self {
        self.scatter((0..self.len()).map(|at| at / length), self.len() / length)
    }

    /// The entrywise sum of the runs of that many entries.
    pub fn folded(&self, length: usize) -> Self {
        self.scatter((0..length).cycle(), length)
    }

    /// The running sums within each run of that many entries.
    pub fn running_sums(self, length: usize) -> Self {
        let mut words = Arc::unwrap_or_clone(self.words);
        for run in words.chunks_mut(length.max(1)) {
            (1..run.len()).for_each(|at| run[at] = run[at].wrapping_add(run[at - 1]));
        }
        Self { words: Arc::new(words), ..self }
    }

    /// Multiplies by 2 to that power.
    pub fn shifted(&self, exponent: i32) -> Self {
        Self { places: self.places - exponent, ..self.clone() }
    }

    /// Multiplies by public whole numbers.
    pub fn multiples(&self, factors: impl IntoIterator<Item = i64>) -> Self {
        self.like(self.words.iter().zip(factors).map(|(word, factor)| word.wrapping_mul(factor as u128)).collect())
    }

    /// The same numbers with at least that many places.
    pub fn with_places(&self, places: i32) -> Self {
        match places - self.places {
            ..=0 => self.clone(),
            more => Self { places, bits: WIDEST.min(self.bits + more), ..self.map(|word| word << more) },
        }
    }

    /// Keeps at most that many places, of numbers within `±2^range`, in a ring that is just wide enough.
    ///
    /// Each member rounds its own share. So nothing travels, and the error is unbiased, but up to half a unit of the last
    /// place for each member. Opening the result takes fewer bytes.
    pub fn narrowed(&self, places: i32, range: i32) -> Self {
        let shift = (self.places - places).max(0);
        let (places, half) = (self.places - shift, (1 << shift) >> 1);
        let rounded = if shift == 0 { self.clone() } else { self.map(|word| word.wrapping_add(half) >> shift) };
        Self { places, bits: (self.bits - shift).min(places + range + 2), ..rounded }
    }

    fn combine(&self, other: &Self, join: impl Fn(u128, u128) -> u128) -> Self {
        let (places, length) = (self.places.max(other.places), common_length(self.len(), other.len()));
        let (up, other_up) = (places - self.places, places - other.places);
        let each = |(a, b): (&u128, &u128)| join(a << up, b << other_up);
        let words = if self.len() == other.len() {
            self.words.iter().zip(&*other.words).map(each).collect()
        } else {
            self.words.iter().cycle().zip(other.words.iter().cycle()).take(length).map(each).collect()
        };
        self.circuit.shares(words, places, (self.bits + up).min(other.bits + other_up))
    }

    /// Applies `work` to a stretch of the entries at a time, and joins each of its results.
    pub(super) async fn in_stretches(&self, work: impl AsyncFn(Self) -> Vec<Self>) -> Vec<Self> {
        if self.len() <= STRETCH {
            return work(self.clone()).await;
        }
        let mut parts = Vec::new();
        for range in chunks(0..self.len(), self.len().div_ceil(self.len().div_ceil(STRETCH))) {
            parts.push(work(self.slice(range)).await);
        }
        (0..parts[0].len()).map(|at| Self::concat(parts.iter().map(|own| &own[at]))).collect()
    }
}

/// What can be added to shared numbers: others, or a number of the label holder.
pub trait Term {
    fn beside(self, other: &Shared) -> Shared;
}

impl Term for f64 {
    fn beside(self, other: &Shared) -> Shared {
        other.circuit.held([self], other.places.max(PLACES))
    }
}

impl Term for i32 {
    fn beside(self, other: &Shared) -> Shared {
        other.circuit.held([self.into()], 0)
    }
}

impl Term for Shared {
    fn beside(self, _: &Shared) -> Shared {
        self
    }
}

impl Term for &Shared {
    fn beside(self, _: &Shared) -> Shared {
        self.clone()
    }
}

macro_rules! operators {
    ($($shared:ty),*) => {$(
        impl<T: Term> Add<T> for $shared {
            type Output = Shared;

            fn add(self, other: T) -> Shared {
                self.combine(&other.beside(&self), u128::wrapping_add)
            }
        }

        impl<T: Term> Sub<T> for $shared {
            type Output = Shared;

            fn sub(self, other: T) -> Shared {
                self.combine(&other.beside(&self), u128::wrapping_sub)
            }
        }

        impl Neg for $shared {
            type Output = Shared;

            fn neg(self) -> Shared {
                self.map(u128::wrapping_neg)
            }
        }

        /// A public factor adds the places that its first 40 binary digits need.
        impl Mul<f64> for $shared {
            type Output = Shared;

            fn mul(self, factor: f64) -> Shared {
                let (mantissa, exponent) = libm::frexp(factor);
                let whole = encode(mantissa, FACTOR_DIGITS) as i128;
                let zeros = (whole.trailing_zeros() as i32).min(FACTOR_DIGITS);
                self.map(|word| word.wrapping_mul((whole >> zeros) as u128)).shifted(exponent + zeros - FACTOR_DIGITS)
            }
        }
    )*};
}

operators!(Shared, &Shared);
