//! Harrell's concordance: the weighted share of the pairs of an event and a row that outlives it, in which the event has
//! the higher score. Equal scores count half, and two events at one time are no pair.

use super::RiskSets;

/// Scores that differ by less than this share of the largest are equal, as BLAS may round equal rows differently.
const ROUNDING: f64 = 1e-13;

/// Fenwick's tree: the weight at each rank, and the sums below any.
struct Tally(Vec<f64>);

impl Tally {
    fn add(&mut self, mut rank: usize, weight: f64) {
        while let Some(sum) = self.0.get_mut(rank) {
            *sum += weight;
            rank |= rank + 1;
        }
    }

    fn below(&self, rank: usize) -> f64 {
        let ends = std::iter::successors(Some(rank), |end| Some(end & end.wrapping_sub(1)));
        ends.take_while(|&end| end > 0).map(|end| self.0[end - 1]).sum()
    }
}

impl RiskSets {
    /// It is NaN if there is no pair.
    pub fn concordance(&self, scores: &[f64]) -> f64 {
        let mut order: Vec<(f64, usize)> =
            self.spans.iter().map(|span| span.row as usize).map(|m| (scores[m], m)).collect();
        order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let members = self.members();
        let compared = order.iter().filter(|pair| members.as_ref().is_none_or(|members| members[pair.1]));
        let least = ROUNDING * compared.fold(0.0, |most: f64, pair| most.max(pair.0.abs()));
        let (mut ranks, mut is_event) = (vec![0; scores.len()], vec![false; scores.len()]);
        for (rank, equal) in order.chunk_by(|a, b| b.0 - a.0 <= least).enumerate() {
            equal.iter().for_each(|pair| ranks[pair.1] = rank);
        }
        self.events.iter().for_each(|&m| is_event[m as usize] = true);
        let mut leaving: Vec<(u32, usize)> = self.spans.iter().map(|span| (span.end, span.row as usize)).collect();
        leaving.sort_unstable();
        let (mut joining, mut leaving) = (self.spans.iter().peekable(), leaving.into_iter().peekable());
        let (mut tally, mut present, mut concordant, mut pairs) = (Tally(vec![0.0; order.len()]), 0, 0.0, 0.0);
        for time in &self.times {
            while let Some((_, m)) = leaving.next_if(|pair| pair.0 <= time.place) {
                tally.add(ranks[m], -self.weight(m));
                present -= 1;
            }
            while let Some(m) = joining.next_if(|span| span.start <= time.place).map(|span| span.row as usize) {
                if !is_event[m] {
                    tally.add(ranks[m], self.weight(m));
                    present += 1;
                }
            }
            for m in self.events_at(time).filter(|_| present > 0) {
                concordant += 0.5 * self.weight(m) * (tally.below(ranks[m]) + tally.below(ranks[m] + 1));
                pairs += self.weight(m) * tally.below(order.len());
            }
            self.events_at(time).for_each(|m| tally.add(ranks[m], self.weight(m)));
            present += time.events.len();
        }
        concordant / pairs
    }
}
