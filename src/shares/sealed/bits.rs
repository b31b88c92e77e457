//! Signs and leading digits. Both open `c = v + r`, and find the highest place at which `c` and `r` differ in some way.

use super::exchange::{Circuit, Masked, RUN};
use super::word::{Bits, Xor, add_multiple};
use crate::block::chunks;
use crate::error::Result;
use crate::shares::Wire;

/// The shifted copies of a word that one exchange combines.
const ARITY: u32 = 4;

impl<W: Wire> Circuit<'_, W> {
    /// Clears all bits of each word but the highest that is set.
    async fn highest<T: Bits>(&mut self, mut words: Vec<Xor<T>>) -> Result<Vec<Xor<T>>> {
        let (count, all) = (words.len(), !T::zeroed());
        let one = if self.leads() { all } else { T::zeroed() };
        // A bit of the complement stays set while all above it are.
        words.iter_mut().for_each(|word| word.0 = word.0 ^ one);
        for step in (0..).map(|level| ARITY.pow(level)).take_while(|&step| step < T::WIDTH) {
            let (arity, Masked { open, mask }) = (ARITY.min(T::WIDTH / step), self.mask(&words).await?);
            let members = move |subset: u32, is_in: bool| (0..arity).filter(move |k| (subset >> k & 1 == 1) == is_in);
            // A product of the mask's copies is a shifted one of those that have the first copy.
            let product = |subset: u32| {
                let each =
                    move |own: &Xor<T>| members(subset, true).fold(all, |bits, k| bits & own.0.lowered(k * step));
                mask.iter().map(each).map(Xor)
            };
            let subsets = (3..1 << arity).step_by(2);
            let dealt = self.deal(subsets.len() * count, || subsets.flat_map(product).collect()).await?;
            for (at, (word, open)) in words.iter_mut().zip(open).enumerate() {
                // The products of the open copies in each subset.
                let mut known = [all; 1 << ARITY];
                for subset in 1..1usize << arity {
                    let copy = !(!open.0).lowered(subset.trailing_zeros() * step);
                    known[subset] = known[subset & (subset - 1)] & copy;
                }
                let whole = (1 << arity) - 1;
                word.0 = (1..=whole).fold(known[whole] & one, |sum, subset: usize| {
                    let (first, odd) = (subset.trailing_zeros(), subset >> subset.trailing_zeros());
                    let own = if odd == 1 { mask[at] } else { dealt[(odd - 3) / 2 * count + at] };
                    sum ^ (known[whole ^ subset] & own.0.lowered(first * step))
                });
            }
        }
        Ok(words.into_iter().map(|word| word.0 ^ one).map(|set| Xor(set ^ set.lowered(1))).collect())
    }

    /// For each table, the sum of its entries at the bits that are set, from the bit `first` on.
    async fn look_up<T: Bits>(&mut self, words: &[Xor<T>], first: u32, tables: &[Vec<u128>]) -> Result<Vec<Vec<u128>>> {
        let (Masked { open, mask }, leads) = (self.mask(words).await?, u128::from(self.leads()));
        let (mut out, places) = (vec![vec![0; words.len()]; tables.len()], first..first + tables[0].len() as u32);
        for rows in chunks(0..words.len(), RUN * (128 / places.len()).min(16)) {
            let own = &mask[rows.clone()];
            let bits = || places.clone().flat_map(|k| own.iter().map(move |word| word.0.widened() >> k & 1)).collect();
            let mut dealt = self.deal::<u128>(places.len() * rows.len(), bits).await?;
            for (at, shares) in dealt.chunks_mut(rows.len()).enumerate().filter(|_| !open.is_empty()) {
                for (share, open) in shares.iter_mut().zip(&open[rows.clone()]) {
                    let is_flipped = open.0.widened() >> (first + at as u32) & 1;
                    *share = (*share ^ is_flipped.wrapping_neg()).wrapping_add(is_flipped * (1 + leads));
                }
                out.iter_mut()
                    .zip(tables)
                    .for_each(|(out, table)| add_multiple(&mut out[rows.clone()], table[at], shares));
            }
        }
        Ok(out)
    }

    async fn top_bits<T: Bits>(&mut self, shares: &[u128], shift: u32) -> Result<Vec<u128>> {
        let (Masked { open, mask }, leads) = (self.mask(shares).await?, self.leads());
        let bits = self.deal(mask.len(), || mask.iter().map(|r| Xor(T::of(r >> shift))).collect()).await?;
        let mut differing = bits;
        differing.iter_mut().zip(&open).filter(|_| leads).for_each(|(own, c)| own.0 = own.0 ^ T::of(c >> shift));
        let below = (!T::zeroed()).lowered(1);
        let mut words = self.highest(differing.iter().map(|own| Xor(own.0 & below)).collect()).await?;
        for ((word, own), c) in words.iter_mut().zip(differing).zip(open) {
            // The subtraction borrows if `c` has a zero where the two first differ.
            let borrow = (word.0 & !T::of(c >> shift)).widened().count_ones();
            word.0 = T::of(u128::from(borrow & 1)) ^ own.0.lowered(T::WIDTH - 1);
        }
        Ok(self.look_up(&words, 0, &[vec![1]]).await?.remove(0))
    }

    /// 1 for a negative number, and else 0. With a `shift` it is cheaper, but takes only numbers within ±2^(62 + shift),
    /// and may give 0 down to −2^shift.
    pub async fn is_negative(&mut self, shares: &[u128], shift: Option<u32>) -> Result<Vec<u128>> {
        match shift {
            Some(shift) => self.top_bits::<u64>(shares, shift).await,
            None => self.top_bits::<u128>(shares, 0).await,
        }
    }

    /// Each table's entry for a `k` with `2^(k−1) < v < 2^(k+1)`. The tables begin at `k = first`.
    ///
    /// Written in the digits −1, 0 and 1, `c − r` starts with a 1 and some −1, and the last of those is at `k`.
    pub(super) async fn at_leading_digit(
        &mut self,
        shares: &[u128],
        first: u32,
        tables: &[Vec<u128>],
    ) -> Result<Vec<Vec<u128>>> {
        let (Masked { open, mask }, one) = (self.mask(shares).await?, if self.leads() { u128::MAX } else { 0 });
        let mut words = self.deal(mask.len(), || mask.iter().map(|&r| Xor(r)).collect()).await?;
        let pairs = self.deal(mask.len(), || mask.iter().map(|r| Xor(r & r << 1)).collect()).await?;
        for ((word, pair), c) in words.iter_mut().zip(pairs).zip(open) {
            word.0 ^= (c & one) ^ (!c << 1 & (c & word.0 << 1 ^ pair.0));
        }
        let digits = self.highest(words).await?;
        self.look_up(&digits, first, tables).await
    }
}
