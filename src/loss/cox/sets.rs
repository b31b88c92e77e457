//! Who is at risk at each time of an event.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::forest::Forest;
use crate::error::{Result, require, require_length};

/// Times that differ by less than this share are the same but for rounding.
const ROUNDING: f64 = 1e-13;
/// Changes of the scores that differ by less than this part no rows.
const STILL: f64 = 0.2;

/// One entry for each row. A row is at risk after its entry, up to its time.
#[derive(Clone, Copy)]
pub struct FollowUp<'a> {
    pub times: &'a [f64],
    /// 1 for an event, and 0 for a censored row.
    pub events: &'a [f64],
    pub entries: Option<&'a [f64]>,
    /// Whole numbers.
    pub strata: Option<&'a [f64]>,
    pub weights: Option<&'a [f64]>,
}

/// A time at which some rows of a stratum have an event.
#[derive(Clone, Debug)]
pub struct EventTime {
    pub time: f64,
    pub stratum: u32,
    /// Its rows' places in [`RiskSets::events`], and their weight.
    pub(super) events: Range<u32>,
    pub(super) weight: f64,
}

/// A row, with the places of the times at which it is at risk.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub row: u32,
    pub start: u32,
    pub end: u32,
}

#[derive(Debug, Default)]
pub struct RiskSets {
    pub(super) is_efron: bool,
    pub(super) weights: Vec<f64>,
    pub(super) is_weighted: bool,
    /// Stratum after stratum, the latest first.
    pub times: Vec<EventTime>,
    pub(super) events: Vec<u32>,
    /// Those that are not empty, by their start.
    pub(super) spans: Vec<Span>,
    pub(super) chains: Arc<Forest>,
    tree: OnceLock<Arc<Forest>>,
}

impl RiskSets {
    /// Rows without weight are left out.
    pub fn new(given: FollowUp, is_efron: bool) -> Result<Self> {
        let count = given.times.len();
        require(count < 1 << 31, "the number of rows", "below 2³¹", count as f64)?;
        for vector in [Some(given.events), given.entries, given.strata, given.weights].into_iter().flatten() {
            require_length("a column of the follow-up", vector.len(), count)?;
        }
        given.times.iter().try_for_each(|&time| require(time >= 0.0, "a time", "zero or more", time))?;
        let weights = given.weights.map_or_else(|| vec![1.0; count], <[f64]>::to_vec);
        // The stratum, the time from the latest on, the row and its event.
        let key = |m: usize| {
            let (stratum, time) = (given.strata.map_or(0, |strata| strata[m] as u32), !given.times[m].abs().to_bits());
            u128::from(stratum) << 96 | u128::from(time) << 32 | (m as u128) << 1 | u128::from(given.events[m] != 0.0)
        };
        let mut order: Vec<u128> = (0..count).filter(|&m| weights[m] > 0.0).map(key).collect();
        order.sort_unstable_by_key(|key| key >> 32);
        let (is_weighted, spans) = (given.weights.is_some(), Vec::with_capacity(order.len()));
        let mut sets = Self { is_efron, weights, is_weighted, spans, ..Self::default() };
        order.chunk_by(|a, b| a >> 96 == b >> 96).for_each(|stratum| sets.add_stratum(given, stratum));
        sets.spans.retain(|span| span.start < span.end);
        sets.chains = Arc::new(Forest::chains(&sets.times, &sets.spans));
        Ok(sets)
    }

    fn add_stratum(&mut self, given: FollowUp, keys: &[u128]) {
        let (time_of, row_of) = (|key: u128| f64::from_bits(!((key >> 32) as u64)), |key: &u128| *key as u32 >> 1);
        let (first_time, first_span, stratum) = (self.times.len(), self.spans.len(), (keys[0] >> 96) as u32);
        for tied in keys.chunk_by(|&a, &b| time_of(a) <= time_of(b) * (1.0 + ROUNDING)) {
            let (start, first) = (self.times.len() as u32, self.events.len());
            self.spans.extend(tied.iter().map(|key| Span { row: row_of(key), start, end: start + (key & 1) as u32 }));
            self.events.extend(tied.iter().filter(|&key| key & 1 == 1).map(row_of));
            if self.events.len() > first {
                let weight = self.events[first..].iter().map(|&m| self.weight(m as usize)).sum();
                let (time, events) = (time_of(tied[tied.len() - 1]), first as u32..self.events.len() as u32);
                self.times.push(EventTime { time, stratum, events, weight });
            }
        }
        let (spans, last) = (&mut self.spans[first_span..], self.times.len() as u32);
        let Some(entries) = given.entries else { return spans.iter_mut().for_each(|span| span.end = last) };
        let entry_of = |(at, span): (usize, &Span)| (entries[span.row as usize] * (1.0 + ROUNDING), at);
        let mut entries: Vec<(f64, usize)> = spans.iter().enumerate().map(entry_of).collect();
        entries.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let mut end = first_time;
        for (entry, at) in entries {
            end += self.times[end..].iter().take_while(|event| event.time > entry).count();
            spans[at].end = spans[at].end.max(end as u32);
        }
    }

    #[inline(always)]
    pub(super) fn weight(&self, row: usize) -> f64 {
        if self.is_weighted { self.weights[row] } else { 1.0 }
    }

    /// A forest that does not subtract.
    pub(super) fn exact(&self) -> &Arc<Forest> {
        let tree = || Arc::new(Forest::tree(self.times.len(), &self.spans));
        if self.chains.subtracts() { self.tree.get_or_init(tree) } else { &self.chains }
    }

    pub fn require_rows(&self, count: usize) -> Result<()> {
        require_length("the follow-up", self.weights.len(), count)
    }

    pub(super) fn events_at(&self, time: &EventTime) -> impl Iterator<Item = usize> {
        self.events[time.events.start as usize..time.events.end as usize].iter().map(|&m| m as usize)
    }

    /// The share of the tied events' risk that has left the set at each of them: none, unless the ties are Efron's.
    pub(super) fn shares(&self, time: &EventTime) -> impl ExactSizeIterator<Item = f64> + use<> {
        let count = if self.is_efron { time.events.end - time.events.start } else { 1 };
        (0..count).map(move |left| f64::from(left) / f64::from(count))
    }

    /// The squared distances by which a change of the scores takes the events ahead of some row at risk, and behind one.
    /// The loss falls for ever along a change that has only the first.
    pub fn parting(&self, way: &[f64]) -> (f64, f64) {
        if way.iter().all(|own| (own - way[0]).abs() < STILL) {
            return (0.0, 0.0);
        }
        let forest = self.exact();
        let (highs, lows) = (forest.largest(|m| way[m]), forest.largest(|m| -way[m]));
        let times = self.times.iter().zip(forest.first..);
        let pairs = times.flat_map(|(time, node)| self.events_at(time).map(move |m| (way[m], node)));
        pairs.fold((0.0, 0.0), |(ahead, behind), (own, node)| {
            (ahead + (own + lows[node]).powi(2), behind + (highs[node] - own).powi(2))
        })
    }
}
