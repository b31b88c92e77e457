use std::ops::Range;

use crate::network::Network;
use crate::newton::messages::{Joining, MOST_DIRECTIONS, team_of};

/// What an agent knows of the bases: which is its own, and so where its numbers lie in a message.
#[derive(Debug)]
pub(super) struct Seat {
    team: usize,
    classes: usize,
    /// One for each team, or one for all. There is none before the first slopes.
    ranks: Vec<usize>,
}

impl Seat {
    pub fn new(agent: usize, network: &Network) -> Self {
        Self { team: team_of(agent, network.graph.size()), classes: network.loss.scores, ranks: Vec::new() }
    }

    pub fn basis(&self) -> usize {
        if self.ranks.len() > 1 { self.team } else { 0 }
    }

    /// The directions that join a basis together, and have one image.
    pub fn copies(&self) -> usize {
        if self.ranks.len() > 1 { self.classes } else { 1 }
    }

    pub fn ranks(&self) -> &[usize] {
        &self.ranks
    }

    /// Its basis's places among the coordinates in all bases.
    pub fn places(&self) -> Range<usize> {
        let first = self.ranks[..self.basis()].iter().sum();
        first..first + self.ranks[self.basis()]
    }

    /// Appends sums for all bases, of a `length` that depends on the rank. All but its own are zero.
    pub fn append(&self, own: &[f64], length: impl Fn(usize) -> usize, sums: &mut Vec<f64>) {
        for (basis, &rank) in self.ranks.iter().enumerate() {
            let end = sums.len() + length(rank);
            sums.extend(if basis == self.basis() { own } else { &[] });
            sums.resize(end, 0.0);
        }
    }

    pub fn accepts(&self, joinings: &[Joining]) -> bool {
        let count = joinings.len();
        if self.ranks.is_empty() {
            return (count == 1 || self.team < count) && joinings.iter().all(|joining| *joining == Joining::default());
        }
        let fits = |(Joining { length, known, kept }, &rank): (&Joining, &usize)| {
            (*length == 0.0 || [0, rank].contains(&known.len()) && (rank < MOST_DIRECTIONS || !kept.is_empty()))
                && (kept.is_empty() || kept.len() < rank * rank && kept.len() % rank == 0)
        };
        count == self.ranks.len() && joinings.iter().zip(&self.ranks).all(fits)
    }

    pub fn follow(&mut self, joinings: &[Joining]) {
        self.ranks.resize(joinings.len(), 0);
        let copies = self.copies();
        for (rank, joining) in self.ranks.iter_mut().zip(joinings).filter(|pair| pair.1.length != 0.0) {
            *rank = copies + if joining.kept.is_empty() { *rank } else { joining.kept.len() / *rank };
        }
    }
}
