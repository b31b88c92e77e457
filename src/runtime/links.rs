//! Carries a circuit's messages over the links.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::error::{Error, Result};
use crate::interrupt::Interrupt;
use crate::mpc::{Kind, Wire};
use crate::net::Node;
use crate::net::wire::{Topic, Violation};

/// The time between two calls of `poll`.
const PATIENCE: Duration = Duration::from_millis(20);

pub struct Links {
    node: Arc<Node>,
    /// Counts what is sent, and what comes from the helper. Summed over the parties, that is all that travels.
    bytes: Arc<AtomicUsize>,
    /// An error from it ends the run, as after Ctrl-C.
    poll: Box<dyn Fn() -> Result<()> + Send>,
    polled: Instant,
}

fn topic(kind: Kind) -> Topic {
    match kind {
        Kind::Seed => Topic::Seed,
        Kind::Task => Topic::Task,
        Kind::Masked => Topic::Masked,
        Kind::Dealt => Topic::Dealt,
        Kind::Aggregate => Topic::Aggregate,
        Kind::Shuffle => Topic::Shuffle,
        Kind::Tokens => Topic::Tags,
    }
}

impl Links {
    pub fn new(node: Arc<Node>, bytes: Arc<AtomicUsize>, poll: impl Fn() -> Result<()> + Send + 'static) -> Self {
        Self { node, bytes, poll: Box::new(poll), polled: Instant::now() }
    }
}

impl Wire for Links {
    fn send(&mut self, to: &[usize], kind: Kind, message: Bytes) {
        self.bytes.fetch_add(to.len() * message.len(), Ordering::Relaxed);
        self.node.send(to, topic(kind), message);
    }

    fn receive(&mut self, from: usize, kind: Kind, limit: usize) -> Result<Bytes> {
        let polling = async {
            loop {
                tokio::time::sleep(PATIENCE).await;
                (self.poll)()?;
            }
        };
        let message = self.node.run(&Interrupt::default(), async |post| {
            tokio::select! {
                biased;
                message = post.receive(from, topic(kind), limit) => message,
                error = polling => error,
            }
        })?;
        self.bytes.fetch_add(if from + 1 == self.node.roll.names.len() { message.len() } else { 0 }, Ordering::Relaxed);
        Ok(message.into())
    }

    fn blame(&self, culprit: usize, flaw: &'static str) -> Error {
        self.node.alarm.blame(&self.node.roll.names[culprit], &Violation::Malformed(flaw))
    }

    fn check(&mut self) -> Result<()> {
        if self.polled.elapsed() < PATIENCE {
            return Ok(());
        }
        self.polled = Instant::now();
        self.node.alarm.error().map_or_else(&self.poll, Err)
    }

    fn shown(&mut self, what: &'static str, values: &[f64]) {
        self.node.roll.journal.show(what, values);
    }
}
