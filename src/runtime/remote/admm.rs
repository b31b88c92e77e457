//! A round is one exchange of multipliers with the neighbours, and one sweep of reports up and down the spanning tree.
//! Every agent then has the same sum, from which its own controller makes the same plan.

use super::{Origin, Prepared, Snapshot, diverged};
use crate::admm::{Agent, Controller, Report, Segment, Start, Steps, Survey};
use crate::block::{Rows, TILE, chunks};
use crate::error::Result;
use crate::graph::SpanningTree;
use crate::interrupt::Interrupt;
use crate::linalg::{Buffer, axpy, zeros};
use crate::loss::Labels;
use crate::net::Post;
use crate::net::wire::{Topic, Violation, unpack};
use crate::network::Network;
use crate::progress::Status;

pub(super) struct Admm<'a> {
    network: Network,
    tree: SpanningTree,
    pub agent: Agent<'a>,
    segment: Segment,
    pub controller: Controller,
    multiplier: Buffer,
    neighbour_sum: Vec<f64>,
    /// The slot and the steps of the last round, if all agents are to save it.
    to_save: Option<(usize, Steps)>,
    interrupt: Interrupt,
}

impl<'a> Admm<'a> {
    pub async fn new(post: &mut Post, prepared: Prepared<'a>) -> Result<Self> {
        let Prepared { network, labels, block, penalty, origin, interrupt } = prepared;
        let (index, rows, intercept) = (post.roll().index, block.rows().clone(), block.is_centred());
        let agent = Agent::new(&network, index, block, labels.clone(), penalty, interrupt.clone())?;

        let tree = network.graph.spanning_tree();
        let mut survey = agent.survey().numbers(Survey::FIELDS);
        post.total(&tree, &mut survey).await?;
        let steps = match &origin {
            Origin::Cold => None,
            Origin::Warm { steps, .. } => *steps,
            Origin::Resumed(snapshot) => snapshot.steps,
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
        let level = Start::level(&self.network, intercept, implied);
        axpy(level, rows.roots(), &mut prediction);
        if let Some(labels) = labels {
            axpy(self.network.loss_share(post.roll().index), &labels.slope(&prediction)?, &mut multiplier);
        }
        post.total(&self.tree, &mut multiplier).await?;
        self.agent.warm_up(&mut self.segment, Start { prediction: &prediction, level, multiplier: &multiplier });
        Ok(())
    }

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

    pub fn snapshot(&self) -> Option<Snapshot> {
        self.to_save.map(|(slot, steps)| Snapshot {
            coefficients: self.agent.coefficients().to_vec(),
            steps: Some(steps),
            state: self.agent.state(&self.segment, slot, steps, &self.multiplier),
        })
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
        return Err(diverged());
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
