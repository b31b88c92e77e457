//! The proximal map of the partial likelihood, by Newton's method with conjugate gradients.

use std::sync::Arc;

use super::{RiskSets, Risks};
use crate::error::Result;
use crate::linalg::axpy;
use crate::loss::poisson::Poisson;
use crate::loss::{Batch, Loss};

/// The relative error at which it stops.
pub(super) const PRECISION: f64 = 1e-13;
const APPROACHES: usize = 2;
const MOST_STEPS: usize = 200;
const MOST_PRODUCTS: usize = 100;
/// A step that changes no score by more than this is sure to descend.
const SAFE: f64 = 0.5;

fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |most, value| value.abs().max(most))
}

/// Solves `(1 + step · Hessian) · way = rest` to some share of `rest`, with the Hessian's diagonal part as a guide.
fn solve(risks: &Risks, weights: &[f64], step: f64, mut rest: Vec<f64>, share: f64) -> Vec<f64> {
    let inner = |a: &[f64], b: &[f64]| a.iter().zip(b).zip(weights).map(|((a, b), w)| a * b * w).sum::<f64>();
    let guides: Vec<f64> = risks.expected.iter().map(|expected| (1.0 + step * expected).recip()).collect();
    let [mut way, mut direction, mut image] = std::array::from_fn(|_| vec![0.0; rest.len()]);
    let (mut last, mut goal) = (f64::INFINITY, None);
    for _ in 0..MOST_PRODUCTS {
        image.iter_mut().zip(rest.iter().zip(&guides)).for_each(|(out, (rest, guide))| *out = rest * guide);
        let size = inner(&rest, &image);
        if size <= *goal.get_or_insert(share * share * size) {
            break;
        }
        direction.iter_mut().zip(&image).for_each(|(old, new)| *old = new + size / last * *old);
        risks.curve(&direction, &mut image);
        image.iter_mut().zip(&direction).for_each(|(out, own)| *out = own + step * *out);
        let distance = size / inner(&direction, &image);
        axpy(distance, &direction, &mut way);
        axpy(-distance, &image, &mut rest);
        last = size;
    }
    way
}

/// With the baseline hazard held still, the loss is Poisson's. A few of its proximal maps come near the answer.
fn approach(sets: &Arc<RiskSets>, point: &mut [f64], given: &[f64], step: f64, batch: Batch) -> Result<()> {
    point.fill(batch.sum(given, |v, _| v) / batch.total());
    for _ in 0..APPROACHES {
        let expected = Risks::new(sets, point).expected;
        let offsets: Vec<f64> = expected.iter().zip(&*point).map(|(own, z)| own.max(1e-300).ln() - z).collect();
        point.iter_mut().zip(given.iter().zip(&offsets)).for_each(|(z, (v, offset))| *z = v + offset);
        Poisson.prox(point, step, batch)?;
        axpy(-1.0, &offsets, point);
    }
    Ok(())
}

pub(super) fn prox(sets: &Arc<RiskSets>, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
    let weights: &[f64] = &(0..point.len()).map(|m| batch.weight(m)).collect::<Vec<_>>();
    let (given, events) = (point.to_vec(), batch.targets);
    if step > SAFE {
        approach(sets, point, &given, step, batch)?;
    }
    let objective = |risks: &Risks, z: &[f64]| {
        let squares = z.iter().zip(&given).zip(weights).map(|((z, v), w)| w * (z - v) * (z - v));
        step * risks.value(z) + 0.5 * squares.sum::<f64>()
    };
    let (mut risks, mut last) = (Risks::new(sets, point), f64::INFINITY);
    for _ in 0..MOST_STEPS {
        let descent = |m: usize| given[m] - point[m] + step * (events[m] - risks.expected[m]);
        let rest: Vec<f64> = (0..point.len()).map(|m| if weights[m] > 0.0 { descent(m) } else { 0.0 }).collect();
        let (error, enough) = (largest(&rest), PRECISION * (1.0 + largest(point)));
        let share = error.min(0.1).max(enough / error);
        let way = solve(&risks, weights, step, rest, share);
        let (length, mut distance) = (largest(&way), 1.0);
        axpy(1.0, &way, point);
        if !length.is_finite() || length * share.max(length) <= enough || length < 1e-6 && length > 0.5 * last {
            break;
        }
        let before = std::mem::replace(&mut risks, Risks::new(sets, point));
        if length > SAFE {
            let start: Vec<f64> = point.iter().zip(&way).map(|(z, way)| z - way).collect();
            let least = objective(&before, &start);
            while distance * length > SAFE && objective(&risks, point) > least {
                distance *= 0.5;
                axpy(-distance, &way, point);
                risks = Risks::new(sets, point);
            }
        }
        last = length;
    }
    Ok(())
}
