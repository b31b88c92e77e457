//! The root's vectors: each row's summed prediction, and the loss's slope and curvature there. None is weighted.

use std::ops::Range;
use std::sync::Arc;

use super::rounded::{Rounded, Tally};
use super::search::{Profile, Rise};
use super::smoothing::Level;
use crate::block::{RowValues, chunks};
use crate::error::Result;
use crate::linalg::{axpy, sum_over, vectorized};
use crate::loss::{Batch, Derivatives, Labels, Loss, Smoothed};
use crate::sums::sums;

/// The rows that a pass takes at a time.
const RUN: usize = 512;
/// Up to this share of the rows, a list of them and their values is shorter than all values.
const FEW: f64 = 0.5;
/// A list of an envelope's curvatures is renewed in every round, which pays only up to this share.
const VERY_FEW: f64 = 0.2;
/// The share of the descent that a search may leave.
const PRECISION: f64 = 0.05;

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
        /// The weight of the rows that lie on kinks.
        on_kinks,
        /// The [tally](super::rounded::Tally) of rounded kinks.
        gap,
        within,
    }
}

/// All rows, side by side.
#[derive(Debug, Default)]
struct Points {
    predictions: Vec<f64>,
    /// Empty if the loss has no envelope.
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
    rounded: Option<&'p Rounded>,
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
        if let Some(rounded) = self.rounded {
            rounded.derive(moved, &self.batch.targets[rows], out);
            return Ok(());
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
    /// σ, which is 0 if the loss has no envelope.
    pub step: f64,
    pub rounded: Option<Rounded>,
    pub totals: Totals,
    /// The slopes that the agents last heard, if the next may go as changes to those.
    told: Vec<f64>,
}

impl Scores {
    pub fn new(labels: Arc<Labels>) -> Self {
        let count = labels.rows().count();
        let [predictions, slopes, curvatures, trial] = std::array::from_fn(|_| vec![0.0; count]);
        let all = Points { predictions, multipliers: Vec::new(), slopes, curvatures, trial };
        Self { rounded: Rounded::new(&labels), labels, all, step: 0.0, totals: Totals::ZERO, told: Vec::new() }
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

    /// Whether the loss has an envelope or rounded kinks.
    pub fn is_smoothed(&self) -> bool {
        self.step > 0.0 || self.rounded.is_some()
    }

    /// Goes to other predictions, with earlier slopes if there are any.
    pub fn restart(&mut self, predictions: Vec<f64>, slopes: Option<Vec<f64>>, level: Level) -> Result<()> {
        self.all.predictions = predictions;
        if let Some(rounded) = &mut self.rounded {
            rounded.sharpen(level.share, &self.all.predictions, level.columns);
        } else if level.step > 0.0 {
            (self.all.multipliers, self.step) =
                (slopes.unwrap_or_else(|| vec![0.0; self.all.slopes.len()]), level.step);
        }
        self.refresh()
    }

    /// Starts the duals of rounded kinks. Earlier slopes also take the present ones' place, until the next change.
    pub fn start_duals(&mut self, slopes: Option<Vec<f64>>) {
        let Some(rounded) = &mut self.rounded else { return };
        rounded.start(&self.all.predictions, slopes.as_deref());
        if let Some(slopes) = slopes {
            self.all.slopes = slopes;
            let gap = rounded.gap_of_duals(&self.all.predictions);
            self.totals = Totals { gap, within: self.totals.within, ..self.all.totals(self.labels.rows().roots()) };
        }
    }

    /// Rounded kinks take a new width. An envelope takes a new step, and its multipliers become the slopes.
    pub fn sharpen(&mut self, level: Level) -> Result<()> {
        if let Some(rounded) = &mut self.rounded {
            rounded.sharpen(level.share, &self.all.predictions, level.columns);
        } else if self.step > 0.0 {
            self.all.multipliers.copy_from_slice(&self.all.slopes);
            self.step = level.step;
        } else {
            return Ok(());
        }
        self.refresh()
    }

    /// Extends the reach of rounded kinks if too many rows have left it.
    pub fn keep_rows_within(&mut self, columns: f64) -> Result<()> {
        let within = self.totals.within;
        let Some(rounded) = self.rounded.as_mut().filter(|rounded| rounded.is_starved(within, columns)) else {
            return Ok(());
        };
        rounded.extend(&self.all.predictions, columns);
        self.refresh()
    }

    fn pass<'p>(labels: &'p Labels, step: f64, rounded: Option<&'p Rounded>, way: &'p [f64]) -> Pass<'p> {
        let roots = labels.rows().roots();
        Pass { loss: &**labels.loss(), step, rounded, batch: labels.batch(0, roots.len()), roots, way }
    }

    fn refresh(&mut self) -> Result<()> {
        self.all.probe(Self::pass(&self.labels, self.step, self.rounded.as_ref(), &[]), 0.0)?;
        self.accept();
        Ok(())
    }

    /// Takes the last probe as the present.
    fn accept(&mut self) {
        std::mem::swap(&mut self.all.slopes, &mut self.all.trial);
        self.totals = self.all.totals(self.labels.rows().roots());
        self.totals.on_kinks = self.step * self.totals.curvature;
        if let Some(rounded) = &self.rounded {
            let (Tally { gap, within }, totals) = (rounded.tally(&self.all.predictions), self.totals);
            self.totals = Totals { gap, within, on_kinks: totals.curvature / rounded.peak_curvature(), ..totals };
        }
    }

    /// Whether most rows may lie on straight pieces, where they have no curvature and keep their slopes.
    fn is_piecewise(&self) -> bool {
        self.rounded.is_some() || self.step > 0.0 && self.labels.loss().profile().by_rows
    }

    /// Moves the predictions to the best point along the way, and returns its distance.
    pub fn advance(&mut self, way: &[f64], profile: Profile) -> Result<f64> {
        let (pass, all) = (Self::pass(&self.labels, self.step, self.rounded.as_ref(), way), &mut self.all);
        let distance = profile.search(PRECISION, |distance| all.probe(pass, distance))?;
        if let Some(rounded) = &mut self.rounded {
            rounded.follow(&all.predictions, way, distance);
        }
        axpy(distance, way, &mut all.predictions);
        self.accept();
        Ok(distance)
    }

    /// What the agents are to hear of these slopes, in the iteration's scale: all of them, or their changes since the last call.
    pub fn tell(&mut self, mut slopes: Vec<f64>) -> RowValues {
        self.labels.rows().scale(0, &mut slopes);
        if !self.is_piecewise() {
            return RowValues::all(slopes);
        }
        let earlier = std::mem::replace(&mut self.told, slopes);
        let changes = (!earlier.is_empty()).then(|| differences(&self.told, Some(&earlier), FEW));
        changes.flatten().unwrap_or_else(|| RowValues::all(self.told.clone()))
    }

    /// The diagonal of the Hessian's model, as it travels.
    pub fn weights(&self) -> RowValues {
        let of_rounded = self.rounded.as_ref().map(|rounded| rounded.weights(&self.all.predictions));
        let values = of_rounded.unwrap_or_else(|| self.all.curvatures.clone());
        let share = if self.rounded.is_some() { FEW } else { VERY_FEW };
        self.is_piecewise()
            .then(|| differences(&values, None, share))
            .flatten()
            .unwrap_or_else(|| RowValues::all(values))
    }

    /// The loss, as the yardstick of the tolerance. Where the predictions may lie outside its domain, it is taken at
    /// their proximal points.
    pub fn value(&self) -> Result<f64> {
        let (pass, mut points, mut sum) = (Self::pass(&self.labels, self.step, None, &[]), Vec::new(), 0.0);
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

/// The differences at those places, if they are at most that share.
fn differences(values: &[f64], others: Option<&[f64]>, share: f64) -> Option<RowValues> {
    let mut places = Vec::new();
    for rows in chunks(0..values.len(), RUN) {
        let others = others.map(|others| &others[rows.clone()]);
        each_nonzero(&values[rows.clone()], others, |at| places.push((rows.start + at) as u32));
        if places.len() as f64 > share * values.len() as f64 {
            return None;
        }
    }
    let difference = |&m: &u32| values[m as usize] - others.map_or(0.0, |others| others[m as usize]);
    Some(RowValues { values: places.iter().map(difference).collect(), rows: Some(places) })
}
