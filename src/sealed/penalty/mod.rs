//! The parties' penalties under shares.
//!
//! Their form is public. Their size is not: in standardized columns it depends on each column's scale, on the target's, and
//! on an alpha that only the label holder may know. So it is put together from logarithms. A column whose penalty would be
//! above 1 is shrunk until it is not. The solver's variables `y` are those of the shrunk columns, and `z = κ·y` those of the
//! standardized ones.

mod form;
mod kinks;

use std::f64::consts::LN_2;

use futures_util::join;

pub(super) use form::Form;

use super::loss::{Base, NOTHING, Slopes, Term, Value, length_margin, logarithm};
use crate::mpc::{Function, Lazy, MOST_DIGITS, Masked, PLACES, Shared, lazy, lazy_with, power_of_two, triangle};

/// The variables' length may be 2 to this power. A bound is moved in to twice that.
const LONGEST: i32 = 15;

/// The penalty at one alpha.
pub(super) struct Penalty<'a> {
    pub form: &'a Form,
    /// The logarithms of `κ`, and of each variable's ridge.
    pub log_kappa: Shared,
    pub log_ridge: Shared,
    /// `κ`, and the upper triangle of its products. There are none without a penalty.
    kappa: Option<(Masked, Lazy<'a, Masked>)>,
    ridge: Masked,
    /// For each norm, its weight. Each of its variables has a factor of about 1, unless all norms have only one.
    sizes: Shared,
    factors: Option<Masked>,
    /// Each bound, in the solver's variables.
    bounds: Shared,
    /// How firmly the penalty holds each variable.
    pub stiffness: Shared,
    /// Negative if the penalty is out of range.
    pub margin: Shared,
}

impl<'a> Penalty<'a> {
    /// Only the label holder's `alpha` counts. Each party gives the `scales` of its columns, as its penalty sees them.
    pub async fn new(loss: &Base<'_>, form: &'a Form, alpha: f64, scales: &[f64]) -> Self {
        let (columns, circuit, size) = (loss.rows.columns, loss.rows.circuit, loss.rows.columns.size);
        let (zeros, is_absent) = (circuit.zeros(size), !(form.is_kinked() || form.has_ridge()));
        // The logarithms of a coefficient for each z, and of alpha in the loss's units.
        let unit = -columns.owned(scales.iter().map(|own| own.ln()), PLACES) + loss.scale.spread.ln();
        let mut strength = loss.held([logarithm(alpha) - loss.scale.unit.ln() + logarithm(loss.mass())]);
        if let Some(excess) = loss.excess.clone().filter(|_| !is_absent) {
            strength = strength + excess.await.logarithm;
        }
        let logs = |weights: &[f64]| loss.held(weights.iter().copied().map(logarithm));
        let (first, second) = (&strength + &unit + logs(&form.l1), (&strength + logs(&form.l2)).shifted(-1) + &unit);
        let log_kappa = match (form.l1.iter().any(|&weight| weight > 0.0), form.has_ridge()) {
            (true, true) => -(&first + (&second - &first).rough_positive_part().await).rough_positive_part().await,
            (true, false) => -first.rough_positive_part().await,
            (false, true) => -second.rough_positive_part().await,
            (false, false) => zeros.clone(),
        };
        let (unit, log_ridge, summands) = (unit + &log_kappa, (second + &log_kappa).shifted(1), form.of_norms());
        let weights = loss.held(summands.iter().map(|own| form.norms[own.kink].weight.ln()));
        let rates = unit.gather(summands.iter().map(|own| own.column)) + strength + weights;
        let mut bounds = loss.held(form.bounds.iter().map(|own| logarithm(own.1.abs())));
        if form.has_bounds() {
            bounds = bounds - unit.gather(form.bounds.iter().map(|own| own.0));
            bounds = &bounds - (&bounds - f64::from(LONGEST + 1) * LN_2).rough_positive_part().await;
        }
        let all = Shared::concat([&log_kappa, &log_ridge, &rates, &bounds]);
        let (found, beyond) =
            if is_absent { (circuit.zeros(all.len()), circuit.zeros(1)) } else { all.exp(MOST_DIGITS).await };
        let found = if is_absent { found.public_factor() } else { found.mask().await };
        let part = |start: usize, count: usize| found.gather(start..start + count);
        let (kappa, ridge, rates) = (part(0, size), part(size, size), part(2 * size, summands.len()));
        let signs = form.bounds.iter().map(|own| i64::from(own.1 > 0.0) - i64::from(own.1 < 0.0));
        let bounds = part(2 * size + summands.len(), form.bounds.len()).shares.multiples(signs);
        let stiffness = rates.shares.scatter(summands.iter().map(|own| own.column), size) + &ridge.shares;
        let (mut sizes, mut factors) = (rates.shares.clone(), None);
        if !form.is_separable() {
            let shares = loss.held(form.norms.iter().map(|norm| (norm.columns.len() as f64).recip()));
            let sums = rates.shares.scatter(summands.iter().map(|own| own.kink), form.norms.len());
            sizes = (sums.times(&shares).await + power_of_two(-36)).at(PLACES).await;
            let reciprocals = sizes.power(-36..24, Function::Reciprocal).await.mask().await;
            let own = rates.times(&reciprocals.gather(summands.iter().map(|own| own.kink)));
            factors = Some(Shared::concat([&own, &circuit.held(vec![1.0; form.bounds.len()], 0)]).mask().await);
        }
        let kappa = (!is_absent).then(|| (kappa.clone(), lazy(async move { kappa.outer().mask().await })));
        let log_ridge = if form.has_ridge() { log_ridge } else { zeros + NOTHING };
        Self { form, log_kappa, log_ridge, kappa, ridge, sizes, factors, bounds, stiffness, margin: -beyond }
    }

    /// Turns `y` into `z`, and a gradient by `z` into one by `y`.
    pub async fn shrunk(&self, vector: &Shared) -> Shared {
        match &self.kappa {
            Some((kappa, _)) => vector.mask().await.times(kappa),
            None => vector.clone(),
        }
    }

    /// The `z` of some `y`, as a factor of the table.
    pub async fn standardized(&self, y: &Shared) -> Masked {
        self.shrunk(y).await.mask_exactly(PLACES, crate::mpc::WIDEST).await
    }

    /// Turns a Hessian by `z` into one by `y`.
    pub async fn shrunk_matrix(&self, matrix: impl Future<Output = Shared>) -> Shared {
        let Some((_, products)) = &self.kappa else { return matrix.await.at(PLACES).await };
        let (matrix, products) = join!(async { matrix.await.mask().await }, products.clone());
        matrix.times(&products)
    }

    /// The penalty at `y`, where a bound is a kink whose slope is twice the `steepness`.
    pub fn at<'t>(&'t self, y: Lazy<'t, Masked>, shape: kinks::Shape, slopes: Slopes<'t>) -> Term<'t> {
        let size = self.ridge.len();
        let ridge = move || self.ridge.shares.scatter(triangle::diagonal(size), triangle::length(size));
        let gradient = lazy_with!([y] self.ridge.times(&y.await));
        let value = lazy_with!([y, gradient] {
            let y = y.await;
            let own = async { gradient.await.mask().await.dot(&y).shifted(-1) };
            let (own, margin) = join!(own, length_margin(&y.shares, LONGEST));
            Value::smooth(own, vec![self.margin.clone(), margin], 0.0).await
        });
        if !self.form.is_kinked() {
            return Term::smooth(value, gradient, lazy(async move { ridge() }));
        }
        let Term { value: own_value, gradient: own_gradient, hessian, follow } = self.kinks(y, shape, slopes);
        Term {
            value: lazy(async move {
                let (value, own) = join!(value, own_value);
                value.plus(own)
            }),
            gradient: lazy(async move { Shared::total(<[Shared; 2]>::from(join!(gradient, own_gradient))) }),
            hessian: lazy(async move { hessian.await + ridge() }),
            follow,
        }
    }
}

pub(super) use kinks::Shape;
