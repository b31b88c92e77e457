//! The chunks of one link: which have been sent, confirmed and used. It does no I/O.

use std::collections::VecDeque;

use super::wire::{Body, Chunk, Frame, VERSION, Violation};

/// A party may be this many chunks ahead of what its neighbour has used, which bounds the neighbour's memory.
const WINDOW: u64 = 1024;

#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// The chunks from number `confirmed` on.
    unconfirmed: VecDeque<Chunk>,
    confirmed: u64,
    /// The next chunk to send on this connection, and the first that no connection has carried.
    next: u64,
    unsent: u64,
    /// The chunks that the neighbour has used.
    credit: u64,
    received: u64,
    consumed: u64,
    /// What the neighbour was last told of `consumed`.
    announced: u64,
}

impl Ledger {
    pub fn enqueue(&mut self, chunk: Chunk) {
        self.unconfirmed.push_back(Chunk { sequence: self.confirmed + self.unconfirmed.len() as u64, ..chunk });
    }

    pub fn consume(&mut self) {
        self.consumed += 1;
    }

    /// Whatever is not confirmed goes out again on a new connection.
    pub fn rewind(&mut self) {
        self.next = self.confirmed;
    }

    pub fn is_all_sent(&self) -> bool {
        self.next == self.confirmed + self.unconfirmed.len() as u64
    }

    pub fn has_news(&self) -> bool {
        self.may_send() || self.consumed - self.announced >= WINDOW / 4
    }

    fn may_send(&self) -> bool {
        !self.is_all_sent() && self.next < self.credit + WINDOW
    }

    pub fn frame(&self, body: Option<Body>) -> Frame {
        Frame { version: VERSION, received: self.received, consumed: self.consumed, body }
    }

    /// The next chunk, or else a heartbeat.
    pub fn next_frame(&mut self) -> Frame {
        let chunk = self.may_send().then(|| self.unconfirmed[(self.next - self.confirmed) as usize].clone());
        self.next += u64::from(chunk.is_some());
        (self.unsent, self.announced) = (self.unsent.max(self.next), self.consumed);
        self.frame(chunk.map(Body::Chunk))
    }

    pub fn confirm(&mut self, frame: &Frame) -> Result<(), Violation> {
        if frame.received > self.unsent {
            return Err(Violation::Malformed("it confirms chunks that were never sent"));
        }
        self.unconfirmed.drain(..frame.received.saturating_sub(self.confirmed) as usize);
        self.confirmed = self.confirmed.max(frame.received);
        (self.next, self.credit) = (self.next.max(self.confirmed), self.credit.max(frame.consumed));
        Ok(())
    }

    /// Returns whether the chunk is new.
    pub fn admit(&mut self, chunk: &Chunk) -> Result<bool, Violation> {
        if chunk.sequence > self.received {
            return Err(Violation::Malformed("a chunk is out of order"));
        } else if chunk.sequence >= self.consumed + WINDOW {
            return Err(Violation::Malformed("it sends more chunks than were asked for"));
        }
        let new = chunk.sequence == self.received;
        self.received += u64::from(new);
        Ok(new)
    }
}
