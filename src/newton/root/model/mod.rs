//! The root's quadratic model of the loss: its Hessian `W`, and the intercepts, which are solved for.
//!
//! This is all that differs between a sum over the rows and a loss that couples rows or scores.

mod classes;
mod cox;
mod separable;

use std::fmt::Debug;
use std::sync::Arc;

use classes::Classes;
use cox::Cox;
use faer::Mat;
use separable::Separable;

use super::scores::Scores;
use super::weights::Weights;
use crate::block::RowValues;
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::loss::Labels;

/// The first intercepts are searched for at most this often, until their slope's square is that share of the most possible.
const FIRST_SEARCH: (usize, f64) = (20, 1e-3);

/// `Q`, column after column, without the rows' weights.
#[derive(Clone, Copy)]
pub(super) struct Images<'q> {
    pub values: &'q [f64],
    /// Each has one class's length, and stands for a direction in every class.
    pub are_shared: bool,
}

/// The defaults are those of a loss without intercepts.
pub(super) trait LossModel: Debug + Send + Sync {
    /// One for each score. They go with centred columns and targets.
    fn intercepts(&self) -> &[f64];

    /// Adds the intercepts to the first predictions. A warm start has the agents' part of a single one.
    fn begin(&mut self, _given: f64, _predictions: &mut [f64]) {}

    /// Moves the intercepts alone near their optimum.
    fn fit_intercepts(&mut self, _: &mut Scores) -> Result<()> {
        Ok(())
    }

    /// Builds the model at the present scores, given the Hessian's diagonal and what the agents would hear of that.
    /// Returns what they hear.
    fn renew(&mut self, scores: &Scores, weights: &Weights, diagonal: Arc<RowValues>) -> Arc<RowValues>;

    /// The slopes as they would be after the Newton step of the intercepts alone.
    fn slopes(&self, scores: &Scores) -> Vec<f64> {
        scores.slopes().to_vec()
    }

    /// What the Newton step of the intercepts alone gains.
    fn intercept_gain(&self, _: &Scores) -> f64 {
        0.0
    }

    /// Adds the intercepts' step to a direction's image, and returns that step.
    fn complete(&self, scores: &Scores, image: &mut [f64]) -> Vec<f64>;

    /// Whether its rounds are so dear that teams pay for these columns, however many rows there are.
    fn wants_teams(&self, _columns: usize) -> bool {
        false
    }

    /// The longest distance that a step along this image may have.
    fn reach(&mut self, _image: &[f64]) -> f64 {
        f64::INFINITY
    }

    /// Goes some way along such a step.
    fn advance(&mut self, _distance: f64, _step: &[f64]) {}

    /// Extends the lower triangle of `[1, Q]ᵀ·W·[1, Q]` to all images.
    fn weigh(&self, images: Images, curvature: &mut Mat<f64>, interrupt: &Interrupt) -> Result<()>;

    /// `W` on some rows, in the iteration's scale, unless it is diagonal.
    fn matrix(&self, _rows: &[usize]) -> Option<Mat<f64>> {
        None
    }

    /// One over the intercept's curvature, or 0 if [`Self::weigh`] has solved for it already.
    fn intercept_share(&self) -> f64 {
        0.0
    }
}

pub(super) fn of(labels: &Labels, has_intercept: bool, is_warm: bool) -> Box<dyn LossModel> {
    if labels.loss().risk_sets().is_some() {
        return Box::new(Cox::new(labels.rows().clone()));
    }
    match labels.loss().profile().scores {
        1 => Box::new(Separable::new(labels, has_intercept, is_warm)),
        classes => Box::new(Classes::new(labels.rows().clone(), classes, has_intercept)),
    }
}
