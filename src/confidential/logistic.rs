//! One evaluation of the logistic loss. The label holder learns the sum of the parties' coarse bounds on their scores, and
//! that bound sets the length of two Fourier series. For `|p| < h − 18`, with `wₖ = (2π/h) / sinh(π²k/h)` and odd `k`:
//!
//! ```text
//! sigmoid(p) − ½    = Σ wₖ·sin(πkp/h)
//! log(2·cosh(p/2))  = log 2 + Σ wₖ·(h/πk)·(1 − cos(πkp/h))
//! ```

use std::f64::consts::{LN_2, PI, TAU};

use futures_util::future::OptionFuture;
use futures_util::join;

use super::member::Kept;
use super::{Member, Task};
use crate::error::{Error, Result};
use crate::linalg::vectorized;
use crate::mpc::{Series, Shared};

/// The work and the bytes of a step grow with the bound on the scores.
pub const LARGEST_SCORE: u64 = 2048;
/// Each party's bound on its part of the scores is a multiple of this.
const COARSENESS: f64 = 8.0;
/// Within this distance of `±h` the series turns back. It errs by `exp(−MARGIN)`.
const MARGIN: f64 = 18.0;
/// The last term's `πk/h`. Those left out add up to about 3e-8.
const CUTOFF: f64 = 5.6;

/// Means over the rows. The gradient is empty unless it was asked for.
pub struct Evaluation {
    /// The mean of `log(2·cosh(p/2))`, which less `y·p/2` is the loss.
    pub integral: f64,
    /// The means of `sigmoid(p) − ½` times 1, and times each standardized column that is no target.
    pub gradient: Vec<f64>,
}

/// The sigmoid less ½, and the integral, with a period of twice `half`.
fn series(half: f64) -> Series {
    let (mut sigmoid, mut integral) = (vec![0.0], vec![LN_2]);
    for k in (1..=(CUTOFF * half / PI) as u32 + 2).step_by(2).map(f64::from) {
        let weight = TAU / half / libm::sinh(PI * PI * k / half);
        sigmoid.extend([0.0, weight]);
        integral.extend([-weight * half / (PI * k), 0.0]);
        integral[0] += weight * half / (PI * k);
    }
    Series {
        stride: 2,
        coefficients: vec![sigmoid, integral],
        ranges: vec![0, libm::frexp(half).1],
        places: 30,
        ring: 64,
    }
}

impl Member {
    /// The scores are the sum of each party's `level`, and its `coefficients` times its standardized columns. It returns
    /// `None` if they are out of range. Away from the label holder the evaluation has zeros.
    pub fn logistic(&self, coefficients: &[f64], level: f64, with_gradient: bool) -> Result<Option<Evaluation>> {
        let (circuit, cast) = (&self.circuit, self.circuit.cast);
        let kept =
            self.last.as_deref().filter(|own| own.shape.features(cast, circuit.index).len() == coefficients.len());
        let kept =
            kept.ok_or_else(|| Error::Invalid("the coefficients do not go with the columns that were kept".into()))?;
        self.tell(&Task::Logistic { with_gradient })?;
        let scores = self.scores(kept, coefficients, level);
        circuit.run(async {
            let half = self.bound(&scores).await? as f64 + MARGIN;
            let turns = circuit.summed(scores.into_iter().map(|score| score / (2.0 * half)), 60);
            Some(self.evaluate(kept, &series(half), turns, with_gradient).await)
        })
    }

    /// This member's part of each row's score.
    fn scores(&self, kept: &Kept, coefficients: &[f64], level: f64) -> Vec<f64> {
        let scales = &kept.scales[kept.shape.span(self.circuit.index)];
        let factors: Vec<f64> = coefficients.iter().zip(scales).map(|(x, scale)| x * scale.1).collect();
        let mut scores =
            vec![level - factors.iter().zip(scales).map(|(x, scale)| x * scale.0).sum::<f64>(); kept.shape.rows];
        kept.table.visit_own(|j, rows, values| {
            if let Some(factor) = factors.get(j) {
                vectorized(
                    #[inline(always)]
                    || {
                        scores[rows]
                            .iter_mut()
                            .zip(values)
                            .for_each(|(score, &value)| *score += factor * f64::from(value as i32))
                    },
                );
            }
        });
        scores
    }

    /// The sum of the parties' bounds. If it is out of range, only the label holder learns more than that.
    async fn bound(&self, scores: &[f64]) -> Option<u64> {
        let (circuit, most) = (&self.circuit, 2.0 * LARGEST_SCORE as f64);
        let reach = scores.iter().fold(0.0, |reach: f64, score| reach.max(score.abs().min(most)));
        let steps = circuit.summed([(reach / COARSENESS).ceil()], 0).narrowed(0, 62);
        let sum = (circuit.reveal("bound", &steps, Some(circuit.cast.holder)).await[0] * COARSENESS) as u64;
        let told = circuit.announce(vec![sum.min(LARGEST_SCORE + 1)]).await[0];
        (told <= LARGEST_SCORE).then_some(told)
    }

    async fn evaluate(&self, kept: &Kept, series: &Series, turns: Shared, with_gradient: bool) -> Evaluation {
        let (circuit, Kept { shape, table, scales }) = (&self.circuit, kept);
        let (cast, size) = (circuit.cast, shape.rows.next_power_of_two().ilog2() as i32);
        let found = series.at(&turns, &[1, 0][..1 + usize::from(with_gradient)]).await;
        // Both keep as many places as leave room for their sums over the rows.
        let truncated = async |values: &Shared, places: i32| values.narrowed(places + 4, 64).lifted(places, 64).await;
        let integral = async { truncated(&found[0], (62 - series.ranges[1] - size).min(34)).await.sum() };
        let features = (0..cast.parties).flat_map(|party| shape.features(cast, party));
        let gradient = async |sigmoids: &Shared| {
            let sigmoids = truncated(sigmoids, 32 - (size + 1) / 2).await.mask_in(64, 64).await;
            Shared::concat([&sigmoids.shares.sum(), &table.correlate(&sigmoids).gather(features.clone())])
        };
        let means = async |what: &'static str, sums: Shared| -> Vec<f64> {
            circuit.reveal(what, &sums, Some(cast.holder)).await.iter().map(|sum| sum / shape.rows as f64).collect()
        };
        let gradient = OptionFuture::from(found.get(1).map(async |own| means("gradient", gradient(own).await).await));
        let (integral, gradient) = join!(async { means("mean loss", integral.await).await }, gradient);
        let mut gradient = gradient.unwrap_or_default();
        if let Some((level, rest)) = gradient.split_first_mut() {
            rest.iter_mut().zip(features).for_each(|(sum, j)| *sum = (*sum - scales[j].0 * *level) * scales[j].1);
        }
        Evaluation { integral: integral[0], gradient }
    }
}
