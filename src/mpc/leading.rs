//! The size of a positive number `v`: an even exponent `e` for which `¼ < v/2^e < 2`.
//!
//! The parties open `c = v + r`. Written in the digits −1, 0 and 1, `c − r` starts with a 1 and some −1. If the last of
//! those is at the place `k`, then `2^(k−1) < v < 2^(k+1)`. Whether a place ends such a run shows in that bit of `c` and
//! `r` and the one below it, so the helper can deal a small table for each pair of places.

use super::ring::{Xor, bytes_for, ones};
use super::{Circuit, Masked, Shared};
use crate::block::chunks;

/// The shifted copies of a word that one exchange combines.
const ARITY: u32 = 4;
/// The numbers for which bulky material is dealt at a time.
const RUN: usize = 256;

/// Whether one of the upper two of three places ends a run, given those bits of `c` and of `r`.
fn ends_run(c: u8, r: u8) -> bool {
    (c ^ r) & !((!c & r) << 1) & 0b110 != 0
}

impl Circuit {
    /// Clears all bits of each word but the highest that is set. The words have `width` bytes.
    async fn highest(&self, mut words: Vec<Xor<u64>>, count: u32, width: usize) -> Vec<Xor<u64>> {
        let (length, low) = (words.len(), ones(count as i32) as u64);
        let one = if self.leads() { low } else { 0 };
        // A bit of the complement stays set while all above it are.
        words.iter_mut().for_each(|word| word.0 ^= one);
        for step in (0..).map(|level| ARITY.pow(level)).take_while(|&step| step < count) {
            let (arity, opened) = (ARITY.min(count.div_ceil(step)), self.open(words.clone(), width).await);
            let members = move |subset: u32| (0..arity).filter(move |k| subset >> k & 1 == 1);
            // A product of the mask's copies is a shifted one of those that have the first copy.
            let product = |subset: u32| {
                opened
                    .iter()
                    .map(move |own| Xor(members(subset).fold(low, |bits, k| bits & (own.0 & low) >> (k * step))))
            };
            let subsets = (3..1 << arity).step_by(2);
            let dealt = self.deal(subsets.len() * length, width, || subsets.flat_map(product).collect());
            for (at, (word, Xor(open))) in words.iter_mut().zip(&opened).enumerate().filter(|_| !self.is_helper()) {
                // The products of the open copies in each subset.
                let (mut known, whole) = ([low; 1 << ARITY], (1 << arity) - 1);
                for subset in 1..=whole {
                    let copy = !((!open & low) >> (usize::trailing_zeros(subset) * step));
                    known[subset] = known[subset & (subset - 1)] & copy;
                }
                word.0 = (1..=whole).fold(known[whole] & one, |sum, subset: usize| {
                    let (first, odd) = (subset.trailing_zeros(), subset >> subset.trailing_zeros());
                    let mask = if odd == 1 { word.0 ^ open & one } else { dealt[(odd - 3) / 2 * length + at].0 };
                    sum ^ (known[whole ^ subset] & (mask & low) >> (first * step))
                });
            }
        }
        words.into_iter().map(|word| word.0 ^ one).map(|set| Xor(set ^ set >> 1)).collect()
    }

    /// For each table, the sum of its entries at the bits that are set, in a ring of that many bits.
    async fn look_up(&self, words: Vec<Xor<u64>>, width: usize, tables: &[Vec<u128>], ring: i32) -> Vec<Vec<u128>> {
        let (opened, count, one) = (self.open(words, width).await, tables[0].len(), u128::from(self.leads()));
        let mut out = vec![vec![0; opened.len()]; tables.len()];
        for run in chunks(0..opened.len(), RUN) {
            let bits = |word: &Xor<u64>| {
                (0..count).map({
                    let word = word.0;
                    move |k| u128::from(word >> k & 1)
                })
            };
            let own = &opened[run.clone()];
            let mut dealt = self.deal(count * run.len(), bytes_for(ring), || own.iter().flat_map(bits).collect());
            for ((at, word), shares) in run.zip(own).zip(dealt.chunks_mut(count)).filter(|_| !self.is_helper()) {
                for (share, is_flipped) in shares.iter_mut().zip(bits(word)) {
                    *share = (*share ^ is_flipped.wrapping_neg()).wrapping_add(is_flipped * (1 + one));
                }
                for (out, table) in out.iter_mut().zip(tables) {
                    out[at] = shares.iter().zip(table).fold(0, |sum, (a, &b)| a.wrapping_mul(b).wrapping_add(sum));
                }
            }
        }
        out
    }
}

impl Masked {
    /// Each table's entry for the number's exponent. Entry `j` belongs to `e = least + 2j`, and is zero for no table if
    /// the number is within their range. The mask must be exact, and the results are in a ring of that many bits.
    pub(super) async fn by_exponent(&self, least: i32, tables: &[Vec<u128>], ring: i32) -> Vec<Shared> {
        let (circuit, count, first) = (&self.shares.circuit, tables[0].len(), self.shares.places + least - 2);
        assert!(first >= 0 && count <= 64 && self.carry.is_none(), "the exponents do not fit the ring");
        let places = |word: u128| (0..count).map(move |j| (word >> (first as usize + 2 * j)) as u8 & 7);
        let by_mask: [u8; 8] = std::array::from_fn(|r| (0..8).map(|c| u8::from(ends_run(c, r as u8)) << c).sum());
        let table = |&mask: &u128| places(mask).map(|r| Xor(by_mask[usize::from(r)]));
        let dealt = circuit.deal(count * self.len(), 1, || self.known.iter().flat_map(table).collect());
        let flags = |(&open, tables): (&u128, &[Xor<u8>])| {
            let each = places(open).zip(tables).enumerate().map(|(j, (c, table))| u64::from(table.0 >> c & 1) << j);
            Xor(each.sum())
        };
        let (words, width) = (self.known.iter().zip(dealt.chunks(count)).map(flags).collect(), count.div_ceil(8));
        let highest = circuit.highest(words, count as u32, width).await;
        circuit
            .look_up(highest, width, tables, ring)
            .await
            .into_iter()
            .map(|own| circuit.shares(own, 0, ring))
            .collect()
    }
}
