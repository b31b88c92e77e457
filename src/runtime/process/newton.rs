//! Carries the root's orders to agents in the same process, and sums their replies as the tree would.

use std::ops::Range;
use std::sync::Arc;

use super::{LEAST_SHARED_WORK, Prepared, Rounds, each, map};
use crate::admm::Steps;
use crate::block::{Stacked, TILE, chunks};
use crate::error::Result;
use crate::graph::SpanningTree;
use crate::interrupt::Interrupt;
use crate::linalg::axpy;
use crate::newton::{Agent, Order, Reply, Root};
use crate::penalty::Penalty;
use crate::progress::{Record, Status};

/// The rows that one thread takes at a time, unless that would make more than the most lanes.
const LANE: (usize, usize) = (16 * TILE, 32);
/// The agents whose replies, which hold square matrices, are in memory together.
const REPLIES_AT_ONCE: usize = 32;

pub(super) struct Newton<'a> {
    /// From the leaves to the root.
    agents: Vec<Agent<'a>>,
    /// The place of each one's parent, and of each agent of the graph.
    parents: Vec<Option<usize>>,
    places: Vec<usize>,
    root: Root,
    order: Order,
    history: Vec<Record>,
    shared: bool,
    interrupt: Interrupt,
}

/// Adds a tile to a sum, or starts the sum with it.
fn add(sum: &mut Option<Vec<f64>>, tile: Vec<f64>, spare: &mut Vec<Vec<f64>>) {
    match sum {
        None => *sum = Some(tile),
        Some(sum) => {
            axpy(1.0, &tile, sum);
            spare.push(tile);
        }
    }
}

impl<'a> Newton<'a> {
    pub fn new(prepared: Prepared<'a>) -> Result<Self> {
        let Prepared { network, labels, blocks, penalties, intercept, warm, threads, interrupt } = prepared;
        let SpanningTree { order, parent, .. } = network.rooted_tree();
        let shared = threads > 1 && blocks.iter().map(|block| block.stored()).sum::<usize>() >= LEAST_SHARED_WORK;
        let mut places = vec![0; order.len()];
        order.iter().rev().enumerate().for_each(|(place, &agent)| places[agent] = place);
        let mut agents = map(shared, blocks.into_iter().zip(penalties).collect(), |index, (block, penalty)| {
            let block = Stacked::new(block, labels.rows().clone());
            let mut agent = Agent::new(&network, index, block, penalty, interrupt.clone())?;
            if let Some(warm) = &warm {
                agent.start_from(&warm.coefficients[index], if index == order[0] { warm.intercept } else { 0.0 })?;
            }
            Ok((places[index], agent))
        })?;
        agents.sort_by_key(|pair| pair.0);
        Ok(Self {
            agents: agents.into_iter().map(|pair| pair.1).collect(),
            parents: order.iter().rev().map(|&agent| parent[agent].map(|parent| places[parent])).collect(),
            places,
            root: Root::new(
                &network,
                Arc::new(labels),
                intercept,
                warm.map(|warm| warm.multiplier),
                interrupt.clone(),
            )?,
            order: Order::Begin,
            history: Vec::new(),
            shared,
            interrupt,
        })
    }

    /// The root's intercepts, for the agent that is the root.
    fn levels(&self, place: usize) -> Vec<f64> {
        if self.parents[place].is_none() { self.root.intercepts() } else { Vec::new() }
    }

    /// All agents' work on some rows. They take each tile in turn, because their columns often lie side by side.
    fn sweep(&self, rows: Range<usize>, height: usize, mut images: Vec<(usize, &mut [f64])>) -> Result<Vec<Vec<f64>>> {
        let mut correlations: Vec<_> = self.agents.iter().map(|agent| vec![0.0; agent.block().count()]).collect();
        // For each image and agent, the sum of the children's tiles so far.
        let mut sums = vec![vec![None::<Vec<f64>>; self.agents.len()]; images.len()];
        let mut spare: Vec<Vec<f64>> = Vec::new();
        for tile in chunks(rows.clone(), height) {
            self.interrupt.check()?;
            for (place, (agent, correlation)) in self.agents.iter().zip(&mut correlations).enumerate() {
                for ((at, image), sums) in images.iter_mut().zip(&mut sums) {
                    let tile = tile.start..tile.end.min(rows.start + image.len());
                    let mut branch = sums[place].take();
                    if agent.has_image(*at) && !tile.is_empty() {
                        let mut own = spare.pop().unwrap_or_default();
                        own.resize(tile.len(), 0.0);
                        agent.multiply(*at, tile.clone(), &mut own);
                        add(&mut branch, own, &mut spare);
                    }
                    let Some(branch) = branch else { continue };
                    if let Some(parent) = self.parents[place] {
                        add(&mut sums[parent], branch, &mut spare);
                    } else {
                        image[tile.start - rows.start..][..tile.len()].copy_from_slice(&branch);
                        spare.push(branch);
                    }
                }
                agent.correlate(&self.order, tile.clone(), correlation);
            }
        }
        Ok(correlations)
    }

    /// The sum of all replies to the order.
    fn exchange(&mut self) -> Result<Reply> {
        let order = &self.order;
        each(self.shared, &mut self.agents, |_, agent| agent.prepare(order))?;
        let count = self.agents[0].block().rows().count();
        let heights = self.agents.iter().map(|agent| agent.block().height());
        let is_dense = self.agents.iter().all(|agent| agent.block().is_dense());
        let height = heights.min().filter(|_| is_dense).unwrap_or(count);
        let length = LANE.0.max(count.div_ceil(LANE.1)).next_multiple_of(height);
        let mut images = Agent::blank_images(&self.agents);
        let mut parts: Vec<_> = images.iter_mut().map(|image| image.chunks_mut(length)).collect();
        let mut next = || parts.iter_mut().enumerate().filter_map(|(at, part)| Some((at, part.next()?))).collect();
        let lanes = chunks(0..count, length).map(|rows| (rows, next()));
        let lanes = map(self.shared, lanes.collect(), |_, (rows, images)| self.sweep(rows, height, images))?;
        let correlations = lanes.into_iter().reduce(|mut sums, lane| {
            sums.iter_mut().zip(lane).for_each(|(sum, part)| axpy(1.0, &part, sum));
            sums
        });
        let correlations = correlations.expect("there are rows");

        let (mut sums, mut whole) = (vec![Reply::default(); self.agents.len()], Reply { images, ..Reply::default() });
        for (batch, agents) in self.agents.chunks_mut(REPLIES_AT_ONCE).enumerate() {
            let first = batch * REPLIES_AT_ONCE;
            let replies = map(self.shared, agents.iter_mut().collect(), |at, agent| {
                agent.reply(order, &correlations[first + at])
            })?;
            for (place, reply) in (first..).zip(replies) {
                let mut branch = std::mem::take(&mut sums[place]);
                branch.add(reply);
                self.parents[place].map_or(&mut whole, |parent| &mut sums[parent]).add(branch);
            }
        }
        Ok(whole)
    }
}

impl Rounds for Newton<'_> {
    fn round(&mut self) -> Result<Option<Status>> {
        loop {
            let reply = self.exchange()?;
            self.order = self.root.answer(&self.order, reply)?;
            if let Some(verdict) = self.order.verdict() {
                self.history.push(verdict.record);
                return Ok(verdict.status);
            }
        }
    }

    fn next_stage(&mut self, penalties: Vec<Penalty>, _: f64) -> Result<()> {
        self.places.iter().zip(penalties).try_for_each(|(&place, penalty)| self.agents[place].set_penalty(penalty))?;
        self.root.next_stage();
        self.history.clear();
        self.order = Order::Begin;
        Ok(())
    }

    fn history(&self) -> &[Record] {
        &self.history
    }

    fn coefficients(&self) -> Vec<Vec<f64>> {
        self.places.iter().map(|&place| self.agents[place].coefficients(&self.levels(place))).collect()
    }

    fn intercept(&self) -> f64 {
        self.agents.iter().enumerate().map(|(place, agent)| agent.intercept(&self.levels(place))).sum()
    }

    fn steps(&self) -> Option<Steps> {
        None
    }

    fn multiplier(&self) -> Option<Vec<f64>> {
        Some(self.root.slopes())
    }

    fn is_precomputed(&self) -> bool {
        false
    }
}
