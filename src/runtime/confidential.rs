//! Carries the confidential protocol's messages over the links.

use crate::error::{Error, Result};
use crate::interrupt::Interrupt;
use crate::net::Post;
use crate::net::wire::{Topic, Violation};
use crate::shares::{Kind, Wire};

pub struct Links<'a> {
    pub post: &'a mut Post,
    pub interrupt: &'a Interrupt,
    /// Counts what is sent, and what comes from the helper. Summed over the parties, that is all but the seeds.
    pub bytes: &'a mut usize,
}

fn topic(kind: Kind) -> Topic {
    match kind {
        Kind::Seed => Topic::Seed,
        Kind::Task => Topic::Task,
        Kind::Masked => Topic::Masked,
        Kind::Dealt => Topic::Dealt,
        Kind::Aggregate => Topic::Aggregate,
        Kind::Shuffle => Topic::Shuffle,
    }
}

impl Wire for Links<'_> {
    fn send(&mut self, to: &[usize], kind: Kind, words: &[u64]) {
        *self.bytes += to.len() * size_of_val(words);
        self.post.send_words(to, topic(kind), words);
    }

    async fn receive(&mut self, from: usize, kind: Kind, count: usize) -> Result<Vec<u64>> {
        *self.bytes += if from + 1 == self.post.roll().names.len() { count * size_of::<u64>() } else { 0 };
        self.post.receive_words(from, topic(kind), count).await
    }

    fn blame(&self, culprit: usize, flaw: &'static str) -> Error {
        self.post.blame(culprit, Violation::Malformed(flaw))
    }

    fn check(&self) -> Result<()> {
        self.interrupt.check()
    }
}
