//! Losses, each known only by its value and its proximal map.

mod cox;
mod derivatives;
mod epsilon_insensitive;
mod equality;
mod family;
mod hinge;
mod huber;
mod kinks;
mod labels;
mod logistic;
mod max_error;
mod multinomial;
mod negative_binomial;
mod poisson;
mod quantile;
mod root_mean_square;
mod squared;
mod squared_hinge;
mod tabulated;
mod tweedie;

use std::fmt::Debug;
use std::sync::Arc;

pub use cox::{Cox, EventTime, FollowUp, RiskSets, Risks, SAME_TIME};
use derivatives::derive_by_prox;
pub use derivatives::{Derivatives, Smoothed};
pub use family::Family;
pub use kinks::{Kink, Kinks};
pub use labels::{Labels, Response};
pub use squared::Squared;
pub use tabulated::Tabulated;

use crate::error::{Error, Result};
use crate::linalg::vectorized;

/// The loss of that name. Those that have a parameter take it from `parameter`.
pub fn named(name: &str, parameter: impl Fn(&str) -> Result<f64>) -> Result<Arc<dyn Loss>> {
    Ok(match name {
        "squared_error" => Arc::new(Squared { curvature: 1.0 }),
        "sum_squares" => Arc::new(Squared { curvature: 2.0 }),
        "absolute_error" => Arc::new(quantile::Quantile::ABSOLUTE),
        "quantile" => Arc::new(quantile::Quantile::new(parameter("quantile")?)?),
        "huber" => Arc::new(huber::Huber::new(parameter("delta")?)?),
        "epsilon_insensitive" => Arc::new(epsilon_insensitive::EpsilonInsensitive::new(parameter("epsilon")?)?),
        "poisson" => Arc::new(poisson::Poisson),
        "negative_binomial" => Arc::new(negative_binomial::NegativeBinomial::new(parameter("dispersion")?)?),
        "gamma" => Arc::new(tweedie::Tweedie::GAMMA),
        "tweedie" => Arc::new(tweedie::Tweedie::new(parameter("power")?)?),
        "root_mean_square" => Arc::new(root_mean_square::RootMeanSquare),
        "max_error" => Arc::new(max_error::MaxError),
        "equality" => Arc::new(equality::Equality),
        "log_loss" => Arc::new(logistic::Logistic),
        "multinomial" => Arc::new(multinomial::Multinomial::new(parameter("classes")?)?),
        "hinge" => Arc::new(hinge::Hinge),
        "squared_hinge" => Arc::new(squared_hinge::SquaredHinge),
        _ => return Err(Error::Unknown { kind: "loss", name: name.to_owned() }),
    })
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    /// `curvature · (p − y)² / 2`, for which the local step has a closed form.
    Quadratic {
        curvature: f64,
    },
    Smooth,
    Kinked,
    /// Zero or infinite.
    Constraint,
}

impl Shape {
    pub fn is_smooth(self) -> bool {
        matches!(self, Self::Quadratic { .. } | Self::Smooth)
    }
}

/// What every agent knows about the loss, with or without the labels.
#[derive(Clone, Copy, Debug)]
pub struct Profile {
    pub shape: Shape,
    /// The predictions that it takes for each row.
    pub scores: usize,
    /// It depends on prediction minus target alone.
    pub of_errors: bool,
    /// It may be given a few rows at a time.
    pub by_rows: bool,
    /// It is a sum, which an estimator turns into a mean.
    pub summed: bool,
    /// It keeps falling as margins grow, so that separable classes have no optimum.
    pub open: bool,
    /// On some rows it keeps falling, ever more slowly, so that the optimum can lie at infinity.
    pub fades: bool,
    /// The largest jump of its slope.
    pub steepness: f64,
    /// The most that its slope grows per unit.
    pub curvature: f64,
    /// How far its proximal map stays from the edge of its domain, if that has one.
    pub clearance: f64,
    /// The relative error of its proximal map.
    pub precision: f64,
}

impl Profile {
    pub const SMOOTH: Self = Self {
        shape: Shape::Smooth,
        scores: 1,
        of_errors: true,
        by_rows: true,
        summed: true,
        open: false,
        fades: false,
        steepness: 0.0,
        curvature: f64::INFINITY,
        clearance: f64::INFINITY,
        precision: 0.0,
    };
    pub const KINKED: Self = Self { shape: Shape::Kinked, steepness: 1.0, ..Self::SMOOTH };

    /// Whether a few huge errors can make up nearly all of its value, while they hardly move the optimum.
    pub fn is_robust(self) -> bool {
        self.of_errors && self.summed && matches!(self.shape, Shape::Smooth | Shape::Kinked)
    }

    const fn whole(self) -> Self {
        Self { by_rows: false, summed: false, ..self }
    }
}

/// Some consecutive rows.
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    pub targets: &'a [f64],
    /// `None` when all are 1.
    pub weights: Option<&'a [f64]>,
}

impl Batch<'_> {
    /// The weighted sum of `term(prediction, target)`. Rows without weight are not looked at.
    #[inline(always)]
    pub fn sum(self, predictions: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
        let pairs = predictions.iter().zip(self.targets);
        match self.weights {
            None => pairs.map(|(&p, &y)| term(p, y)).sum(),
            Some(weights) => pairs.zip(weights).filter(|(_, w)| **w > 0.0).map(|((&p, &y), w)| w * term(p, y)).sum(),
        }
    }

    /// Replaces each prediction by `change(prediction, target)`.
    #[inline(always)]
    pub fn map(self, predictions: &mut [f64], change: impl Fn(f64, f64) -> f64) {
        vectorized(
            #[inline(always)]
            move || predictions.iter_mut().zip(self.targets).for_each(|(p, &y)| *p = change(*p, y)),
        );
    }

    pub fn weight(self, row: usize) -> f64 {
        self.weights.map_or(1.0, |weights| weights[row])
    }

    pub fn total(self) -> f64 {
        self.weights.map_or(self.targets.len() as f64, |weights| weights.iter().sum())
    }
}

/// The size of the targets.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// Their weighted mean absolute value, after centring if there is any, and without the outliers of a robust loss.
    /// It is never zero.
    pub spread: f64,
    /// The sum of the weights.
    pub total: f64,
}

pub trait Loss: Debug + Send + Sync {
    fn profile(&self) -> Profile;

    /// Its formula under secret shares, if the sealed mode offers it.
    fn family(&self) -> Option<Family> {
        None
    }

    /// The weighted sum over the rows, counted from [`Self::floor`].
    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64>;

    /// The least value that the loss can take.
    fn floor(&self, _: Batch) -> f64 {
        0.0
    }

    /// Replaces `point` by the `z` that minimizes `step · L(z) + Σ weightₘ (zₘ − pointₘ)² / 2`.
    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()>;

    /// The ratio of a typical prediction to a typical slope.
    fn natural_step(&self, scale: Scale) -> f64;

    /// The step of the envelope that Newton's method starts with. 0 is the loss itself.
    fn smoothing(&self, scale: Scale) -> f64 {
        self.natural_step(scale)
    }

    /// Its kinks, if it is straight between them. Newton's method then rounds those off, and needs no envelope.
    fn kinks(&self, _: Scale) -> Option<Kinks> {
        None
    }

    /// Writes each row's first and second derivative, without its weight. Only a sum over rows has them.
    fn derive(&self, at: Smoothed, batch: Batch, out: Derivatives) -> Result<()> {
        derive_by_prox(self, at, batch, out)
    }

    /// Those that couple its rows, if it is a partial likelihood.
    fn risk_sets(&self) -> Option<&Arc<RiskSets>> {
        None
    }

    /// The sums over its risk sets at some scores, if it is a partial likelihood.
    fn risks(&self, _scores: &[f64]) -> Option<Arc<Risks>> {
        None
    }

    /// A good prediction for a target.
    fn ideal(&self, target: f64, _: Scale) -> f64 {
        target
    }

    /// A prediction for all rows, whose loss is the yardstick of what is negligible.
    fn null_prediction(&self, _: Scale) -> f64 {
        0.0
    }
}
