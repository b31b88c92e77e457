//! All that travels: masked shares, what the helper deals, and the shares of what is revealed.

use super::word::{Word, add, subtract};
use crate::error::Result;
use crate::shares::ring::{Seed, Stream};
use crate::shares::{Cast, Kind, Wire};

/// The label holder confirms each batch of this many dealt words, and the helper stays at most that many batches ahead.
const AHEAD: (usize, usize) = (1 << 21, 4);
/// Among more parties than this, an array of more than that many words is summed at one party, to save bytes.
const MOST_DIRECT: (usize, usize) = (3, 1 << 13);
/// The rows for which bulky material is dealt at a time.
pub(super) const RUN: usize = 1024;

/// What a party or the helper keeps between calls.
pub struct Member {
    pub cast: Cast,
    pub index: usize,
    /// A party's own, or at the helper those of all.
    streams: Vec<Stream>,
    /// The dealt words of this batch, and at the helper the batches that are not confirmed.
    dealt: usize,
    unconfirmed: usize,
}

impl Member {
    pub async fn party(wire: &mut impl Wire, cast: Cast, index: usize) -> Result<Self> {
        let seed = wire.receive(cast.helper(), Kind::Seed, 4).await?;
        Ok(Self {
            cast,
            index,
            streams: vec![Stream::new(std::array::from_fn(|at| seed[at]))],
            dealt: 0,
            unconfirmed: 0,
        })
    }

    /// Each party's seed must be secret and new.
    pub fn helper(wire: &mut impl Wire, cast: Cast, seeds: Vec<Seed>) -> Self {
        seeds.iter().enumerate().for_each(|(party, seed)| wire.send(&[party], Kind::Seed, seed));
        Self {
            cast,
            index: cast.helper(),
            streams: seeds.into_iter().map(Stream::new).collect(),
            dealt: 0,
            unconfirmed: 0,
        }
    }
}

pub struct Circuit<'a, W> {
    pub member: &'a mut Member,
    pub wire: &'a mut W,
}

/// An array plus a uniform mask. The parties know that sum, and have shares of the mask. The helper has the whole mask.
pub(super) struct Masked<T> {
    pub open: Vec<T>,
    pub mask: Vec<T>,
}

impl<W: Wire> Circuit<'_, W> {
    pub(super) fn is_helper(&self) -> bool {
        self.member.index == self.member.cast.helper()
    }

    /// The label holder adds the public terms of any result.
    pub(super) fn leads(&self) -> bool {
        self.member.index == self.member.cast.holder
    }

    /// This party's stream, or at the helper that party's.
    pub(super) fn stream(&mut self, party: usize) -> &mut Stream {
        let at = if self.is_helper() { party } else { 0 };
        &mut self.member.streams[at]
    }

    pub(super) fn send<T: Word>(&mut self, to: &[usize], kind: Kind, words: &[T]) {
        self.wire.send(to, kind, bytemuck::cast_slice(words));
    }

    pub(super) async fn receive<T: Word>(&mut self, from: usize, kind: Kind, count: usize) -> Result<Vec<T>> {
        let mut words = vec![T::zeroed(); count];
        self.add_from(from, kind, &mut words).await?;
        Ok(words)
    }

    pub(super) async fn add_from<T: Word>(&mut self, from: usize, kind: Kind, sums: &mut [T]) -> Result<()> {
        let words = self.wire.receive(from, kind, size_of_val(sums) / size_of::<u64>()).await?;
        let each = bytemuck::cast_slice::<u64, u8>(&words).chunks_exact(size_of::<T>());
        sums.iter_mut().zip(each).for_each(|(sum, bytes)| *sum = sum.plus(bytemuck::pod_read_unaligned(bytes)));
        Ok(())
    }

    /// A party's shares of fresh uniform words, or at the helper those words.
    pub(super) fn draw<T: Word>(&mut self, count: usize) -> Vec<T> {
        let mut sums = self.member.streams[0].draw(count);
        self.member.streams[1..].iter_mut().for_each(|stream| add(&mut sums, &stream.draw(count)));
        sums
    }

    /// Shares of the words that the helper `makes`. Only the label holder's travel, and the others draw theirs.
    pub(super) async fn deal<T: Word>(&mut self, count: usize, makes: impl FnOnce() -> Vec<T>) -> Result<Vec<T>> {
        let Cast { holder, .. } = self.member.cast;
        self.wire.check()?;
        if !(self.is_helper() || self.leads()) {
            return Ok(self.draw(count));
        }
        self.member.dealt += count * size_of::<T>() / size_of::<u64>();
        let batches = self.member.dealt / AHEAD.0;
        self.member.dealt %= AHEAD.0;
        if self.leads() {
            let words = self.receive(self.member.cast.helper(), Kind::Dealt, count).await?;
            (0..batches).for_each(|_| self.wire.send(&[self.member.cast.helper()], Kind::Task, &[0]));
            return Ok(words);
        }
        let mut words = makes();
        for party in self.member.cast.others(holder) {
            subtract(&mut words, &self.member.streams[party].draw(count));
        }
        self.send(&[holder], Kind::Dealt, &words);
        self.member.unconfirmed += batches;
        self.catch_up(AHEAD.1).await?;
        words.fill(T::zeroed());
        Ok(words)
    }

    async fn catch_up(&mut self, most: usize) -> Result<()> {
        while self.member.unconfirmed > most {
            self.wire.receive(self.member.cast.holder, Kind::Task, 1).await?;
            self.member.unconfirmed -= 1;
        }
        Ok(())
    }

    /// Hands out a term of a result that only the helper could compute, which it has in place of its zeros.
    pub(super) async fn settle(&mut self, mut shares: Vec<u128>) -> Result<Vec<u128>> {
        if self.is_helper() {
            return self.deal(shares.len(), || shares).await;
        }
        let dealt = self.deal(shares.len(), Vec::new).await?;
        add(&mut shares, &dealt);
        Ok(shares)
    }

    /// Opens an array under a fresh mask. If the helper gives a term of its own, its `mask` is less that term, and the
    /// parties' shares of the mask are of no use.
    pub(super) async fn mask<T: Word>(&mut self, shares: &[T]) -> Result<Masked<T>> {
        let (mut mask, Cast { parties, holder }) = (self.draw(shares.len()), self.member.cast);
        if self.is_helper() {
            subtract(&mut mask, shares);
            return Ok(Masked { open: Vec::new(), mask });
        }
        let mut open: Vec<T> = shares.iter().zip(&mask).map(|(&share, &mask)| share.plus(mask)).collect();
        let (others, is_direct) =
            (self.member.cast.others(self.member.index), parties <= MOST_DIRECT.0 || shares.len() <= MOST_DIRECT.1);
        if !(is_direct || self.leads()) {
            self.send(&[holder], Kind::Masked, &open);
            return Ok(Masked { open: self.receive(holder, Kind::Masked, shares.len()).await?, mask });
        }
        self.send(if is_direct { &others } else { &[] }, Kind::Masked, &open);
        for &other in &others {
            self.add_from(other, Kind::Masked, &mut open).await?;
        }
        self.send(if is_direct { &[] } else { &others }, Kind::Masked, &open);
        Ok(Masked { open, mask })
    }

    /// Opens values to one party, and gives all others zeros. Without one it opens them to all, the helper too.
    pub async fn reveal(&mut self, shares: &[u128], to: Option<usize>) -> Result<Vec<u128>> {
        // Fresh shares tell nothing but their sum.
        let (mut pads, index) = (self.draw::<u128>(shares.len()), self.member.index);
        if self.is_helper() {
            pads.iter_mut().for_each(|pad| *pad = pad.wrapping_neg());
        }
        let mut values = self.settle(pads).await?;
        if !self.is_helper() {
            add(&mut values, shares);
            let others = self.member.cast.others(index);
            let receivers: Vec<usize> =
                others.iter().copied().filter(|&other| to.is_none_or(|to| to == other)).collect();
            self.send(&receivers, Kind::Aggregate, &values);
            if to.is_some_and(|to| to != index) {
                return Ok(vec![0; shares.len()]);
            }
            for other in others {
                self.add_from(other, Kind::Aggregate, &mut values).await?;
            }
        }
        if to.is_none() {
            self.brief(bytemuck::cast_slice_mut(&mut values)).await?;
        }
        Ok(values)
    }

    /// The helper gets the label holder's words, which must be public.
    pub async fn brief(&mut self, words: &mut [u64]) -> Result<()> {
        if self.leads() {
            self.wire.send(&[self.member.cast.helper()], Kind::Task, words);
        } else if self.is_helper() {
            self.catch_up(0).await?;
            words.copy_from_slice(&self.wire.receive(self.member.cast.holder, Kind::Task, words.len()).await?);
        }
        Ok(())
    }
}
