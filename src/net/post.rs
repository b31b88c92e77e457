use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::link::{Link, Order};
use super::wire::{CHUNK, Chunk, Topic, Violation};
use super::{Alarm, Door, Event, Journal, Standing};
use crate::error::{Error, Result, require, require_length};
use crate::graph::Graph;
use crate::random::fill_random;

/// The bytes that are set aside for a message on its sender's word.
const MOST_RESERVED: usize = 1 << 24;

/// Who takes part in a run, as one party sees it.
#[derive(Clone, Debug)]
pub struct Roll {
    /// This party's place among the names.
    pub index: usize,
    pub names: Vec<String>,
    pub graph: Graph,
    /// What must be the same at all parties.
    pub terms: BTreeMap<String, String>,
    /// How long a neighbour may be silent, and how long it may take to appear.
    pub timeout: Duration,
    pub start_timeout: Duration,
    pub journal: Journal,
}

impl Roll {
    /// The time between heartbeats.
    pub(super) fn pulse(&self) -> Duration {
        (self.timeout / 20).clamp(Duration::from_millis(4), Duration::from_secs(1))
    }

    /// How long last words get to leave.
    pub(super) fn grace(&self) -> Duration {
        (self.timeout / 10).min(Duration::from_secs(2))
    }
}

struct Mailbox {
    orders: mpsc::UnboundedSender<Order>,
    inbox: mpsc::UnboundedReceiver<Chunk>,
}

/// Sends and receives one party's messages. Sending never waits, so parties cannot block each other.
pub struct Post {
    roll: Arc<Roll>,
    alarm: Alarm,
    mailboxes: BTreeMap<usize, Mailbox>,
    links: JoinSet<()>,
}

impl Post {
    /// Starts the links on the current tokio runtime, and returns each neighbour's door.
    pub fn open(roll: Roll) -> Result<(Self, BTreeMap<usize, Door>)> {
        require_length("the list of names", roll.names.len(), roll.graph.size())?;
        require(roll.index < roll.names.len(), "a party", "one of the names", roll.index as f64)?;
        let mut run = [0; 8];
        fill_random(&mut run)?;
        let (alarm, roll) = (Alarm::new(&roll.names[roll.index]), Arc::new(roll));
        let (mut mailboxes, mut doors, mut links) = (BTreeMap::new(), BTreeMap::new(), JoinSet::new());
        for &peer in roll.graph.neighbours(roll.index) {
            let ((orders, ordered), (delivered, inbox)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
            let ((offers, offered), standing) = (mpsc::channel(4), watch::Sender::new(Standing::default()));
            let link =
                Link::new(roll.clone(), peer, u64::from_le_bytes(run) | 1, alarm.clone(), standing.clone(), delivered);
            links.spawn(link.run(ordered, offered));
            mailboxes.insert(peer, Mailbox { orders, inbox });
            doors.insert(peer, Door { offers, standing });
        }
        Ok((Self { roll, alarm, mailboxes, links }, doors))
    }

    pub fn roll(&self) -> &Arc<Roll> {
        &self.roll
    }

    pub fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    /// Ends the run at all parties because of what one has sent.
    pub fn blame(&self, culprit: usize, violation: Violation) -> Error {
        self.alarm.blame(&self.roll.names[culprit], &violation)
    }

    pub fn send(&self, to: &[usize], topic: Topic, mut message: Bytes) {
        loop {
            let data = message.split_to(message.len().min(CHUNK));
            self.send_chunk(to, topic, data, message.len());
            if message.is_empty() {
                return;
            }
        }
    }

    pub(super) fn send_chunk(&self, to: &[usize], topic: Topic, data: Bytes, remaining: usize) {
        let chunk = Chunk { sequence: 0, topic: topic.into(), remaining: remaining as u64, data };
        for peer in to {
            self.roll.journal.count(&self.roll.names[*peer], Event::Sent(topic), &chunk.data);
            self.mailboxes[peer].orders.send(Order::Send(chunk.clone())).ok();
        }
    }

    /// The next chunk from a neighbour, with the number of bytes in it and the rest of its message.
    async fn chunk(&mut self, from: usize, expected: Topic) -> Result<(Bytes, u64)> {
        let mailbox = self.mailboxes.get_mut(&from).expect("only neighbours are listened to");
        let chunk = tokio::select! {
            biased;
            fault = self.alarm.rung() => return Err(self.alarm.explain(&fault)),
            chunk = mailbox.inbox.recv() => chunk.unwrap_or_default(),
        };
        mailbox.orders.send(Order::Consumed).ok();
        let length = chunk.remaining.saturating_add(chunk.data.len() as u64);
        match chunk.topic() {
            found if found == expected => {
                self.roll.journal.count(&self.roll.names[from], Event::Received(found), &chunk.data);
                Ok((chunk.data, length))
            }
            Topic::Goodbye => Err(self.blame(from, Violation::Left)),
            found => Err(self.blame(from, Violation::Unexpected { found, expected })),
        }
    }

    /// The next chunk of a message that must have `expected` bytes left.
    pub(super) async fn chunk_of(&mut self, from: usize, topic: Topic, expected: usize) -> Result<Bytes> {
        match self.chunk(from, topic).await? {
            (data, found) if found == expected as u64 => Ok(data),
            (_, found) => Err(self.blame(from, Violation::Length { found, expected })),
        }
    }

    /// A whole message of at most `limit` bytes.
    pub async fn receive(&mut self, from: usize, topic: Topic, limit: usize) -> Result<Vec<u8>> {
        self.receive_or(from, topic, limit, Violation::Oversized(limit)).await
    }

    /// The same, with what a longer message is called.
    pub async fn receive_or(&mut self, from: usize, topic: Topic, limit: usize, excess: Violation) -> Result<Vec<u8>> {
        let (first, length) = self.chunk(from, topic).await?;
        if length > limit as u64 {
            return Err(self.blame(from, excess));
        }
        let mut message = Vec::with_capacity((length as usize).min(MOST_RESERVED));
        message.extend_from_slice(&first);
        while message.len() < length as usize {
            message.extend_from_slice(&self.chunk_of(from, topic, length as usize - message.len()).await?);
        }
        Ok(message)
    }

    pub async fn receive_exactly(&mut self, from: usize, topic: Topic, expected: usize) -> Result<Vec<u8>> {
        match self.receive(from, topic, expected).await? {
            message if message.len() == expected => Ok(message),
            message => Err(self.blame(from, Violation::Length { found: message.len() as u64, expected })),
        }
    }

    /// Waits until the neighbours have all that they need or, after a fault, have been told of it.
    pub async fn close(&mut self) {
        for mailbox in self.mailboxes.values() {
            mailbox.orders.send(Order::Close).ok();
        }
        while self.links.join_next().await.is_some() {}
        if self.alarm.is_mismatch() {
            // A party that takes this one for a neighbour by mistake learns better from a refused call.
            tokio::time::sleep(self.roll.pulse()).await;
        }
    }
}
