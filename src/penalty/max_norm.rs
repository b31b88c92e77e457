use super::{Step, Term};
use crate::error::Result;
use crate::linalg::water_level;

/// `max |xⱼ|`.
#[derive(Debug)]
pub struct MaxNorm;

/// Writes the parts of the `heights` that stand above a common level and sum to `volume`.
pub(super) fn skim(heights: impl Iterator<Item = f64> + Clone, volume: f64, out: &mut [f64]) {
    let top = heights.clone().fold(f64::NEG_INFINITY, f64::max);
    let level = water_level(|| heights.clone().map(|height| (height - top, 1.0)), volume);
    out.iter_mut().zip(heights).for_each(|(out, height)| *out = (height - top - level).max(0.0));
}

/// The derivative of a skim, each of whose parts has taken the sign of its entry.
pub(super) fn differentiate_skim(parts: &[f64], direction: &[f64], out: &mut [f64]) {
    let skimmed = || parts.iter().zip(direction).filter(|(part, _)| **part != 0.0);
    let mean = skimmed().map(|(part, direction)| part.signum() * direction).sum::<f64>() / skimmed().count() as f64;
    for ((out, &part), direction) in out.iter_mut().zip(parts).zip(direction) {
        *out = if part == 0.0 { 0.0 } else { direction - part.signum() * mean };
    }
}

fn vanishes(point: &[f64], length: f64) -> bool {
    point.iter().map(|entry| entry.abs()).sum::<f64>() <= length
}

impl Term for MaxNorm {
    fn value(&self, x: &[f64]) -> Result<f64> {
        Ok(x.iter().fold(0.0, |most, x| x.abs().max(most)))
    }

    fn shrink(&self, point: &[f64], length: f64, out: &mut [f64]) -> Result<()> {
        if vanishes(point, length) {
            out.copy_from_slice(point);
        } else {
            skim(point.iter().map(|entry| entry.abs()), length, out);
            out.iter_mut().zip(point).for_each(|(out, entry)| *out = out.copysign(*entry));
        }
        Ok(())
    }

    fn differentiate(&self, step: Step, direction: &[f64], out: &mut [f64]) -> Result<()> {
        if vanishes(step.point, step.length) {
            out.copy_from_slice(direction);
        } else {
            differentiate_skim(step.shrinkage, direction, out);
        }
        Ok(())
    }

    fn snap(&self, step: Step, x: &mut [f64]) {
        if vanishes(step.point, step.length) {
            x.fill(0.0);
        }
    }
}
