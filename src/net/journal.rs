//! What a party has done on the network, for its operator's log.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use bytes::Bytes;

use super::wire::{Topic, pack};

/// Beyond this many entries that nobody has taken, further events are dropped. Traffic is always counted.
const MOST_ENTRIES: usize = 10_000;

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Connected,
    Disconnected,
    /// A caller that failed the handshake, or is no neighbour.
    Refused,
    /// Another party has tested its link to this one.
    Checked,
    Sent(Topic),
    Received(Topic),
    /// Values that a circuit has opened to this party. Only a transcript has them, under their name in place of a party's.
    Shown,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub time: SystemTime,
    /// A party's name, or a stranger's address.
    pub who: String,
    pub event: Event,
    pub bytes: usize,
    /// Only in a transcript.
    pub data: Option<Bytes>,
}

/// The default keeps nothing.
#[derive(Clone, Debug, Default)]
pub struct Journal {
    entries: Option<Arc<Mutex<Vec<Entry>>>>,
    is_transcript: bool,
}

impl Journal {
    /// A transcript keeps each chunk that is sent or received. Otherwise traffic of one kind is added up until it is taken.
    pub fn new(is_transcript: bool) -> Self {
        Self { entries: Some(Arc::default()), is_transcript }
    }

    fn entries(&self) -> Option<MutexGuard<'_, Vec<Entry>>> {
        self.entries.as_ref().map(|entries| entries.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn note(&self, who: &str, event: Event) {
        if let Some(mut entries) = self.entries().filter(|entries| entries.len() < MOST_ENTRIES) {
            entries.push(Entry { time: SystemTime::now(), who: who.to_owned(), event, bytes: 0, data: None });
        }
    }

    pub(super) fn count(&self, who: &str, event: Event, data: &Bytes) {
        let Some(mut entries) = self.entries() else { return };
        let is_kept = self.is_transcript;
        let earlier =
            if is_kept { None } else { entries.iter_mut().find(|entry| entry.event == event && entry.who == who) };
        match earlier {
            Some(entry) => entry.bytes += data.len(),
            None => {
                let (time, bytes, data) = (SystemTime::now(), data.len(), is_kept.then(|| data.clone()));
                entries.push(Entry { time, who: who.to_owned(), event, bytes, data });
            }
        }
    }

    pub fn show(&self, what: &str, values: &[f64]) {
        if let Some(mut entries) = self.entries().filter(|_| self.is_transcript) {
            let (time, data) = (SystemTime::now(), Some(pack(values)));
            entries.push(Entry { time, who: what.to_owned(), event: Event::Shown, bytes: size_of_val(values), data });
        }
    }

    /// All since the last call.
    pub fn take(&self) -> Vec<Entry> {
        self.entries().map(|mut entries| std::mem::take(&mut *entries)).unwrap_or_default()
    }
}
