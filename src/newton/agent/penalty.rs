//! An agent's penalty as Newton's method sees it: L2 as it is, and each term with kinks as a Moreau envelope.
//! Where the loss's kinks are [rounded off](super::rounded), so are those of a penalty that couples no coefficients.

use faer::Mat;

use super::rounded::Rounded;
use crate::block::Rows;
use crate::error::{Error, Result};
use crate::linalg::BlockDiagonal;
use crate::newton::messages::{FARTHEST, Strain, Tuning};
use crate::penalty::{Coordinate, Envelope, Other, Penalty};

/// A stiffer envelope of a coefficient's kinks would drown its column's curvature in rounding errors.
const STIFFEST: f64 = 1e7;
/// The sweeps of coordinate descent that foresee a step.
const SWEEPS: usize = 5;
/// The error of a sampled slope along a line, as a share of the whole gain, and the most samples.
const SAMPLING: (f64, usize) = (0.01, 120);

/// One coefficient's envelope at a point.
#[derive(Clone, Copy, Debug, Default)]
struct Kink {
    stiffness: f64,
    multiplier: f64,
    /// The proximal point, and the slope there.
    nearest: f64,
    slope: f64,
    /// The proximal point sits on a kink.
    held: bool,
    /// The curvature, if its kinks are rounded off instead.
    weight: f64,
}

#[derive(Debug)]
pub(super) struct SmoothedPenalty {
    pub penalty: Penalty,
    kinks: Vec<Kink>,
    /// The columns that take part and have an envelope.
    kinked: Vec<usize>,
    pub rounded: Rounded,
    pub is_rounded: bool,
    /// The terms that are not known to act on each coefficient alone.
    terms: Vec<Envelope>,
    /// Those terms' gradient.
    force: Vec<f64>,
}

impl SmoothedPenalty {
    /// No penalty on that many columns.
    pub fn new(size: usize) -> Self {
        let (kinks, force) = (vec![Kink::default(); size], vec![0.0; size]);
        Self {
            penalty: Penalty::none(size),
            kinks,
            kinked: Vec::new(),
            rounded: Rounded::default(),
            is_rounded: false,
            terms: Vec::new(),
            force,
        }
    }

    /// Keeps the multipliers of terms that seem to have changed in weight alone.
    pub fn replace(&mut self, penalty: Penalty) -> Result<()> {
        let mut earlier = std::mem::take(&mut self.terms).into_iter();
        for (weight, other) in penalty.others() {
            if let Other::Oracle(_) = other {
                return Err(Error::Invalid("the Newton solver needs a penalty's prox".into()));
            }
            let mut term = Envelope::new(other, self.kinks.len(), (1.0, 1.0));
            if let Some(old) = earlier.next().filter(|old| old.multiplier.len() == term.multiplier.len()) {
                (term.weight, term.multiplier) = (old.weight, old.multiplier);
            }
            term.set_weight(*weight);
            self.terms.push(term);
        }
        self.penalty = penalty;
        self.force.fill(0.0);
        Ok(())
    }

    /// Decides on the kind of smoothing, before the first step with a penalty.
    pub fn begin(&mut self, tuning: Tuning, columns: &[usize]) {
        (self.is_rounded, self.rounded) = (tuning.barrier > 0.0 && !self.couples(), Rounded::default());
        self.watch(columns);
    }

    /// Must follow any change of the penalty, or of the columns that take part.
    pub fn watch(&mut self, columns: &[usize]) {
        let (coordinates, kinks) = (self.penalty.coordinates(), &mut self.kinks);
        let plain: Vec<usize>;
        (self.kinked, plain) =
            columns.iter().partition(|&&j| !self.is_rounded && coordinates[j].kinks().next().is_some());
        plain.into_iter().for_each(|j| kinks[j] = Kink::default());
    }

    /// Whether it has no kink on the columns that take part.
    pub fn is_smooth(&self) -> bool {
        self.kinked.is_empty() && self.rounded.is_empty() && !self.couples()
    }

    pub fn couples(&self) -> bool {
        !self.terms.is_empty()
    }

    pub fn tune(&mut self, tuning: Tuning, norms: &[f64]) {
        self.rounded.tune(tuning);
        let curvature = |j: usize| tuning.reference * norms[j] + self.penalty.coordinates()[j].l2;
        self.kinked.iter().for_each(|&j| self.kinks[j].stiffness = tuning.stiffness.min(STIFFEST) * curvature(j));
        if !self.couples() {
            return;
        }
        let largest = (0..norms.len()).map(curvature).fold(0.0, f64::max);
        let typical = ((0..norms.len()).map(|j| curvature(j).ln()).sum::<f64>() / norms.len() as f64).exp();
        self.terms
            .iter_mut()
            .for_each(|term| term.stiffness = (tuning.stiffness * typical).min(term.stiffest * largest));
    }

    /// Goes to `x`.
    pub fn visit(&mut self, x: &[f64]) -> Result<()> {
        let mut last = None;
        for (j, slope, weight) in self.rounded.derive(x) {
            let earlier = if last.replace(j) == Some(j) { self.kinks[j] } else { Kink::default() };
            self.kinks[j] = Kink { slope: earlier.slope + slope, weight: earlier.weight + weight, ..earlier };
        }
        for &j in &self.kinked {
            let (kink, coordinate, x) =
                (&mut self.kinks[j], Coordinate { l2: 0.0, ..self.penalty.coordinates()[j] }, x[j]);
            kink.nearest = coordinate.minimizer(kink.stiffness, kink.stiffness * x + kink.multiplier);
            kink.held = !coordinate.is_smooth_at(kink.nearest);
            let pull = kink.multiplier + kink.stiffness * (x - kink.nearest);
            kink.slope = if kink.held { pull } else { coordinate.slope(kink.nearest) };
        }
        self.force.fill(0.0);
        self.terms.iter_mut().try_for_each(|term| term.add_gradient(x, &mut self.force))
    }

    /// The multipliers become the slopes at the last point.
    pub fn shift(&mut self, norms: &[f64]) {
        self.kinked.iter().for_each(|&j| self.kinks[j].multiplier = self.kinks[j].slope);
        self.terms.iter_mut().for_each(|term| term.update(norms, &mut self.force));
    }

    /// The subgradient of a coefficient's kinks at `x` that best offsets the loss's `slope`, and the gradient it leaves.
    pub fn offset(&self, column: usize, x: f64, slope: f64) -> (f64, f64) {
        let coordinate = self.penalty.coordinates()[column];
        let (smooth, (low, high)) = (slope + coordinate.l2 * x + self.force[column], coordinate.subgradients(x));
        let subgradient = (-smooth).max(low).min(high);
        (subgradient, smooth + subgradient)
    }

    /// Lets a column with that squared norm take part, whose coefficient is `x`, where the loss has that slope.
    pub fn admit(&mut self, column: usize, [x, slope, norm]: [f64; 3], rows: &Rows, tuning: Tuning) {
        let coordinate = self.penalty.coordinates()[column];
        if self.is_rounded {
            self.rounded.admit(column, coordinate, [x, slope + coordinate.l2 * x, norm], rows, tuning);
        } else {
            self.kinks[column].multiplier = self.offset(column, x, slope).0;
        }
    }

    /// The gradient that is left at a coefficient's `answer`. Off a rounded kink that is the rounded problem's gradient,
    /// because the rest is part of the primal gap.
    pub fn error(&self, column: usize, answer: f64, slope: f64) -> f64 {
        if self.is_rounded && self.penalty.coordinates()[column].is_smooth_at(answer) {
            slope + self.slope(column, answer)
        } else {
            self.offset(column, answer, slope).1
        }
    }

    /// The gradient at the last point, of which `x` is this column's entry.
    pub fn slope(&self, column: usize, x: f64) -> f64 {
        self.penalty.coordinates()[column].l2 * x + self.kinks[column].slope + self.force[column]
    }

    /// Looks ahead from the last point, `x`, to where a step on these columns alone would end, given the loss's `hessian`
    /// and the whole `gradient`. Each envelope is then taken to be the piece that it is on there. Returns the change in
    /// the gradient.
    pub fn foresee(&mut self, columns: &[usize], x: &[f64], hessian: &BlockDiagonal, gradient: &[f64]) -> Vec<f64> {
        let coordinates = self.penalty.coordinates();
        let mut changes = vec![0.0; columns.len()];
        if self.kinked.is_empty() {
            return changes;
        }
        let diagonal = hessian.diagonal();
        let mut pull: Vec<f64> =
            columns.iter().zip(gradient).map(|(&j, gradient)| self.kinks[j].slope - gradient).collect();
        let (mut ends, mut nearest): (Vec<f64>, Vec<f64>) =
            columns.iter().map(|&j| (x[j], self.kinks[j].nearest)).unzip();
        for _ in 0..if let BlockDiagonal::Dense(_) = hessian { SWEEPS } else { 1 } {
            for (at, &j) in columns.iter().enumerate() {
                let (kink, own) = (self.kinks[j], diagonal[at] + coordinates[j].l2);
                let mut step = pull[at] / own;
                if kink.stiffness > 0.0 {
                    let joint = (own.recip() + kink.stiffness.recip()).recip();
                    let shifted = ends[at] + step + kink.multiplier / kink.stiffness;
                    nearest[at] = Coordinate { l2: 0.0, ..coordinates[j] }.minimizer(joint, joint * shifted);
                    step -= joint * (shifted - nearest[at]) / own;
                }
                ends[at] += step;
                hessian.add_column(at, -step, &mut pull);
                pull[at] -= step * coordinates[j].l2;
            }
        }
        for ((change, &j), nearest) in changes.iter_mut().zip(columns).zip(nearest) {
            let (kink, coordinate) = (&mut self.kinks[j], Coordinate { l2: 0.0, ..coordinates[j] });
            kink.held = !coordinate.is_smooth_at(nearest);
            let slope =
                if kink.held { kink.multiplier + kink.stiffness * (x[j] - nearest) } else { coordinate.slope(nearest) };
            *change = slope - kink.slope;
        }
        changes
    }

    /// The diagonal part of the Hessian at the last point.
    pub fn curvature(&self, column: usize) -> f64 {
        let kink = self.kinks[column];
        self.penalty.coordinates()[column].l2 + if kink.held { kink.stiffness } else { kink.weight }
    }

    /// The rest of that Hessian, if there is any.
    pub fn coupling(&mut self) -> Result<Option<Mat<f64>>> {
        if !self.couples() {
            return Ok(None);
        }
        let size = self.kinks.len();
        let (mut hessian, mut unit) = (Mat::zeros(size, size), vec![0.0; size]);
        for j in 0..size {
            unit[j] = 1.0;
            self.terms.iter_mut().try_for_each(|term| term.add_curvature(Some(&unit), hessian.col_as_slice_mut(j)))?;
            unit[j] = 0.0;
        }
        // Finite differences of a prox are not quite symmetric.
        Ok(Some(Mat::from_fn(size, size, |i, j| 0.5 * (hessian[(i, j)] + hessian[(j, i)]))))
    }

    /// Moves the last point, `x`, exactly onto the kinks and within the bounds. The cost that it returns is how far
    /// the terms at the new `x` lie above their tangents.
    pub fn snap(&mut self, x: &mut [f64]) -> Result<Strain> {
        self.terms.iter().for_each(|term| term.snap(x));
        let (mut moved, (gap, mut slack)) = (0.0, self.rounded.snap(x, self.penalty.coordinates()));
        for &j in &self.kinked {
            let (x, kink, coordinate) = (&mut x[j], self.kinks[j], self.penalty.coordinates()[j]);
            if kink.held || self.terms.is_empty() {
                *x = kink.nearest;
            } else {
                *x = x.clamp(coordinate.lower, coordinate.upper);
                slack += coordinate.l1 * x.abs() - kink.slope * *x;
            }
            moved += (kink.slope - kink.multiplier).powi(2) / kink.stiffness;
        }
        for term in &mut self.terms {
            moved += term.pending_gain();
            slack += term.slack(x)?;
        }
        Ok(Strain { moved, gap, cost: slack, way: 0.0 })
    }

    /// The stretches of the line from the last point, `x`, on which the penalty's slope rises. Beyond a rise of `gain`
    /// no search will go.
    pub fn ramps(&mut self, x: &[f64], direction: &[f64], gain: f64) -> Result<Vec<f64>> {
        let mut ramps = Vec::new();
        for &j in &self.kinked {
            let (kink, coordinate, x, d) = (self.kinks[j], self.penalty.coordinates()[j], x[j], direction[j]);
            for place in coordinate.kinks().filter(|_| d != 0.0) {
                let (low, high) = coordinate.subgradients(place);
                let ends = [low, high].map(|slope| (place - x + (slope - kink.multiplier) / kink.stiffness) / d);
                let (start, end) = (ends[0].min(ends[1]).max(0.0), ends[0].max(ends[1]).min(FARTHEST));
                if start < end {
                    ramps.extend([start, end, kink.stiffness * d * d]);
                }
            }
        }
        if self.couples() || !self.rounded.is_empty() {
            self.sample(x, direction, gain, &mut ramps)?;
        }
        Ok(ramps)
    }

    /// Halves the stretches between samples of the rounded kinks' and the other terms' slope until it is straight on each.
    fn sample(&mut self, x: &[f64], direction: &[f64], gain: f64, ramps: &mut Vec<f64>) -> Result<()> {
        self.terms.iter_mut().for_each(|term| term.aim(direction));
        let rounded = self.rounded.along(x, direction);
        let mut rise = |at: f64| {
            self.terms.iter_mut().map(|term| term.rise(at)).sum::<Result<f64>>().map(|sum| (at, sum + rounded(at)))
        };
        let (mut near, mut ahead, mut budget) = ((0.0, 0.0), vec![rise(2.0)?], SAMPLING.1);
        while let Some(&far) = ahead.last() {
            let middle = rise(0.5 * (near.0 + far.0))?;
            budget = budget.saturating_sub(1);
            if budget > 0 && (middle.1 - 0.5 * (near.1 + far.1)).abs() > SAMPLING.0 * gain {
                ahead.push(middle);
                continue;
            }
            if far.1 > near.1 {
                ramps.extend([near.0, far.0, (far.1 - near.1) / (far.0 - near.0)]);
            }
            near = far;
            ahead.pop();
            if near.1 >= gain {
                break;
            } else if ahead.is_empty() && near.0 < FARTHEST {
                ahead.push(rise(FARTHEST)?);
            }
        }
        Ok(())
    }

    /// Whether the penalty holds a coefficient back that moves in this direction without end.
    pub fn resists(&self, column: usize, direction: f64) -> bool {
        self.couples() || self.penalty.coordinates()[column].restrains(direction)
    }
}
