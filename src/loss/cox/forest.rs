//! The risk sets as the paths of a forest, so that a sum over each of them takes one pass.
//!
//! Each row hangs on some nodes, and a place's set is the rows on its node and on all that node's sources.

use super::sets::Span;
use crate::linalg::prefetch;

/// The rows of the hooks lie all over memory, so each is asked for this many hooks before it is needed.
const AHEAD: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Forest {
    pub nodes: usize,
    /// The node of the first place. Those of the others follow. It is 0 for chains, in which a node's source is the one
    /// before it. In a tree, the source has half the node's number.
    pub first: usize,
    /// Pairs of a row and a node. Those of chains are in the order of their nodes.
    pub hooks: Vec<[u32; 2]>,
    /// For each hook, -1 if it takes its row out of the set again, and else 1. It is empty if none does.
    pub signs: Vec<i8>,
    /// Each hook's weight, unless all are 1.
    pub weights: Vec<f64>,
    /// The first node and the first hook of each chain, and at last the numbers of both.
    starts: Vec<[usize; 2]>,
    /// The nodes of chains that have a source, and no hook.
    bare: Vec<u32>,
}

impl Forest {
    /// A chain from each stratum's first place, of which `firsts` is the list, to its last. A row that enters late is taken
    /// out at the place that `leaving` has for it, and the chain starts anew once most of its rows have been.
    pub fn chains(places: usize, mut firsts: &[u32], spans: &[Span], mut leaving: &[[u32; 2]]) -> Self {
        let mut forest =
            Self { nodes: places, hooks: Vec::with_capacity(spans.len() + leaving.len()), ..Self::default() };
        let Self { hooks, signs, starts, bare, .. } = &mut forest;
        // The chain has the spans that it began with, and those from `since` up to `joined`.
        let (mut kept, mut since, mut joined, mut gone) = (Vec::<Span>::new(), 0, 0, 0);
        for place in 0..places as u32 {
            let (left, before) = (leaving.iter().take_while(|hook| hook[1] == place).count(), hooks.len());
            gone += left;
            let is_first = firsts.first() == Some(&place);
            let begins = is_first || 2 * gone > kept.len() + joined - since;
            if begins {
                kept.retain(|span| span.end > place);
                kept.extend(spans[since..joined].iter().filter(|span| span.end > place));
                starts.push([place as usize, before]);
                hooks.extend(kept.iter().map(|span| [span.row, place]));
                (since, gone, firsts) = (joined, 0, &firsts[usize::from(is_first)..]);
            } else if left > 0 {
                signs.resize(before, 1);
                signs.resize(before + left, -1);
                hooks.extend_from_slice(&leaving[..left]);
            }
            while let Some(span) = spans.get(joined).filter(|span| span.start == place) {
                hooks.push([span.row, place]);
                joined += 1;
            }
            if !begins && hooks.len() == before {
                bare.push(place);
            }
            leaving = &leaving[left..];
        }
        starts.push([places, hooks.len()]);
        signs.resize(if signs.is_empty() { 0 } else { hooks.len() }, 1);
        forest
    }

    /// A segment tree. It needs no subtraction, but a row hangs on about `log₂(places)` nodes.
    pub fn tree(places: usize, spans: &[Span]) -> Self {
        let mut hooks = Vec::new();
        for span in spans {
            let (mut low, mut high) = (span.start + places as u32, span.end + places as u32);
            while low < high {
                hooks.extend((low % 2 == 1).then_some([span.row, low]));
                hooks.extend((high % 2 == 1).then_some([span.row, high - 1]));
                (low, high) = (low.div_ceil(2), high / 2);
            }
        }
        Self { nodes: 2 * places, first: places, hooks, ..Self::default() }
    }

    /// Takes the rows' weights, which are empty if all are 1.
    pub fn weighted(self, weights: &[f64]) -> Self {
        Self { weights: if weights.is_empty() { Vec::new() } else { self.gather(weights) }, ..self }
    }

    /// The row of a hook, in a pass over all hooks that reads or writes their rows' `values`.
    #[inline(always)]
    pub fn row(&self, at: usize, values: &[f64]) -> usize {
        if let Some(later) = self.hooks.get(at + AHEAD) {
            prefetch(values.as_ptr().wrapping_add(later[0] as usize));
        }
        self.hooks[at][0] as usize
    }

    /// The value of each hook's row.
    pub fn gather(&self, values: &[f64]) -> Vec<f64> {
        (0..self.hooks.len()).map(|at| values[self.row(at, values)]).collect()
    }

    pub fn subtracts(&self) -> bool {
        !self.signs.is_empty()
    }

    /// Each node that has a source, with that source, in rising order.
    pub fn branches(&self) -> impl DoubleEndedIterator<Item = (usize, usize)> {
        let chained = self.starts.windows(2).flat_map(|pair| pair[0][0] + 1..pair[1][0]).map(|node| (node, node - 1));
        chained.chain((1..2 * self.first).map(|node| (node, node / 2)))
    }

    /// For each node of a forest that does not subtract, the largest value of the rows in its set.
    pub fn largest(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut tops = vec![f64::MIN; self.nodes];
        self.hooks.iter().for_each(|&[m, node]| tops[node as usize] = tops[node as usize].max(value(m as usize)));
        self.branches().for_each(|(node, source)| tops[node] = tops[node].max(tops[source]));
        tops
    }

    /// For each node, the sum of `term(hook, factor)` over its set's hooks. A source's sum is multiplied by the node's
    /// link. Only chains can do without links, which are then all 1.
    #[inline(always)]
    pub fn sums(&self, factors: &[f64], term: impl Fn(usize, f64) -> f64, links: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.nodes];
        if !links.is_empty() {
            let pairs = self.hooks.iter().zip(factors).enumerate();
            pairs.for_each(|(at, (hook, &factor))| sums[hook[1] as usize] += term(at, factor));
            self.branches().for_each(|(node, source)| sums[node] += links[node] * sums[source]);
            return sums;
        }
        for hooks in self.starts.windows(2).map(|pair| pair[0][1]..pair[1][1]) {
            // A node's last hook leaves its sum there, so that no addition waits for memory.
            let mut sum = 0.0;
            for ((hook, &factor), at) in self.hooks[hooks.clone()].iter().zip(&factors[hooks.clone()]).zip(hooks) {
                sum += term(at, factor);
                sums[hook[1] as usize] = sum;
            }
        }
        self.bare.iter().for_each(|&node| sums[node as usize] = sums[node as usize - 1]);
        sums
    }

    /// For each node of chains, the number of rows in its set.
    pub fn counts(&self) -> Vec<f64> {
        let sign = |at: usize| self.signs.get(at).map_or(1.0, |&sign| f64::from(sign));
        self.sums(&(0..self.hooks.len()).map(sign).collect::<Vec<_>>(), |_, sign| sign, &[])
    }

    /// The transpose: adds each node's value to the rows of its set, times the factors of their hooks.
    pub fn spread(&self, mut values: Vec<f64>, factors: &[f64], links: &[f64], out: &mut [f64]) {
        if links.is_empty() {
            for pair in self.starts.windows(2) {
                let mut sum = 0.0;
                for value in values[pair[0][0]..pair[1][0]].iter_mut().rev() {
                    sum += *value;
                    *value = sum;
                }
            }
        } else {
            self.branches().rev().for_each(|(node, source)| values[source] += links[node] * values[node]);
        }
        for (at, (hook, factor)) in self.hooks.iter().zip(factors).enumerate() {
            out[self.row(at, out)] += factor * values[hook[1] as usize];
        }
    }
}
