//! Who is at risk at each time of an event.
//!
//! Each time has a *place* in the list of sets. A tie under Efron's rule has one more just before it, for the rows at
//! risk without its events.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::forest::Forest;
use crate::error::{Result, require, require_length};
use crate::linalg::extent;

/// Times that differ by less than this share are the same but for rounding.
pub const SAME_TIME: f64 = 1e-13;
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
    pub(super) place: u32,
    /// Its rows' positions in [`RiskSets::events`], and their weight.
    pub(super) events: Range<u32>,
    pub(super) weight: f64,
}

/// A time with several events under Efron's rule.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tie {
    pub place: u32,
    pub count: u32,
    /// The mean weight of its events.
    pub mean: f64,
}

impl Tie {
    /// For each event, the share of the tied events' risk that is still in the set.
    #[inline(always)]
    pub fn shares(self) -> impl Iterator<Item = f64> {
        let step = f64::from(self.count).recip();
        (1..self.count + 1).map(move |left| f64::from(left) * step)
    }
}

/// A row, with the places of the sets that it is in.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub row: u32,
    pub start: u32,
    pub end: u32,
}

#[derive(Debug, Default)]
pub struct RiskSets {
    rows: usize,
    /// The weights are kept in multiples of `unit`, so that their scale cannot make a sum overflow. They are empty if all are 1.
    pub(super) weights: Vec<f64>,
    pub(super) unit: f64,
    /// Stratum after stratum, the latest first.
    pub times: Vec<EventTime>,
    pub(super) ties: Vec<Tie>,
    /// For each place, the weight of its events, or 0 if it belongs to a tie.
    pub(super) untied: Vec<f64>,
    pub(super) events: Vec<u32>,
    /// The spans that are not empty, by their start.
    pub(super) spans: Vec<Span>,
    pub(super) chains: Arc<Forest>,
    tree: OnceLock<Arc<Forest>>,
}

/// The parts of a sorted key are the stratum, the time from the latest on, and a number.
fn key(stratum: u32, time: f64, number: u32) -> u128 {
    u128::from(stratum) << 96 | u128::from(!time.abs().to_bits()) << 32 | u128::from(number)
}

fn time_of(key: u128) -> f64 {
    f64::from_bits(!((key >> 32) as u64))
}

impl RiskSets {
    /// Rows without weight are left out.
    pub fn new(given: FollowUp, is_efron: bool) -> Result<Self> {
        let rows = given.times.len();
        require(rows < 1 << 30, "the number of rows", "below 2³⁰", rows as f64)?;
        for vector in [Some(given.events), given.entries, given.strata, given.weights].into_iter().flatten() {
            require_length("a column of the follow-up", vector.len(), rows)?;
        }
        let mut times = given.times.iter().chain(given.entries.unwrap_or_default());
        times.try_for_each(|&time| require(time >= 0.0, "a time", "zero or more", time))?;
        // Dividing by a power of two rounds nothing.
        let largest = given.weights.map_or(1.0, |weights| extent(weights).1).max(f64::MIN_POSITIVE);
        let unit = f64::from_bits(largest.to_bits() & f64::INFINITY.to_bits());
        let weights = given.weights.unwrap_or_default().iter().map(|weight| weight / unit).collect();
        let mut sets = Self { rows, weights, unit, spans: Vec::with_capacity(rows), ..Self::default() };

        let mut order = Vec::with_capacity(rows);
        order.extend((0..rows).filter(|&m| sets.weight(m) > 0.0).map(|m| {
            let stratum = given.strata.map_or(0, |strata| strata[m] as u32);
            key(stratum, given.times[m], (m as u32) << 1 | u32::from(given.events[m] != 0.0))
        }));
        order.sort_unstable_by_key(|key| key >> 32);
        let count = order.iter().filter(|&key| key & 1 == 1).count();
        (sets.times, sets.events) = (Vec::with_capacity(count), Vec::with_capacity(count));
        let (mut firsts, mut leaving) = (Vec::new(), Vec::new());
        for keys in order.chunk_by_mut(|a, b| a >> 96 == b >> 96) {
            let (first_place, first_time, first_span) = (sets.untied.len(), sets.times.len(), sets.spans.len());
            sets.add_stratum(keys, is_efron);
            firsts.extend((sets.untied.len() > first_place).then_some(first_place as u32));
            match given.entries {
                Some(entries) => sets.enter(entries, keys, (first_place as u32, first_time, first_span), &mut leaving),
                None => sets.spans[first_span..].iter_mut().for_each(|span| span.end = sets.untied.len() as u32),
            }
        }
        drop(order);
        sets.spans.retain(|span| span.start < span.end);
        sets.chains =
            Arc::new(Forest::chains(sets.untied.len(), &firsts, &sets.spans, &leaving).weighted(&sets.weights));
        Ok(sets)
    }

    /// Adds its times, and a span for each key. An event's span reaches past its own time, and any other is empty.
    fn add_stratum(&mut self, keys: &[u128], is_efron: bool) {
        let (stratum, row_of) = ((keys[0] >> 96) as u32, |key: &u128| *key as u32 >> 1);
        for tied in keys.chunk_by(|&a, &b| time_of(a) <= time_of(b) * (1.0 + SAME_TIME)) {
            let (start, first) = (self.untied.len() as u32, self.events.len());
            for key in tied {
                match key & 1 {
                    0 => self.spans.push(Span { row: row_of(key), start, end: start }),
                    _ => self.events.push(row_of(key)),
                }
            }
            let (rows, count) = (&self.events[first..], (self.events.len() - first) as u32);
            if count == 0 {
                continue;
            }
            let (weight, is_tie) = (rows.iter().map(|&m| self.weight(m as usize)).sum(), is_efron && count > 1);
            let place = start + u32::from(is_tie);
            self.spans.extend(rows.iter().map(|&row| Span { row, start: place, end: place + 1 }));
            if is_tie {
                self.ties.push(Tie { place, count, mean: weight / f64::from(count) });
                self.untied.extend([0.0; 2]);
            } else {
                self.untied.push(weight);
            }
            let (time, events) = (time_of(tied[tied.len() - 1]), first as u32..self.events.len() as u32);
            self.times.push(EventTime { time, stratum, place, events, weight });
        }
    }

    /// Ends the last stratum's spans at their entries, given its first place, time and span. The rows that leave before
    /// its last place are appended to `leaving` with their ends, which rise. It overwrites the stratum's keys.
    fn enter(&mut self, entries: &[f64], keys: &mut [u128], first: (u32, usize, usize), leaving: &mut Vec<[u32; 2]>) {
        let (mut end, mut times, spans) = (first.0, &self.times[first.1..], &mut self.spans[first.2..]);
        for ((out, span), at) in keys.iter_mut().zip(&*spans).zip(0..) {
            *out = key(0, entries[span.row as usize] * (1.0 + SAME_TIME), at);
        }
        keys.sort_unstable_by_key(|key| (key >> 32) as u64);
        let (last, known) = (self.untied.len() as u32, leaving.len());
        // The ends are found first, so that no guess of a branch has to wait for a span from far away in memory.
        for key in keys.iter_mut() {
            while let Some((time, earlier)) = times.split_first().filter(|pair| pair.0.time > time_of(*key)) {
                (end, times) = (time.place + 1, earlier);
            }
            *key = u128::from(end) << 32 | u128::from(*key as u32);
        }
        for key in keys {
            let span = &mut spans[*key as u32 as usize];
            span.end = span.end.max((*key >> 32) as u32);
            if span.start < span.end && span.end < last {
                leaving.push([span.row, span.end]);
            }
        }
        // They are in order already, unless an event is within rounding of its entry.
        leaving[known..].sort_unstable_by_key(|pair| pair[1]);
    }

    #[inline(always)]
    pub(super) fn weight(&self, row: usize) -> f64 {
        if self.weights.is_empty() { 1.0 } else { self.weights[row] }
    }

    /// Whether each row shares some set with another, unless all that have weight do. Only such rows' scores change the loss.
    pub fn members(&self) -> Option<Vec<bool>> {
        let counts = self.chains.counts();
        let lone: Vec<u32> = (0..).zip(counts).filter(|pair| pair.1 == 1.0).map(|pair| pair.0).collect();
        let loner = |(at, &place): (usize, &u32)| {
            let span = self.spans.get(self.spans.partition_point(|span| span.start < place))?;
            let is_alone =
                span.start == place && lone.get(at + (span.end - place) as usize - 1) == Some(&(span.end - 1));
            is_alone.then_some(span.row as usize)
        };
        let loners: Vec<usize> = lone.iter().enumerate().filter_map(loner).collect();
        let weightless = self.weights.iter().filter(|&&weight| weight == 0.0).count();
        (self.spans.len() + weightless < self.rows + loners.len()).then(|| {
            let mut members = vec![false; self.rows];
            self.spans.iter().for_each(|span| members[span.row as usize] = true);
            loners.iter().for_each(|&m| members[m] = false);
            members
        })
    }

    /// A forest that does not subtract.
    pub(super) fn exact(&self) -> &Arc<Forest> {
        let tree = || Arc::new(Forest::tree(self.untied.len(), &self.spans).weighted(&self.weights));
        if self.chains.subtracts() { self.tree.get_or_init(tree) } else { &self.chains }
    }

    pub fn require_rows(&self, count: usize) -> Result<()> {
        require_length("the follow-up", self.rows, count)
    }

    pub(super) fn events_at(&self, time: &EventTime) -> impl Iterator<Item = usize> {
        self.events[time.events.start as usize..time.events.end as usize].iter().map(|&m| m as usize)
    }

    /// The squared distances by which a change of the scores takes the events ahead of some row at risk, and behind one.
    /// The loss falls for ever along a change that has only the first.
    pub fn parting(&self, way: &[f64]) -> (f64, f64) {
        if way.iter().all(|own| (own - way[0]).abs() < STILL) {
            return (0.0, 0.0);
        }
        let forest = self.exact();
        let (highs, lows) = (forest.largest(|m| way[m]), forest.largest(|m| -way[m]));
        let times = self.times.iter().map(|time| (time, forest.first + time.place as usize));
        let pairs = times.flat_map(|(time, node)| self.events_at(time).map(move |m| (way[m], node)));
        pairs.fold((0.0, 0.0), |(ahead, behind), (own, node)| {
            (ahead + (own + lows[node]).powi(2), behind + (highs[node] - own).powi(2))
        })
    }
}
