//! The risk sets as the paths of a forest, so that a sum over each of them takes one pass.
//!
//! Each row hangs on some nodes, and a time's set is the rows on its node and on all that node's sources.

use super::sets::{EventTime, Span};

#[derive(Debug, Default)]
pub(super) struct Forest {
    /// Each node's source, which is an earlier node or else itself.
    pub sources: Vec<u32>,
    /// The node of the first time. Those of the others follow.
    pub first: usize,
    /// Pairs of a row and a node. From `added` on they take their row out of the set again.
    pub hooks: Vec<[u32; 2]>,
    pub added: usize,
}

impl Forest {
    /// A chain from each stratum's last time to its first. A row that enters late is taken out where its span ends, and
    /// the chain starts anew once most of its rows have been.
    pub fn chains(times: &[EventTime], spans: &[Span]) -> Self {
        let goes_on =
            |place: usize| place > 0 && times.get(place).is_some_and(|own| own.stratum == times[place - 1].stratum);
        let mut late: Vec<[u32; 2]> =
            spans.iter().filter(|span| goes_on(span.end as usize)).map(|span| [span.row, span.end]).collect();
        late.sort_unstable_by_key(|hook| hook[1]);
        let (mut sources, mut hooks) = (Vec::with_capacity(times.len()), Vec::with_capacity(spans.len() + late.len()));
        let (mut joining, mut leaving, mut removals) = (spans, &late[..], Vec::new());
        let (mut hooked, mut gone) = (Vec::<Span>::new(), 0);
        for place in 0..times.len() as u32 {
            let left = leaving.iter().take_while(|hook| hook[1] == place).count();
            gone += left;
            if goes_on(place as usize) && 2 * gone <= hooked.len() {
                sources.push(place - 1);
                removals.extend_from_slice(&leaving[..left]);
            } else {
                sources.push(place);
                hooked.retain(|span| span.end > place);
                hooks.extend(hooked.iter().map(|span| [span.row, place]));
                gone = 0;
            }
            let new = joining.iter().take_while(|span| span.start == place).count();
            hooks.extend(joining[..new].iter().map(|span| [span.row, place]));
            hooked.extend_from_slice(&joining[..if late.is_empty() { 0 } else { new }]);
            (joining, leaving) = (&joining[new..], &leaving[left..]);
        }
        let added = hooks.len();
        hooks.append(&mut removals);
        Self { sources, first: 0, hooks, added }
    }

    /// A segment tree. It needs no subtraction, but a row hangs on about `log₂(times)` nodes.
    pub fn tree(times: usize, spans: &[Span]) -> Self {
        let mut hooks = Vec::new();
        for span in spans {
            let (mut low, mut high) = (span.start + times as u32, span.end + times as u32);
            while low < high {
                hooks.extend((low % 2 == 1).then_some([span.row, low]));
                hooks.extend((high % 2 == 1).then_some([span.row, high - 1]));
                (low, high) = (low.div_ceil(2), high / 2);
            }
        }
        Self { sources: (0..2 * times as u32).map(|node| node / 2).collect(), first: times, added: hooks.len(), hooks }
    }

    pub fn subtracts(&self) -> bool {
        self.added < self.hooks.len()
    }

    /// For each node of a forest that does not subtract, the largest value of the rows in its set.
    pub fn largest(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut tops = vec![f64::MIN; self.sources.len()];
        self.hooks.iter().for_each(|&[m, node]| tops[node as usize] = tops[node as usize].max(value(m as usize)));
        self.sources.iter().enumerate().for_each(|(node, &source)| tops[node] = tops[node].max(tops[source as usize]));
        tops
    }

    /// For each node, the sum of the `terms` of its set's hooks. A source's sum is multiplied by the node's link.
    pub fn sums(&self, terms: impl Iterator<Item = f64>, links: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.sources.len()];
        self.hooks.iter().zip(terms).for_each(|(hook, term)| sums[hook[1] as usize] += term);
        let mut last = 0.0;
        for (node, (&source, link)) in self.sources.iter().zip(links).enumerate() {
            last = sums[node] + link * if self.first == 0 { last } else { sums[source as usize] };
            sums[node] = last;
        }
        sums
    }

    /// The transpose: turns the nodes' values into those that their hooks get.
    pub fn spread(&self, values: &mut [f64], links: &[f64]) {
        if self.first == 0 {
            let mut carried = 0.0;
            for (value, link) in values.iter_mut().zip(links).rev() {
                *value += carried;
                carried = link * *value;
            }
        } else {
            (1..values.len()).rev().for_each(|node| values[node / 2] += links[node] * values[node]);
        }
    }
}
