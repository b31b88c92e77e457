//! What can be shared: integers that add up modulo a power of two, and words of bits that combine by exclusive or.

use bytemuck::{Pod, Zeroable};

pub fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((1023 + exponent) as u64) << 52)
}

/// The nearest number with that many binary places.
pub(super) fn encode(value: f64, places: i32) -> u128 {
    let scaled = value * power_of_two(places);
    if scaled.abs() < 4e15 { (scaled + 0.5f64.copysign(scaled)) as i64 as u128 } else { scaled as i128 as u128 }
}

/// The nearest integer to a number below 2⁵¹, in a way that vectorizes.
#[inline(always)]
pub fn nearest(value: f64) -> i64 {
    const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
    (value + ROUNDER).to_bits().wrapping_sub(ROUNDER.to_bits()) as i64
}

/// The word with that many low bits set.
pub(super) fn ones(bits: i32) -> u128 {
    u128::MAX.unbounded_shr(128 - bits.min(128) as u32)
}

/// The bytes that hold that many bits.
pub(super) fn bytes_for(bits: i32) -> usize {
    (bits.clamp(1, 128) as usize).div_ceil(8)
}

pub trait Word: Pod + Send + Sync {
    fn plus(self, other: Self) -> Self;

    fn minus(self, other: Self) -> Self;

    /// Keeps the lowest bits of a number.
    fn of(word: u128) -> Self;

    fn widened(self) -> u128;
}

pub trait Ring: Word {
    const BITS: i32;

    fn times(self, other: Self) -> Self;
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Xor<T>(pub T);

// SAFETY: it is a transparent wrapper.
unsafe impl<T: Zeroable> Zeroable for Xor<T> {}
unsafe impl<T: Pod> Pod for Xor<T> {}

macro_rules! words {
    ($($word:ty: $plus:expr, $minus:expr;)*) => {$(
        impl Word for $word {
            #[inline(always)]
            fn plus(self, other: Self) -> Self {
                $plus(self, other)
            }

            #[inline(always)]
            fn minus(self, other: Self) -> Self {
                $minus(self, other)
            }

            #[inline(always)]
            fn of(word: u128) -> Self {
                bytemuck::pod_read_unaligned(&word.to_le_bytes()[..size_of::<Self>()])
            }

            #[inline(always)]
            fn widened(self) -> u128 {
                let mut bytes = [0; 16];
                bytes[..size_of::<Self>()].copy_from_slice(bytemuck::bytes_of(&self));
                u128::from_le_bytes(bytes)
            }
        }
    )*};
}

#[inline(always)]
fn xor<T: std::ops::BitXor<Output = T>>(left: Xor<T>, right: Xor<T>) -> Xor<T> {
    Xor(left.0 ^ right.0)
}

words! {
    u64: u64::wrapping_add, u64::wrapping_sub;
    u128: u128::wrapping_add, u128::wrapping_sub;
    Xor<u8>: xor, xor;
    Xor<u64>: xor, xor;
    Xor<u128>: xor, xor;
}

impl Ring for u64 {
    const BITS: i32 = 64;

    #[inline(always)]
    fn times(self, other: Self) -> Self {
        self.wrapping_mul(other)
    }
}

impl Ring for u128 {
    const BITS: i32 = 128;

    #[inline(always)]
    fn times(self, other: Self) -> Self {
        self.wrapping_mul(other)
    }
}

/// Keeps the lowest bits of each number.
pub(super) fn narrow<W: Ring>(words: &[u128]) -> Vec<W> {
    words.iter().map(|&word| W::of(word)).collect()
}

/// The bytes of that many words of that width on the wire, where every message is a whole number of 64-bit words.
pub(super) fn packed_length(count: usize, width: usize) -> usize {
    (count * width).next_multiple_of(8)
}

/// Replaces each of the `words` by `change(word, packed word)`. A packed word is its lowest `width` bytes.
#[inline(always)]
pub(super) fn with_packed<W: Word>(words: &mut [W], packed: &[u8], width: usize, change: impl Fn(W, W) -> W) {
    let size = size_of::<W>();
    if width == size {
        let each = packed.chunks_exact(size).map(bytemuck::pod_read_unaligned);
        return words.iter_mut().zip(each).for_each(|(word, other)| *word = change(*word, other));
    }
    let low = ones(8 * width as i32);
    for (at, word) in words.iter_mut().enumerate() {
        let (rest, mut last) = (&packed[at * width..], [0; 16]);
        let bytes = rest.get(..size).unwrap_or_else(|| {
            last[..width].copy_from_slice(&rest[..width]);
            &last[..size]
        });
        *word = change(*word, W::of(bytemuck::pod_read_unaligned::<W>(bytes).widened() & low));
    }
}

/// Writes the lowest `width` bytes of each word over the start of `packed`.
pub(super) fn pack<W: Word>(words: &[W], width: usize, packed: &mut [u8]) {
    let (size, packed) = (size_of::<W>(), &mut packed[..words.len() * width]);
    if width == size {
        return packed.copy_from_slice(bytemuck::cast_slice(words));
    }
    for (at, word) in words.iter().enumerate() {
        match packed.get_mut(at * width..at * width + size) {
            Some(room) => room.copy_from_slice(bytemuck::bytes_of(word)),
            None => packed[at * width..][..width].copy_from_slice(&bytemuck::bytes_of(word)[..width]),
        }
    }
}
