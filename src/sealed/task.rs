//! What a sealed fit is given: the public task, and each member's own data.

use ndarray::ArrayView2;

use super::Joined;
use crate::loss::Family;
use crate::penalty::Penalty;

pub const MOST_PARTIES: usize = 8;
pub const MOST_COLUMNS: usize = 1000;

/// All members know this, the helper too.
pub struct Task {
    pub family: Family,
    /// Each party's penalty at an alpha of 1. Its length is the party's number of columns.
    pub penalties: Vec<Penalty>,
    pub is_centred: bool,
    /// Whether a column of ones follows the label holder's columns.
    pub has_intercept: bool,
    pub is_classifying: bool,
    pub is_weighted: bool,
    pub has_offset: bool,
    /// Whether the loss has class weights, which the measures have not.
    pub has_class_weights: bool,
    pub has_errors: bool,
    /// Whether the errors are a sandwich, as they are with sampling weights or with clusters.
    pub is_robust: bool,
    pub has_sampling_weights: bool,
    pub has_clusters: bool,
    /// No measure is opened of fewer held-out rows with weight.
    pub least_held_out: usize,
    /// Whether the fit is compared with the label holder's own model on the held-out rows.
    pub has_rival: bool,
    pub tol: f64,
    pub most_steps: usize,
    /// The share of its sampling error to which a coefficient is opened, or 0 for all digits.
    pub round_answer: f64,
}

impl Task {
    pub fn widths(&self) -> Vec<usize> {
        self.penalties.iter().map(|own| own.coordinates().len()).collect()
    }

    /// The number of variables.
    pub fn size(&self) -> usize {
        self.widths().iter().sum::<usize>() + usize::from(self.has_intercept)
    }

    /// Whether a party without a penalty fits an orthonormal basis of its columns. Sharp kinks leave few digits for columns
    /// that nearly cancel.
    pub(super) fn whitens(&self, party: usize) -> bool {
        self.family.is_kinked()
            && self.penalties.get(party).is_some_and(|own| own.is_none() && !own.coordinates().is_empty())
    }

    /// Whether standard errors rest on the observed curvature, and not on the expected one.
    pub(super) fn is_observed(&self) -> bool {
        self.is_robust && !self.has_sampling_weights
    }

    /// Whether all rows have the same weight and the same score in the empty model.
    pub(super) fn is_even(&self) -> bool {
        !(self.is_weighted || self.has_offset || matches!(self.family, Family::NegativeBinomial { .. }))
    }
}

/// One member's part of some rows. The helper has no columns.
pub struct Data<'a> {
    pub block: ArrayView2<'a, f64>,
    /// One for each problem. Only the label holder's count, and the others bring blank ones.
    pub responses: Vec<Response>,
    /// The rows' weights in the measures of a classification, which lack the class weights. It may be empty.
    pub weights: Vec<f64>,
    /// Under a hidden intersection, the block is the whole file, and the vectors are for the rows that the join has `covered`.
    pub joined: Option<Joined<'a>>,
}

/// When each row is at risk. A vector that is not given is empty.
#[derive(Clone, Default)]
pub struct FollowUp {
    pub times: Vec<f64>,
    pub entries: Vec<f64>,
    pub strata: Vec<f64>,
}

#[derive(Clone)]
pub struct Response {
    pub(super) targets: Vec<f64>,
    /// They are scaled to a mean of 1, and have [`Self::WEIGHT_PLACES`].
    pub(super) weights: Vec<f64>,
    pub(super) offsets: Vec<f64>,
    pub(super) follow_up: FollowUp,
    /// Each row's cluster, or a negative number for a row without weight. It may be empty.
    pub clusters: Vec<f64>,
    /// Each row's score under the label holder's own model, without its offset. It may be empty.
    pub rivals: Vec<f64>,
    /// What the weights were divided by.
    pub(super) unit: f64,
}

impl Response {
    pub(super) const WEIGHT_PLACES: i32 = 30;

    /// Weights and offsets may be empty.
    pub fn new(targets: Vec<f64>, mut weights: Vec<f64>, mut offsets: Vec<f64>, follow_up: FollowUp) -> Self {
        weights.resize(targets.len(), 1.0);
        offsets.resize(targets.len(), 0.0);
        let (unit, last) = (weights.iter().sum::<f64>() / weights.len() as f64, f64::from(1 << Self::WEIGHT_PLACES));
        if unit > 0.0 {
            weights.iter_mut().for_each(|weight| *weight = (*weight / unit * last).round() / last);
        }
        Self { targets, weights, offsets, follow_up, clusters: Vec::new(), rivals: Vec::new(), unit }
    }

    /// That of a member other than the label holder.
    pub fn blank(rows: usize) -> Self {
        Self::new(vec![1.0; rows], Vec::new(), Vec::new(), FollowUp::default())
    }

    pub fn take(&self, rows: &[usize]) -> Self {
        let take = |values: &[f64]| rows.iter().filter_map(|&row| values.get(row).copied()).collect();
        let FollowUp { times, entries, strata } = &self.follow_up;
        let follow_up = FollowUp { times: take(times), entries: take(entries), strata: take(strata) };
        let (targets, weights, offsets) = (take(&self.targets), take(&self.weights), take(&self.offsets));
        let (clusters, rivals) = (take(&self.clusters), take(&self.rivals));
        Self { targets, weights, offsets, follow_up, clusters, rivals, unit: self.unit }
    }

    /// The same rows with other weights, which may be empty.
    pub(super) fn weighed_by(&self, weights: Vec<f64>) -> Self {
        let Self { weights, unit, .. } = Self::new(self.targets.clone(), weights, Vec::new(), FollowUp::default());
        Self { weights, unit, ..self.clone() }
    }

    /// They turn a row's weighted part into one whose square is the sum of its copies' squares.
    pub(super) fn inverse_roots(&self) -> impl Iterator<Item = f64> {
        self.weights.iter().map(|&weight| if weight > 0.0 { weight.sqrt().recip() } else { 0.0 })
    }

    /// The sum of the scaled weights.
    pub(super) fn mass(&self) -> f64 {
        self.weights.iter().sum()
    }

    /// A function of each row's number, times the weight. Rows without weight are not looked at.
    pub(super) fn weighted(&self, term: impl Fn(usize) -> f64) -> impl Iterator<Item = f64> {
        self.each(move |row| if self.weights[row] > 0.0 { self.weights[row] * term(row) } else { 0.0 })
    }

    pub(super) fn total(&self, term: impl Fn(usize) -> f64) -> f64 {
        self.weighted(term).sum()
    }

    pub(super) fn average(&self, term: impl Fn(usize) -> f64) -> f64 {
        self.total(term) / self.mass().max(f64::MIN_POSITIVE)
    }

    /// A row's target less its offset.
    pub(super) fn error(&self, row: usize) -> f64 {
        self.targets[row] - self.offsets[row]
    }

    /// A function of each row's number.
    pub(super) fn each<F: Fn(usize) -> f64>(&self, term: F) -> std::iter::Map<std::ops::Range<usize>, F> {
        (0..self.targets.len()).map(term)
    }
}
