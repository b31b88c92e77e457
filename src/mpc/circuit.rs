//! The scheduler. It polls a program until every part of it waits, and then exchanges all their messages in one round.
//!
//! All members poll the same futures in the same order, so they agree on which pad and which byte belongs to which
//! operation. The helper has no message to wait for. It runs ahead until the program needs something that was opened.
//!
//! Operations do not return errors. The first one is kept, and ends [`Circuit::run`] before another message leaves.

use std::collections::BTreeMap;
use std::ops::Range;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use bytemuck::{Pod, pod_read_unaligned};
use bytes::Bytes;
use chacha20::ChaCha12Rng;
use futures_channel::oneshot;
use rand::SeedableRng;

use super::dealer::{Dealer, Pad, Seeds};
use super::ring::{Word, packed_length, with_packed};
use super::{Cast, Kind, Wire};
use crate::error::{Error, Result};
use crate::random::secret_stream;

/// Among more parties than this, an array of more bytes than that is summed at one party, which saves bytes but takes
/// a second trip.
const MOST_DIRECT: (usize, usize) = (3, 1 << 17);

/// A message's sender, its kind, and its receiver unless it goes to all other parties.
pub(super) type Address = (usize, Kind, Option<usize>);

/// Where an operation's words are within a message of the next round.
pub(super) struct Slip {
    address: Address,
    range: Range<usize>,
    width: usize,
}

/// The messages that this member has got in one round.
#[derive(Default)]
pub(super) struct Inbox(BTreeMap<Address, Bytes>);

impl Inbox {
    /// Adds the words of a slip, if they were sent to this member.
    pub fn add<W: Word>(&self, slip: &Slip, sums: &mut [W]) {
        if let Some(message) = self.0.get(&slip.address) {
            with_packed(sums, &message[slip.range.clone()], slip.width, W::plus);
        }
    }
}

#[derive(Default)]
struct Round {
    outgoing: BTreeMap<Address, Vec<u8>>,
    lengths: BTreeMap<Address, usize>,
    waiting: Vec<oneshot::Sender<Arc<Inbox>>>,
    /// Public words for the helper, and the futures that wait for their ranges of them.
    notes: Vec<u64>,
    listeners: Vec<(Range<usize>, oneshot::Sender<Vec<u64>>)>,
}

struct State {
    wire: Box<dyn Wire>,
    dealer: Dealer,
    round: Round,
    failure: Option<Error>,
}

/// One member's end of a joint computation. Its clones are the same end.
#[derive(Clone)]
pub struct Circuit {
    pub cast: Cast,
    pub index: usize,
    state: Arc<Mutex<State>>,
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Circuit {
    pub fn at_party(mut wire: Box<dyn Wire>, cast: Cast, index: usize) -> Result<Self> {
        let dealer = Dealer::at_party(&mut *wire, cast, index)?;
        Ok(Self::new(wire, dealer, cast, index))
    }

    pub fn at_helper(mut wire: Box<dyn Wire>, cast: Cast, seeds: &[Seeds]) -> Self {
        let dealer = Dealer::at_helper(&mut *wire, cast, seeds);
        Self::new(wire, dealer, cast, cast.helper())
    }

    fn new(wire: Box<dyn Wire>, dealer: Dealer, cast: Cast, index: usize) -> Self {
        Self {
            cast,
            index,
            state: Arc::new(Mutex::new(State { wire, dealer, round: Round::default(), failure: None })),
        }
    }

    pub fn is_helper(&self) -> bool {
        self.index == self.cast.helper()
    }

    /// Whether this member is the label holder, which adds the public terms of every result.
    pub fn leads(&self) -> bool {
        self.index == self.cast.holder
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs a program to its end.
    pub fn run<T>(&self, program: impl Future<Output = T>) -> Result<T> {
        let (mut program, woken) = (pin!(program), Arc::new(Woken(AtomicBool::new(true))));
        let (waker, mut told) = (Waker::from(woken.clone()), None);
        loop {
            while woken.0.swap(false, Ordering::Relaxed) {
                let progress = program.as_mut().poll(&mut Context::from_waker(&waker));
                let state = &mut *self.state();
                state.failure.take().map_or(Ok(()), Err)?;
                if let Poll::Ready(result) = progress {
                    state.round = Round::default();
                    told.map_or(Ok(()), |told| self.release(state, told))?;
                    return state.dealer.flush(&mut *state.wire).map(|()| result);
                }
            }
            // What waits for a note goes on after the round's other futures, so that the helper can deal for those first.
            let state = &mut *self.state();
            match told.take() {
                Some(told) => self.release(state, told)?,
                None => told = Some(self.exchange(state)?),
            }
        }
    }

    /// Sends and receives a round's messages. It returns the round with its notes, which are on their way.
    fn exchange(&self, State { wire, dealer, round, .. }: &mut State) -> Result<Round> {
        let (mut round, mut inbox) = (std::mem::take(round), Inbox::default());
        assert!(round.waiting.len() + round.listeners.len() > 0, "the program waits for something outside the circuit");
        wire.check()?;
        dealer.flush(&mut **wire)?;
        if self.leads() && !round.listeners.is_empty() {
            dealer.tell(&mut **wire, &round.notes);
        }
        for ((_, kind, to), message) in std::mem::take(&mut round.outgoing) {
            let to: Vec<usize> =
                self.cast.others(self.index).filter(|&other| to.is_none_or(|to| to == other)).collect();
            wire.send(&to, kind, message.into());
        }
        for (&address @ (from, kind, to), &length) in round.lengths.iter().filter(|_| !self.is_helper()) {
            if from != self.index && to.is_none_or(|to| to == self.index) {
                let message = wire.receive(from, kind, length)?;
                if message.len() != length {
                    return Err(wire.blame(from, "its shares are too few"));
                }
                inbox.0.insert(address, message);
            }
        }
        let inbox = Arc::new(inbox);
        round.waiting.drain(..).for_each(|future| drop(future.send(inbox.clone())));
        Ok(round)
    }

    fn release(&self, State { wire, dealer, .. }: &mut State, mut round: Round) -> Result<()> {
        if self.is_helper() && !round.listeners.is_empty() {
            let heard = dealer.hear(&mut **wire)?;
            if heard.len() != round.notes.len() {
                return Err(wire.blame(self.cast.holder, "a note is out of turn or shape"));
            }
            round.notes = heard;
        }
        round.listeners.into_iter().for_each(|(range, future)| drop(future.send(round.notes[range].to_vec())));
        Ok(())
    }

    /// Ends the run with this error, unless it has one already.
    pub fn fail(&self, error: Error) {
        self.state().failure.get_or_insert(error);
    }

    /// Random numbers that no other member knows. If the system gives none, the run ends before they are used.
    pub fn own_stream(&self) -> ChaCha12Rng {
        secret_stream().map_err(|error| self.fail(error)).unwrap_or_else(|()| ChaCha12Rng::seed_from_u64(0))
    }

    pub fn blame(&self, culprit: usize, flaw: &'static str) -> Error {
        self.state().wire.blame(culprit, flaw)
    }

    fn attempt(&self, work: impl FnOnce(&mut dyn Wire, &mut Dealer) -> Result<()>) -> bool {
        let State { wire, dealer, failure, .. } = &mut *self.state();
        if failure.is_none() {
            *failure = work(&mut **wire, dealer).err();
        }
        failure.is_none()
    }

    /// Whether a long computation is still worth going on with.
    pub(super) fn is_alive(&self) -> bool {
        self.attempt(|wire, _| wire.check())
    }

    pub(super) fn shown(&self, what: &'static str, values: &[f64]) {
        self.state().wire.shown(what, values);
    }

    /// Between two programs, the helper gets the label holder's public words. The other parties keep their own.
    pub fn brief(&self, words: Vec<u64>) -> Result<Vec<u64>> {
        let State { wire, dealer, .. } = &mut *self.state();
        if self.leads() {
            dealer.tell(&mut **wire, &words);
        }
        if self.is_helper() { dealer.hear(&mut **wire) } else { Ok(words) }
    }

    /// The same within a program, where the helper gives as many words as it is to get.
    pub(super) async fn note(&self, words: Vec<u64>) -> Vec<u64> {
        let (sender, receiver) = oneshot::channel();
        {
            let round = &mut self.state().round;
            round.listeners.push((round.notes.len()..round.notes.len() + words.len(), sender));
            round.notes.extend(words);
        }
        receiver.await.expect("every round ends")
    }

    /// The label holder's public words go to all members. The others give as many words, of any value.
    pub async fn announce(&self, mut words: Vec<u64>) -> Vec<u64> {
        let slip = self.post((self.cast.holder, Kind::Task, None), words.len(), &words, 8);
        let (inbox, noted) = futures_util::join!(self.round(), self.note(words.clone()));
        words
            .iter_mut()
            .zip(noted)
            .for_each(|(word, own)| *word = if self.leads() || self.is_helper() { own } else { 0 });
        inbox.add(&slip, &mut words);
        words
    }

    /// Before anything is dealt, and outside a program, one member sends `count` words to some others. It keeps them, and
    /// the members that take no part get none.
    pub fn pass<W: Pod>(&self, from: usize, to: &[usize], kind: Kind, words: Vec<W>, count: usize) -> Result<Vec<W>> {
        let (wire, length) = (&mut self.state().wire, count * size_of::<W>());
        wire.check()?;
        if self.index == from {
            wire.send(to, kind, Bytes::copy_from_slice(bytemuck::cast_slice(&words)));
            return Ok(words);
        } else if !to.contains(&self.index) {
            return Ok(Vec::new());
        }
        match wire.receive(from, kind, length)? {
            message if message.len() == length => Ok(message.chunks(size_of::<W>()).map(pod_read_unaligned).collect()),
            _ => Err(wire.blame(from, "its list is too short")),
        }
    }

    /// Books `count` words of `width` bytes in the next round. All members call it, and only the sender's `words` count.
    pub(super) fn post<W: Word>(&self, address: Address, count: usize, words: &[W], width: usize) -> Slip {
        let (State { dealer, round, .. }, length) = (&mut *self.state(), packed_length(count, width));
        let start = round.lengths.get(&address).copied().unwrap_or_default();
        if length > 0 {
            round.lengths.insert(address, start + length);
            if address.0 == self.index {
                dealer.append(round.outgoing.entry(address).or_default(), words, width);
            }
        }
        Slip { address, range: start..start + length, width }
    }

    /// Waits for the end of the next round.
    pub(super) async fn round(&self) -> Arc<Inbox> {
        let (sender, receiver) = oneshot::channel();
        self.state().round.waiting.push(sender);
        receiver.await.expect("every round ends")
    }

    /// See [`Dealer::pads`].
    pub(super) fn pads<W: Word>(&self, party: usize, words: &mut [W], width: usize) {
        self.state().dealer.pads(party, words, width);
    }

    /// See [`Dealer::pad`].
    pub(super) fn pad(&self, party: usize) -> Option<Pad> {
        self.state().dealer.pad(party)
    }

    /// See [`Dealer::order`].
    pub(super) fn random_order(&self, party: usize, count: usize) -> Vec<u32> {
        self.state().dealer.order(party, count)
    }

    /// The parties' shares of the `count` words that the helper `makes`, in their lowest `width` bytes. The helper gets zeros.
    pub(super) fn deal<W: Word>(&self, count: usize, width: usize, makes: impl FnOnce() -> Vec<W>) -> Vec<W> {
        let mut words = if self.is_helper() { makes() } else { vec![W::zeroed(); count] };
        self.attempt(|wire, dealer| wire.check().and_then(|()| dealer.deal(wire, &mut words, width)));
        if self.is_helper() {
            words.fill(W::zeroed());
        }
        words
    }

    /// Adds the helper's words to the label holder's. See [`Dealer::hand`].
    pub(super) fn hand<W: Word>(&self, words: &mut [W], width: usize) {
        self.attempt(|wire, dealer| wire.check().and_then(|()| dealer.hand(wire, words, width, W::plus)));
    }

    /// Hides shares under the pads of some parties. The helper gets the `r` for which the parties' words add up to `x + r`.
    pub(super) fn padded<W: Word>(&self, mut words: Vec<W>, width: usize, by: impl Iterator<Item = usize>) -> Vec<W> {
        if self.is_helper() {
            words.iter_mut().for_each(|word| *word = W::zeroed().minus(*word));
        }
        by.for_each(|party| self.pads(party, &mut words, width));
        words
    }

    /// Each party other than `to` sends its words there, or to all others, where they are added to the receiver's own.
    pub(super) async fn add_up<W: Word>(&self, kind: Kind, to: Option<usize>, words: &mut [W], width: usize) {
        let senders = (0..self.cast.parties).filter(|&party| Some(party) != to);
        let slips: Vec<Slip> = senders.map(|from| self.post((from, kind, to), words.len(), words, width)).collect();
        let inbox = self.round().await;
        slips.iter().for_each(|slip| inbox.add(slip, words));
    }

    /// Opens `c = x + r` for a uniform `r`, in the lowest `width` bytes. The parties get `c`, and the helper gets `r`.
    pub(super) async fn open<W: Word>(&self, shares: Vec<W>, width: usize) -> Vec<W> {
        let (Cast { parties, holder }, count) = (self.cast, shares.len());
        let mut words = self.padded(shares, width, 0..parties);
        if parties <= MOST_DIRECT.0 || count * width <= MOST_DIRECT.1 {
            self.add_up(Kind::Masked, None, &mut words, width).await;
            return words;
        }
        self.add_up(Kind::Masked, Some(holder), &mut words, width).await;
        let slip = self.post((holder, Kind::Masked, None), count, &words, width);
        if !(self.leads() || self.is_helper()) {
            words.fill(W::zeroed());
        }
        self.round().await.add(&slip, &mut words);
        words
    }
}
