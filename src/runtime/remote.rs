//! One agent of a fit whose other agents are elsewhere.
//!
//! A round is one exchange of multipliers with the neighbours, and one sweep of reports up and down the spanning tree.
//! Every agent then has the same sum, from which its own controller makes the same plan.

use std::sync::Arc;

use crate::admm::{Agent, Controller, Network, Report, Segment, Settings, Start, Steps, Survey};
use crate::block::{Block, Matrix, Rows, TILE, chunks};
use crate::error::{Error, Result};
use crate::graph::SpanningTree;
use crate::interrupt::Interrupt;
use crate::linalg::{Buffer, axpy, zeros};
use crate::loss::{Labels, Loss, Shape};
use crate::net::Post;
use crate::net::wire::{Topic, Violation, unpack};
use crate::penalty::Penalty;
use crate::progress::Status;

/// What one agent has of a [`Problem`](super::Problem).
pub struct Share<'a> {
    pub matrix: Matrix<'a>,
    pub penalty: Penalty,
    /// Needed only where the agent has a part of the loss.
    pub targets: Option<&'a [f64]>,
    pub weights: Option<&'a [f64]>,
    pub loss: Arc<dyn Loss>,
    pub average: bool,
    pub intercept: bool,
    pub label_holder: Option<usize>,
    pub settings: Settings,
}

/// An agent's part of a checkpoint.
pub struct Snapshot {
    pub coefficients: Vec<f64>,
    pub steps: Steps,
    /// See [`Agent::state`].
    pub state: Vec<f64>,
}

/// Where all agents start.
pub enum Origin {
    Cold,
    /// This agent's coefficients and the whole intercept of an earlier solution.
    Warm {
        coefficients: Vec<f64>,
        intercept: f64,
        steps: Option<Steps>,
    },
    Resumed(Snapshot),
}

pub struct Remote<'a> {
    network: Network,
    tree: SpanningTree,
    agent: Agent<'a>,
    segment: Segment,
    controller: Controller,
    multiplier: Buffer,
    neighbour_sum: Vec<f64>,
    /// The slot and the steps of the last round, if all agents are to save it.
    to_save: Option<(usize, Steps)>,
    interrupt: Interrupt,
}

impl<'a> Remote<'a> {
    pub async fn new(post: &mut Post, share: Share<'a>, origin: Origin, interrupt: Interrupt) -> Result<Self> {
        let Share { matrix, mut penalty, loss, intercept, .. } = share;
        let (index, graph) = (post.roll().index, post.roll().graph.clone());
        let rows = Arc::new(Rows::new(matrix.shape().0, share.weights)?);
        let network = Network::new(share.settings, graph, loss.profile(), share.label_holder, rows.count())?;
        penalty.scale(network.penalty_factor(share.average, rows.total()));
        let labels = (network.loss_share(index) > 0.0)
            .then(|| Labels::new(loss, share.targets.unwrap_or_default(), rows.clone(), intercept).map(Arc::new))
            .transpose()?;
        let block = Block::new(index, matrix, rows.clone(), intercept)?;
        let agent = Agent::new(&network, index, block, labels.clone(), penalty, interrupt.clone())?;

        let tree = network.graph.spanning_tree();
        let mut survey = agent.survey().numbers(Survey::FIELDS);
        post.total(&tree, &mut survey).await?;
        let steps = match &origin {
            Origin::Cold => None,
            Origin::Warm { steps, .. } => *steps,
            Origin::Resumed(snapshot) => Some(snapshot.steps),
        };
        let mut remote = Self {
            controller: Controller::new(&network, Survey::from_numbers(survey), steps),
            segment: agent.whole_segment()?,
            multiplier: zeros(rows.count())?,
            neighbour_sum: vec![0.0; Post::RUN.min(rows.count())],
            to_save: None,
            network,
            tree,
            agent,
            interrupt,
        };
        match origin {
            Origin::Cold => {}
            Origin::Warm { coefficients, intercept: level, .. } => {
                remote.agent.set_coefficients(&coefficients)?;
                remote.warm_up(post, intercept.then_some(level), labels.as_deref(), &rows).await?;
            }
            Origin::Resumed(snapshot) => {
                remote.agent.set_coefficients(&snapshot.coefficients)?;
                remote.segment.restore(&snapshot.state)?;
            }
        }
        Ok(remote)
    }

    async fn warm_up(
        &mut self,
        post: &mut Post,
        intercept: Option<f64>,
        labels: Option<&Labels>,
        rows: &Rows,
    ) -> Result<()> {
        let (mut prediction, mut multiplier) = (vec![0.0; rows.count() + 1], vec![0.0; rows.count()]);
        self.agent.product(0..rows.count(), &mut prediction[..rows.count()]);
        prediction[rows.count()] = self.agent.intercept();
        post.total(&self.tree, &mut prediction).await?;
        let implied = prediction.pop().unwrap_or_default();
        let quadratic = matches!(self.network.loss.shape, Shape::Quadratic { .. });
        let level = intercept.filter(|_| !quadratic).map_or(0.0, |intercept| intercept - implied);
        axpy(level, rows.roots(), &mut prediction);
        if let Some(labels) = labels {
            axpy(self.network.loss_share(post.roll().index), &labels.slope(&prediction)?, &mut multiplier);
        }
        post.total(&self.tree, &mut multiplier).await?;
        self.agent.warm_up(&mut self.segment, Start { prediction: &prediction, level, multiplier: &multiplier });
        Ok(())
    }

    /// Runs one round, and returns why the fit is over, if it is. If all agents are `ready`, each has a
    /// [snapshot](Self::snapshot) afterwards.
    pub async fn round(&mut self, post: &mut Post, ready: bool) -> Result<Option<Status>> {
        self.interrupt.check()?;
        let (plan, rows) = (self.controller.plan(), self.network.rows);
        let neighbours = self.network.graph.neighbours(post.roll().index);
        self.agent.emit(plan, &mut self.segment, &mut self.multiplier)?;
        post.send_numbers(neighbours, Topic::Multiplier, &self.multiplier);
        for run in chunks(0..rows, Post::RUN) {
            let sum = &mut self.neighbour_sum[..run.len()];
            sum.fill(0.0);
            for &neighbour in neighbours {
                post.add_run(neighbour, Topic::Multiplier, rows - run.start, sum).await?;
            }
            for (tile, sum) in chunks(run, TILE).zip(sum.chunks(TILE)) {
                self.agent.absorb(plan, &mut self.segment, tile.clone(), &self.multiplier[tile], sum);
            }
        }
        let own = self.agent.report(plan, std::slice::from_mut(&mut self.segment))?;
        let (report, ready) = sweep(post, &self.tree, own, ready, Report::FIELDS + plan.differences.len()).await?;
        let result = (plan.output, plan.steps);
        let status = self.controller.advance(&self.network, &report);
        self.to_save = (ready && self.controller.has_kept() || status.is_some()).then_some(result);
        Ok(status)
    }

    /// What a later fit can go on from. There is one after the last round, too.
    pub fn snapshot(&self) -> Option<Snapshot> {
        self.to_save.map(|(slot, steps)| Snapshot {
            coefficients: self.agent.coefficients().to_vec(),
            steps,
            state: self.agent.state(&self.segment, slot, steps, &self.multiplier),
        })
    }

    pub fn agent(&self) -> &Agent<'a> {
        &self.agent
    }

    pub fn controller(&self) -> &Controller {
        &self.controller
    }
}

/// Sums the first `length` numbers of the reports, and finds out whether all agents are ready.
async fn sweep(
    post: &mut Post,
    tree: &SpanningTree,
    mut report: Report,
    mut ready: bool,
    length: usize,
) -> Result<(Report, bool)> {
    let message = |report: &Report, ready: bool| [report.numbers(length), vec![ready.into()]].concat();
    let index = post.roll().index;
    for &child in &tree.children[index] {
        let (part, all) = receive_report(post, child, length).await?;
        report += &part;
        ready &= all;
    }
    if !report.is_sound() {
        return Err(Error::Invalid("the fit diverged: rescale the columns and the target".into()));
    }
    if let Some(parent) = tree.parent[index] {
        post.send_numbers(&[parent], Topic::Report, &message(&report, ready));
        (report, ready) = receive_report(post, parent, length).await?;
    }
    post.send_numbers(&tree.children[index], Topic::Report, &message(&report, ready));
    Ok((report, ready))
}

async fn receive_report(post: &mut Post, from: usize, length: usize) -> Result<(Report, bool)> {
    let mut numbers: Vec<_> =
        unpack(&post.receive_exactly(from, Topic::Report, (length + 1) * size_of::<f64>()).await?).collect();
    let (ready, report) = (numbers.pop() == Some(1.0), Report::from_numbers(numbers));
    if report.is_sound() { Ok((report, ready)) } else { Err(post.blame(from, Violation::NonFinite)) }
}
