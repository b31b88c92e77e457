//! The root's vectors: each row's summed prediction, and the loss's slope and curvature there. None is weighted.

use std::ops::Range;
use std::sync::Arc;

use super::search::{Profile, Rise};
use crate::block::{RowValues, chunks};
use crate::error::Result;
use crate::linalg::{axpy, sum_over, vectorized};
use crate::loss::{Batch, Derivatives, Labels, Loss, Shape, Smoothed};
use crate::sums::sums;

/// The rows that a pass takes at a time.
const RUN: usize = 512;
/// Rows count as few below this share of all.
const FEW: f64 = 0.2;
/// The share of the descent that a search may leave: on all rows, and on few, where it must land on the right kink.
const PRECISION: (f64, f64) = (0.05, 1e-6);
/// The first list of rows covers this multiple of the expected distance, and each further one that multiple of the last.
const REACH: (f64, f64) = (1.5, 6.0);
/// A row whose slope changes along a direction is near a kink. It gets this share of its mean curvature there.
const CROSSED: f64 = 0.5;
/// Such a curvature fades by this factor in each round, and is forgotten at that share of a kink's.
const FADING: (f64, f64) = (0.3, 1e-3);

sums! {
    /// Weighted sums over the rows.
    Totals {
        slope,
        slope_squares,
        curvature,
        /// Of the curvature times the squared prediction.
        magnitude,
        /// Of the slope's distance from the multiplier, and of its square.
        shift,
        shift_squares,
    }
}

/// Some rows or all, side by side.
#[derive(Debug, Default)]
struct Points {
    predictions: Vec<f64>,
    /// Empty if the loss is not smoothed.
    multipliers: Vec<f64>,
    slopes: Vec<f64>,
    curvatures: Vec<f64>,
    /// The slopes at the last probe.
    trial: Vec<f64>,
}

/// What a pass over some points needs beside them.
#[derive(Clone, Copy)]
struct Pass<'p> {
    loss: &'p dyn Loss,
    step: f64,
    batch: Batch<'p>,
    roots: &'p [f64],
    way: &'p [f64],
}

impl Pass<'_> {
    fn runs(self) -> impl Iterator<Item = Range<usize>> {
        let count = self.roots.len();
        chunks(0..count, if self.loss.profile().by_rows { RUN } else { count })
    }

    /// Differentiates the loss on some rows, at a `distance` along the way.
    fn derive(
        self,
        (at, multipliers): (&[f64], &[f64]),
        distance: f64,
        rows: Range<usize>,
        moved: &mut Vec<f64>,
        out: Derivatives,
    ) -> Result<()> {
        moved.clear();
        moved.extend_from_slice(&at[rows.clone()]);
        if distance != 0.0 {
            axpy(distance, &self.way[rows.clone()], moved);
        }
        let multipliers = multipliers.get(rows.clone()).unwrap_or(moved);
        let weights = self.batch.weights.map(|weights| &weights[rows.clone()]);
        let batch = Batch { targets: &self.batch.targets[rows], weights };
        self.loss.derive(Smoothed { predictions: moved, multipliers, step: self.step }, batch, out)
    }
}

impl Points {
    /// Writes the trial slopes and the curvatures.
    fn probe(&mut self, pass: Pass, distance: f64) -> Result<Rise> {
        let (mut rise, mut moved) = (Rise::default(), Vec::new());
        for rows in pass.runs() {
            let (slopes, curvatures) = (&mut self.trial[rows.clone()], &mut self.curvatures[rows.clone()]);
            let at = (&self.predictions[..], &self.multipliers[..]);
            pass.derive(at, distance, rows.clone(), &mut moved, Derivatives { slopes, curvatures })?;
            if distance != 0.0 {
                let [amount, rate] = sum_over(
                    [slopes, curvatures, &self.slopes[rows.clone()], &pass.way[rows.clone()], &pass.roots[rows]],
                    #[inline(always)]
                    |[new, curvature, old, way, root]| {
                        [root * root * way * (new - old), root * root * way * way * curvature]
                    },
                );
                rise = Rise { amount: rise.amount + amount, rate: rise.rate + rate };
            }
        }
        Ok(rise)
    }

    fn totals(&self, roots: &[f64]) -> Totals {
        let multipliers = if self.multipliers.is_empty() { &self.slopes } else { &self.multipliers };
        let sums = sum_over(
            [&self.slopes, &self.curvatures, &self.predictions, multipliers, roots],
            #[inline(always)]
            |[slope, curvature, p, multiplier, root]| {
                let (w, shift) = (root * root, slope - multiplier);
                [w * slope, w * slope * slope, w * curvature, w * curvature * p * p, w * shift.abs(), w * shift * shift]
            },
        );
        Totals::from_numbers(sums.to_vec())
    }
}

#[derive(Debug)]
pub(super) struct Scores {
    pub labels: Arc<Labels>,
    all: Points,
    /// σ.
    pub step: f64,
    pub totals: Totals,
    /// The changes of the slopes that the agents have not heard of, unless those are many.
    changes: Option<RowValues>,
    /// The rows that have curvature, unless those are many.
    curved: Option<Vec<u32>>,
    /// Curvatures that rows have had or crossed lately.
    recent: Vec<(usize, f64)>,
}

impl Scores {
    pub fn new(labels: Arc<Labels>) -> Self {
        let count = labels.rows().count();
        let [predictions, slopes, curvatures, trial] = std::array::from_fn(|_| vec![0.0; count]);
        let all = Points { predictions, multipliers: Vec::new(), slopes, curvatures, trial };
        Self { labels, all, step: 0.0, totals: Totals::ZERO, changes: None, curved: None, recent: Vec::new() }
    }

    pub fn predictions(&self) -> &[f64] {
        &self.all.predictions
    }

    pub fn slopes(&self) -> &[f64] {
        &self.all.slopes
    }

    pub fn curvatures(&self) -> &[f64] {
        &self.all.curvatures
    }

    /// Goes to other predictions, with these multipliers or else zeros.
    pub fn restart(&mut self, predictions: Vec<f64>, multipliers: Option<Vec<f64>>, step: f64) -> Result<()> {
        let count = predictions.len();
        self.all.multipliers = if step > 0.0 { multipliers.unwrap_or_else(|| vec![0.0; count]) } else { Vec::new() };
        (self.all.predictions, self.step) = (predictions, step);
        self.recent.clear();
        self.refresh()
    }

    /// The multipliers become the slopes, and the envelope takes a new step.
    pub fn shift(&mut self, step: f64) -> Result<()> {
        if step == 0.0 {
            return Ok(());
        }
        let curved = self.curved.iter().flatten().map(|&m| m as usize);
        self.recent.extend(curved.map(|m| (m, self.all.curvatures[m])));
        self.all.multipliers.copy_from_slice(&self.all.slopes);
        self.step = step;
        self.refresh()
    }

    fn pass<'p>(labels: &'p Labels, step: f64, way: &'p [f64]) -> Pass<'p> {
        let roots = labels.rows().roots();
        Pass { loss: &**labels.loss(), step, batch: labels.batch(0, roots.len()), roots, way }
    }

    fn refresh(&mut self) -> Result<()> {
        self.all.probe(Self::pass(&self.labels, self.step, &[]), 0.0)?;
        self.accept();
        Ok(())
    }

    /// Takes the last probe of all rows as the present.
    fn accept(&mut self) {
        let Points { slopes, trial, curvatures, .. } = &mut self.all;
        std::mem::swap(slopes, trial);
        let (profile, most) = (self.labels.loss().profile(), (FEW * slopes.len() as f64) as usize);
        let is_piecewise = profile.by_rows && (profile.shape == Shape::Kinked || self.step > 0.0);
        self.curved = is_piecewise.then(|| differing(curvatures, None, most)).flatten();
        let changed =
            self.curved.as_ref().and(self.changes.as_ref()).and_then(|_| differing(slopes, Some(trial), most));
        let changes =
            changed.map(|rows| rows.iter().map(|&m| (m as usize, slopes[m as usize] - trial[m as usize])).collect());
        self.note(changes);
        self.totals = self.all.totals(self.labels.rows().roots());
    }

    fn note(&mut self, changes: Option<RowValues>) {
        self.changes = self.changes.take().zip(changes).map(|(earlier, later)| {
            if earlier.values.is_empty() {
                return later;
            }
            let mut pairs: Vec<_> = earlier.iter().chain(later.iter()).collect();
            pairs.sort_by_key(|pair| pair.0);
            pairs.chunk_by(|a, b| a.0 == b.0).map(|same| (same[0].0, same.iter().map(|pair| pair.1).sum())).collect()
        });
    }

    /// Moves the predictions to the best point along the way, and returns its distance.
    pub fn advance(&mut self, way: &[f64], profile: Profile) -> Result<f64> {
        if self.curved.is_some() {
            return self.advance_few(way, profile);
        }
        let (pass, all) = (Self::pass(&self.labels, self.step, way), &mut self.all);
        let distance = profile.search(PRECISION.0, |distance| all.probe(pass, distance))?;
        axpy(distance, way, &mut all.predictions);
        self.accept();
        Ok(distance)
    }

    /// Where most rows lie on a straight piece, one pass finds those whose slope changes, and the search reads no other.
    fn advance_few(&mut self, way: &[f64], profile: Profile) -> Result<f64> {
        let labels = self.labels.clone();
        let whole = Self::pass(&labels, self.step, way);
        let mut farthest = (REACH.0 * profile.guess()).min(profile.farthest);
        let rows = loop {
            let (rows, rise) = self.shortlist(whole, farthest)?;
            if rise + profile.slope(farthest) >= 0.0 || farthest >= profile.farthest || farthest == 0.0 {
                break rows;
            }
            farthest = (REACH.1 * farthest).min(profile.farthest);
        };
        let pick = |values: &[f64]| {
            if values.is_empty() { Vec::new() } else { rows.iter().map(|&m| values[m as usize]).collect() }
        };
        let (targets, weights, roots, own_way) =
            (pick(whole.batch.targets), whole.batch.weights.map(pick), pick(whole.roots), pick(way));
        let pass = Pass {
            batch: Batch { targets: &targets, weights: weights.as_deref() },
            roots: &roots,
            way: &own_way,
            ..whole
        };
        let Points { predictions, multipliers, slopes, curvatures, .. } = &self.all;
        let [predictions, multipliers, slopes, curvatures] =
            [predictions, multipliers, slopes, curvatures].map(|all| pick(all));
        let mut few = Points { predictions, multipliers, slopes, curvatures, trial: vec![0.0; rows.len()] };
        let before = few.totals(&roots);
        few.probe(pass, farthest)?;
        let secants =
            few.trial.iter().zip(&few.slopes).zip(&own_way).map(|((new, old), way)| (new - old) / (farthest * way));
        let crossed: Vec<_> = rows
            .iter()
            .zip(secants)
            .filter(|pair| pair.1 > 0.0)
            .map(|(&m, secant)| (m as usize, CROSSED * secant.min(self.step.recip())))
            .collect();
        self.recent.extend(crossed);
        let distance = Profile { farthest, ..profile }.search(PRECISION.1, |distance| few.probe(pass, distance))?;

        axpy(distance, way, &mut self.all.predictions);
        axpy(distance, &own_way, &mut few.predictions);
        std::mem::swap(&mut few.slopes, &mut few.trial);
        for (at, &m) in rows.iter().enumerate() {
            (self.all.slopes[m as usize], self.all.curvatures[m as usize]) = (few.slopes[at], few.curvatures[at]);
        }
        let (after, totals) = (few.totals(&roots), self.totals);
        self.totals = Totals {
            slope: totals.slope + (after.slope - before.slope),
            slope_squares: (totals.slope_squares - before.slope_squares).max(0.0) + after.slope_squares,
            shift: (totals.shift - before.shift).max(0.0) + after.shift,
            shift_squares: (totals.shift_squares - before.shift_squares).max(0.0) + after.shift_squares,
            ..after
        };
        let curved: Vec<u32> =
            rows.iter().zip(&few.curvatures).filter(|pair| *pair.1 != 0.0).map(|pair| *pair.0).collect();
        self.curved = (curved.len() as f64 <= FEW * way.len() as f64).then_some(curved);
        self.note(Some(
            rows.iter()
                .zip(few.slopes.iter().zip(&few.trial))
                .map(|(&m, (new, old))| (m as usize, new - old))
                .collect(),
        ));
        Ok(distance)
    }

    /// The rows that have curvature or get another slope within a distance, and the rise of the loss's slope over it.
    fn shortlist(&self, pass: Pass, distance: f64) -> Result<(Vec<u32>, f64)> {
        let (mut listed, mut rise, mut moved) = (Vec::new(), 0.0, Vec::new());
        let (mut slopes, mut curvatures) = ([0.0; RUN], [0.0; RUN]);
        let mut curved = self.curved.iter().flatten().map(|&m| m as usize).peekable();
        for rows in pass.runs() {
            let (slopes, curvatures) = (&mut slopes[..rows.len()], &mut curvatures[..rows.len()]);
            let at = (&self.all.predictions[..], &self.all.multipliers[..]);
            pass.derive(at, distance, rows.clone(), &mut moved, Derivatives { slopes, curvatures })?;
            axpy(-1.0, &self.all.slopes[rows.clone()], slopes);
            while let Some(m) = curved.next_if(|&m| m < rows.end) {
                slopes[m - rows.start] += f64::MIN_POSITIVE;
            }
            each_nonzero(slopes, None, |at| {
                let m = rows.start + at;
                listed.push(m as u32);
                rise += pass.roots[m].powi(2) * pass.way[m] * slopes[at];
            });
        }
        Ok((listed, rise))
    }

    /// For the agents, in the iteration's scale: the slopes, or their changes since the last call.
    pub fn news(&mut self) -> RowValues {
        let rows = self.labels.rows();
        match self.changes.replace(RowValues::none()) {
            Some(changes) if changes.values.len() as f64 <= FEW * rows.count() as f64 => {
                changes.iter().map(|(m, change)| (m, rows.roots()[m] * change)).collect()
            }
            _ => RowValues::all(self.scaled_slopes()),
        }
    }

    pub fn scaled_slopes(&self) -> Vec<f64> {
        let mut slopes = self.all.slopes.clone();
        self.labels.rows().scale(0, &mut slopes);
        slopes
    }

    /// The curvatures as they travel.
    pub fn weights(&mut self) -> RowValues {
        let mut pairs = std::mem::take(&mut self.recent);
        let Some(rows) = &self.curved else { return RowValues::all(self.all.curvatures.clone()) };
        let (decay, least) = (FADING.0, FADING.1 / self.step);
        pairs.extend(rows.iter().map(|&m| (m as usize, self.all.curvatures[m as usize])));
        pairs.sort_by_key(|pair| pair.0);
        let largest = |same: &[(usize, f64)]| (same[0].0, same.iter().fold(0.0, |most, pair| pair.1.max(most)));
        let weights: RowValues = pairs.chunk_by(|a, b| a.0 == b.0).map(largest).collect();
        self.recent = weights.iter().map(|(m, weight)| (m, decay * weight)).filter(|pair| pair.1 > least).collect();
        weights
    }

    /// The loss, as the yardstick of the tolerance. Where the predictions may lie outside its domain, it is taken at
    /// their proximal points.
    pub fn value(&self) -> Result<f64> {
        let (pass, mut points, mut sum) = (Self::pass(&self.labels, self.step, &[]), Vec::new(), 0.0);
        for rows in pass.runs() {
            points.clear();
            points.extend_from_slice(&self.all.predictions[rows.clone()]);
            if self.step > 0.0 {
                axpy(self.step, &self.all.multipliers[rows.clone()], &mut points);
                axpy(-self.step, &self.all.slopes[rows.clone()], &mut points);
            }
            sum += self.labels.unscaled_value(rows.start, &mut points)?;
        }
        Ok(sum)
    }
}

/// Calls `visit` with each place at which `values` differ from `others`, or else from zero.
#[inline(always)]
fn each_nonzero(values: &[f64], others: Option<&[f64]>, mut visit: impl FnMut(usize)) {
    const WORD: usize = u64::BITS as usize;
    for (word, run) in values.chunks(WORD).enumerate() {
        let others = others.map_or(&[0.0; WORD][..], |others| &others[word * WORD..]);
        let mut bits = vectorized(
            #[inline(always)]
            || run.iter().zip(others).enumerate().fold(0, |bits, (at, (a, b))| bits | u64::from(a != b) << at),
        );
        while bits != 0 {
            visit(word * WORD + bits.trailing_zeros() as usize);
            bits &= bits - 1;
        }
    }
}

/// Those places, if there are at most `most`.
fn differing(values: &[f64], others: Option<&[f64]>, most: usize) -> Option<Vec<u32>> {
    let mut places = Vec::new();
    for rows in chunks(0..values.len(), RUN) {
        let others = others.map(|others| &others[rows.clone()]);
        each_nonzero(&values[rows.clone()], others, |at| places.push((rows.start + at) as u32));
        if places.len() > most {
            return None;
        }
    }
    Some(places)
}
