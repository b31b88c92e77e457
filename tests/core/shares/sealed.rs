//! Whole sealed fits: that they are optimal, what they open, and how many trips and bytes they take.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicUsize;

use chacha20::ChaCha12Rng;
use fdadmm::error::Result;
use fdadmm::loss::Family;
use fdadmm::mpc::Circuit;
use fdadmm::penalty::Penalty;
use fdadmm::progress::Status;
use fdadmm::sealed::{self, Data, Fit, FollowUp, Response, Task};
use ndarray::{Array1, Array2, s};
use rand::{RngExt, SeedableRng};

use crate::wire::{Run, run, seeds};

const SQUARED: Family = Family::Squared { curvature: 1.0 };
const MEDIAN: Family = Family::Quantile { over: 1.0, under: 1.0 };
const COUNTS: Family = Family::NegativeBinomial { dispersion: 0.5 };
const COX: Family = Family::Cox { is_efron: true };

/// Correlated columns among three parties.
pub struct Study {
    task: Task,
    table: Array2<f64>,
    targets: Vec<f64>,
    times: Vec<f64>,
    weights: [f64; 2],
}

impl Study {
    /// The `weights` are those of the l1 norm and of the ridge.
    pub fn new(family: Family, rows: usize, columns: usize, weights: [f64; 2]) -> Self {
        let mut rng = ChaCha12Rng::seed_from_u64(3);
        let mut normal = || (0..12).map(|_| rng.random::<f64>()).sum::<f64>() - 6.0;
        let common = Array2::from_shape_simple_fn((rows, 1), &mut normal);
        let table = Array2::from_shape_simple_fn((rows, columns), &mut normal) + 0.5 * common;
        let scores =
            table.dot(&Array1::from_shape_fn(columns, |j| f64::from(j % 2 == 0) * normal() / (columns as f64).sqrt()));
        let noisy: Vec<f64> = scores.iter().map(|score| score + normal()).collect();
        let (targets, times) = match family {
            COX => (
                noisy.iter().map(|_| f64::from(normal() < 0.5)).collect(),
                noisy.iter().map(|own| (-own).exp()).collect(),
            ),
            family if family.is_of_margins() => (noisy.iter().map(|own| own.signum()).collect(), Vec::new()),
            Family::Tweedie { .. } | COUNTS => {
                (noisy.iter().map(|own| (own / 2.0).exp().round()).collect(), Vec::new())
            }
            _ => (noisy, Vec::new()),
        };
        let penalty = |party: usize| {
            let width = (party + 1) * columns / 3 - party * columns / 3;
            let mut penalty = Penalty::none(width);
            penalty
                .add_l1(&vec![weights[0]; width])
                .and(penalty.add_l2(&vec![weights[1]; width]))
                .map(|()| penalty)
                .unwrap()
        };
        let task = Task {
            family,
            penalties: (0..3).map(penalty).collect(),
            is_centred: true,
            has_intercept: family != COX,
            is_classifying: family.is_of_margins(),
            is_weighted: false,
            has_offset: false,
            has_class_weights: false,
            has_errors: false,
            has_sampling_weights: false,
            has_clusters: false,
            least_held_out: 0,
            has_rival: false,
            is_robust: false,
            tol: if family == MEDIAN { 1e-8 } else { 1e-7 },
            most_steps: 200,
            round_answer: 0.01,
        };
        Self { task, table, targets, times, weights }
    }

    fn data(&self, circuit: &Circuit) -> Data<'_> {
        let [start, end] = [0, 1].map(|more| (circuit.index + more).min(3) * self.table.ncols() / 3);
        let follow_up = FollowUp { times: self.times.clone(), ..FollowUp::default() };
        let own = Response::new(self.targets.clone(), Vec::new(), Vec::new(), follow_up);
        let response = if circuit.leads() { own } else { Response::blank(self.targets.len()) };
        Data {
            block: self.table.slice(s![.., start..end]),
            responses: vec![response],
            weights: Vec::new(),
            joined: None,
        }
    }

    pub fn fit(&self, circuit: &Circuit, alpha: f64) -> Result<Fit> {
        sealed::fit(circuit, &self.task, &self.data(circuit), None, alpha, &[], &AtomicUsize::new(0))
    }

    fn fitted(&self, alpha: f64) -> Run<Fit> {
        run(&seeds(3), |circuit| self.fit(circuit, alpha))
    }

    fn searched(&self) -> Run<sealed::Search> {
        let (folds, alphas): (Vec<usize>, Vec<f64>) = (
            (0..self.targets.len()).map(|row| row % 5).collect(),
            (0..13)
                .map(|at| {
                    if self.weights[0] > 0.0 {
                        10f64.powf(0.34 - f64::from(at) / 3.0)
                    } else {
                        10f64.powf(0.5 - f64::from(at) / 2.0)
                    }
                })
                .collect(),
        );
        run(&seeds(3), |circuit| {
            let (data, steps) = (self.data(circuit), AtomicUsize::new(0));
            sealed::search(circuit, &self.task, &data, &folds, &vec![vec![1.0; data.block.ncols()]; 5], &alphas, &steps)
        })
    }

    /// In plain arithmetic. The last variable is the intercept.
    fn objective(&self, x: &[f64], alpha: f64) -> f64 {
        let (level, x) = x.split_last().unwrap();
        let scores = self.table.dot(&Array1::from(x.to_vec())) + *level;
        let at_risk = |m: usize| {
            scores.iter().zip(&self.times).filter(|own| *own.1 >= self.times[m]).map(|own| own.0.exp()).sum::<f64>()
        };
        let loss = |(m, (&p, &y)): (usize, (&f64, &f64))| match self.task.family {
            Family::Squared { .. } => (p - y).powi(2) / 2.0,
            Family::Quantile { .. } => (p - y).abs(),
            Family::Insensitive { epsilon } => ((p - y).abs() - epsilon).max(0.0),
            Family::Huber { delta } => ((p - y).powi(2) - ((p - y).abs() - delta).max(0.0).powi(2)) / 2.0,
            Family::Hinge => (1.0 - p * y).max(0.0),
            Family::SquaredHinge => (1.0 - p * y).max(0.0).powi(2),
            Family::Logistic => (-p * y).exp().ln_1p(),
            Family::Tweedie { .. } => p.exp() - y * p,
            Family::NegativeBinomial { dispersion } => (y + 1.0 / dispersion) * (dispersion * p.exp()).ln_1p() - y * p,
            Family::Cox { .. } => y * (at_risk(m).ln() - p),
        };
        let penalty: f64 = x.iter().map(|x| self.weights[0] * x.abs() + self.weights[1] * x * x / 2.0).sum();
        scores.iter().zip(&self.targets).enumerate().map(loss).sum::<f64>() / scores.len() as f64 + alpha * penalty
    }
}

#[test]
fn no_nearby_point_is_better_than_a_sealed_fit() {
    let others =
        [Family::Insensitive { epsilon: 0.3 }, Family::Huber { delta: 0.7 }, Family::Hinge, Family::SquaredHinge];
    for family in
        [SQUARED, Family::Logistic, Family::Tweedie { power: 1.0 }, COUNTS, COX, MEDIAN].into_iter().chain(others)
    {
        for weights in [[0.0, 0.0], [0.5, 0.5]] {
            let mut study = Study::new(family, 200, 5, weights);
            study.task.round_answer = 0.0;
            let found = study.fitted(0.05);
            let models = || found.results.iter().map(|own| &own.models[0]);
            assert!(models().all(|own| own.status == Status::Converged), "{family:?}, {weights:?}");
            let x: Vec<f64> = models()
                .flat_map(|own| own.coefficients.clone())
                .chain([models().map(|own| own.intercept).sum()])
                .collect();
            let (least, mut rng) = (study.objective(&x, 0.05), ChaCha12Rng::seed_from_u64(0));
            for at in 0..600 {
                let moved = |value: &f64| {
                    value + f64::from(rng.random::<bool>()) * (rng.random::<f64>() - 0.5) * 0.3f64.powi(at % 8)
                };
                let other = study.objective(&x.iter().map(moved).collect::<Vec<_>>(), 0.05);
                assert!(other > least - 1e-6 * least.abs(), "{family:?}, {weights:?}: {other} is below {least}");
            }
        }
    }
}

#[test]
fn each_member_is_shown_only_the_bits_and_its_own_answer() {
    let (bits, study) = (["accept", "refine", "reuse", "sharpen", "stop"], Study::new(SQUARED, 200, 6, [0.5, 0.5]));
    let shown = |records: &[crate::wire::Record], member: usize| -> Vec<(&str, usize)> {
        let each = records[member].shown.iter().filter(|own| !(bits.contains(&own.0) && own.1.len() == 1));
        each.map(|own| (own.0, own.1.len())).collect::<BTreeSet<_>>().into_iter().collect()
    };
    let (fit, search, own) =
        (study.fitted(0.05).records, study.searched().records, [("coefficients", 4), ("grid", 1), ("grid", 2)]);
    assert!(shown(&fit, 0) == own && shown(&fit, 2) == own && shown(&fit, 3).is_empty());
    assert_eq!(shown(&fit, 1), [&own[..], &[("intercept", 1), ("mean loss", 1)]].concat());
    assert!([0, 2, 3].iter().all(|&member| shown(&search, member).is_empty()));
    assert_eq!(
        search[1].shown.iter().filter(|own| !bits.contains(&own.0)).map(|own| own.0).collect::<Vec<_>>(),
        ["mean loss"; 13]
    );
}

#[test]
fn trips_and_bytes_stay_within_their_budgets_and_near_the_estimate() {
    let cases = [
        (SQUARED, [0.5, 0.5], 0.01, 600),
        (Family::Logistic, [0.0, 1.0], 1e-3, 230),
        (COX, [0.0; 2], 0.0, 290),
        (MEDIAN, [0.0; 2], 0.0, 800),
    ];
    for (family, weights, alpha, most_trips) in cases {
        let study = Study::new(family, 3000, 12, weights);
        let (found, expected) = (study.fitted(alpha), sealed::estimate(&study.task, 3000, 1, [0, 0], 0).bytes);
        assert_eq!(found.results[0].models[0].status, Status::Converged);
        assert!(found.trips() <= most_trips, "{family:?} takes {} trips", found.trips());
        let ratio = found.bytes() as f64 / expected;
        assert!((0.5..1.5).contains(&ratio), "{family:?} sends {ratio} times the estimate");
    }
}

#[test]
fn a_search_takes_the_trips_of_a_few_fits() {
    for (family, weights) in [(SQUARED, [0.5, 0.5]), (Family::Logistic, [0.0, 1.0])] {
        let study = Study::new(family, 1000, 6, weights);
        let (fit, search) = (study.fitted(0.01), study.searched());
        assert!(search.results[0].ends.iter().all(|own| own.0 == Status::Converged));
        assert!(search.trips() <= 3 * fit.trips(), "{family:?}: {} and {} trips", search.trips(), fit.trips());
    }
}
