//! Comparisons. The parties open `c = x + r`, and the sign of `x` follows from whether `c < r`.
//!
//! For each digit of `r`, the helper deals a table of which digits are smaller. That gives shares of *less* and *equal*
//! for each digit of `c`. One exchange then joins up to six neighbouring digits into one.

use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::join;

use super::masked::Carry;
use super::ring::{Xor, bytes_for, encode, ones};
use super::{Circuit, Masked, Shared};

/// The bits of a digit, and the digits that one exchange joins.
const DIGIT: usize = 5;
const ARITY: usize = 6;
/// A coarse comparison keeps this many places beyond those it looks at, for the error of narrowing.
const GUARD: i32 = 4;

/// Bits under shares that combine by exclusive or. The helper has none.
#[derive(Clone)]
pub struct Bits {
    circuit: Circuit,
    shares: Vec<bool>,
}

/// For each digit of a number, from the lowest on, shares of whether it is less than the other number's, and equal to it.
#[derive(Clone, Copy, Default)]
struct Digits {
    less: u32,
    equal: u32,
}

impl Circuit {
    /// Joins each number's `count` digits into one.
    async fn joined(&self, mut numbers: Vec<Digits>, mut count: usize) -> Vec<Digits> {
        while count > 1 {
            let arity = if count <= ARITY { count } else { (count - 1).isqrt() + 1 };
            let low = ones(count as i32) as u32;
            let words = numbers.iter().map(|own| Xor(u64::from(own.less & low) | u64::from(own.equal & low) << count));
            let opened = self.open(words.collect(), bytes_for(2 * count as i32)).await;
            numbers.fill(Digits::default());
            for (group, first) in (0..count).step_by(arity).enumerate() {
                let size = arity.min(count - first);
                let part = |word: &Xor<u64>, start: usize| (word.0 >> (start + first)) as usize & ((1 << size) - 1);
                // A run of the highest digits has a node in a binary tree. The helper marks the nodes at which all of the
                // run are equal, and puts there the mask of the next digit's *less*.
                let node = |equal: usize, run: usize| (1 << size | equal) >> (size - run);
                let marks = |mask: &Xor<u64>, runs: usize, flags: usize| {
                    let equal = !part(mask, count) & ((1 << size) - 1);
                    Xor((0..runs)
                        .fold(0u128, |all, run| all | ((flags >> (size - run) & 1) as u128) << node(equal, run)))
                };
                let all_equal = || opened.iter().map(|mask| marks(mask, size + 1, !0)).collect();
                let all_equal = self.deal(opened.len(), bytes_for(2 << size), all_equal);
                let next_masks = || opened.iter().map(|mask| marks(mask, size, part(mask, 0) << 1)).collect();
                let next_masks = self.deal(opened.len(), bytes_for(1 << size), next_masks);
                for (((own, word), Xor(all_equal)), Xor(masks)) in
                    numbers.iter_mut().zip(&opened).zip(all_equal).zip(next_masks)
                {
                    let (less, equal) = (part(word, 0), part(word, count));
                    let decides = |run: usize| {
                        let at = node(equal, run);
                        ((all_equal >> at) as u32 & (less >> (size - 1 - run)) as u32 ^ (masks >> at) as u32) & 1
                    };
                    own.less |= (0..size).fold(0, |sum, run| sum ^ decides(run)) << group;
                    own.equal |= ((all_equal >> node(equal, size)) as u32 & 1) << group;
                }
            }
            count = count.div_ceil(arity);
        }
        numbers
    }
}

impl Bits {
    pub fn len(&self) -> usize {
        self.shares.len()
    }

    pub fn is_empty(&self) -> bool {
        self.shares.is_empty()
    }

    pub fn gather(&self, positions: impl IntoIterator<Item = usize>) -> Self {
        Self { circuit: self.circuit.clone(), shares: positions.into_iter().map(|at| self.shares[at]).collect() }
    }

    pub fn not(&self) -> Self {
        Self {
            circuit: self.circuit.clone(),
            shares: self.shares.iter().map(|bit| bit ^ self.circuit.leads()).collect(),
        }
    }

    pub fn xor(&self, other: &Self) -> Self {
        Self {
            circuit: self.circuit.clone(),
            shares: self.shares.iter().zip(&other.shares).map(|(a, b)| a ^ b).collect(),
        }
    }

    pub(super) fn packed(&self) -> Vec<Xor<u64>> {
        self.shares
            .chunks(64)
            .map(|run| Xor(run.iter().rev().fold(0, |word, &bit| word << 1 | u64::from(bit))))
            .collect()
    }

    /// Whether all are set. There must be at least one.
    pub async fn all(&self) -> Self {
        let (mut shares, one) = (self.shares.clone(), self.circuit.leads());
        while shares.len() > 1 {
            let count = shares.len().min(32);
            let word = |run: &[bool]| {
                (0..count).fold(0, |word, at| word | u32::from(run.get(at).copied().unwrap_or(one)) << at)
            };
            let numbers = shares.chunks(count).map(|run| Digits { less: 0, equal: word(run) }).collect();
            shares = self.circuit.joined(numbers, count).await.iter().map(|own| own.equal & 1 == 1).collect();
        }
        Self { circuit: self.circuit.clone(), shares }
    }

    /// Makes them factors of 0 and 1, in a ring of that many bits. With `b ⊕ t` open, `b = (b ⊕ t) ± t`.
    pub async fn mask_in(&self, ring: i32) -> Masked {
        let (circuit, words) = (&self.circuit, self.circuit.open(self.packed(), 8).await);
        let bits = (0..self.len()).map(|at| (words[at / 64].0 >> (at % 64) & 1) as i8);
        let known = bits.clone().map(|bit| if circuit.is_helper() { 0 } else { bit as u128 }).collect();
        let factors = Arc::new(bits.map(|bit| if circuit.is_helper() { bit } else { 1 - 2 * bit }).collect());
        Masked::from_parts(circuit.shares(Vec::new(), 0, ring), known, true, Some(Carry { factors, zeros: 0 }))
    }

    pub async fn mask(&self) -> Masked {
        self.mask_in(super::WIDEST).await
    }
}

impl Shared {
    /// For each threshold, whether each number is below it. The lowest `skipped` bits are not looked at.
    async fn compared<const N: usize>(&self, thresholds: [f64; N], skipped: i32) -> [Bits; N] {
        let (circuit, length, top) = (&self.circuit, self.len(), self.bits - 1);
        let opened: Vec<u128> = circuit.open(self.words.to_vec(), bytes_for(self.bits)).await;
        let count = ((top - skipped) as usize).div_ceil(DIGIT);
        let digit =
            |word: u128, at: usize| ((word & ones(top)) >> (skipped as usize + DIGIT * at)) as u32 % (1 << DIGIT);
        let thresholds = thresholds.map(|threshold| encode(threshold, self.places));
        let (mut numbers, one) = (vec![Digits::default(); N * length], u64::from(circuit.leads()));
        for at in 0..count {
            let smaller = || opened.iter().map(|&mask| Xor((1u64 << digit(mask, at)) - 1)).collect();
            let tables = circuit.deal(length, bytes_for(1 << DIGIT), smaller);
            for (numbers, &threshold) in numbers.chunks_mut(length.max(1)).zip(&thresholds) {
                for ((own, word), Xor(table)) in numbers.iter_mut().zip(&opened).zip(&tables) {
                    let both = ((table << 1 | one) >> digit(word.wrapping_sub(threshold), at)) as u32;
                    own.less |= (both >> 1 & 1) << at;
                    own.equal |= ((both ^ both >> 1) & 1) << at;
                }
            }
        }
        let tops = circuit.deal(length, 1, || opened.iter().map(|mask| Xor((mask >> top) as u8)).collect());
        let borrows = circuit.joined(numbers, count).await;
        std::array::from_fn(|k| {
            let sign = |((word, Xor(mask)), borrow): ((&u128, &Xor<u8>), &Digits)| {
                ((word.wrapping_sub(thresholds[k]) >> top) as u64 & one ^ u64::from(*mask) ^ u64::from(borrow.less)) & 1
                    == 1
            };
            let shares = opened.iter().zip(&tops).zip(&borrows[k * length..]).map(sign).collect();
            Bits { circuit: circuit.clone(), shares }
        })
    }

    /// Whether each number is below zero, without any error.
    pub async fn is_negative(&self) -> Bits {
        let [bits] = self.compared([0.0], 0).await;
        bits
    }

    /// For each threshold, whether each number is below it. The answer may be wrong within `2^(1 − places)` of the
    /// threshold, and the distance must be within `±2^range`. If those two add up to 30 at most, it is a trip faster.
    pub async fn is_below<const N: usize>(&self, thresholds: [f64; N], places: i32, range: i32) -> [Bits; N] {
        let narrow = self.with_places(places).narrowed(places + GUARD, range - 1);
        narrow.compared(thresholds, narrow.places - places).await
    }

    /// One bit for whether no number of any of the vectors is negative.
    pub async fn none_negative(vectors: &[Self]) -> Bits {
        let signs = join_all(vectors.iter().map(Self::is_negative)).await;
        let shares = signs.iter().flat_map(|own| own.not().shares).collect();
        Bits { circuit: vectors[0].circuit.clone(), shares }.all().await
    }

    /// The larger of each number and zero, with at most that many places.
    pub async fn positive_part(&self, places: i32) -> Self {
        let is_positive = async { self.is_negative().await.not().mask().await };
        let (values, is_positive) = join!(self.mask_in(places, super::WIDEST), is_positive);
        values.times(&is_positive)
    }

    /// The same for logarithms and other numbers within ±2¹⁴. It may err by 2⁻¹⁵, and is a trip faster.
    pub async fn rough_positive_part(&self) -> Self {
        let is_positive = async { self.is_below([0.0], 16, 14).await[0].not().mask().await };
        let (values, is_positive) = join!(self.mask(), is_positive);
        values.times(&is_positive)
    }

    /// Moves each number into `±limit`, and keeps that many places. The limit may be passed by `2^(3 − places)`.
    pub async fn clamped(&self, limit: f64, places: i32, range: i32, ring: i32) -> Self {
        let narrow = self.narrowed(places, range);
        let sides = async {
            let [low, high] = narrow.is_below([-limit, limit], places, range + 1).await;
            let (inside, above) = (low.xor(&high), high.not());
            join!(inside.mask_in(ring), above.mask_in(ring))
        };
        let (values, (inside, above)) = join!(narrow.mask_in(places, ring), sides);
        let outside = above.shares.shifted(1) + &inside.shares - 1;
        values.times(&inside) + outside.multiples(std::iter::repeat(encode(limit, places) as i64)).shifted(-places)
    }

    /// The nearest whole numbers. Truncation alone would round at random, which repeated fits could average out.
    pub async fn nearest(&self) -> Self {
        let raised = self + 0.5;
        let truncated = raised.at(0).await;
        let [is_too_high] = (raised - &truncated).is_below([0.0], 28, 2).await;
        truncated - is_too_high.mask().await.shares
    }
}
