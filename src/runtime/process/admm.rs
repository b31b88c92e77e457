//! ADMM in one process: its set-up, and the sums along the tree.

use std::sync::Arc;

use super::crew::Crew;
use super::{Pooled, Prepared, Rounds, Warm, blocks, map, precompute};
use crate::admm::{Agent, Controller, Start, Steps, Survey};
use crate::block::{Block, Rows};
use crate::error::{Error, Result};
use crate::graph::SpanningTree;
use crate::interrupt::Interrupt;
use crate::linalg::{axpy, dot};
use crate::loss::{Labels, Shape};
use crate::network::Network;
use crate::penalty::Penalty;
use crate::progress::{Record, Status};

/// Where columns differ by less than this share of their length, a fit that is not over after that many rounds is behind.
const HOPELESS: (f64, usize) = (1e-4, 30);
/// So is a smooth one on at most this many rows, once an agent uses more columns than that. A kernel is then faster.
const FEW_ROWS: usize = 300;
/// That holds only for a block with more than this many columns for each row.
const VERY_WIDE: usize = 20;

pub(super) struct Admm<'a> {
    network: Network,
    tree: SpanningTree,
    crew: Crew<'a>,
    controller: Controller,
    /// The means of the target and of each block's columns, when `precompute` has taken them off.
    means: Option<(f64, Vec<Vec<f64>>)>,
    interrupt: Interrupt,
}

impl<'a> Admm<'a> {
    pub fn new(prepared: Prepared<'a>, precompute: Option<bool>, pooled: Option<Pooled>) -> Result<Self> {
        let Prepared { mut network, mut labels, mut blocks, penalties, intercept, warm, threads, interrupt } = prepared;
        let (mut rows, mut means) = (labels.rows().clone(), None);
        let reduces = matches!(network.loss.shape, Shape::Quadratic { .. }) && precompute::reduces(&blocks, precompute);
        let is_loose = penalties.iter().flat_map(Penalty::coordinates).any(|coordinate| coordinate.l1 == 0.0);
        let looks = is_loose && network.settings.accelerate && blocks.len() > 1 && precompute::is_cheap(&blocks);
        let pooled = match pooled {
            Some(pooled) if reduces => {
                let widths = || blocks.iter().map(Block::columns);
                let fits = pooled.factor.shape() == (widths().sum::<usize>() + 1, pooled.factor.nrows());
                if !(fits && widths().eq(pooled.means.iter().map(Vec::len))) {
                    return Err(Error::Invalid("the factor is not that of these blocks".into()));
                }
                Some(pooled)
            }
            _ if reduces || looks => {
                let factor = precompute::factor(&mut blocks, Some(labels.ideal()), threads, &interrupt)?;
                Some(Pooled { factor, means: precompute::means(&blocks) })
            }
            _ => None,
        };
        if let Some(Pooled { factor, .. }) = &pooled {
            let (across, within) = precompute::angles(&blocks, &penalties, factor);
            (network.angle, network.own_angle) = (network.angle.min(across), within);
        }
        if let Some(Pooled { factor, means: own }) = pooled.filter(|_| reduces) {
            let (matrices, targets) = precompute::reduce(&blocks, &factor);
            let level = labels.level() + if intercept { rows.mean(labels.ideal()) } else { 0.0 };
            means = Some((level, own));
            rows = Arc::new(Rows::new(targets.len(), None)?);
            labels = Labels::new(labels.loss().clone(), targets[..].into(), rows.clone(), false)?;
            blocks = self::blocks(matrices, &rows, false)?;
        }

        let (labels, entries) = (Arc::new(labels), blocks.iter().map(Block::stored).sum());
        let agents = map(threads > 1, blocks.into_iter().zip(penalties).collect(), |index, (block, penalty)| {
            let labels = (network.loss_share(index) > 0.0).then(|| labels.clone());
            Agent::new(&network, index, block, labels, penalty, interrupt.clone())
        })?;

        let tree = network.graph.spanning_tree();
        let mut surveys: Vec<Survey> = agents.iter().map(Agent::survey).collect();
        let survey = sum_along(&tree, &mut surveys, |survey| survey);
        let controller = Controller::new(&network, survey, warm.as_ref().and_then(|warm| warm.steps));
        let crew = Crew::new(agents, rows.count(), entries, threads)?;
        let mut fit = Self { network, tree, crew, controller, means, interrupt };
        if let Some(warm) = warm {
            fit.warm_up(warm, &labels, &rows, intercept)?;
        }
        Ok(fit)
    }

    fn is_crowded(&self) -> bool {
        let Network { rows, loss, .. } = self.network;
        let used = |x: &[f64]| if x.len() > VERY_WIDE * rows { x.iter().filter(|&&x| x != 0.0).count() } else { 0 };
        let looks = rows <= FEW_ROWS && loss.shape.is_smooth() && self.history().len() >= 4;
        looks && self.crew.members.iter().any(|member| used(member.agent.coefficients()) > rows)
    }

    fn warm_up(&mut self, warm: Warm, labels: &Labels, rows: &Rows, intercept: bool) -> Result<()> {
        let (mut prediction, mut part) = (vec![0.0; rows.count()], vec![0.0; rows.count()]);
        for (member, x) in self.crew.members.iter_mut().zip(&warm.coefficients) {
            member.agent.set_coefficients(x)?;
            member.agent.product(0..rows.count(), &mut part);
            axpy(1.0, &part, &mut prediction);
        }
        let level = Start::level(&self.network, intercept.then_some(warm.intercept), self.intercept());
        axpy(level, rows.roots(), &mut prediction);
        let multiplier = match warm.multiplier {
            Some(multiplier) if multiplier.len() == rows.count() && !self.network.loss.shape.is_smooth() => multiplier,
            _ => labels.slope(&prediction)?,
        };
        for member in &mut self.crew.members {
            for segment in &mut member.segments {
                member.agent.warm_up(segment, Start { prediction: &prediction, level, multiplier: &multiplier });
            }
        }
        Ok(())
    }
}

impl Rounds for Admm<'_> {
    fn round(&mut self) -> Result<Option<Status>> {
        self.interrupt.check()?;
        self.crew.round(&self.network.graph, self.controller.plan(), &self.interrupt)?;
        let report = sum_along(&self.tree, &mut self.crew.members, |member| &mut member.report);
        let Network { settings, angle, own_angle, .. } = self.network;
        let status = self.controller.advance(&self.network, &report);
        let may_hand_over = settings.forecast.is_some() && !settings.is_wary && settings.tol > 0.0;
        let is_hopeless = match status {
            None => angle.min(own_angle) < HOPELESS.0 && self.history().len() >= HOPELESS.1 || self.is_crowded(),
            Some(status) => status == Status::Stalled,
        };
        Ok(if may_hand_over && is_hopeless { Some(Status::Behind) } else { status })
    }

    fn next_stage(&mut self, penalties: Vec<Penalty>, stride: f64) -> Result<()> {
        self.crew
            .members
            .iter_mut()
            .zip(penalties)
            .try_for_each(|(member, penalty)| member.agent.set_penalty(penalty))?;
        self.controller.next_stage(&self.network, stride);
        Ok(())
    }

    fn history(&self) -> &[Record] {
        self.controller.history()
    }

    fn coefficients(&self) -> Vec<Vec<f64>> {
        self.crew.members.iter().map(|member| member.agent.coefficients().to_vec()).collect()
    }

    fn intercept(&self) -> f64 {
        match &self.means {
            Some((level, means)) => level - means.iter().zip(self.coefficients()).map(|(m, x)| dot(m, &x)).sum::<f64>(),
            None => self.crew.members.iter().map(|member| member.agent.intercept()).sum(),
        }
    }

    fn steps(&self) -> Option<Steps> {
        Some(self.controller.plan().steps)
    }

    fn multiplier(&self) -> Option<Vec<f64>> {
        let member = &self.crew.members[0];
        (!matches!(self.network.loss.shape, Shape::Quadratic { .. }) && self.crew.members.len() > 1)
            .then(|| member.agent.consensus(self.controller.plan(), &member.segments))
    }

    fn is_precomputed(&self) -> bool {
        self.means.is_some()
    }
}

/// Each agent adds its children's sums to its own, from the leaves to the root.
fn sum_along<T, S>(tree: &SpanningTree, items: &mut [T], sum: impl Fn(&mut T) -> &mut S) -> S
where
    S: Copy + for<'s> std::ops::AddAssign<&'s S>,
{
    for &agent in tree.order.iter().rev() {
        for &child in &tree.children[agent] {
            let [parent, child] = items.get_disjoint_mut([agent, child]).expect("two different agents");
            *sum(parent) += sum(child);
        }
    }
    *sum(&mut items[tree.order[0]])
}
