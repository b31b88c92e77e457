use super::{Batch, Derivatives, Family, Loss, Profile, Scale, Smoothed};
use crate::error::Result;
use crate::linalg::{LANES, exp, find_roots};

/// `log(1 + exp(−m))` for the margin `m`.
#[derive(Debug)]
pub struct Logistic;

impl Loss for Logistic {
    fn profile(&self) -> Profile {
        Profile { of_errors: false, open: true, fades: true, curvature: 0.25, ..Profile::SMOOTH }
    }

    fn family(&self) -> Option<Family> {
        Some(Family::Logistic)
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        if batch.weights.is_some() {
            return Ok(batch.sum(predictions, |p, y| (-p * y).max(0.0) + (-(p * y).abs()).exp().ln_1p()));
        }
        // One logarithm serves many rows.
        let chunk = |(predictions, labels): (&[f64], &[f64])| {
            let mut factors = [0.0; LANES];
            let factors = &mut factors[..labels.len()];
            factors.copy_from_slice(predictions);
            Batch { targets: labels, weights: None }.map(
                factors,
                #[inline(always)]
                |p, _| 1.0 + exp(-p.abs()),
            );
            let wrong: f64 = predictions.iter().zip(labels).map(|(p, y)| (-p * y).max(0.0)).sum();
            wrong + factors.iter().product::<f64>().ln()
        };
        Ok(predictions.chunks(LANES).zip(batch.targets.chunks(LANES)).map(chunk).sum())
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        let log_half = (0.5 * step).ln();
        for (point, labels) in point.chunks_mut(LANES).zip(batch.targets.chunks(LANES)) {
            // The new margin solves m − a = step / (1 + exp m). A negative one is mirrored, so that the curve is concave.
            let (mut signs, mut given, mut margins) = ([0.0; LANES], [0.0; LANES], [0.0; LANES]);
            for (k, (p, y)) in point.iter().zip(labels).enumerate() {
                let mirrored = p * y + 0.5 * step < 0.0;
                signs[k] = if mirrored { -y } else { *y };
                given[k] = if mirrored { -p * y - step } else { p * y };
                margins[k] = given[k].max(0.0);
            }
            if step > 100.0 {
                margins.iter_mut().zip(given).for_each(|(m, a)| *m = m.max(log_half - (log_half - a).max(1.0).ln()));
            }
            find_roots(
                &mut margins,
                &given,
                #[inline(always)]
                move |m, a| {
                    let tail = exp(-m);
                    let wrong = tail / (1.0 + tail);
                    let bend = step * wrong * (1.0 - wrong);
                    [m - a - step * wrong, 1.0 + bend, bend * (2.0 * wrong - 1.0)]
                },
            );
            point.iter_mut().zip(margins.iter().zip(signs)).for_each(|(p, (m, sign))| *p = m * sign);
        }
        Ok(())
    }

    fn smoothing(&self, _: Scale) -> f64 {
        0.0
    }

    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        at.map(
            batch,
            out,
            #[inline(always)]
            |p, y, _| {
                let tail = exp(-p.abs());
                let likely = (1.0 + tail).recip();
                (-y * likely * if p * y < 0.0 { 1.0 } else { tail }, tail * likely * likely)
            },
        );
        Ok(())
    }

    fn natural_step(&self, _: Scale) -> f64 {
        8.0
    }

    fn ideal(&self, target: f64, _: Scale) -> f64 {
        2.0 * target
    }
}
