//! The one source of correlated randomness.
//!
//! An operation gets [`Dealer::pads`], which one party and the helper both know, and [`Dealer::deal`]s shares of some
//! function of such pads. No other module holds a seed. A protocol without a helper would replace this file, and compute
//! those functions among the parties.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};
use chacha20::ChaCha12Rng;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};

use super::ring::{Word, pack, packed_length, with_packed};
use super::{Cast, Kind, Wire};
use crate::error::Result;
use crate::random::fill_random;

/// The label holder confirms each batch of this many dealt bytes, and the helper stays at most that many batches ahead.
const BATCH: usize = 1 << 20;
const MOST_AHEAD: usize = 8;
/// The label holder's message of that many bytes confirms a batch. All its others to the helper are longer.
const CONFIRMATION: usize = 8;
const LONGEST_NOTE: usize = 1 << 26;

/// The seeds that one party shares with the helper. They must be secret and new.
#[derive(Clone, Copy, Debug, Default)]
pub struct Seeds {
    /// The seed of the party's pads and random orders.
    pub pads: [u8; 32],
    /// The seed of its shares of what is dealt, and of the bytes that fill its messages up.
    pub shares: [u8; 32],
}

/// Seeds for each party, from the operating system.
pub fn fresh_seeds(cast: Cast) -> Result<Vec<Seeds>> {
    let draw = |_| {
        let mut seeds = Seeds::default();
        fill_random(&mut seeds.pads).and_then(|()| fill_random(&mut seeds.shares)).map(|()| seeds)
    };
    (0..cast.parties).map(draw).collect()
}

struct Streams {
    pads: ChaCha12Rng,
    shares: ChaCha12Rng,
}

impl From<Seeds> for Streams {
    fn from(seeds: Seeds) -> Self {
        Self { pads: ChaCha12Rng::from_seed(seeds.pads), shares: ChaCha12Rng::from_seed(seeds.shares) }
    }
}

/// Combines the next words of a stream into `words`.
fn draw<W: Word>(stream: &mut ChaCha12Rng, words: &mut [W], width: usize, change: impl Fn(W, W) -> W + Copy) {
    const RUN: usize = 256;
    let mut bytes = [0; 16 * RUN];
    for run in words.chunks_mut(RUN) {
        stream.fill_bytes(&mut bytes[..run.len() * width]);
        with_packed(run, &bytes, width, change);
    }
}

/// Pads that need not be kept, as they can be drawn again.
#[derive(Clone, Copy)]
pub(super) struct Pad([u8; 32]);

impl Pad {
    pub fn words<W: Word>(self, count: usize) -> Vec<W> {
        let mut words = vec![W::zeroed(); count];
        ChaCha12Rng::from_seed(self.0).fill_bytes(bytemuck::cast_slice_mut(&mut words));
        words
    }
}

pub(super) struct Dealer {
    cast: Cast,
    index: usize,
    /// A party has its own streams, and the helper those of all.
    streams: Vec<Streams>,
    filler: ChaCha12Rng,
    /// Dealt bytes that the helper has yet to send, and those that the label holder has yet to use.
    unsent: Vec<u8>,
    unused: Bytes,
    /// The bytes that the helper has sent or the label holder has used, and the batches that are confirmed.
    passed: usize,
    confirmed: usize,
    /// What the helper has read while it waited for a confirmation.
    notes: VecDeque<Bytes>,
}

impl Dealer {
    pub fn at_party(wire: &mut dyn Wire, cast: Cast, index: usize) -> Result<Self> {
        let message = wire.receive(cast.helper(), Kind::Seed, size_of::<Seeds>())?;
        let &[pads, shares] = message.as_chunks().0 else { return Err(wire.blame(cast.helper(), "its seed is short")) };
        Ok(Self::new(cast, index, &[Seeds { pads, shares }]))
    }

    pub fn at_helper(wire: &mut dyn Wire, cast: Cast, seeds: &[Seeds]) -> Self {
        for (party, own) in seeds.iter().enumerate() {
            wire.send(&[party], Kind::Seed, [own.pads, own.shares].concat().into());
        }
        Self::new(cast, cast.helper(), seeds)
    }

    fn new(cast: Cast, index: usize, seeds: &[Seeds]) -> Self {
        let mut filler =
            ChaCha12Rng::from_seed(std::array::from_fn(|at| seeds.iter().fold(0, |all, own| all ^ own.shares[at])));
        filler.set_stream(1 + index as u64);
        let (streams, notes) = (seeds.iter().copied().map(Streams::from).collect(), VecDeque::new());
        Self { cast, index, streams, filler, unsent: Vec::new(), unused: Bytes::new(), passed: 0, confirmed: 0, notes }
    }

    fn is_helper(&self) -> bool {
        self.index == self.cast.helper()
    }

    fn streams_of(&mut self, party: usize) -> Option<&mut Streams> {
        let at = if self.is_helper() { Some(party) } else { (party == self.index).then_some(0) };
        at.map(|at| &mut self.streams[at])
    }

    /// Adds fresh uniform words of `width` bytes, at that party and at the helper. Other members' words stay as they are.
    pub fn pads<W: Word>(&mut self, party: usize, words: &mut [W], width: usize) {
        if let Some(streams) = self.streams_of(party) {
            draw(&mut streams.pads, words, width, W::plus);
        }
    }

    /// A fresh pad, at that party and at the helper.
    pub fn pad(&mut self, party: usize) -> Option<Pad> {
        self.streams_of(party).map(|streams| Pad(streams.pads.random()))
    }

    /// The numbers below `count` in a uniformly random order, at that party and at the helper. Elsewhere it is empty.
    pub fn order(&mut self, party: usize, count: usize) -> Vec<u32> {
        let Some(streams) = self.streams_of(party) else { return Vec::new() };
        let mut order: Vec<u32> = (0..count as u32).collect();
        order.shuffle(&mut streams.pads);
        order
    }

    /// Appends the lowest `width` bytes of each word to a message, and random bytes up to a whole number of words.
    pub fn append<W: Word>(&mut self, message: &mut Vec<u8>, words: &[W], width: usize) {
        let start = message.len();
        message.resize(start + packed_length(words.len(), width), 0);
        pack(words, width, &mut message[start..]);
        self.filler.fill_bytes(&mut message[start + words.len() * width..]);
    }

    /// Replaces the helper's `words` by the parties' shares of them, in their lowest `width` bytes. Only the label holder's
    /// shares travel, and the other parties draw theirs. The helper's words mean nothing afterwards.
    pub fn deal<W: Word>(&mut self, wire: &mut dyn Wire, words: &mut [W], width: usize) -> Result<()> {
        if self.is_helper() {
            for party in self.cast.others(self.cast.holder) {
                draw(&mut self.streams[party].shares, words, width, W::minus);
            }
        } else if self.index != self.cast.holder {
            draw(&mut self.streams[0].shares, words, width, |_, share| share);
        }
        self.hand(wire, words, width, |_, share| share)
    }

    /// Combines the helper's `words` into the label holder's. They must be under a pad of every other party.
    pub fn hand<W: Word>(
        &mut self,
        wire: &mut dyn Wire,
        words: &mut [W],
        width: usize,
        change: impl Fn(W, W) -> W + Copy,
    ) -> Result<()> {
        if self.index == self.cast.holder {
            with_packed(words, &self.take(wire, packed_length(words.len(), width))?, width, change);
        } else if self.is_helper() {
            let mut unsent = std::mem::take(&mut self.unsent);
            unsent.reserve((BATCH / 2).saturating_sub(unsent.len()));
            self.append(&mut unsent, words, width);
            self.unsent = unsent;
            if self.unsent.len() >= BATCH / 4 {
                self.flush(wire)?;
            }
        }
        Ok(())
    }

    /// At the label holder, the next dealt bytes.
    fn take(&mut self, wire: &mut dyn Wire, length: usize) -> Result<Bytes> {
        let (helper, mut whole) = (self.cast.helper(), Vec::new());
        loop {
            let part = self.unused.copy_to_bytes(self.unused.len().min(length - whole.len()));
            self.passed += part.len();
            while self.confirmed < self.passed / BATCH {
                wire.send(&[helper], Kind::Task, Bytes::from_static(&[0; CONFIRMATION]));
                self.confirmed += 1;
            }
            if part.len() == length {
                return Ok(part);
            }
            whole.extend_from_slice(&part);
            if whole.len() == length {
                return Ok(whole.into());
            }
            self.unused = wire.receive(helper, Kind::Dealt, BATCH)?;
        }
    }

    /// The helper sends what it has dealt, and waits while it is too far ahead.
    pub fn flush(&mut self, wire: &mut dyn Wire) -> Result<()> {
        let mut unsent = Bytes::from(std::mem::take(&mut self.unsent));
        while !unsent.is_empty() {
            let batch = unsent.split_to(unsent.len().min(BATCH));
            self.passed += batch.len();
            wire.send(&[self.cast.holder], Kind::Dealt, batch);
            while self.passed / BATCH > self.confirmed + MOST_AHEAD {
                self.listen(wire)?;
            }
        }
        Ok(())
    }

    fn listen(&mut self, wire: &mut dyn Wire) -> Result<()> {
        match wire.receive(self.cast.holder, Kind::Task, LONGEST_NOTE)? {
            message if message.len() == CONFIRMATION => self.confirmed += 1,
            message => self.notes.push_back(message),
        }
        Ok(())
    }

    /// The label holder tells the helper some public words.
    pub fn tell(&mut self, wire: &mut dyn Wire, words: &[u64]) {
        let note = words.iter().chain(&[0]).chain(&[0][..words.is_empty().into()]).flat_map(|word| word.to_le_bytes());
        wire.send(&[self.cast.helper()], Kind::Task, note.collect());
    }

    /// At the helper, the next words that it was told. It hears none as one zero.
    pub fn hear(&mut self, wire: &mut dyn Wire) -> Result<Vec<u64>> {
        self.flush(wire)?;
        loop {
            if let Some(note) = self.notes.pop_front() {
                let words = note.as_chunks().0.split_last().map_or(&[][..], |(_, words)| words);
                return Ok(words.iter().copied().map(u64::from_le_bytes).collect());
            }
            self.listen(wire)?;
        }
    }
}
