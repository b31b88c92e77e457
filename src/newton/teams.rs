//! Agents may form teams, each with a basis of its own. A round then adds a direction for each team, where it would add
//! one in all. The teams go by the agents' numbers, so the graph does not change the steps.
//!
//! With several classes a team's direction is one combination of its columns, which joins once for each class.

use std::ops::Range;

use super::agent::MOST_TAKEN_AT_ONCE;
use super::messages::Joining;
use super::subspace::MOST_DIRECTIONS;
use crate::network::Network;

/// The most teams. A link carries an image for each team that has an agent behind it.
pub(super) const MOST_TEAMS: usize = 4;

fn team_of(agent: usize, agents: usize) -> usize {
    agent * MOST_TEAMS.min(agents) / agents
}

/// Under a smooth loss, teams save a few rounds. That outweighs the further images if these have at most so many numbers,
/// or if a round reads at least that many columns.
const FEW_NUMBERS: usize = 1 << 21;
const MANY_COLUMNS: usize = 80;

/// Whether teams are faster than one basis. The rows and the columns count once for each class.
pub(super) fn pays(rows: usize, columns: usize, classes: usize, is_kinked: bool) -> bool {
    if classes > 1 {
        // A column must take part for all classes or for none. With more, rebuilding `C` would also cost too much.
        return columns <= MOST_TAKEN_AT_ONCE;
    }
    is_kinked || columns >= MANY_COLUMNS || rows * columns <= FEW_NUMBERS
}

/// For each team, the links of the tree that its images cross.
pub(super) fn crossings(network: &Network) -> Vec<usize> {
    let (tree, agents) = (network.rooted_tree(), network.graph.size());
    let (mut behind, mut counts) = (vec![0u8; agents], vec![0; MOST_TEAMS.min(agents)]);
    for &agent in tree.order.iter().rev() {
        let Some(parent) = tree.parent[agent] else { continue };
        let teams = behind[agent] | 1 << team_of(agent, agents);
        behind[parent] |= teams;
        counts.iter_mut().enumerate().for_each(|(team, count)| *count += usize::from(teams >> team & 1));
    }
    counts
}

/// What an agent knows of the bases: which is its own, and so where its numbers lie in a message.
#[derive(Debug)]
pub struct Seat {
    team: usize,
    classes: usize,
    /// One for each team, or one for all. There is none before the first slopes.
    ranks: Vec<usize>,
}

impl Seat {
    pub fn new(agent: usize, network: &Network) -> Self {
        Self { team: team_of(agent, network.graph.size()), classes: network.loss.scores, ranks: Vec::new() }
    }

    pub(super) fn basis(&self) -> usize {
        if self.ranks.len() > 1 { self.team } else { 0 }
    }

    /// The directions that join a basis together, and have one image.
    pub(super) fn copies(&self) -> usize {
        if self.ranks.len() > 1 { self.classes } else { 1 }
    }

    pub(super) fn ranks(&self) -> &[usize] {
        &self.ranks
    }

    /// Its basis's places among the coordinates in all bases.
    pub(super) fn places(&self) -> Range<usize> {
        let first = self.ranks[..self.basis()].iter().sum();
        first..first + self.ranks[self.basis()]
    }

    /// Appends sums for all bases, of a `length` that depends on the rank. All but its own are zero.
    pub(super) fn append(&self, own: &[f64], length: impl Fn(usize) -> usize, sums: &mut Vec<f64>) {
        for (basis, &rank) in self.ranks.iter().enumerate() {
            let end = sums.len() + length(rank);
            sums.extend(if basis == self.basis() { own } else { &[] });
            sums.resize(end, 0.0);
        }
    }

    pub(super) fn accepts(&self, joinings: &[Joining]) -> bool {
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

    pub(super) fn follow(&mut self, joinings: &[Joining]) {
        self.ranks.resize(joinings.len(), 0);
        let copies = self.copies();
        for (rank, joining) in self.ranks.iter_mut().zip(joinings).filter(|pair| pair.1.length != 0.0) {
            *rank = copies + if joining.kept.is_empty() { *rank } else { joining.kept.len() / *rank };
        }
    }
}
