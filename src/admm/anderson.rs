//! Type-II Anderson acceleration: start the next round from the combination of past results whose residuals cancel
//! best. It works on inner products alone, in scalar arithmetic that gives the same bits on every processor.
//!
//! The optimum needs `Σ vᵢ = 0`. Rounds keep that sum but never restore it, and no residual shows it, so rounding
//! errors that extrapolations amplify would silently change the problem. Their covariance follows from the weights
//! alone. It is tracked here, and enters the least-squares problem as a penalty.

use super::report::LONGEST_MEMORY as MOST;
use super::{Plan, Report};

const RELAXATION: f64 = 1.5;
/// An extrapolation is dropped if its residual is this many times the least one so far.
const GROWTH: f64 = 2.0;
/// A difference is left out if newer ones span all but this share of its squared norm.
const SMALLEST_PIVOT: f64 = 1e-14;

/// The relative error of the tracked covariances.
const DOUBT: f64 = 1e-13;

type Square = Vec<[f64; MOST]>;

#[derive(Clone, Debug)]
pub(super) struct Anderson {
    /// The slots of the remembered results, oldest first.
    slots: Vec<usize>,
    /// Where the difference between each residual and the next is stored. The rest is indexed by these places.
    differences: Vec<usize>,
    gram: Square,
    /// The differences' products with the newest residual.
    alignments: [f64; MOST],
    /// The covariance of the changes in `Σ vᵢ` from each result to the next.
    drifts: Square,
    /// Those of the round in flight.
    weights: [f64; MOST],
    factor: Square,
    /// The slot and squared residual of the last result that was kept.
    kept: (usize, f64),
    least: f64,
    extrapolated: bool,
    /// The largest sum of weights to try. It shrinks when an extrapolation is dropped.
    reach: f64,
    /// A slot that must not be overwritten.
    pub reserved: Option<usize>,
}

impl Anderson {
    pub fn new() -> Self {
        Self {
            slots: Vec::with_capacity(MOST + 1),
            differences: Vec::with_capacity(MOST),
            gram: vec![[0.0; MOST]; MOST],
            alignments: [0.0; MOST],
            drifts: vec![[0.0; MOST]; MOST],
            weights: [0.0; MOST],
            factor: vec![[0.0; MOST]; MOST],
            kept: (0, f64::INFINITY),
            least: f64::INFINITY,
            extrapolated: false,
            reach: f64::INFINITY,
            reserved: None,
        }
    }

    /// Forgets everything, and goes on from `slot`.
    pub fn reset(&mut self, slot: usize) {
        self.slots.clear();
        self.differences.clear();
        self.reserved = self.reserved.filter(|&reserved| reserved != slot);
        (self.kept, self.least, self.reach, self.extrapolated) =
            ((slot, f64::INFINITY), f64::INFINITY, f64::INFINITY, false);
    }

    /// Takes in a round. Returns false if it was an extrapolation that made things worse.
    pub fn observe(&mut self, plan: &Plan, report: &Report) -> bool {
        let length: f64 = self.weights.iter().map(|weight| weight.abs()).sum();
        let improved = report.residual <= GROWTH.powi(2) * self.least;
        if self.extrapolated && !improved {
            self.reach = 0.25 * length;
            self.slots.clear();
            self.differences.clear();
            return false;
        }
        if self.extrapolated {
            self.reach *= 2.0;
        }
        self.least = self.least.min(report.residual);
        self.kept = (plan.output, report.residual);
        self.slots.push(plan.output);
        if let Some(&newest) = plan.differences.last() {
            let (mut inherited, drift) = ([0.0; MOST], self.drift());
            for &k in &plan.differences {
                inherited[k] = -inner(&self.drifts[k], self.used_weights());
            }
            for (&other, &product) in plan.differences.iter().zip(&report.products) {
                (self.gram[newest][other], self.gram[other][newest]) = (product, product);
                (self.drifts[newest][other], self.drifts[other][newest]) = (inherited[other], inherited[other]);
                self.alignments[other] += product;
            }
            // Mixing rounds too, on differences that are a small part of the state.
            let fresh = (f64::EPSILON * (1.0 + 0.01 * length)).powi(2) * report.magnitude;
            self.drifts[newest][newest] = fresh + drift;
            self.alignments[newest] = report.alignment;
            self.differences.push(newest);
        }
        true
    }

    /// Plans the next round. An extrapolation may move `Σ vᵢ` by about `leeway`, and there is none if that is zero.
    pub fn plan(&mut self, plan: &mut Plan, memory: usize, leeway: f64) {
        plan.start_from(self.kept.0);
        (plan.remember, plan.relaxation) = (true, RELAXATION);
        self.weights.fill(0.0);
        self.extrapolated = leeway > 0.0 && !self.differences.is_empty();
        if self.extrapolated {
            self.solve(self.kept.1 / (leeway * leeway));
            let length: f64 = self.weights.iter().map(|weight| weight.abs()).sum();
            let share = (self.reach / length).min(3.0 * leeway / self.drift().sqrt()).min(1.0);
            self.weights.iter_mut().for_each(|weight| *weight *= share);
            // The start is the newest result less Σ weightₖ · (resultₖ₊₁ − resultₖ).
            let mut before = 0.0;
            for (&slot, &difference) in self.slots.iter().zip(&self.differences) {
                plan.mix.push((slot, self.weights[difference] - before));
                before = self.weights[difference];
            }
        }
        if self.differences.len() >= memory {
            self.slots.remove(0);
            self.differences.remove(0);
        }
        let unused =
            |used: &[usize], also: &[usize]| (0..).find(|k| !used.contains(k) && !also.contains(k)).expect("endless");
        plan.output = unused(&self.slots, &[self.kept.0, self.reserved.unwrap_or(self.kept.0)]);
        if !self.slots.is_empty() {
            plan.differences.extend(&self.differences);
            plan.differences.push(unused(&self.differences, &[]));
        }
    }

    /// Minimizes `‖residual − Σ weightₖ · differenceₖ‖² + price · drift²`, taking the differences newest first.
    fn solve(&mut self, price: f64) {
        let (mut order, mut solution, mut size) = ([0; MOST], [0.0; MOST], 0);
        for &k in self.differences.iter().rev() {
            let entry = |other: usize| self.gram[k][other] + price * self.drifts[k][other];
            let (done, rest) = self.factor.split_at_mut(size);
            let row = &mut rest[0];
            for i in 0..size {
                row[i] = (entry(order[i]) - inner(&done[i][..i], row)) / done[i][i];
            }
            let pivot = entry(k) + price * DOUBT * self.drifts[k][k] - inner(&row[..size], row);
            if pivot > SMALLEST_PIVOT * entry(k) {
                row[size] = pivot.sqrt();
                solution[size] = (self.alignments[k] - inner(&row[..size], &solution)) / row[size];
                order[size] = k;
                size += 1;
            }
        }
        for i in (0..size).rev() {
            let weight = solution[i] / self.factor[i][i];
            solution[..i].iter_mut().zip(&self.factor[i]).for_each(|(rest, entry)| *rest -= entry * weight);
            self.weights[order[i]] = weight;
        }
    }

    fn used_weights(&self) -> &[f64] {
        &self.weights[..self.weights.iter().rposition(|&weight| weight != 0.0).map_or(0, |last| last + 1)]
    }

    /// The variance of the change in `Σ vᵢ` that the weights cause, and what rounding may hide of it.
    fn drift(&self) -> f64 {
        let weights = self.used_weights();
        let each =
            || (0..weights.len()).filter(|&k| self.weights[k] != 0.0).map(|k| (k, self.weights[k], &self.drifts[k]));
        let variance: f64 = each().map(|(_, weight, row)| weight * inner(row, weights)).sum();
        variance.abs() + DOUBT * each().map(|(k, weight, row)| weight * weight * row[k]).sum::<f64>()
    }
}

fn inner(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
