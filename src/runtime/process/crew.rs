//! Carries one ADMM round's vectors between agents in the same process.

use std::ops::Range;

use super::{LEAST_SHARED_WORK, each};
use crate::admm::{Agent, Plan, Report, Segment};
use crate::block::{TILE, chunks};
use crate::error::Result;
use crate::graph::Graph;
use crate::interrupt::Interrupt;
use crate::linalg::{Buffer, axpy, zeros};

/// Fewer rows stay in the cache for a whole round anyway.
const FEWEST_STREAMED_ROWS: usize = 4096;

pub(super) struct Member<'a> {
    pub agent: Agent<'a>,
    pub segments: Vec<Segment>,
    pub report: Report,
    /// The multiplier of a whole round.
    outbox: Buffer,
}

/// One run of rows at all agents, which one thread takes through a streamed round.
struct Lane {
    segments: Vec<Segment>,
    multipliers: Vec<Buffer>,
}

pub(super) struct Crew<'a> {
    pub members: Vec<Member<'a>>,
    /// Empty unless rounds are streamed.
    lanes: Vec<Lane>,
    mail: Vec<Buffer>,
    shared: bool,
}

/// Writes the sum of the neighbours' vectors on a tile.
fn neighbour_sum<'s>(neighbours: &[usize], mail: &[Buffer], at: &Range<usize>, sum: &'s mut [f64]) -> &'s [f64] {
    let sum = &mut sum[..at.len()];
    sum.fill(0.0);
    neighbours.iter().for_each(|&other| axpy(1.0, &mail[other][at.clone()], sum));
    sum
}

impl<'a> Crew<'a> {
    /// `entries` is the size of all blocks together.
    pub fn new(agents: Vec<Agent<'a>>, rows: usize, entries: usize, threads: usize) -> Result<Self> {
        let count = agents.len();
        let streamed = rows >= FEWEST_STREAMED_ROWS && agents.iter().all(Agent::can_stream);
        let lane_count = if streamed { (rows / 32_768).clamp(2, 64).next_multiple_of(2) } else { 1 };
        let length = rows.div_ceil(lane_count).next_multiple_of(TILE);
        let mut members = Vec::with_capacity(count);
        for mut agent in agents {
            let segments = if streamed { agent.streamed_segments(length)? } else { vec![agent.whole_segment()?] };
            members.push(Member {
                agent,
                segments,
                report: Report::ZERO,
                outbox: zeros(if streamed { 0 } else { rows })?,
            });
        }
        let lane = |_| Lane {
            segments: (0..count).map(|_| Segment::default()).collect(),
            multipliers: (0..count).map(|_| Buffer::Small(vec![0.0; TILE])).collect(),
        };
        let lanes = (0..if streamed { members[0].segments.len() } else { 0 }).map(lane).collect();
        let shared = threads > 1 && entries + 20 * rows * count >= LEAST_SHARED_WORK;
        Ok(Self { members, lanes, mail: (0..count).map(|_| Buffer::default()).collect(), shared })
    }

    /// Leaves each agent's report with its member.
    pub fn round(&mut self, graph: &Graph, plan: &Plan, interrupt: &Interrupt) -> Result<()> {
        if self.lanes.is_empty() {
            self.whole_round(graph, plan)
        } else {
            self.streamed_round(graph, plan, interrupt)
        }?;
        each(false, &mut self.members, |_, member| {
            member.report = member.agent.report(plan, &mut member.segments)?;
            Ok(())
        })
    }

    fn whole_round(&mut self, graph: &Graph, plan: &Plan) -> Result<()> {
        each(self.shared, &mut self.members, |_, member| {
            member.agent.emit(plan, &mut member.segments[0], &mut member.outbox)
        })?;
        self.swap_mail();
        let mail = &self.mail;
        each(self.shared, &mut self.members, |index, Member { agent, segments, .. }| {
            let mut sum = [0.0; TILE];
            for tile in chunks(segments[0].rows(), TILE) {
                let sum = neighbour_sum(graph.neighbours(index), mail, &tile, &mut sum);
                agent.absorb(plan, &mut segments[0], tile.clone(), &mail[index][tile], sum);
            }
            Ok(())
        })?;
        self.swap_mail();
        Ok(())
    }

    fn streamed_round(&mut self, graph: &Graph, plan: &Plan, interrupt: &Interrupt) -> Result<()> {
        if plan.restart {
            self.each_tile(interrupt, |members, lane, tile| {
                for (member, segment) in members.iter().zip(&mut lane.segments) {
                    member.agent.restart_tile(plan, segment, tile.clone());
                }
                Ok(())
            })?;
        }
        each(self.shared, &mut self.members, |_, member| member.agent.prepare(plan, &mut member.segments))?;
        self.each_tile(interrupt, |members, Lane { segments, multipliers }, tile| {
            let (at, mut sum) = (0..tile.len(), [0.0; TILE]);
            for ((member, segment), multiplier) in members.iter().zip(segments.iter_mut()).zip(multipliers.iter_mut()) {
                member.agent.emit_tile(plan, segment, tile.clone(), &mut multiplier[at.clone()])?;
            }
            for (index, (member, segment)) in members.iter().zip(segments).enumerate() {
                let sum = neighbour_sum(graph.neighbours(index), multipliers, &at, &mut sum);
                member.agent.absorb(plan, segment, tile.clone(), &multipliers[index][at.clone()], sum);
            }
            Ok(())
        })
    }

    fn each_tile(
        &mut self,
        interrupt: &Interrupt,
        work: impl Fn(&[Member], &mut Lane, Range<usize>) -> Result<()> + Sync,
    ) -> Result<()> {
        self.swap_segments();
        let members = &self.members;
        let outcome = each(self.shared, &mut self.lanes, |_, lane| {
            chunks(lane.segments[0].rows(), TILE).try_for_each(|tile| {
                interrupt.check()?;
                work(members, lane, tile)
            })
        });
        self.swap_segments();
        outcome
    }

    /// Lends the members' segments to the lanes, or takes them back.
    fn swap_segments(&mut self) {
        for (index, member) in self.members.iter_mut().enumerate() {
            for (segment, lane) in member.segments.iter_mut().zip(&mut self.lanes) {
                std::mem::swap(segment, &mut lane.segments[index]);
            }
        }
    }

    fn swap_mail(&mut self) {
        self.members.iter_mut().zip(&mut self.mail).for_each(|(member, mail)| std::mem::swap(&mut member.outbox, mail));
    }
}
