//! A loss that is straight between its kinks, with each kink [rounded off](Rounding), and each row's duals.

use std::sync::Arc;

use crate::linalg::{Rounding, above_tangent, axpy, sum_over, vectorized};
use crate::loss::{Derivatives, Kink, Kinks, Labels};

/// The first width and the longest reach, as multiples of the targets' spread.
const FIRST_WIDTH: f64 = 0.5;
const LONGEST_REACH: f64 = 10.0;
/// The reach takes in this many rows for each column. Only those rows cost work, and more would not shorten the fit.
const ROWS_PER_COLUMN: f64 = 10.0;
/// The reach is found from a sample in which this many rows lie within it.
const SAMPLED: usize = 16;

#[derive(Debug)]
pub(super) struct Rounded {
    labels: Arc<Labels>,
    kinks: Kinks,
    width: f64,
    reach: f64,
    rounding: Rounding,
    /// For each kink, one for each row.
    duals: Vec<Vec<f64>>,
}

/// Sums over the rows and the kinks.
pub(super) struct Tally {
    /// How far the loss lies above the tangents that have the rounded slopes.
    pub gap: f64,
    /// The number of rows within the reach.
    pub within: f64,
}

/// A row's distance from a kink, and the sign with which its prediction enters that.
#[inline(always)]
fn argument(of_errors: bool, kink: Kink, prediction: f64, target: f64) -> (f64, f64) {
    if of_errors { (prediction - target - kink.place, 1.0) } else { (prediction * target - kink.place, target) }
}

impl Rounded {
    /// `None` unless the loss needs smoothing and can name its kinks.
    pub fn new(labels: &Arc<Labels>) -> Option<Self> {
        let kinks = labels.loss().kinks(labels.scale()).filter(|_| labels.loss().smoothing(labels.scale()) > 0.0)?;
        let rounding = Rounding::default();
        Some(Self { labels: labels.clone(), kinks, width: 0.0, reach: 0.0, rounding, duals: Vec::new() })
    }

    fn of_errors(&self) -> bool {
        self.labels.loss().profile().of_errors
    }

    fn targets(&self) -> &[f64] {
        self.labels.batch(0, self.labels.rows().count()).targets
    }

    /// Whether the loss's own kinks are round already, so that the gap vanishes before the rounding does.
    pub fn is_blunt(&self) -> bool {
        self.kinks.width > 0.0
    }

    pub fn steepness(&self) -> f64 {
        self.kinks.middle.abs() + self.half_rise()
    }

    fn half_rise(&self) -> f64 {
        self.kinks.all.iter().map(|kink| kink.half).sum()
    }

    pub fn longest_reach(&self) -> f64 {
        LONGEST_REACH * self.labels.scale().spread
    }

    /// The barrier's weight for a row of mean weight.
    pub fn barrier(&self) -> f64 {
        let rows = self.labels.rows();
        0.5 * self.width * self.half_rise() * rows.total() / rows.count() as f64
    }

    /// The curvature of a row that lies on a kink.
    pub fn peak_curvature(&self) -> f64 {
        self.half_rise() / self.width.max(self.kinks.width)
    }

    /// The mean curvature if the slope rose evenly over the reach, with this many rows within it.
    pub fn even_curvature(&self, within: f64) -> f64 {
        self.half_rise() / self.reach * within.max(1.0) / self.labels.rows().count() as f64
    }

    /// Takes that share of the first width, and the reach that suits so many columns.
    pub fn sharpen(&mut self, share: f64, predictions: &[f64], columns: f64) {
        (self.width, self.reach) = (share * FIRST_WIDTH * self.labels.scale().spread, 0.0);
        self.extend(predictions, columns);
    }

    /// Whether the steps have left far fewer rows within the reach than it is meant to have.
    pub fn is_starved(&self, within: f64, columns: f64) -> bool {
        2.0 * within < ROWS_PER_COLUMN * (columns + 1.0) && self.reach < self.longest_reach()
    }

    /// Lets the reach grow until it has its rows. Rows on a kink do not count, since ties can put any number there.
    pub fn extend(&mut self, predictions: &[f64], columns: f64) {
        let (wanted, width) = ((ROWS_PER_COLUMN * (columns + 1.0)) as usize, self.width.max(self.kinks.width));
        let stride = if wanted < predictions.len() { (wanted / SAMPLED).max(1) } else { predictions.len() };
        let (of_errors, targets, roots) = (self.of_errors(), self.targets(), self.labels.rows().roots());
        let mut distances = Vec::new();
        for &kink in &self.kinks.all {
            let sample = (0..predictions.len()).step_by(stride).filter(|&m| roots[m] > 0.0);
            let sample = sample.map(|m| argument(of_errors, kink, predictions[m], targets[m]).0.abs());
            distances.extend(sample.filter(|&distance| distance > 2.0 * width));
        }
        let rank = wanted.div_ceil(stride);
        let found = (rank < distances.len()).then(|| *distances.select_nth_unstable_by(rank, f64::total_cmp).1);
        // The margin takes in all rows that are tied with the one that was found.
        self.reach = (1.25 * found.unwrap_or(f64::INFINITY)).min(self.longest_reach()).max(self.reach);
        // Where the loss has a width of its own, the tails fade once the rounding is as narrow.
        self.rounding = Rounding::new(width, (1.0 - width / self.reach) * (self.width / width).powi(2));
    }

    /// Starts the duals at these slopes of the loss, or else at the rounded ones.
    pub fn start(&mut self, predictions: &[f64], slopes: Option<&[f64]>) {
        let (of_errors, targets) = (self.of_errors(), self.targets());
        let mut below = self.kinks.middle - self.half_rise();
        let duals = self.kinks.all.iter().map(|&kink| {
            let centre = below + kink.half;
            below = centre + kink.half;
            let dual = |m: usize| {
                let (e, sign) = argument(of_errors, kink, predictions[m], targets[m]);
                let given = |slopes: &[f64]| ((sign * slopes[m] - centre) / kink.half).clamp(-1.0, 1.0);
                slopes.map_or_else(|| self.rounding.slope(e), given)
            };
            (0..predictions.len()).map(dual).collect()
        });
        self.duals = duals.collect();
    }

    /// The loss's slopes that the duals stand for. The last step has balanced them, wherever its search ended.
    pub fn dual_slopes(&self) -> Vec<f64> {
        let (of_errors, targets) = (self.of_errors(), self.targets());
        let mut slopes = vec![self.kinks.middle; targets.len()];
        self.kinks.all.iter().zip(&self.duals).for_each(|(kink, duals)| axpy(kink.half, duals, &mut slopes));
        slopes.iter_mut().zip(targets).for_each(|(slope, &y)| *slope *= if of_errors { 1.0 } else { y });
        slopes
    }

    /// Writes the rounded slopes and curvatures of some rows.
    pub fn derive(&self, predictions: &[f64], targets: &[f64], out: Derivatives) {
        let (of_errors, rounding, Derivatives { slopes, curvatures }) = (self.of_errors(), self.rounding, out);
        slopes.fill(0.0);
        curvatures.fill(0.0);
        for (at, &kink) in self.kinks.all.iter().enumerate() {
            let middle = if at == 0 { self.kinks.middle } else { 0.0 };
            let rows = slopes.iter_mut().zip(&mut *curvatures).zip(predictions.iter().zip(targets));
            vectorized(
                #[inline(always)]
                move || {
                    for ((slope, curvature), (&p, &y)) in rows {
                        let (e, sign) = argument(of_errors, kink, p, y);
                        let own = rounding.derive(e);
                        *slope += sign * (middle + kink.half * own.0);
                        *curvature += kink.half * own.1;
                    }
                },
            );
        }
    }

    /// Moves the duals, before the predictions go that distance along the way.
    pub fn follow(&mut self, predictions: &[f64], way: &[f64], distance: f64) {
        let (of_errors, rounding, mut duals) = (self.of_errors(), self.rounding, std::mem::take(&mut self.duals));
        for (&kink, duals) in self.kinks.all.iter().zip(&mut duals) {
            let rows = duals.iter_mut().zip(way).zip(predictions.iter().zip(self.targets()));
            vectorized(
                #[inline(always)]
                move || {
                    for ((dual, way), (&p, &y)) in rows {
                        let (e, sign) = argument(of_errors, kink, p, y);
                        *dual = rounding.follow(e, *dual, sign * way, distance);
                    }
                },
            );
        }
        self.duals = duals;
    }

    /// Each row's [weight](Rounding::weight) in the Hessian.
    pub fn weights(&self, predictions: &[f64]) -> Vec<f64> {
        let (of_errors, rounding, mut weights) = (self.of_errors(), self.rounding, vec![0.0; predictions.len()]);
        for (&kink, duals) in self.kinks.all.iter().zip(&self.duals) {
            let rows = weights.iter_mut().zip(duals).zip(predictions.iter().zip(self.targets()));
            vectorized(
                #[inline(always)]
                move || {
                    for ((weight, &dual), (&p, &y)) in rows {
                        *weight += kink.half * rounding.weight(argument(of_errors, kink, p, y).0, dual);
                    }
                },
            );
        }
        weights
    }

    pub fn tally(&self, predictions: &[f64]) -> Tally {
        let (of_errors, rounding, width, reach) = (self.of_errors(), self.rounding, self.kinks.width, self.reach);
        self.kinks.all.iter().fold(Tally { gap: 0.0, within: 0.0 }, |sums, &kink| {
            let [gap, within] = sum_over(
                [predictions, self.targets(), self.labels.rows().roots()],
                #[inline(always)]
                move |[p, y, root]| {
                    let e = argument(of_errors, kink, p, y).0;
                    let counts = (e.abs() < reach) & (root > 0.0);
                    [root * root * above_tangent(e, width, rounding.slope(e)), if counts { 1.0 } else { 0.0 }]
                },
            );
            Tally { gap: sums.gap + kink.half * gap, within: sums.within + within }
        })
    }

    /// How far the loss lies above the tangents that have the duals as their slopes.
    pub fn gap_of_duals(&self, predictions: &[f64]) -> f64 {
        let (of_errors, roots) = (self.of_errors(), self.labels.rows().roots());
        let of_kink = |(&kink, duals): (&Kink, &Vec<f64>)| {
            let rows = predictions.iter().zip(self.targets()).zip(duals.iter().zip(roots));
            let gaps = rows.map(|((&p, &y), (&dual, root))| {
                root * root * above_tangent(argument(of_errors, kink, p, y).0, self.kinks.width, dual)
            });
            kink.half * gaps.sum::<f64>()
        };
        self.kinks.all.iter().zip(&self.duals).map(of_kink).sum()
    }
}
