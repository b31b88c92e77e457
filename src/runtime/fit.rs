use std::sync::Arc;

use super::crew::{Crew, each};
use super::{Problem, precompute};
use crate::admm::{Agent, Controller, Network, Start, Steps, Survey};
use crate::block::{Block, Matrix, Rows};
use crate::error::{Result, require_length};
use crate::graph::SpanningTree;
use crate::interrupt::Interrupt;
use crate::linalg::{axpy, dot};
use crate::loss::{Labels, Shape};
use crate::penalty::Penalty;
use crate::progress::Status;

/// An earlier solution to start from.
pub struct Warm {
    pub coefficients: Vec<Vec<f64>>,
    pub intercept: f64,
    pub steps: Option<Steps>,
    pub multiplier: Option<Vec<f64>>,
}

/// All agents of a fit in one process. With more than one thread it must run inside a rayon pool of that size.
pub struct Fit<'a> {
    network: Network,
    tree: SpanningTree,
    crew: Crew<'a>,
    controller: Controller,
    /// From the user's scale of the penalties to that of the summed loss.
    penalty_factor: f64,
    /// The means of the target and of each block's columns, when `precompute` has taken them off.
    means: Option<(f64, Vec<Vec<f64>>)>,
    interrupt: Interrupt,
}

fn blocks<'a>(matrices: Vec<Matrix<'a>>, rows: &Arc<Rows>, centred: bool) -> Result<Vec<Block<'a>>> {
    matrices.into_iter().enumerate().map(|(agent, matrix)| Block::new(agent, matrix, rows.clone(), centred)).collect()
}

impl<'a> Fit<'a> {
    pub fn new(
        problem: Problem<'a>,
        penalties: Vec<Penalty>,
        warm: Option<Warm>,
        threads: usize,
        interrupt: Interrupt,
    ) -> Result<Self> {
        let Problem { matrices, targets, loss, graph, intercept, .. } = problem;
        require_length("the list of blocks", matrices.len(), graph.size())?;
        require_length("the list of penalties", penalties.len(), graph.size())?;
        let mut rows = Arc::new(Rows::new(targets.len(), problem.weights)?);
        let network = Network::new(problem.settings, graph, loss.profile(), problem.label_holder, rows.count())?;
        let penalty_factor = network.penalty_factor(problem.average, rows.total());
        let mut labels = Labels::new(loss.clone(), targets, rows.clone(), intercept)?;
        let mut blocks = blocks(matrices, &rows, intercept)?;

        let reducible = matches!(network.loss.shape, Shape::Quadratic { .. })
            && rows.count() > blocks.iter().map(Block::columns).sum::<usize>() + 1;
        let mut means = None;
        if reducible && problem.precompute.unwrap_or_else(|| precompute::pays(&blocks)) {
            let (matrices, targets) = precompute::reduce(&mut blocks, labels.ideal(), threads, &interrupt)?;
            let level = labels.level() + if intercept { rows.mean(labels.ideal()) } else { 0.0 };
            means = Some((level, blocks.iter().map(|block| block.means().collect()).collect()));
            rows = Arc::new(Rows::new(targets.len(), None)?);
            labels = Labels::new(loss, &targets, rows.clone(), false)?;
            blocks = self::blocks(matrices, &rows, false)?;
        }

        let (labels, entries) = (Arc::new(labels), blocks.iter().map(Block::stored).sum());
        let mut seats: Vec<_> = blocks.into_iter().zip(penalties).map(|given| (Some(given), None)).collect();
        each(threads > 1, &mut seats, |index, (given, agent)| {
            let (block, mut penalty) = given.take().expect("each seat is visited once");
            penalty.scale(penalty_factor);
            let labels = (network.loss_share(index) > 0.0).then(|| labels.clone());
            *agent = Some(Agent::new(&network, index, block, labels, penalty, interrupt.clone())?);
            Ok(())
        })?;
        let agents: Vec<Agent> = seats.into_iter().filter_map(|(_, agent)| agent).collect();

        let tree = network.graph.spanning_tree();
        let mut surveys: Vec<Survey> = agents.iter().map(Agent::survey).collect();
        let survey = sum_along(&tree, &mut surveys, |survey| survey);
        let controller = Controller::new(&network, survey, warm.as_ref().and_then(|warm| warm.steps));
        let crew = Crew::new(agents, rows.count(), entries, threads)?;
        let mut fit = Self { network, tree, crew, controller, penalty_factor, means, interrupt };
        if let Some(warm) = warm {
            fit.warm_up(warm, &labels, &rows, intercept)?;
        }
        Ok(fit)
    }

    fn warm_up(&mut self, warm: Warm, labels: &Labels, rows: &Rows, intercept: bool) -> Result<()> {
        require_length("the starting coefficients", warm.coefficients.len(), self.crew.members.len())?;
        let (mut prediction, mut part) = (vec![0.0; rows.count()], vec![0.0; rows.count()]);
        for (member, x) in self.crew.members.iter_mut().zip(&warm.coefficients) {
            member.agent.set_coefficients(x)?;
            member.agent.product(0..rows.count(), &mut part);
            axpy(1.0, &part, &mut prediction);
        }
        let quadratic = matches!(self.network.loss.shape, Shape::Quadratic { .. });
        let level = if intercept && !quadratic { warm.intercept - self.intercept() } else { 0.0 };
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

    /// Goes on from the current solution with other penalties. See [`Controller::next_stage`].
    pub fn next_stage(&mut self, penalties: Vec<Penalty>, stride: f64) -> Result<()> {
        require_length("the list of penalties", penalties.len(), self.crew.members.len())?;
        for (member, mut penalty) in self.crew.members.iter_mut().zip(penalties) {
            penalty.scale(self.penalty_factor);
            member.agent.set_penalty(penalty)?;
        }
        self.controller.next_stage(&self.network, stride);
        Ok(())
    }

    /// Runs one round. Returns why the fit is over, if it is.
    pub fn round(&mut self) -> Result<Option<Status>> {
        self.interrupt.check()?;
        self.crew.round(&self.network.graph, self.controller.plan(), &self.interrupt)?;
        let report = sum_along(&self.tree, &mut self.crew.members, |member| &mut member.report);
        Ok(self.controller.advance(&self.network, &report))
    }

    pub fn controller(&self) -> &Controller {
        &self.controller
    }

    /// The multiplier that the agents agree on, unless it is simply the residual.
    pub fn multiplier(&self) -> Option<Vec<f64>> {
        let member = &self.crew.members[0];
        (!matches!(self.network.loss.shape, Shape::Quadratic { .. }) && self.crew.members.len() > 1)
            .then(|| member.agent.consensus(self.controller.plan(), &member.segments))
    }

    pub fn is_precomputed(&self) -> bool {
        self.means.is_some()
    }

    pub fn coefficients(&self) -> impl Iterator<Item = &[f64]> {
        self.crew.members.iter().map(|member| member.agent.coefficients())
    }

    pub fn intercept(&self) -> f64 {
        match &self.means {
            Some((level, means)) => level - means.iter().zip(self.coefficients()).map(|(m, x)| dot(m, x)).sum::<f64>(),
            None => self.crew.members.iter().map(|member| member.agent.intercept()).sum(),
        }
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
