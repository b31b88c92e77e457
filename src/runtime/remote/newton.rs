//! An order comes from the parent and goes on to the children. Their replies are added to the agent's own, and go up.
//!
//! Each message ends with a flag: on the way up, that the whole branch is ready for a checkpoint, and on the way down,
//! that all agents are.

use super::{Origin, Prepared, Snapshot, diverged};
use crate::block::Stacked;
use crate::error::{Error, Result};
use crate::interrupt::Interrupt;
use crate::net::Post;
use crate::net::wire::{Topic, Violation, pack_vectors, unpack_vectors};
use crate::newton::{Agent, IMAGES, Order, Reply, Root};
use crate::penalty::Penalty;
use crate::progress::{Record, Status};

/// The numbers of a message beside its row-sized vectors: small matrices, the penalties' ramps, and the images
/// that complete the bases.
const MOST_OTHER_NUMBERS: usize = 1 << 25;

pub(super) struct Newton<'a> {
    agent: Agent<'a>,
    root: Option<Root>,
    parent: Option<usize>,
    /// In the order in which their replies are added.
    children: Vec<usize>,
    order: Order,
    pub history: Vec<Record>,
    is_to_save: bool,
    interrupt: Interrupt,
}

impl<'a> Newton<'a> {
    pub fn new(index: usize, prepared: Prepared<'a>) -> Result<Self> {
        let Prepared { network, labels, block, penalty, origin, interrupt } = prepared;
        let (tree, has_intercept) = (network.rooted_tree(), block.is_centred());
        let stacked = block.rows().repeated(network.loss.scores)?;
        let mut agent = Agent::new(&network, index, Stacked::new(block, stacked), penalty, interrupt.clone())?;
        let start = match origin {
            Origin::Cold => None,
            Origin::Warm { coefficients, intercept, .. } => {
                agent.start_from(&coefficients, if labels.is_some() { intercept } else { 0.0 })?;
                Some(None)
            }
            Origin::Resumed(Snapshot { coefficients, state, .. }) => {
                let (intercept, slopes) =
                    state.split_first().ok_or(Error::Length { what: "the saved state", found: 0, expected: 1 })?;
                agent.start_from(&coefficients, *intercept)?;
                Some(Some(slopes.to_vec()))
            }
        };
        Ok(Self {
            agent,
            root: labels
                .map(|labels| Root::new(&network, labels, has_intercept, start, interrupt.clone()))
                .transpose()?,
            parent: tree.parent[index],
            children: tree.children[index].iter().rev().copied().collect(),
            order: Order::Begin,
            history: Vec::new(),
            is_to_save: false,
            interrupt,
        })
    }

    pub async fn round(&mut self, post: &mut Post, ready: bool) -> Result<Option<Status>> {
        loop {
            self.interrupt.check()?;
            let (reply, mut ready) = self.gather(post, ready).await?;
            if let Some(root) = &mut self.root {
                self.order = root.answer(&self.order, reply)?;
            } else if let Some(parent) = self.parent {
                post.send(&[parent], Topic::Reply, pack_vectors(&reply.vectors(), ready).ok_or_else(diverged)?);
                drop(reply);
                let vectors;
                (vectors, ready) = self.receive(post, parent, Topic::Order).await?;
                let order = Order::read(vectors, self.rows()).filter(|order| self.agent.accepts(&self.order, order));
                self.order = order
                    .ok_or_else(|| post.blame(parent, Violation::Malformed("an order is out of turn or shape")))?;
            }
            if !self.children.is_empty() {
                post.send(
                    &self.children,
                    Topic::Order,
                    pack_vectors(&self.order.vectors(), ready).ok_or_else(diverged)?,
                );
            }
            if let Some(verdict) = self.order.verdict() {
                self.history.push(verdict.record);
                self.is_to_save = ready || verdict.status.is_some();
                return Ok(verdict.status);
            }
        }
    }

    pub fn next_stage(&mut self, penalty: Penalty) -> Result<()> {
        self.agent.set_penalty(penalty)?;
        self.root.iter_mut().for_each(Root::next_stage);
        self.history.clear();
        self.order = Order::Begin;
        Ok(())
    }

    fn rows(&self) -> usize {
        self.agent.block().rows().count()
    }

    /// Carries out the order, and returns the whole branch's reply and readiness.
    async fn gather(&mut self, post: &mut Post, mut ready: bool) -> Result<(Reply, bool)> {
        let (own, mut sum) = (self.agent.carry_out(&self.order)?, Reply::default());
        for &child in &self.children {
            let (vectors, all) = self.receive(post, child, Topic::Reply).await?;
            let reply = Reply::read(vectors, own.sums.len(), |at| self.agent.image_length(at));
            sum.add(reply.ok_or_else(|| post.blame(child, Violation::Malformed("a reply does not fit its order")))?);
            ready &= all;
        }
        sum.add(own);
        Ok((sum, ready))
    }

    async fn receive(&self, post: &mut Post, from: usize, topic: Topic) -> Result<(Vec<Vec<f64>>, bool)> {
        let bytes = post.receive(from, topic, (IMAGES * self.rows() + MOST_OTHER_NUMBERS) * size_of::<f64>()).await?;
        unpack_vectors(&bytes).map_err(|violation| post.blame(from, violation))
    }

    pub fn model(&self) -> (Vec<f64>, f64) {
        let levels = self.root.as_ref().map(Root::intercepts).unwrap_or_default();
        (self.agent.coefficients(&levels), self.agent.intercept(&levels))
    }

    pub fn snapshot(&self) -> Option<Snapshot> {
        self.is_to_save.then(|| {
            let (coefficients, intercept) = self.model();
            let state = [vec![intercept], self.root.as_ref().map(Root::slopes).unwrap_or_default()].concat();
            Snapshot { coefficients, steps: None, state }
        })
    }
}
