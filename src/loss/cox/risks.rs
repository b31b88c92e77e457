//! The partial likelihood at some scores `p`, and its derivatives.
//!
//! At a time with `d` events of weight `W`, let `T` be the sum of `weight · exp(p)` over the rows at risk, and `R` that
//! without the events. With `sⱼ = j/d` for Efron's ties and `sⱼ = 1` for Breslow's, the time adds
//!
//! ```text
//! (W/d) · Σⱼ log Sⱼ − Σ weight · p over the events,   where Sⱼ = sⱼ·T + (1 − sⱼ)·R
//! ```
//!
//! Where the scores lie far apart, each node counts its sums from a top score of its own, so that none overflows or vanishes.

use std::sync::{Arc, OnceLock};

use super::RiskSets;
use super::forest::Forest;
use super::sets::Tie;
use crate::linalg::{dot, exp, extent, logarithms, vectorized};

/// Scores within this range can all be counted from the largest.
const NARROW: f64 = 200.0;
/// A set's sum may come from a subtraction if it is at least this share of its terms.
const LEAST_LEFT: f64 = 1e-4;

/// The negative Hessian of the loss by the nodes' sums.
#[derive(Debug)]
struct Bends {
    diagonal: Vec<f64>,
    /// For each tie, the entry between its two nodes.
    between: Vec<f64>,
}

#[derive(Debug)]
pub struct Risks {
    sets: Arc<RiskSets>,
    forest: Arc<Forest>,
    /// Each node's top, or a single one for all.
    tops: Vec<f64>,
    /// For each node, what its source's sums are multiplied by. They are empty under a single top.
    links: Vec<f64>,
    /// For each node, its `T` or `R`.
    totals: Vec<f64>,
    /// For each hook, `±exp(p − top)`, and that times its weight if it has one.
    factors: Vec<f64>,
    weighted: Vec<f64>,
    bends: OnceLock<Bends>,
    /// For each node, what its time's term of the loss is multiplied by. It is empty if all are 1.
    stresses: Vec<f64>,
    /// Each row's expected number of events. That less its event is its slope, and it is the diagonal part of its curvature.
    pub expected: Vec<f64>,
}

/// Replaces each value by what `change` makes of it and the other. `change` must be `#[inline(always)]`.
#[inline(always)]
fn update<T: Copy>(values: &mut [f64], others: &[T], change: impl Fn(f64, T) -> f64) {
    vectorized(
        #[inline(always)]
        move || values.iter_mut().zip(others).for_each(|(value, &other)| *value = change(*value, other)),
    );
}

impl Risks {
    /// It reads only the scores of the rows that are in some set.
    pub fn new(sets: &Arc<RiskSets>, scores: &[f64]) -> Self {
        Self::stressed(sets, scores, None)
    }

    /// The same with each time's term multiplied by the number that `factors` has for its events. Only [`Self::expected`] and
    /// [`Self::curve`] are then of use.
    pub fn stressed(sets: &Arc<RiskSets>, scores: &[f64], factors: Option<&[f64]>) -> Self {
        let mut risks = Self::narrow(sets, scores).unwrap_or_else(|| Self::wide(sets, scores));
        if let Some(factors) = factors {
            let mut stresses = vec![0.0; risks.totals.len()];
            for time in &sets.times {
                sets.events_at(time).for_each(|m| stresses[risks.node(time.place)] = factors[m]);
            }
            sets.ties.iter().map(|tie| risks.node(tie.place)).for_each(|node| stresses[node - 1] = stresses[node]);
            risks.stresses = stresses;
        }
        let mut expected = vec![0.0; scores.len()];
        risks.forest.spread(risks.stress(risks.rates()), &risks.factors, &risks.links, &mut expected);
        risks.expected = expected;
        risks
    }

    /// Each row's pull on the loss, without its weight: its expected events, and for an event `log T − p`.
    pub fn influences(&self, scores: &[f64]) -> Vec<f64> {
        let mut found = self.expected.clone();
        for time in &self.sets.times {
            let node = self.node(time.place);
            self.sets.events_at(time).for_each(|m| found[m] += self.totals[node].ln() + self.top(node) - scores[m]);
        }
        found
    }

    fn stress(&self, mut values: Vec<f64>) -> Vec<f64> {
        values.iter_mut().zip(&self.stresses).for_each(|(value, stress)| *value *= stress);
        values
    }

    /// Counts from a single top, if that loses few digits.
    fn narrow(sets: &Arc<RiskSets>, scores: &[f64]) -> Option<Self> {
        let own = sets.chains.gather(scores);
        let (low, high) = extent(&own);
        let risks =
            (high - low <= NARROW).then(|| Self::of(sets, &sets.chains, (own, high), vec![high], Vec::new()))?;
        let sizes = sets.chains.subtracts().then(|| sets.chains.sums(risks.masses(), |_, mass| mass.abs(), &[]));
        sizes
            .unwrap_or_default()
            .iter()
            .zip(&risks.totals)
            .all(|(all, left)| LEAST_LEFT * all <= *left)
            .then_some(risks)
    }

    fn wide(sets: &Arc<RiskSets>, scores: &[f64]) -> Self {
        let forest = sets.exact();
        let (tops, mut links) = (forest.largest(|m| scores[m]), vec![0.0; forest.nodes]);
        forest.branches().for_each(|(node, source)| links[node] = (tops[source] - tops[node]).exp());
        let own = forest.hooks.iter().map(|&[m, node]| scores[m as usize] - tops[node as usize]).collect();
        Self::of(sets, forest, (own, 0.0), tops, links)
    }

    /// `hooked` has a number for each hook, and what is still to be subtracted from all to make them `p − top`.
    fn of(
        sets: &Arc<RiskSets>,
        forest: &Arc<Forest>,
        hooked: (Vec<f64>, f64),
        tops: Vec<f64>,
        links: Vec<f64>,
    ) -> Self {
        let (mut factors, top) = hooked;
        vectorized(
            #[inline(always)]
            || {
                factors.iter_mut().for_each(
                    #[inline(always)]
                    move |value| *value = exp(*value - top),
                )
            },
        );
        update(
            &mut factors,
            &forest.signs,
            #[inline(always)]
            |factor, sign| factor * f64::from(sign),
        );
        let weighted: Vec<f64> = forest.weights.iter().zip(&factors).map(|(weight, factor)| weight * factor).collect();
        let totals = forest.sums(if weighted.is_empty() { &factors } else { &weighted }, |_, mass| mass, &links);
        let (sets, forest) = (sets.clone(), forest.clone());
        let (bends, stresses, expected) = Default::default();
        Self { sets, forest, tops, links, totals, factors, weighted, bends, stresses, expected }
    }

    /// For each hook, `±weight · exp(p − top)`.
    fn masses(&self) -> &[f64] {
        if self.weighted.is_empty() { &self.factors } else { &self.weighted }
    }

    fn node(&self, place: u32) -> usize {
        self.forest.first + place as usize
    }

    fn top(&self, node: usize) -> f64 {
        self.tops[node.min(self.tops.len() - 1)]
    }

    /// For each event of a tie, what `R` and `T` are multiplied by in its `S`, and that `S`.
    #[inline(always)]
    fn mixes(&self, tie: Tie) -> impl Iterator<Item = ([f64; 2], f64)> {
        let node = self.node(tie.place);
        let link = if self.links.is_empty() { 1.0 } else { (self.tops[node - 1] - self.tops[node]).exp() };
        let (rest, total) = (self.totals[node - 1], self.totals[node]);
        tie.shares().map(move |share| ([(1.0 - share) * link, share], (1.0 - share) * link * rest + share * total))
    }

    /// For each node, `term(T, W)` if it is that of a time without a tie, and else `blank`.
    #[inline(always)]
    fn untied(&self, blank: f64, term: impl Fn(f64, f64) -> f64) -> Vec<f64> {
        let mut values = self.totals.clone();
        let (inner, own) = values.split_at_mut(self.forest.first);
        inner.fill(blank);
        update(
            own,
            &self.sets.untied,
            #[inline(always)]
            move |total, weight| {
                let value = term(total, weight);
                if weight > 0.0 { value } else { blank }
            },
        );
        values
    }

    /// The loss's slope by each node's sum.
    fn rates(&self) -> Vec<f64> {
        let mut rates = self.untied(
            0.0,
            #[inline(always)]
            |total, weight| weight / total,
        );
        for &tie in &self.sets.ties {
            let own = self.mixes(tie).fold([0.0; 2], |sums, (mix, sum)| {
                let rate = tie.mean / sum;
                [sums[0] + mix[0] * rate, sums[1] + mix[1] * rate]
            });
            rates[self.node(tie.place) - 1..][..2].copy_from_slice(&own);
        }
        rates
    }

    fn bends(&self) -> Bends {
        let mut diagonal = self.untied(
            0.0,
            #[inline(always)]
            |total, weight| weight / (total * total),
        );
        let of_tie = |&tie: &Tie| {
            let own = self.mixes(tie).fold([0.0; 3], |sums, ([rest, all], sum)| {
                let bend = tie.mean / (sum * sum);
                [sums[0] + rest * rest * bend, sums[1] + all * all * bend, sums[2] + rest * all * bend]
            });
            diagonal[self.node(tie.place) - 1..][..2].copy_from_slice(&own[..2]);
            own[2]
        };
        Bends { between: self.sets.ties.iter().map(of_tie).collect(), diagonal }
    }

    /// For each node, the sum of `weight · value · exp(p − top)` over its set.
    fn over_sets(&self, values: &[f64]) -> Vec<f64> {
        self.forest.sums(self.masses(), |at, mass| mass * values[self.forest.row(at, values)], &self.links)
    }

    /// The loss less its [floor](RiskSets::floor), for the scores that these risks are of.
    pub fn value(&self, scores: &[f64]) -> f64 {
        let sets = &*self.sets;
        let untied = logarithms(self.untied(
            1.0,
            #[inline(always)]
            |total, weight| total / weight,
        ));
        let (mut tied, mut means) = (Vec::new(), Vec::new());
        for &tie in &sets.ties {
            let weight = tie.mean * f64::from(tie.count);
            self.mixes(tie).for_each(|(mix, sum)| tied.push(sum / (weight * mix[1])));
            means.resize(tied.len(), tie.mean);
        }
        let behind = |m: usize, top: f64| sets.weight(m) * (top - scores[m]);
        let behind: f64 = match self.tops[..] {
            [top] => sets.events.iter().map(|&m| behind(m as usize, top)).sum(),
            _ => (sets.times.iter())
                .flat_map(|time| sets.events_at(time).map(|m| behind(m, self.tops[self.node(time.place)])))
                .sum(),
        };
        sets.unit * (dot(&untied[self.forest.first..], &sets.untied) + dot(&logarithms(tied), &means) + behind)
    }

    /// Writes the Hessian times `way`, without the rows' weights.
    pub fn curve(&self, way: &[f64], out: &mut [f64]) {
        // This pass comes first, as it brings `way` into the cache for the jumps of the next.
        vectorized(
            #[inline(always)]
            || out.iter_mut().zip(way.iter().zip(&self.expected)).for_each(|(out, (way, own))| *out = way * own),
        );
        let (mut sums, bends) = (self.over_sets(way), self.bends.get_or_init(|| self.bends()));
        let ties = self.sets.ties.iter().map(|tie| self.node(tie.place));
        let crossed = |(node, between): (usize, &f64)| [between * sums[node], between * sums[node - 1]];
        let crossed: Vec<[f64; 2]> = ties.clone().zip(&bends.between).map(crossed).collect();
        update(
            &mut sums,
            &bends.diagonal,
            #[inline(always)]
            |sum, bend| -bend * sum,
        );
        for (node, [rest, all]) in ties.zip(crossed) {
            sums[node - 1] -= rest;
            sums[node] -= all;
        }
        self.forest.spread(self.stress(sums), &self.factors, &self.links, out);
    }

    /// Writes by how much each event's `value` exceeds its mean over the risk set. Other rows are left as they are.
    pub fn excesses(&self, values: &[f64], out: &mut [f64]) {
        let (mut means, rates) = (self.over_sets(values), self.rates());
        update(
            &mut means,
            &rates,
            #[inline(always)]
            |sum, rate| sum * rate,
        );
        self.sets.ties.iter().map(|tie| self.node(tie.place)).for_each(|node| means[node] += means[node - 1]);
        for time in &self.sets.times {
            self.sets.events_at(time).for_each(|m| out[m] = values[m] - means[self.node(time.place)] / time.weight);
        }
    }

    /// For each of the sets' times, the logarithm of the cumulative hazard of a row whose score is 0.
    pub fn log_hazards(&self) -> Vec<f64> {
        let (times, mut steps) = (
            &self.sets.times,
            self.untied(
                0.0,
                #[inline(always)]
                |total, weight| weight / total,
            ),
        );
        for &tie in &self.sets.ties {
            steps[self.node(tie.place)] = self.mixes(tie).map(|(_, sum)| tie.mean / sum).sum();
        }
        // The sum so far is `sum · exp(−top)`.
        let (mut sums, mut tops, mut sum, mut top) = (vec![0.0; times.len()], vec![0.0; times.len()], 0.0, 0.0);
        for (at, time) in times.iter().enumerate().rev() {
            let (own, step) = (self.top(self.node(time.place)), steps[self.node(time.place)]);
            if times.get(at + 1).is_none_or(|earlier| earlier.stratum != time.stratum) {
                (sum, top) = (0.0, own);
            }
            let least = own.min(top);
            sum = if own == top { sum + step } else { sum * (least - top).exp() + step * (least - own).exp() };
            (top, tops[at], sums[at]) = (least, least, sum);
        }
        let mut found = logarithms(sums);
        update(
            &mut found,
            &tops,
            #[inline(always)]
            |logarithm, top| logarithm - top,
        );
        found
    }
}

impl RiskSets {
    /// What the loss tends to when the events outscore all other rows at risk.
    pub fn floor(&self) -> f64 {
        let scale = self.unit.ln();
        let whole: f64 = self.times.iter().map(|time| time.weight * (time.weight.ln() + scale)).sum();
        self.unit * (whole + self.ties.iter().map(|tie| tie.mean * tie.shares().map(f64::ln).sum::<f64>()).sum::<f64>())
    }
}
