//! Vectors of numbers between neighbours, and their sums along a tree.

use super::Post;
use super::wire::{CHUNK, Topic, Violation, pack, unpack, unpack_words};
use crate::error::{Error, Result, require};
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
        self.gather(tree, values).await?;
        self.spread(tree, values).await
    }

    /// Leaves the root's values at all parties.
    pub async fn spread(&mut self, tree: &SpanningTree, values: &mut [f64]) -> Result<()> {
        let index = self.roll().index;
        if let Some(parent) = tree.parent[index] {
            values.fill(0.0);
            self.add_vector(parent, values).await?;
        }
        self.send_numbers(&tree.children[index], Topic::Sum, values);
        Ok(())
    }

    /// Returns each party's vector of at most `most` numbers, in one trip. The first `parties` must all be neighbours.
    pub async fn exchange(&mut self, parties: usize, values: Vec<f64>, most: usize) -> Result<Vec<Vec<f64>>> {
        let others: Vec<usize> = (0..parties).filter(|&party| party != self.roll().index).collect();
        let is_whole = others.iter().all(|other| self.roll().graph.neighbours(self.roll().index).contains(other));
        require(is_whole, "the number of parties", "that of the neighbours", parties as f64)?;
        self.send(&others, Topic::Sum, pack(&values));
        let mut all = vec![values; parties];
        for other in others {
            all[other] = unpack(&self.receive(other, Topic::Sum, most * size_of::<f64>()).await?).collect();
            if !all[other].iter().all(|value| value.is_finite()) {
                return Err(self.blame(other, Violation::NonFinite));
            }
        }
        Ok(all)
    }
}
