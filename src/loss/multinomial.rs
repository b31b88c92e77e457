use super::{Batch, Derivatives, Loss, Profile, Scale, Smoothed};
use crate::error::{Error, Result, require};
use crate::linalg::{axpy, exp, vectorized};

/// `log Σₖ exp(pₖ) − p_y`, the cross-entropy of the softmax.
///
/// Its vectors hold all rows for one class, then for the next, and its targets are 1 at a row's class and else 0. It
/// has no prox in closed form. Its curvatures are the diagonal of the Hessian: see [`newton`](crate::newton) for the rest.
#[derive(Debug)]
pub struct Multinomial {
    classes: usize,
}

impl Multinomial {
    pub fn new(classes: f64) -> Result<Self> {
        require((2.0..=1e6).contains(&classes), "the number of classes", "from 2 to 1,000,000", classes)?;
        Ok(Self { classes: classes as usize })
    }

    /// Writes `exp(p − top)`, and returns each row's top score and its sum of those.
    fn exponentials(&self, predictions: &[f64], out: &mut [f64]) -> (Vec<f64>, Vec<f64>) {
        let rows = predictions.len() / self.classes;
        let (mut tops, mut sums) = (predictions[..rows].to_vec(), vec![0.0; rows]);
        vectorized(
            #[inline(always)]
            || {
                for own in predictions.chunks(rows) {
                    tops.iter_mut().zip(own).for_each(|(top, &p)| *top = if p > *top { p } else { *top });
                }
                for (out, own) in out.chunks_mut(rows).zip(predictions.chunks(rows)) {
                    out.iter_mut().zip(own.iter().zip(&tops)).for_each(|(out, (p, top))| *out = exp(p - top));
                }
            },
        );
        out.chunks(rows).for_each(|own| axpy(1.0, own, &mut sums));
        (tops, sums)
    }
}

impl Loss for Multinomial {
    fn profile(&self) -> Profile {
        let smooth = Profile { of_errors: false, by_rows: false, curvature: 0.5, ..Profile::SMOOTH };
        Profile { scores: self.classes, open: true, fades: true, ..smooth }
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        let (tops, sums) = self.exponentials(predictions, &mut vec![0.0; predictions.len()]);
        let own = predictions.chunks(tops.len()).zip(batch.targets.chunks(tops.len()));
        let mut values: Vec<f64> = sums.iter().map(|sum| sum.ln()).collect();
        for (predictions, targets) in own {
            let gaps = tops.iter().zip(predictions).zip(targets).map(|((top, p), y)| y * (top - p));
            values.iter_mut().zip(gaps).for_each(|(value, gap)| *value += gap);
        }
        Ok(batch.sum(&values, |value, _| value))
    }

    fn prox(&self, _: &mut [f64], _: f64, _: Batch) -> Result<()> {
        Err(Error::Invalid("the multinomial loss has no prox, and needs Newton's method".into()))
    }

    fn smoothing(&self, _: Scale) -> f64 {
        0.0
    }

    fn derive(&self, at: Smoothed, batch: Batch, Derivatives { slopes, curvatures }: Derivatives) -> Result<()> {
        let (_, mut shares) = self.exponentials(at.predictions, slopes);
        shares.iter_mut().for_each(|sum| *sum = sum.recip());
        let rows = shares.len();
        vectorized(
            #[inline(always)]
            || {
                let classes = slopes.chunks_mut(rows).zip(curvatures.chunks_mut(rows)).zip(batch.targets.chunks(rows));
                for ((slopes, curvatures), targets) in classes {
                    for ((slope, curvature), (y, share)) in
                        slopes.iter_mut().zip(curvatures).zip(targets.iter().zip(&shares))
                    {
                        let chance = *slope * share;
                        (*slope, *curvature) = (chance - y, chance * (1.0 - chance));
                    }
                }
            },
        );
        Ok(())
    }

    fn natural_step(&self, _: Scale) -> f64 {
        4.0 * self.classes as f64
    }
}
