//! Messages between the root of a tree and each other party. The parties on the way pass them on.

use bytes::Bytes;

use crate::error::Result;
use crate::graph::SpanningTree;
use crate::net::Post;
use crate::net::wire::{Topic, Violation};

pub(super) struct Star<'a> {
    pub post: &'a mut Post,
    pub tree: &'a SpanningTree,
    /// The most rows that another party may offer, and this party's own rows, about which it gets answers.
    pub most: usize,
    pub rows: usize,
}

impl Star<'_> {
    pub fn parent(&self) -> Option<usize> {
        self.tree.parent[self.post.roll().index]
    }

    /// For each party below this one, the child that leads to it, and that party. The order is the same everywhere.
    pub fn below(&self) -> Vec<(usize, usize)> {
        fn branch(tree: &SpanningTree, party: usize) -> Vec<usize> {
            [party].into_iter().chain(tree.children[party].iter().flat_map(|&child| branch(tree, child))).collect()
        }
        let children = self.tree.children[self.post.roll().index].iter();
        children.flat_map(|&child| branch(self.tree, child).into_iter().map(move |party| (child, party))).collect()
    }

    async fn receive<const N: usize>(&mut self, from: usize, topic: Topic) -> Result<Vec<[u8; N]>> {
        let is_answer = self.parent().is_none() && topic != Topic::Tags;
        let limit = N * if is_answer { self.rows } else { self.most };
        let bytes = self.post.receive_or(from, topic, limit, Violation::TooManyIds(self.most)).await?;
        match bytes.as_chunks() {
            (entries, []) => Ok(entries.to_vec()),
            _ => Err(self.post.blame(from, Violation::Malformed("a list ends within an entry"))),
        }
    }

    fn send<const N: usize>(&self, to: &[usize], topic: Topic, list: Vec<[u8; N]>) {
        self.post.send(to, topic, Bytes::from(list.into_flattened()));
    }

    /// Returns the root's list.
    pub async fn broadcast<const N: usize>(&mut self, topic: Topic, mut list: Vec<[u8; N]>) -> Result<Vec<[u8; N]>> {
        if let Some(parent) = self.parent() {
            list = self.receive(parent, topic).await?;
        }
        self.send(&self.tree.children[self.post.roll().index], topic, list.clone());
        Ok(list)
    }

    /// The root gives a list for each party below it, and each of those gets its own.
    pub async fn scatter<const N: usize>(&mut self, topic: Topic, lists: Vec<Vec<[u8; N]>>) -> Result<Vec<[u8; N]>> {
        let Some(parent) = self.parent() else {
            self.below().into_iter().zip(lists).for_each(|((child, _), list)| self.send(&[child], topic, list));
            return Ok(Vec::new());
        };
        let own = self.receive(parent, topic).await?;
        for (child, _) in self.below() {
            let list = self.receive::<N>(parent, topic).await?;
            self.send(&[child], topic, list);
        }
        Ok(own)
    }

    /// The root gets the list of each party below it.
    pub async fn gather<const N: usize>(&mut self, topic: Topic, own: Vec<[u8; N]>) -> Result<Vec<Vec<[u8; N]>>> {
        let (parent, mut lists) = (self.parent(), Vec::new());
        self.send(parent.as_slice(), topic, own);
        for (child, _) in self.below() {
            match (self.receive(child, topic).await?, parent) {
                (list, Some(parent)) => self.send(&[parent], topic, list),
                (list, None) => lists.push(list),
            }
        }
        Ok(lists)
    }
}
