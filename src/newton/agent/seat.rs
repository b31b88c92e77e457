use std::ops::Range;

use crate::network::Network;
use crate::newton::messages::{Joining, MOST_DIRECTIONS, MOST_TEAMS, members, team_of};

/// What an agent knows of the bases: which is its own, and so where its numbers lie in a message.
#[derive(Debug)]
pub(super) struct Seat {
    team: usize,
    classes: usize,
    /// One for each team, or one for all. There is none before the first slopes.
    ranks: Vec<usize>,
    /// The directions that have just completed each.
    completing: Vec<usize>,
    agent: usize,
    agents: usize,
}

impl Seat {
    pub fn new(agent: usize, network: &Network) -> Self {
        let agents = network.graph.size();
        Self {
            team: team_of(agent, agents),
            classes: network.loss.scores,
            ranks: Vec::new(),
            completing: Vec::new(),
            agent,
            agents,
        }
    }

    pub fn basis(&self) -> usize {
        if self.ranks.len() > 1 { self.team } else { 0 }
    }

    /// The directions that join a basis together, and have one image.
    pub fn copies(&self) -> usize {
        if self.ranks.len() > 1 { self.classes } else { 1 }
    }

    /// The images that stand side by side in a basis's place in a reply.
    pub fn images(&self, basis: usize) -> usize {
        self.completing.get(basis).map_or(1, |&count| count.max(1))
    }

    /// Follows an order that completes no basis.
    pub fn rest(&mut self) {
        self.completing.clear();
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

    /// The places of this agent's own among the directions that complete its basis, and the number of all those.
    pub fn completion(&self, joinings: &[Joining]) -> (Range<usize>, usize) {
        let Some(joining) = joinings.get(self.basis()).filter(|own| !own.missing.is_empty()) else { return (0..0, 0) };
        let member = self.agent - members(self.team, self.agents).start;
        let first = joining.missing[..member].iter().sum();
        (first..first + joining.missing[member], joining.completing())
    }

    /// Appends a number for each agent. All but its own are zero.
    pub fn append_own(&self, own: f64, sums: &mut Vec<f64>) {
        sums.extend((0..self.agents).map(|agent| if agent == self.agent { own } else { 0.0 }));
    }

    pub fn accepts(&self, joinings: &[Joining]) -> bool {
        let count = joinings.len();
        if self.ranks.is_empty() {
            return (count == 1 || self.team < count) && joinings.iter().all(|joining| *joining == Joining::default());
        }
        let fits = |(team, (joining, &rank)): (usize, (&Joining, &usize))| {
            let Joining { length, known, kept, missing } = joining;
            let has_teams = count == MOST_TEAMS.min(self.agents) && self.classes == 1;
            let completes = has_teams && missing.len() == members(team, self.agents).len() && *length == 0.0;
            (missing.is_empty() || completes && rank + joining.completing() <= MOST_DIRECTIONS)
                && (*length == 0.0 || [0, rank].contains(&known.len()) && (rank < MOST_DIRECTIONS || !kept.is_empty()))
                && (kept.is_empty() || kept.len() < rank * rank && kept.len() % rank == 0)
        };
        count == self.ranks.len() && joinings.iter().zip(&self.ranks).enumerate().all(fits)
    }

    pub fn follow(&mut self, joinings: &[Joining]) {
        self.ranks.resize(joinings.len(), 0);
        self.completing = joinings.iter().map(Joining::completing).collect();
        self.ranks.iter_mut().zip(&self.completing).for_each(|(rank, missing)| *rank += missing);
        let copies = self.copies();
        for (rank, joining) in self.ranks.iter_mut().zip(joinings).filter(|pair| pair.1.length != 0.0) {
            *rank = copies + if joining.kept.is_empty() { *rank } else { joining.kept.len() / *rank };
        }
    }
}
