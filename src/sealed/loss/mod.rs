//! The losses under shares. Each is a function of the standardized columns' coefficients `z`.

mod cox;
mod kinked;
mod logistic;
mod squared;
mod squared_hinge;
mod tweedie;

use std::rc::Rc;

use futures_util::join;

use super::Response;
use super::rows::{Rows, SUM_PLACES};
use crate::error::{Error, Result};
use crate::loss::Family;
use crate::mpc::{Function, Lazy, MOST_DIGITS, Masked, PLACES, Shared, WIDEST, lazy, lazy_with, power_of_two, ready};

/// It stands for the logarithm of zero.
pub(super) const NOTHING: f64 = -4000.0;
/// The target's spread must lie within 2 to these powers.
pub(super) const SPREADS: [i32; 2] = [-34, 40];
/// A kink `|e|` is rounded to `√(e² + σ²)`, where `σ` is 2 to the minus its sharpness.
pub(super) const BLUNTEST: i32 = 1;
pub(super) const SHARPEST: i32 = 31;
/// No `e²` may be above 2 to this power. So the length of all scores may be 2 to that power, where they are squared.
pub(super) const LARGEST_SQUARE: i32 = 37;
pub(super) const LONGEST: i32 = 17;
const LARGEST_OFFSET: f64 = 1e6;

pub(super) fn logarithm(value: f64) -> f64 {
    value.ln().max(NOTHING)
}

/// How closely the objective is evaluated.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Accuracy {
    pub sharpness: i32,
    /// The binary digits of the functions. With fewer than all, ranges are narrower and Hessians are rough too.
    pub digits: i32,
}

impl Accuracy {
    pub const BEST: Self = Self { sharpness: SHARPEST, digits: MOST_DIGITS };

    pub fn is_precise(self) -> bool {
        self.digits == MOST_DIGITS
    }

    /// Makes a factor of numbers within `±2^range`, which need only that many places unless all digits are wanted.
    async fn mask(self, values: &Shared, places: i32, range: i32, ring: i32) -> Masked {
        if self.is_precise() { values.mask().await } else { values.narrowed(places, range).mask_in(PLACES, ring).await }
    }
}

/// The value of a loss or a penalty.
#[derive(Clone)]
pub(super) struct Value {
    pub rounded: Shared,
    /// What the rounding of kinks may cost the solution, and what it adds to the value.
    pub gap: Shared,
    pub excess: Shared,
    /// If one of these is negative, some number has left its range, and the rest means nothing.
    pub margins: Vec<Shared>,
    /// How far the arithmetic may be off.
    pub noise: f64,
}

impl Value {
    pub async fn smooth(value: Shared, margins: Vec<Shared>, noise: f64) -> Self {
        let zero = value.circuit.zeros(1);
        Self { rounded: value.at(SUM_PLACES).await, gap: zero.clone(), excess: zero, margins, noise }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            rounded: self.rounded + other.rounded,
            gap: self.gap + other.gap,
            excess: self.excess + other.excess,
            margins: [self.margins, other.margins].concat(),
            noise: self.noise + other.noise,
        }
    }

    pub fn unrounded(&self) -> Shared {
        &self.rounded - &self.excess
    }
}

/// An estimate of each kink's slope at the optimum. It makes Newton's steps those of a primal-dual method.
pub(super) type Slopes<'t> = Option<Lazy<'t, Masked>>;

/// A loss or a penalty at some point. Each part is computed when it is first needed.
#[derive(Clone)]
pub(super) struct Term<'t> {
    pub value: Lazy<'t, Value>,
    pub gradient: Lazy<'t, Shared>,
    /// Its upper triangle.
    pub hessian: Lazy<'t, Shared>,
    /// Gives the next estimates of the kinks' slopes from Newton's direction.
    pub follow: Rc<dyn Fn(Lazy<'t, Masked>) -> Slopes<'t> + 't>,
}

impl<'t> Term<'t> {
    pub fn smooth(value: Lazy<'t, Value>, gradient: Lazy<'t, Shared>, hessian: Lazy<'t, Shared>) -> Self {
        Self { value, gradient, hessian, follow: Rc::new(|_| None) }
    }
}

/// The label holder's secret. A score is `level + spread·p`, and the loss is counted in `unit`s.
#[derive(Clone, Copy)]
pub(super) struct Scale {
    pub level: f64,
    pub spread: f64,
    pub unit: f64,
}

impl Scale {
    const ONE: Self = Self { level: 0.0, spread: 1.0, unit: 1.0 };

    /// The spread becomes a power of two.
    fn of_errors(level: f64, spread: f64, unit: impl Fn(f64) -> f64) -> Result<Self> {
        if spread != 0.0 && !(f64::from(SPREADS[0])..=f64::from(SPREADS[1])).contains(&spread.log2()) {
            return Err(Error::Invalid(format!(
                "the target has a spread of {spread:.2e}, and the sealed mode holds those from 1e-10 to 1e12: rescale \
                 it, or look for a placeholder among its values"
            )));
        }
        let spread = if spread == 0.0 { 1.0 } else { spread.log2().round().exp2() };
        Ok(Self { level, spread, unit: unit(spread) })
    }

    /// Folds and held-out rows take the scale of all training rows.
    pub fn new(family: Family, response: &Response, has_intercept: bool) -> Result<Self> {
        match family {
            Family::Squared { curvature } => squared::scale(response, curvature, has_intercept),
            Family::Quantile { .. } | Family::Insensitive { .. } | Family::Huber { .. } => {
                kinked::scale(family, response, has_intercept)
            }
            Family::Hinge | Family::SquaredHinge => Ok(Self::ONE),
            Family::Logistic => Ok(logistic::scale(response, has_intercept)),
            Family::Tweedie { power } => Ok(tweedie::scale(response, power, has_intercept)),
            Family::NegativeBinomial { dispersion } => {
                Ok(logistic::scale_of_counts(response, dispersion, has_intercept))
            }
            Family::Cox { .. } => Ok(cox::scale(response)),
        }
    }
}

/// What standard errors are made of.
pub(super) struct Information {
    pub hessian: Shared,
    /// They are there for a sandwich. Otherwise there is Pearson's mean square, if the dispersion is unknown.
    pub scores: Option<Scores>,
    pub pearson: Option<Shared>,
}

/// Each row's weighted part of the gradient.
pub(super) enum Scores {
    /// It is the row's columns times this slope.
    Slopes(Shared),
    /// It is given, column after column.
    Residuals(Shared),
}

pub(super) trait Loss {
    fn base(&self) -> &Base<'_>;

    fn at<'t>(&'t self, z: Lazy<'t, Masked>, accuracy: Accuracy, slopes: Slopes<'t>) -> Term<'t>;

    /// Each row's weighted part of the loss at some scores, and margins of their range. It lacks the linear part, and a
    /// constant of that row.
    fn row_values<'t>(&'t self, scores: Lazy<'t, Shared>) -> Lazy<'t, (Shared, Vec<Shared>)>;

    /// Does what needs no coefficients.
    fn prepare(&self) -> Lazy<'_, Shared> {
        self.base().linear.clone()
    }

    /// The mean products of the columns, without weights.
    fn moments(&self) -> Lazy<'_, Shared> {
        self.base().rows.moments.clone()
    }

    /// The loss at zero, where the label holder knows the scores.
    fn at_zero<'t>(&'t self, z: Lazy<'t, Masked>, accuracy: Accuracy) -> Term<'t> {
        self.at(z, accuracy, None)
    }

    /// What Newton's first direction is best multiplied with, given its gain.
    fn first_factor<'t>(&'t self, _gain: Shared) -> Option<Lazy<'t, Shared>> {
        None
    }

    /// The value without any rounding of kinks, at a solution.
    fn exact<'t>(&'t self, z: Lazy<'t, Masked>, accuracy: Accuracy) -> Lazy<'t, Value> {
        self.at(z, accuracy, None).value
    }

    /// Margins that a step may break, but not the solution.
    fn final_margins<'t>(&'t self, _z: Lazy<'t, Masked>) -> Lazy<'t, Vec<Shared>> {
        ready(Vec::new())
    }

    /// The mean squared error in the target's spreads, if the loss is not that already.
    fn mean_square<'t>(&'t self, _z: Lazy<'t, Masked>) -> Option<Lazy<'t, Value>> {
        None
    }

    fn information<'t>(&'t self, _z: Lazy<'t, Masked>, _is_robust: bool) -> Option<Lazy<'t, Rc<Information>>> {
        None
    }
}

pub(super) fn new<'a>(rows: &'a Rows<'a>, response: &'a Response, scale: Scale) -> Result<Box<dyn Loss + 'a>> {
    let (family, task) = (rows.columns.task.family, rows.columns.task);
    let weights = task.is_weighted.then(|| response.weights.clone());
    let mut base = Base::new(rows, response, scale);
    base.weigh_by(weights);
    Ok(match family {
        Family::Squared { .. } => Box::new(squared::Squared::new(base)),
        Family::Quantile { .. } | Family::Insensitive { .. } | Family::Huber { .. } | Family::Hinge => {
            Box::new(kinked::Kinked::new(base, family)?)
        }
        Family::SquaredHinge => Box::new(squared_hinge::SquaredHinge::new(base)?),
        Family::Logistic => Box::new(logistic::Logistic::new(base)?),
        Family::NegativeBinomial { dispersion } => Box::new(logistic::Logistic::of_counts(base, dispersion)?),
        Family::Tweedie { power } => Box::new(tweedie::Tweedie::new(base, power)?),
        Family::Cox { is_efron } => Box::new(cox::Cox::new(base, is_efron)?),
    })
}

/// What all losses have in common. Only the label holder's response counts.
pub(super) struct Base<'a> {
    pub rows: &'a Rows<'a>,
    pub response: &'a Response,
    pub scale: Scale,
    /// Half of what a row's slope rises by at a kink.
    pub jump: f64,
    weights: Option<Lazy<'a, Masked>>,
    /// The loss's linear part: its weighted slope in each row's score, its gradient, and its constant.
    pub slopes: Lazy<'a, Shared>,
    linear: Lazy<'a, Shared>,
    constant: Lazy<'a, Shared>,
    /// What the mean over the rows has beyond the value. After a join the label holder does not know it.
    rest: f64,
    pub hidden_rest: Option<Lazy<'a, Shared>>,
    /// After a join with weights, their sum as a multiple of the [`Self::mass`] that is expected.
    pub excess: Option<Lazy<'a, Excess>>,
}

#[derive(Clone)]
pub(super) struct Excess {
    pub factor: Shared,
    pub reciprocal: Shared,
    pub logarithm: Shared,
}

impl<'a> Base<'a> {
    fn new(rows: &'a Rows<'a>, response: &'a Response, scale: Scale) -> Self {
        let (linear, constant) = (ready(rows.circuit.zeros(rows.columns.size)), ready(rows.circuit.zeros(1)));
        let excess = (rows.join.is_some() && rows.columns.task.is_weighted).then(|| {
            lazy(async move {
                let mean = rows.mean_of(response.weighted(|_| rows.span() / rows.used as f64)).await;
                let (factor, functions) = (mean + power_of_two(-30), [Function::Reciprocal, Function::Logarithm]);
                let [reciprocal, logarithm] = factor.powers_in(-31..30, functions, MOST_DIGITS, WIDEST).await;
                Excess { factor, reciprocal, logarithm }
            })
        });
        let slopes = ready(rows.circuit.zeros(1));
        Self {
            rows,
            response,
            scale,
            jump: 0.0,
            weights: None,
            slopes,
            linear,
            constant,
            rest: 0.0,
            hidden_rest: None,
            excess,
        }
    }

    fn weigh_by(&mut self, weights: Option<Vec<f64>>) {
        let weights = weights.map(|own| self.rows.picked(own, Response::WEIGHT_PLACES));
        self.weights = weights.map(|own| lazy(async move { own.await.mask().await }));
    }

    /// Sets the linear part from its weighted slope in each row's score, and from the rows' constants.
    fn add_linear(&mut self, slopes: impl Iterator<Item = f64>, constants: impl Iterator<Item = f64>) {
        let (rows, slopes) = (self.rows, self.picked(slopes));
        self.slopes = slopes.clone();
        self.linear = lazy(async move { rows.correlate(&slopes.await).await.at(SUM_PLACES).await });
        self.constant = rows.mean_of(constants);
    }

    fn add_rest(&mut self, rests: impl Iterator<Item = f64>) {
        match self.rows.join {
            Some(_) => self.hidden_rest = Some(self.rows.mean_of(rests)),
            None => self.rest = rests.sum::<f64>() / self.rows.span(),
        }
    }

    pub fn held(&self, values: impl IntoIterator<Item = f64>) -> Shared {
        self.rows.circuit.held(values, PLACES)
    }

    /// See [`Rows::picked`].
    pub fn picked(&self, values: impl IntoIterator<Item = f64>) -> Lazy<'a, Shared> {
        self.rows.picked(values, PLACES)
    }

    /// The same for logarithms, so that a row without a match has [`NOTHING`].
    fn picked_logs(&self, values: impl Iterator<Item = f64>) -> Lazy<'a, Shared> {
        if self.rows.join.is_none() {
            return self.picked(values);
        }
        let raised = self.picked(values.map(|own| own - NOTHING));
        lazy(async move { raised.await + NOTHING })
    }

    /// The share of the rows' span that their weights fill.
    pub fn mass(&self) -> f64 {
        self.rows.join.map_or_else(|| self.response.mass(), |_| self.rows.used as f64) / self.rows.span()
    }

    /// Turns a sum over the span into one that the [`Self::mass`] is to divide.
    pub async fn evened(&self, value: Shared) -> Shared {
        let Some(excess) = self.excess.clone() else { return value };
        let (value, excess) = join!(value.mask_in(SUM_PLACES, WIDEST), excess);
        value.times(&excess.reciprocal.mask_in(36, WIDEST).await).at(SUM_PLACES).await
    }

    /// A value of 1 is this much in the mean loss, in the target's own units.
    pub fn factor(&self) -> f64 {
        if self.mass() > 0.0 { self.scale.unit / self.mass() } else { 0.0 }
    }

    /// The mean loss at a value of zero.
    pub fn floor(&self) -> f64 {
        self.rest * self.factor()
    }

    /// What is added to the rows' scores, where the spread is 1.
    fn shifts(&self) -> Result<Vec<f64>> {
        match self.response.offsets.iter().fold(0.0, |most: f64, own| most.max(own.abs())) {
            ..=LARGEST_OFFSET => Ok(self.response.offsets.iter().map(|own| own + self.scale.level).collect()),
            most => Err(Error::Invalid(format!("an offset is {most:.2e}, which is no logarithm of a mean or of odds"))),
        }
    }

    async fn weigh(&self, values: Shared) -> Shared {
        let Some(weights) = self.weights.clone() else { return values };
        let (values, weights) = join!(values.mask(), weights);
        values.times(&weights)
    }

    /// The weighted mean of each row's value.
    async fn mean(&self, values: Shared) -> Shared {
        let sum = self.weigh(values).await.sum();
        (if sum.places > 64 { sum.at(PLACES + 8).await } else { sum }).shifted(-self.rows.exponent)
    }

    /// The value of the linear part.
    async fn linear_value(&self, z: Lazy<'_, Masked>) -> Shared {
        let gradient = async { self.linear.clone().await.mask_in(SUM_PLACES, WIDEST).await };
        let (gradient, z, constant) = join!(gradient, z, self.constant.clone());
        gradient.dot(&z) + constant
    }

    /// The gradient of a sum over the rows, from their slopes without weights, with that of the linear part.
    async fn gradient(&self, slopes: impl Future<Output = Shared>) -> Shared {
        let own = async { self.rows.correlate(&self.weigh(slopes.await).await).await };
        let (own, linear) = join!(own, self.linear.clone());
        own + linear
    }

    /// The term of a smooth loss, from each row's value, slope and curvature, and a margin of their range.
    fn by_rows<'t>(
        &'t self,
        z: Lazy<'t, Masked>,
        accuracy: Accuracy,
        noise: f64,
        each: Lazy<'t, [Shared; 4]>,
    ) -> Term<'t> {
        let value = lazy_with!([each] {
            let own = async { (self.mean(each.clone().await[0].clone()).await, each.await[3].clone()) };
            let ((own, margin), linear) = join!(own, self.linear_value(z));
            Value::smooth(own + linear, vec![margin], noise).await
        });
        let gradient = lazy_with!([each] self.gradient(async { each.await[1].clone() }).await);
        let hessian = lazy(async move {
            let curvatures = each.await[2].clone();
            self.rows.gram(&self.weigh(curvatures).await, 0, accuracy.is_precise()).await
        });
        Term::smooth(value, gradient, hessian)
    }
}

/// Negative if a vector's length is above 2 to that power. No entry is too large for this.
pub(super) async fn length_margin(vector: &Shared, exponent: i32) -> Shared {
    let rough = vector.mask_in(4, WIDEST).await;
    rough.shares.circuit.held([1.0], 0).shifted(2 * exponent) - rough.dot(&rough)
}
