//! Vectors of numbers between neighbours, and their sums along a tree.

use super::Post;
use super::wire::{CHUNK, Topic, Violation, pack, unpack, unpack_words};
use crate::error::{Error, Result};
use crate::graph::SpanningTree;
use crate::linalg::vectorized;

impl Post {
    /// How many numbers travel in one chunk.
    pub const RUN: usize = CHUNK / size_of::<f64>();

    pub fn send_numbers(&self, to: &[usize], topic: Topic, values: &[f64]) {
        for (k, run) in values.chunks(Self::RUN).enumerate().filter(|_| !to.is_empty()) {
            self.send_chunk(to, topic, pack(run), size_of_val(&values[k * Self::RUN + run.len()..]));
        }
    }

    /// Integers travel as doubles do, bit for bit. Nothing travels for an empty vector.
    pub fn send_words(&self, to: &[usize], topic: Topic, words: &[u64]) {
        self.send_numbers(to, topic, bytemuck::cast_slice(words));
    }

    pub async fn receive_words(&mut self, from: usize, topic: Topic, count: usize) -> Result<Vec<u64>> {
        let mut words = Vec::with_capacity(count);
        while words.len() < count {
            words.extend(unpack_words(&self.chunk_of(from, topic, (count - words.len()) * size_of::<u64>()).await?));
        }
        Ok(words)
    }

    /// Adds the next run of a neighbour's vector, of which `left` numbers are still due, to `sum`.
    pub async fn add_run(&mut self, from: usize, topic: Topic, left: usize, sum: &mut [f64]) -> Result<()> {
        let bytes = self.chunk_of(from, topic, left * size_of::<f64>()).await?;
        let finite = vectorized(
            #[inline(always)]
            || {
                sum.iter_mut().zip(unpack(&bytes)).fold(true, |finite, (sum, value)| {
                    *sum += value;
                    finite & value.is_finite()
                })
            },
        );
        if finite { Ok(()) } else { Err(self.blame(from, Violation::NonFinite)) }
    }

    async fn add_vector(&mut self, from: usize, sum: &mut [f64]) -> Result<()> {
        let length = sum.len();
        for (k, run) in sum.chunks_mut(Self::RUN).enumerate() {
            self.add_run(from, Topic::Sum, length - k * Self::RUN, run).await?;
        }
        Ok(())
    }

    /// Leaves the sum over all parties at the root, and at each other party the sum over its branch.
    pub async fn gather(&mut self, tree: &SpanningTree, values: &mut [f64]) -> Result<()> {
        let index = self.roll().index;
        for &child in &tree.children[index] {
            self.add_vector(child, values).await?;
        }
        if !values.iter().all(|value| value.is_finite()) {
            return Err(Error::Invalid(
                "a sum over the agents is not finite: rescale the columns and the target".into(),
            ));
        }
        self.send_numbers(tree.parent[index].as_slice(), Topic::Sum, values);
        Ok(())
    }

    /// Leaves the same sum at all parties.
    pub async fn total(&mut self, tree: &SpanningTree, values: &mut [f64]) -> Result<()> {
        let index = self.roll().index;
        self.gather(tree, values).await?;
        if let Some(parent) = tree.parent[index] {
            values.fill(0.0);
            self.add_vector(parent, values).await?;
        }
        self.send_numbers(&tree.children[index], Topic::Sum, values);
        Ok(())
    }
}
