use std::sync::Arc;

use super::{Norm, Step, Term};
use crate::error::Result;

/// `Σ weight · ‖x[group]‖₂` over groups that do not overlap.
#[derive(Debug)]
pub struct Groups(pub Vec<(f64, Vec<usize>)>);

fn inner(group: &[usize], a: &[f64], b: &[f64]) -> f64 {
    group.iter().map(|&j| a[j] * b[j]).sum()
}

impl Groups {
    /// Each group with its squared norm and the share of it that a step takes away.
    fn shares(&self, point: &[f64], length: f64) -> impl Iterator<Item = (&[usize], f64, f64)> {
        self.0.iter().filter(|(weight, _)| *weight > 0.0).map(move |(weight, group)| {
            let square = inner(group, point, point);
            (&group[..], square, (weight * length / square.sqrt()).min(1.0))
        })
    }
}

impl Term for Groups {
    fn value(&self, x: &[f64]) -> Result<f64> {
        Ok(self.0.iter().map(|(weight, group)| weight * inner(group, x, x).sqrt()).sum())
    }

    fn shrink(&self, point: &[f64], length: f64, out: &mut [f64]) -> Result<()> {
        out.fill(0.0);
        for (group, _, share) in self.shares(point, length) {
            group.iter().for_each(|&j| out[j] = share * point[j]);
        }
        Ok(())
    }

    fn differentiate(&self, step: Step, direction: &[f64], out: &mut [f64]) -> Result<()> {
        out.fill(0.0);
        for (group, square, share) in self.shares(step.point, step.length) {
            let along = if share < 1.0 { inner(group, step.point, direction) / square } else { 0.0 };
            group.iter().for_each(|&j| out[j] = share * (direction[j] - along * step.point[j]));
        }
        Ok(())
    }

    fn by_length(&self, columns: usize, fewer: usize) -> Option<Arc<dyn Term>> {
        let [(weight, group)] = &self.0[..] else { return None };
        (group.len() == columns).then(|| Arc::new(Self(vec![(*weight, (0..fewer).collect())])) as _)
    }

    fn norms(&self, _: usize) -> Option<Vec<Norm>> {
        Some(self.0.iter().cloned().map(|(weight, columns)| Norm { weight, columns, is_difference: false }).collect())
    }

    fn snap(&self, step: Step, x: &mut [f64]) {
        for (group, ..) in self.shares(step.point, step.length).filter(|&(.., share)| share == 1.0) {
            group.iter().for_each(|&j| x[j] = 0.0);
        }
    }
}
