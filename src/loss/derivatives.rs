//! Slopes and curvatures, for Newton's method.
//!
//! Unless its kinks are rounded off, a loss that has some is replaced by its Moreau envelope with step `σ`,
//! shifted by a multiplier `λ`. With `v = p + σλ`, the envelope's slope is `(v − prox(v)) / σ`, and its
//! curvature is `(1 − prox′(v)) / σ`.

use super::{Batch, Loss};
use crate::error::Result;
use crate::linalg::vectorized;

/// The width of a finite difference, as a share of the distance that the prox moves a typical point.
const WIDTH: f64 = 1e-3;
/// Enough halvings to cross any bracket.
const MOST_STEPS: usize = 2200;

/// Where a loss is differentiated. The multipliers mean nothing when the step is 0.
#[derive(Clone, Copy)]
pub struct Smoothed<'a> {
    pub predictions: &'a [f64],
    pub multipliers: &'a [f64],
    pub step: f64,
}

pub struct Derivatives<'a> {
    pub slopes: &'a mut [f64],
    pub curvatures: &'a mut [f64],
}

impl Smoothed<'_> {
    /// Writes the slope and the curvature that `derive(prediction, target, multiplier)` gives for each row.
    #[inline(always)]
    pub fn map(self, batch: Batch, out: Derivatives, derive: impl Fn(f64, f64, f64) -> (f64, f64)) {
        vectorized(
            #[inline(always)]
            move || {
                let given = self.predictions.iter().zip(batch.targets).zip(self.multipliers);
                for ((slope, curvature), ((&p, &y), &multiplier)) in
                    out.slopes.iter_mut().zip(out.curvatures).zip(given)
                {
                    (*slope, *curvature) = derive(p, y, multiplier);
                }
            },
        );
    }
}

/// A slope that rises at `rate` from `low` to `high`, and its curvature.
#[inline(always)]
pub(super) fn ramp(slope: f64, low: f64, high: f64, rate: f64) -> (f64, f64) {
    let above = if slope > low { slope } else { low };
    (if above < high { above } else { high }, if (slope > low) & (slope < high) { rate } else { 0.0 })
}

/// For a loss that has nothing but its prox.
pub(super) fn derive_by_prox(loss: &(impl Loss + ?Sized), at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
    let Derivatives { slopes, curvatures } = out;
    let points: Vec<f64> = at.predictions.iter().zip(at.multipliers).map(|(p, shift)| p + at.step * shift).collect();
    slopes.copy_from_slice(&points);
    loss.prox(slopes, at.step, batch)?;
    let mean = |total: f64| total / points.len() as f64;
    let moved = mean(points.iter().zip(&*slopes).map(|(point, z)| (point - z).abs()).sum());
    let size = mean(points.iter().map(|point| point.abs()).sum());
    let width = (WIDTH * moved).max(f64::EPSILON.sqrt() * WIDTH * size).max(f64::MIN_POSITIVE.sqrt());
    curvatures.iter_mut().zip(&points).for_each(|(nearby, point)| *nearby = point + width);
    loss.prox(curvatures, at.step, batch)?;
    for ((slope, curvature), point) in slopes.iter_mut().zip(curvatures).zip(points) {
        *curvature = (1.0 - (*curvature - *slope) / width).clamp(0.0, 1.0) / at.step;
        *slope = (point - *slope) / at.step;
    }
    Ok(())
}

/// The prox of a deviance under the log link, from its slope and its curvature.
///
/// Solves `z + step·slope(z) = point` by Newton's method, and halves the bracket wherever that is slow.
pub(super) fn log_link_prox(point: f64, step: f64, y: f64, derivatives: impl Fn(f64) -> (f64, f64)) -> f64 {
    let other = if y > 0.0 { y.ln() } else { point.min(0.0) - step };
    let (mut low, mut high) = (point.min(other), point.max(other));
    let (mut z, mut last_move) = (point, f64::INFINITY);
    for _ in 0..MOST_STEPS {
        let (slope, curvature) = derivatives(z);
        let excess = z - point + step * slope;
        *(if excess > 0.0 { &mut high } else { &mut low }) = z;
        let newton = z - excess / (1.0 + step * curvature);
        if (newton - z).abs() <= 1e-9 || high - low <= 4.0 * f64::EPSILON * z.abs() {
            return newton.clamp(low, high);
        }
        let is_brisk = low <= newton && newton <= high && (newton - z).abs() <= 0.5 * last_move;
        let next = if is_brisk { newton } else { 0.5 * (low + high) };
        (last_move, z) = ((next - z).abs(), next);
    }
    z
}
