//! The one place where values are opened. Each is reported to the wire under the name that its caller gives.

use super::ring::{Word, Xor, bytes_for, power_of_two};
use super::{Bits, Circuit, Kind, Shared};

impl Circuit {
    /// Opens words to one party, while all others get zeros. Without one it opens them to all, the helper too.
    async fn reveal_words<W: Word>(&self, shares: Vec<W>, width: usize, to: Option<usize>) -> Vec<W> {
        // Fresh shares tell nothing but their sum.
        let (count, mut words) = (shares.len(), self.padded(shares, width, 0..self.cast.parties));
        let pads = self.deal(count, width, || words.clone());
        words.iter_mut().zip(pads).for_each(|(word, pad)| *word = word.minus(pad));
        self.add_up(Kind::Aggregate, to, &mut words, width).await;
        if self.is_helper() || to.is_some_and(|to| to != self.index) {
            words.fill(W::zeroed());
        }
        words
    }

    fn report(&self, what: &'static str, values: Vec<f64>, to: Option<usize>) -> Vec<f64> {
        if to.is_none_or(|to| to == self.index) {
            self.shown(what, &values);
        }
        values
    }

    /// Opens numbers to one party, while all others get zeros. Without one it opens them to all, the helper too.
    pub async fn reveal(&self, what: &'static str, values: &Shared, to: Option<usize>) -> Vec<f64> {
        // The bits above a narrow ring would tell something about the shares, so they are shifted out.
        let width = bytes_for(values.bits);
        let (spare, unused) = (8 * width as i32 - values.bits, 128 - 8 * width as i32);
        let words = self.reveal_words(values.words.iter().map(|word| word << spare).collect(), width, to).await;
        let decode = |word: u128| ((word << unused) as i128 >> (unused + spare)) as f64 * power_of_two(-values.places);
        let mut numbers: Vec<f64> = words.into_iter().map(decode).collect();
        if to.is_none() && !numbers.is_empty() {
            let words = self.note(numbers.into_iter().map(f64::to_bits).collect()).await;
            numbers = words.into_iter().map(f64::from_bits).collect();
        }
        self.report(what, numbers, to)
    }

    /// Opens numbers that each come from one party, with all their digits. The other members give zeros in their place.
    pub async fn reveal_own(&self, what: &'static str, values: &[f64], to: usize) -> Vec<f64> {
        let words = self.reveal_words(values.iter().map(|value| value.to_bits()).collect(), 8, Some(to)).await;
        self.report(what, words.into_iter().map(f64::from_bits).collect(), Some(to))
    }

    /// Opens bits, as [`Self::reveal`] does numbers.
    pub async fn reveal_bits(&self, what: &'static str, bits: &Bits, to: Option<usize>) -> Vec<bool> {
        let mut words: Vec<u64> =
            self.reveal_words(bits.packed(), 8, to).await.into_iter().map(|Xor(word)| word).collect();
        if to.is_none() && !words.is_empty() {
            words = self.note(words).await;
        }
        let values = (0..bits.len()).map(|at| (words[at / 64] >> (at % 64) & 1) as f64).collect();
        self.report(what, values, to).into_iter().map(|value| value == 1.0).collect()
    }
}
