//! Every proximal map against its definition: no other point may have a lower `step · f(z) + ‖z − point‖² / 2`.

use std::sync::Arc;

use fdadmm::linalg::Table;
use fdadmm::loss::{self, Batch, Loss, Profile, Tabulated};
use fdadmm::penalty::{Coordinate, Groups, MaxNorm, Separable, Term, Variation};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

const SIZE: usize = 5;
const WEIGHTS: [f64; SIZE] = [1.0, 0.25, 3.0, 0.0, 2.0];

fn check(name: &str, weights: &[f64], value: impl Fn(&[f64]) -> f64, prox: impl Fn(&[f64], f64) -> Vec<f64>) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    for size in [0.0, 1e-12, 1e-3, 1.0, 30.0, 800.0, 1e6, 1e12] {
        for step in [1e-12, 1e-4, 0.3, 5.0, 200.0, 1e6, 1e12] {
            let point: Vec<f64> = (0..SIZE).map(|_| size * rng.random_range(-1.0..1.0)).collect();
            let cost = |z: &[f64]| {
                step * value(z)
                    + z.iter().zip(&point).zip(weights).map(|((z, p), w)| w * (z - p) * (z - p) / 2.0).sum::<f64>()
            };
            let z = prox(&point, step);
            let least = cost(&z);
            assert!(least.is_finite(), "{name}: size {size}, step {step} gave {z:?}");
            // The last term is what one rounding of z can cost at a kink.
            let allowed = 1e-12 * least.abs() + 1e-14 * (1.0 + size) * step;
            for trial in 0..300 {
                let reach = 10f64.powf(rng.random_range(-7.0..1.0));
                let mut other = z.clone();
                for (j, entry) in other.iter_mut().enumerate().filter(|(j, _)| trial % 2 == 0 || trial % SIZE == *j) {
                    *entry += reach * (1.0 + z[j].abs()) * rng.random_range(-1.0..1.0);
                }
                assert!(cost(&other) >= least - allowed, "{name}: size {size}, step {step}: {other:?} beats {z:?}");
            }
        }
    }
}

/// `|x| + x²` on `[−2, 3]`.
fn table() -> Table {
    Table::new(vec![[-2.0, -5.0, 6.0], [0.0, -1.0, 0.0], [0.0, 1.0, 0.0], [3.0, 7.0, 12.0]], (-2.0, 3.0)).unwrap()
}

#[test]
fn losses() {
    let names = "squared_error sum_squares absolute_error quantile huber epsilon_insensitive poisson root_mean_square \
                 max_error log_loss hinge squared_hinge gamma tweedie negative_binomial";
    let unbounded = Table::new(vec![[-1.0, -2.0, 1.0], [1.0, 2.0, 1.0]], (f64::NEG_INFINITY, f64::INFINITY)).unwrap();
    let tabulated: Arc<dyn Loss> = Arc::new(Tabulated { table: unbounded, profile: Profile::SMOOTH, step: 1.0 });
    let named = names
        .split(' ')
        .map(|name| (name, loss::named(name, |key| Ok(if key == "power" { 1.3 } else { 0.3 })).unwrap()));
    for (name, loss) in named.chain([("table", tabulated)]) {
        let labels = !loss.profile().of_errors && !["poisson", "gamma", "tweedie", "negative_binomial"].contains(&name);
        let least = if name == "gamma" { 1e-3 } else { 0.0 };
        let targets = if labels { [1.0, -1.0, 1.0, 1.0, -1.0] } else { [least, 2.0, 0.5, 7.0, 40.0] };
        let batch = Batch { targets: &targets, weights: Some(&WEIGHTS) };
        let prox = |point: &[f64], step| {
            let mut z = point.to_vec();
            loss.prox(&mut z, step, batch).unwrap();
            z
        };
        check(name, &WEIGHTS, |z| loss.value(z, batch).unwrap(), prox);
    }
}

#[test]
fn equality_goes_to_its_only_point() {
    let (loss, mut point) = (loss::named("equality", |_| Ok(0.0)).unwrap(), [1e300, -4.0]);
    let batch = Batch { targets: &[1.0, 2.0], weights: None };
    assert_eq!(loss.value(&point, batch).unwrap(), f64::INFINITY);
    loss.prox(&mut point, 1e-9, batch).unwrap();
    assert_eq!((point, loss.value(&point, batch).unwrap()), ([1.0, 2.0], 0.0));
}

#[test]
fn penalties() {
    let all = (f64::NEG_INFINITY, f64::INFINITY);
    let terms: [(_, Box<dyn Term>, _); 6] = [
        ("groups", Box::new(Groups(vec![(2.0, vec![0, 3]), (0.5, vec![1, 2])])), all),
        ("variation", Box::new(Variation), all),
        ("max norm", Box::new(MaxNorm), all),
        ("elastic net", Box::new(Separable(vec![Coordinate { l1: 0.7, l2: 0.2, ..Coordinate::FREE }])), all),
        ("box", Box::new(Separable(vec![Coordinate { l1: 0.7, l2: 0.0, lower: 0.0, upper: 2.0 }])), (0.0, 2.0)),
        ("table", Box::new(Separable(vec![table()])), (-2.0, 3.0)),
    ];
    for (name, term, (lower, upper)) in terms {
        let inside = |z: &[f64]| z.iter().all(|z| (lower..=upper).contains(z));
        let prox = |point: &[f64], step| {
            let mut shrinkage = [0.0; SIZE];
            term.shrink(point, step, &mut shrinkage).unwrap();
            point.iter().zip(shrinkage).map(|(point, part)| point - part).collect()
        };
        check(name, &[1.0; SIZE], |z| if inside(z) { term.value(z).unwrap() } else { f64::INFINITY }, prox);
    }
}
