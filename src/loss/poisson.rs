use super::{Batch, Derivatives, Family, Loss, Profile, Scale, Smoothed};
use crate::error::Result;
use crate::linalg::{LANES, exp, find_roots};

/// Beyond this a trial step is hopeless anyway, and sums of the means would overflow.
const LARGEST_EXPONENT: f64 = 360.0;

/// `exp(p) − y · p` for the linear predictor `p`.
#[derive(Debug)]
pub struct Poisson;

impl Loss for Poisson {
    fn profile(&self) -> Profile {
        Profile { of_errors: false, fades: true, ..Profile::SMOOTH }
    }

    fn family(&self) -> Option<Family> {
        Some(Family::Tweedie { power: 1.0 })
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        Ok(batch.sum(predictions, |p, y| {
            let excess = p - y.ln();
            if y > 0.0 && excess < 1.0 {
                y * (excess.exp_m1() - excess)
            } else if y > 0.0 {
                p.exp() - y * (1.0 + excess)
            } else {
                p.exp()
            }
        }))
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        let log_step = step.ln();
        for (point, counts) in point.chunks_mut(LANES).zip(batch.targets.chunks(LANES)) {
            // With t = z + log(step), the condition is t + exp t = s.
            let (mut given, mut roots) = ([1.0; LANES], [0.0; LANES]);
            for (k, (p, y)) in point.iter().zip(counts).enumerate() {
                given[k] = p + step * y + log_step;
                roots[k] = if given[k] > 1.0 { given[k].ln() } else { given[k].min(0.0) };
            }
            find_roots(
                &mut roots,
                &given,
                #[inline(always)]
                |t, s| {
                    let growth = exp(t);
                    [t + growth - s, 1.0 + growth, growth]
                },
            );
            point.iter_mut().zip(roots).for_each(|(p, t)| *p = t - log_step);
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
                let mean = exp(p.min(LARGEST_EXPONENT));
                (mean - y, mean)
            },
        );
        Ok(())
    }

    fn natural_step(&self, scale: Scale) -> f64 {
        scale.spread.recip()
    }

    fn floor(&self, batch: Batch) -> f64 {
        batch.sum(batch.targets, |_, y| if y > 0.0 { y - y * y.ln() } else { 0.0 })
    }

    fn ideal(&self, target: f64, scale: Scale) -> f64 {
        (0.5 * (target + scale.spread)).ln()
    }
}
