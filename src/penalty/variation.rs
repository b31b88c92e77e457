use super::{Norm, Step, Term};
use crate::error::Result;

/// `Σ |xⱼ₊₁ − xⱼ|`: the L1 norm of the differences.
#[derive(Debug)]
pub struct Variation;

impl Term for Variation {
    fn value(&self, differences: &[f64]) -> Result<f64> {
        Ok(differences.iter().map(|difference| difference.abs()).sum())
    }

    fn shrink(&self, point: &[f64], length: f64, out: &mut [f64]) -> Result<()> {
        out.iter_mut().zip(point).for_each(|(out, point)| *out = point.clamp(-length, length));
        Ok(())
    }

    fn differentiate(&self, step: Step, direction: &[f64], out: &mut [f64]) -> Result<()> {
        for ((out, point), direction) in out.iter_mut().zip(step.point).zip(direction) {
            *out = if point.abs() <= step.length { *direction } else { 0.0 };
        }
        Ok(())
    }

    fn snap(&self, step: Step, x: &mut [f64]) {
        let mut first = 0;
        for fused in step.point.split(|difference| difference.abs() > step.length) {
            let run = &mut x[first..=first + fused.len()];
            run.fill(run.iter().sum::<f64>() / run.len() as f64);
            first += run.len();
        }
    }

    fn norms(&self, columns: usize) -> Option<Vec<Norm>> {
        Some((1..columns).map(|j| Norm { weight: 1.0, columns: vec![j - 1, j], is_difference: true }).collect())
    }

    fn outputs(&self, columns: usize) -> usize {
        columns - 1
    }

    fn map(&self, x: &[f64], out: &mut [f64]) {
        out.iter_mut().zip(x.windows(2)).for_each(|(out, pair)| *out = pair[1] - pair[0]);
    }

    fn add_back(&self, factor: f64, image: &[f64], out: &mut [f64]) {
        for (j, entry) in image.iter().enumerate() {
            out[j] -= factor * entry;
            out[j + 1] += factor * entry;
        }
    }

    fn add_back_squared(&self, factor: f64, image: &[f64], out: &mut [f64]) {
        for (j, entry) in image.iter().enumerate() {
            out[j..j + 2].iter_mut().for_each(|out| *out += factor * entry);
        }
    }
}
