//! A network in memory, with a thread for each member. It counts bytes, and the one-way trips on the longest path.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use fdadmm::error::{Error, Result};
use fdadmm::mpc::{Cast, Circuit, Kind, Seeds, Wire};

#[derive(Clone)]
pub struct Message {
    pub to: Vec<usize>,
    pub kind: Kind,
    pub bytes: Bytes,
    /// The trips that lie before its arrival.
    trips: usize,
}

/// What one member has done.
#[derive(Clone, Default)]
pub struct Record {
    pub sent: Vec<Message>,
    pub shown: Vec<(&'static str, Vec<f64>)>,
    pub trips: usize,
}

struct End {
    outboxes: Vec<Sender<Message>>,
    inboxes: Vec<Receiver<Message>>,
    record: Arc<Mutex<Record>>,
}

impl Wire for End {
    fn send(&mut self, to: &[usize], kind: Kind, bytes: Bytes) {
        let mut record = self.record.lock().unwrap();
        let message = Message { to: to.to_vec(), kind, bytes, trips: record.trips + 1 };
        to.iter().for_each(|&to| drop(self.outboxes[to].send(message.clone())));
        record.sent.push(message);
    }

    fn receive(&mut self, from: usize, kind: Kind, limit: usize) -> Result<Bytes> {
        let message = self.inboxes[from].recv_timeout(Duration::from_secs(200));
        let message = message.map_err(|_| Error::Party(format!("member {from} is silent")))?;
        assert!(message.kind == kind && message.bytes.len() <= limit, "{:?} comes in place of {kind:?}", message.kind);
        let mut record = self.record.lock().unwrap();
        record.trips = record.trips.max(message.trips);
        Ok(message.bytes)
    }

    fn blame(&self, _: usize, flaw: &'static str) -> Error {
        Error::Party(flaw.into())
    }

    fn check(&mut self) -> Result<()> {
        Ok(())
    }

    fn shown(&mut self, what: &'static str, values: &[f64]) {
        self.record.lock().unwrap().shown.push((what, values.to_vec()));
    }
}

/// Each member's result and record. The helper is the last, and the label holder is party 1.
pub struct Run<T> {
    pub results: Vec<T>,
    pub records: Vec<Record>,
}

pub fn seeds(parties: usize) -> Vec<Seeds> {
    (0..parties as u8).map(|at| Seeds { pads: [2 * at; 32], shares: [2 * at + 1; 32] }).collect()
}

pub fn run<T: Send>(seeds: &[Seeds], program: impl Fn(&Circuit) -> Result<T> + Sync) -> Run<T> {
    let cast = Cast { parties: seeds.len(), holder: 1 };
    let records: Vec<Arc<Mutex<Record>>> = (0..=cast.parties).map(|_| Arc::default()).collect();
    let mut ends: Vec<End> =
        records.iter().map(|own| End { outboxes: vec![], inboxes: vec![], record: own.clone() }).collect();
    for (from, to) in (0..ends.len()).flat_map(|from| (0..=cast.parties).map(move |to| (from, to))) {
        let (outbox, inbox) = channel();
        ends[from].outboxes.push(outbox);
        ends[to].inboxes.push(inbox);
    }
    let take_part = |index: usize, end: End| match index {
        index if index < cast.parties => program(&Circuit::at_party(Box::new(end), cast, index)?),
        _ => program(&Circuit::at_helper(Box::new(end), cast, seeds)),
    };
    let results = std::thread::scope(|scope| {
        let start = |(index, end)| {
            std::thread::Builder::new().stack_size(1 << 23).spawn_scoped(scope, move || take_part(index, end))
        };
        let threads: Vec<_> = ends.into_iter().enumerate().map(start).collect();
        threads.into_iter().map(|thread| thread.unwrap().join().unwrap().unwrap()).collect()
    });
    Run { results, records: records.iter().map(|own| own.lock().unwrap().clone()).collect() }
}

impl<T> Run<T> {
    pub fn trips(&self) -> usize {
        self.records.iter().map(|own| own.trips).max().unwrap()
    }

    pub fn bytes(&self) -> usize {
        self.records.iter().flat_map(|own| &own.sent).map(|message| message.to.len() * message.bytes.len()).sum()
    }

    /// The words of a member's messages that must look random. The helper is sent none.
    pub fn secret_words(&self, member: usize, most_of_each: usize) -> Vec<u64> {
        self.words_of(member, most_of_each, |_| true)
    }

    /// The same, in the messages of some kinds.
    pub fn words_of(&self, member: usize, most_of_each: usize, counts: impl Fn(Kind) -> bool) -> Vec<u64> {
        let is_secret =
            |own: &&Message| counts(own.kind) && !matches!(own.kind, Kind::Seed | Kind::Task | Kind::Shuffle);
        let words = |own: &Message| {
            assert!(!own.to.contains(&(self.records.len() - 1)));
            own.bytes.as_chunks().0.iter().take(most_of_each).copied().map(u64::from_le_bytes).collect::<Vec<_>>()
        };
        self.records[member].sent.iter().filter(is_secret).flat_map(words).collect()
    }
}

/// Whether no word comes twice, not even with the other sign, none is small, and each bit is set in about half of them.
pub fn look_uniform(words: &[u64]) -> bool {
    let (mut seen, count) = (std::collections::HashSet::new(), words.len() as f64);
    let is_fair = |bit: u32| {
        (2.0 * words.iter().filter(|&word| word >> bit & 1 == 1).count() as f64 - count).abs() < 6.0 * count.sqrt()
    };
    words.iter().map(|&word| word.min(word.wrapping_neg())).all(|size| size > 1 << 24 && seen.insert(size))
        && (0..64).all(is_fair)
}
