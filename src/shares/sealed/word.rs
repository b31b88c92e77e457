//! What can be shared: integers that add up, and words of bits that combine by exclusive or.

use std::ops::{BitAnd, BitOr, BitXor, Not};

use bytemuck::{Pod, Zeroable};

use crate::block::chunks;

/// The nearest number with that many binary places.
pub fn encode(value: f64, places: u32) -> u128 {
    let scaled = value * power_of_two(places as i32);
    if scaled.abs() < 4e15 { (scaled + 0.5f64.copysign(scaled)) as i64 as u128 } else { scaled as i128 as u128 }
}

pub fn decode(word: u128, places: u32) -> f64 {
    word as i128 as f64 * power_of_two(-(places as i32))
}

pub(super) fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((1023 + exponent) as u64) << 52)
}

pub(super) trait Word: Pod {
    fn plus(self, other: Self) -> Self;

    fn minus(self, other: Self) -> Self;
}

pub(super) trait Bits:
    Pod + BitAnd<Output = Self> + BitOr<Output = Self> + BitXor<Output = Self> + Not<Output = Self>
{
    const WIDTH: u32;

    /// The lowest bits of a number.
    fn of(word: u128) -> Self;

    fn widened(self) -> u128;

    /// Shifted towards the lowest bit, by any distance.
    fn lowered(self, distance: u32) -> Self;
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Xor<T>(pub T);

// SAFETY: it is a transparent wrapper.
unsafe impl<T: Zeroable> Zeroable for Xor<T> {}
unsafe impl<T: Pod> Pod for Xor<T> {}

impl<T: Bits> Word for Xor<T> {
    fn plus(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }

    fn minus(self, other: Self) -> Self {
        self.plus(other)
    }
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl Word for $integer {
            fn plus(self, other: Self) -> Self {
                self.wrapping_add(other)
            }

            fn minus(self, other: Self) -> Self {
                self.wrapping_sub(other)
            }
        }

        impl Bits for $integer {
            const WIDTH: u32 = Self::BITS;

            fn of(word: u128) -> Self {
                word as Self
            }

            fn widened(self) -> u128 {
                self.into()
            }

            fn lowered(self, distance: u32) -> Self {
                self.unbounded_shr(distance)
            }
        }
    )*};
}

integers!(u64, u128);

pub(super) fn add<T: Word>(sums: &mut [T], words: &[T]) {
    sums.iter_mut().zip(words).for_each(|(sum, &word)| *sum = sum.plus(word));
}

pub(super) fn subtract<T: Word>(sums: &mut [T], words: &[T]) {
    sums.iter_mut().zip(words).for_each(|(sum, &word)| *sum = sum.minus(word));
}

/// `sums += factor · words`.
pub(super) fn add_multiple(sums: &mut [u128], factor: u128, words: &[u128]) {
    sums.iter_mut().zip(words).for_each(|(sum, word)| *sum = sum.wrapping_add(factor.wrapping_mul(*word)));
}

/// `sums += left · right`, entry by entry.
pub(super) fn add_products(sums: &mut [u128], left: &[u128], right: &[u128]) {
    sums.iter_mut().zip(left.iter().zip(right)).for_each(|(sum, (a, b))| *sum = sum.wrapping_add(a.wrapping_mul(*b)));
}

#[inline(always)]
fn sum_of(terms: impl Iterator<Item = u128>) -> u128 {
    terms.fold(0, u128::wrapping_add)
}

/// Adds the inner product of each of the `left` vectors with each `right` one whose place is `wanted`, row after row.
///
/// Winograd's identity halves the multiplications: `a₀b₀ + a₁b₁ = (a₀ + b₁)(a₁ + b₀) − a₀a₁ − b₀b₁`.
pub(super) fn add_inner_products(
    out: &mut [u128],
    left: &[&[u128]],
    right: &[&[u128]],
    wanted: impl Fn(usize, usize) -> bool,
) {
    /// The entries that stay in the cache together.
    const RUN: usize = 128;
    let (length, mut spares) = (left.first().map_or(0, |own| own.len()), vec![0; right.len()]);
    let paired = if left.len().min(right.len()) > 2 { length & !1 } else { 0 };
    let spare = |own: &[u128]| sum_of(own.as_chunks().0.iter().map(|&[a, b]: &[u128; 2]| a.wrapping_mul(b)));
    for run in chunks(0..paired, RUN) {
        spares.iter_mut().zip(right).for_each(|(out, other)| *out = spare(&other[run.clone()]));
        for (i, (own, sums)) in left.iter().zip(out.chunks_mut(right.len())).enumerate() {
            let (pairs, own_spare) = (own[run.clone()].as_chunks::<2>().0, spare(&own[run.clone()]));
            for (j, (other, sum)) in right.iter().zip(sums).enumerate().filter(|&(j, _)| wanted(i, j)) {
                let both = pairs.iter().zip(other[run.clone()].as_chunks::<2>().0);
                let terms = both.map(|(a, b)| a[0].wrapping_add(b[1]).wrapping_mul(a[1].wrapping_add(b[0])));
                *sum = sum.wrapping_add(sum_of(terms)).wrapping_sub(own_spare).wrapping_sub(spares[j]);
            }
        }
    }
    for (i, (own, sums)) in left.iter().zip(out.chunks_mut(right.len().max(1))).enumerate().filter(|_| paired < length)
    {
        for (_, (other, sum)) in right.iter().zip(sums).enumerate().filter(|&(j, _)| wanted(i, j)) {
            *sum =
                sum.wrapping_add(sum_of(own[paired..].iter().zip(&other[paired..]).map(|(a, b)| a.wrapping_mul(*b))));
        }
    }
}
