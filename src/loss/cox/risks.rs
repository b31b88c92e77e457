//! The partial likelihood at some scores `p`, and its derivatives.
//!
//! At a time with `d` events of weight `W`, let `T` be the sum of `weight · exp(p)` over the rows at risk, and `D` that
//! over the events. With `fⱼ = j/d` for Efron's ties and `fⱼ = 0` for Breslow's, the time adds
//!
//! ```text
//! (W/d) · Σⱼ log(T − fⱼ·D) − Σ weight · p over the events
//! ```
//!
//! Where the scores lie far apart, each node counts its sums from a top score of its own, so that none overflows or vanishes.

use std::sync::Arc;

use super::RiskSets;
use super::forest::Forest;
use crate::linalg::{exp, extent, vectorized};

/// Scores within this range can all be counted from the largest.
const NARROW: f64 = 200.0;
/// A set's sum may come from a subtraction if it is at least this share of its terms.
const LEAST_LEFT: f64 = 1e-4;

/// A time with several events under Efron's rule. With `Sⱼ = T − fⱼ·D`, the sums over `j` are weighted by `W/d`.
#[derive(Debug)]
struct Tie {
    place: usize,
    /// `D`; the sums of `1/S` and `f/S`; and those of `1/S²`, `f/S²` and `f²/S²`.
    tied: f64,
    rates: [f64; 2],
    bends: [f64; 3],
}

#[derive(Debug)]
pub struct Risks {
    sets: Arc<RiskSets>,
    forest: Arc<Forest>,
    /// For each node: its top, unless all have the same; what its source's sums are multiplied by; and `T`.
    tops: Vec<f64>,
    links: Vec<f64>,
    totals: Vec<f64>,
    /// `exp(p − top)` for each hook, and for each event of a tie.
    factors: Vec<f64>,
    tied_factors: Vec<f64>,
    ties: Vec<Tie>,
    /// Each row's expected number of events. That less its event is its slope, and it is the diagonal part of its curvature.
    pub expected: Vec<f64>,
}

fn exponentials(mut values: Vec<f64>) -> Vec<f64> {
    vectorized(
        #[inline(always)]
        || values.iter_mut().for_each(|value| *value = exp(*value)),
    );
    values
}

impl Risks {
    pub fn new(sets: &Arc<RiskSets>, scores: &[f64]) -> Self {
        let (low, high) = extent(scores);
        let plain = (high - low <= NARROW).then(|| Self::with_tops(sets, &sets.chains, scores, vec![high]));
        let mut risks = plain
            .filter(Self::is_precise)
            .unwrap_or_else(|| Self::with_tops(sets, sets.exact(), scores, sets.exact().largest(|m| scores[m])));
        risks.weigh_ties();
        let mut expected = vec![0.0; scores.len()];
        risks.add_over_times(risks.rates(), risks.ties.iter().map(|tie| -tie.rates[1]), &mut expected);
        Self { expected, ..risks }
    }

    fn with_tops(sets: &Arc<RiskSets>, forest: &Arc<Forest>, scores: &[f64], tops: Vec<f64>) -> Self {
        let top = |node: usize| tops[node.min(tops.len() - 1)];
        let link = |(node, &source): (usize, &u32)| match source as usize {
            source if source == node => 0.0,
            _ if tops.len() == 1 => 1.0,
            source => (tops[source] - tops[node]).exp(),
        };
        let mut factors =
            exponentials(forest.hooks.iter().map(|&[m, node]| scores[m as usize] - top(node as usize)).collect());
        factors[forest.added..].iter_mut().for_each(|factor| *factor = -*factor);
        let mut tied = Vec::new();
        for (time, node) in sets.times.iter().zip(forest.first..).filter(|(time, _)| sets.shares(time).len() > 1) {
            tied.extend(sets.events_at(time).map(|m| scores[m] - top(node)));
        }
        let mut risks = Self {
            sets: sets.clone(),
            forest: forest.clone(),
            links: forest.sources.iter().enumerate().map(link).collect(),
            tied_factors: exponentials(tied),
            tops,
            factors,
            totals: Vec::new(),
            ties: Vec::new(),
            expected: Vec::new(),
        };
        risks.totals = risks.over_sets(|_| 1.0);
        risks
    }

    fn is_precise(&self) -> bool {
        let terms =
            self.forest.hooks.iter().zip(&self.factors).map(|(hook, f)| self.sets.weight(hook[0] as usize) * f.abs());
        !self.forest.subtracts()
            || self
                .forest
                .sums(terms, &self.links)
                .iter()
                .zip(&self.totals)
                .all(|(all, left)| LEAST_LEFT * all <= *left)
    }

    fn top(&self, place: usize) -> f64 {
        self.tops[(self.forest.first + place).min(self.tops.len() - 1)]
    }

    fn weigh_ties(&mut self) {
        let (sets, mut factors) = (&*self.sets, self.tied_factors.iter());
        let times = sets.times.iter().enumerate().filter(|_| !self.tied_factors.is_empty());
        for (place, time) in times.filter(|(_, time)| sets.shares(time).len() > 1) {
            let tied: f64 = sets.events_at(time).zip(&mut factors).map(|(m, factor)| sets.weight(m) * factor).sum();
            let (mean, mut sums) = (time.weight / sets.shares(time).len() as f64, [0.0; 5]);
            for share in sets.shares(time) {
                let inverse = (self.totals[self.forest.first + place] - share * tied).recip();
                let terms = [1.0, share, inverse, share * inverse, share * share * inverse];
                sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += mean * inverse * term);
            }
            self.ties.push(Tie { place, tied, rates: [sums[0], sums[1]], bends: [sums[2], sums[3], sums[4]] });
        }
    }

    /// For each node of a time, the weighted sum of `1/S`.
    fn rates(&self) -> Vec<f64> {
        let (first, mut rates) = (self.forest.first, vec![0.0; self.forest.first]);
        rates.extend(self.sets.times.iter().zip(&self.totals[first..]).map(|(time, total)| time.weight / total));
        self.ties.iter().for_each(|tie| rates[first + tie.place] = tie.rates[0]);
        rates
    }

    /// For each node, the sum of `weight · value · exp(p − top)` over its set.
    fn over_sets(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let rows = self.forest.hooks.iter().map(|hook| hook[0] as usize);
        self.forest
            .sums(rows.zip(&self.factors).map(|(m, factor)| factor * self.sets.weight(m) * value(m)), &self.links)
    }

    /// The same for each tie, over its events.
    fn over_ties(&self, values: &[f64]) -> Vec<f64> {
        let (sets, mut factors) = (&*self.sets, self.tied_factors.iter());
        let events = self.ties.iter().map(|tie| sets.events_at(&sets.times[tie.place]));
        events.map(|rows| rows.zip(&mut factors).map(|(m, factor)| factor * sets.weight(m) * values[m]).sum()).collect()
    }

    /// Adds `value · exp(p − top)` of each node to the rows at risk, and of each tie to its events.
    fn add_over_times(&self, mut of_nodes: Vec<f64>, of_ties: impl Iterator<Item = f64>, out: &mut [f64]) {
        let (sets, mut factors) = (&*self.sets, self.tied_factors.iter());
        self.forest.spread(&mut of_nodes, &self.links);
        for (&[m, node], factor) in self.forest.hooks.iter().zip(&self.factors) {
            out[m as usize] += factor * of_nodes[node as usize];
        }
        for (tie, value) in self.ties.iter().zip(of_ties) {
            sets.events_at(&sets.times[tie.place]).zip(&mut factors).for_each(|(m, factor)| out[m] += factor * value);
        }
    }

    /// The loss less its [floor](RiskSets::floor), for the scores that these risks are of.
    pub fn value(&self, scores: &[f64]) -> f64 {
        let (sets, mut ties) = (&*self.sets, self.ties.iter().peekable());
        let term = |(place, time): (usize, &super::EventTime)| {
            let (total, shares) = (self.totals[self.forest.first + place], sets.shares(time));
            let tied = ties.next_if(|tie| tie.place == place).map_or(0.0, |tie| tie.tied);
            let mean = time.weight / shares.len() as f64;
            let logarithms = shares.map(|f| ((total - f * tied) / (time.weight * (1.0 - f))).ln());
            let behind = sets.events_at(time).map(|m| sets.weight(m) * (self.top(place) - scores[m]));
            mean * logarithms.sum::<f64>() + behind.sum::<f64>()
        };
        sets.times.iter().enumerate().map(term).sum()
    }

    /// Writes the Hessian times `way`, without the rows' weights.
    pub fn curve(&self, way: &[f64], out: &mut [f64]) {
        let (first, mut sums, tied) = (self.forest.first, self.over_sets(|m| way[m]), self.over_ties(way));
        let mix =
            |(tie, tied): (&Tie, f64)| [0, 1].map(|k| tie.bends[k] * sums[first + tie.place] - tie.bends[k + 1] * tied);
        let mixed: Vec<[f64; 2]> = self.ties.iter().zip(tied).map(mix).collect();
        sums[..first].fill(0.0);
        let times = self.sets.times.iter().zip(&self.totals[first..]);
        sums[first..].iter_mut().zip(times).for_each(|(sum, (time, total))| *sum *= -time.weight / (total * total));
        self.ties.iter().zip(&mixed).for_each(|(tie, own)| sums[first + tie.place] = -own[0]);
        out.iter_mut().zip(way.iter().zip(&self.expected)).for_each(|(out, (way, expected))| *out = way * expected);
        self.add_over_times(sums, mixed.iter().map(|own| own[1]), out);
    }

    /// Writes by how much each event's `value` exceeds its mean over the risk set. Other rows are left as they are.
    pub fn excesses(&self, values: &[f64], out: &mut [f64]) {
        let (sums, rates) = (self.over_sets(|m| values[m]), self.rates());
        let mut ties = self.ties.iter().zip(self.over_ties(values)).peekable();
        for ((place, time), node) in self.sets.times.iter().enumerate().zip(self.forest.first..) {
            let left = ties.next_if(|(tie, _)| tie.place == place).map_or(0.0, |(tie, sum)| tie.rates[1] * sum);
            self.sets
                .events_at(time)
                .for_each(|m| out[m] = values[m] - (rates[node] * sums[node] - left) / time.weight);
        }
    }

    /// For each of the sets' times, the logarithm of the cumulative hazard of a row whose score is 0.
    pub fn log_hazards(&self) -> Vec<f64> {
        let (times, mut found) = (&self.sets.times, self.rates().split_off(self.forest.first));
        // The sum so far is `sum · exp(−top)`.
        let (mut sum, mut top) = (0.0, 0.0);
        for place in (0..times.len()).rev() {
            if times.get(place + 1).is_none_or(|earlier| earlier.stratum != times[place].stratum) {
                (sum, top) = (0.0, self.top(place));
            }
            let (own, least) = (self.top(place), self.top(place).min(top));
            sum = if own == top {
                sum + found[place]
            } else {
                sum * (least - top).exp() + found[place] * (least - own).exp()
            };
            (top, found[place]) = (least, sum.ln() - least);
        }
        found
    }
}

impl RiskSets {
    /// What the loss tends to when the events outscore all other rows at risk.
    pub fn floor(&self) -> f64 {
        let term = |time: &super::EventTime| {
            let mean = time.weight / self.shares(time).len() as f64;
            mean * self.shares(time).map(|f| (time.weight * (1.0 - f)).ln()).sum::<f64>()
        };
        self.times.iter().map(term).sum()
    }
}
