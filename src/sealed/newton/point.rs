//! The objective at a point, with Newton's step from there.

use std::rc::Rc;

use futures_util::join;

use super::{Newton, first_accuracy, zero};
use crate::mpc::{Lazy, MOST_DIGITS, Masked, PLACES, Shared, alongside, lazy, lazy_with, triangle};
use crate::sealed::direction::{self, Direction, Precise, Quick, plus_diagonal};
use crate::sealed::loss::{Accuracy, BLUNTEST, SHARPEST, Slopes, Term, Value};
use crate::sealed::penalty::Shape;

/// Each sharpening adds this to the sharpness.
pub(super) const SHARPENING: i32 = 3;
/// The few rows on a kink outweigh all others, and so leave more directions under the precise solver's ridge.
const HALVINGS: [usize; 2] = [2, 7];

/// What all points of one stage of the method have in common.
#[derive(Clone, Copy)]
pub(in crate::sealed) struct Stage {
    pub accuracy: Accuracy,
    pub(super) steepness: f64,
}

impl Stage {
    pub fn shape(self) -> Shape {
        Shape { sharpness: self.accuracy.sharpness, steepness: self.steepness }
    }

    pub(super) fn with_sharpness(self, sharpness: i32) -> Self {
        Self { accuracy: Accuracy { sharpness: sharpness.clamp(BLUNTEST, SHARPEST), ..self.accuracy }, ..self }
    }

    pub(super) fn sharper(self) -> Self {
        self.with_sharpness(self.accuracy.sharpness + SHARPENING)
    }

    pub(super) fn refined(self) -> Self {
        Self { accuracy: Accuracy { digits: MOST_DIGITS, ..self.accuracy }, ..self }
    }
}

/// The variables, with the estimates of the loss's and the penalty's slopes at their kinks.
#[derive(Clone)]
pub(super) struct Position<'t> {
    pub(super) y: Lazy<'t, Masked>,
    pub(super) z: Lazy<'t, Masked>,
    pub(super) slopes: [Slopes<'t>; 2],
}

/// The objective at a position. Each part is computed when it is first needed.
#[derive(Clone)]
pub(in crate::sealed) struct Point<'t> {
    pub(super) position: Position<'t>,
    pub stage: Stage,
    pub loss: Term<'t>,
    pub value: Lazy<'t, Value>,
    pub gradient: Lazy<'t, Shared>,
    pub(super) follow: Rc<dyn Fn(Lazy<'t, Masked>) -> Slopes<'t> + 't>,
    pub(super) step: Lazy<'t, Step<'t>>,
}

/// Newton's step from a point.
#[derive(Clone)]
pub(in crate::sealed) struct Step<'t> {
    pub(super) newton: Direction,
    /// See [`Quick::margins`].
    pub(super) margins: Vec<Shared>,
    pub(super) quick: Option<Shared>,
    pub precise: Option<Rc<Precise>>,
    /// The loss's Hessian by `z`.
    pub hessian: Lazy<'t, Shared>,
}

impl<'t> Newton<'t> {
    pub(super) fn position(&self, y: Shared, slopes: [Slopes<'t>; 2]) -> Position<'t> {
        let penalty = self.penalty;
        Position { z: lazy_with!([y] penalty.standardized(&y).await), y: lazy(async move { y.mask().await }), slopes }
    }

    /// The objective at a position, where the loss may be known already.
    pub(super) fn point(&self, position: Position<'t>, stage: Stage, loss: Option<Term<'t>>) -> Point<'t> {
        let (Position { y, z, slopes: [of_loss, of_penalty] }, penalty) = (position.clone(), self.penalty);
        let loss = loss.unwrap_or_else(|| self.loss.at(z, stage.accuracy, of_loss));
        let Term { value, gradient, hessian, follow } = penalty.at(y, stage.shape(), of_penalty);
        let Term { value: loss_value, gradient: loss_gradient, hessian: loss_hessian, .. } = loss.clone();
        let value = lazy(async {
            let (loss, penalty) = join!(loss_value, value);
            loss.plus(penalty)
        });
        let gradient = lazy(async move {
            let (loss, own) = join!(async { penalty.shrunk(&loss_gradient.await).await }, gradient);
            loss + own
        });
        let (columns, is_kinked, halvings) =
            (self.loss.base().rows.columns, self.is_kinked(), HALVINGS[usize::from(self.family().is_kinked())]);
        let step = lazy_with!([gradient, value] {
            let matrices = async { join!(penalty.shrunk_matrix(loss_hessian.clone()), hessian) };
            let ((of_loss, own), gradient) = alongside(async { join!(matrices, gradient) }, value).await;
            // A constant column's coefficient stays at zero, unless a bound or a neighbour moves it.
            let resting = columns.constants().multiples(penalty.form.is_moved.iter().map(|&own| i64::from(!own)));
            let (size, matrix) = (columns.size, plus_diagonal(&(&of_loss + own), &resting));
            if stage.accuracy.is_precise() {
                let precise = Rc::new(Precise::new(&matrix, size, direction::FLOOR, halvings).await);
                let newton = precise.direction(&gradient).await;
                return Step { newton, margins: Vec::new(), quick: None, precise: Some(precise), hessian: loss_hessian };
            }
            // The rounding errors of a rough Hessian grow with its mean diagonal.
            let mean = of_loss.gather(triangle::diagonal(size)).sum().shifted(-(size.ilog2() as i32));
            let floor = is_kinked.then(|| mean.shifted(-4).narrowed(2 * PLACES, 37) + 0.25);
            let Quick { direction: newton, margins, inverse } = Quick::solve(matrix, gradient, floor).await;
            Step { newton, margins, quick: inverse, precise: None, hessian: loss_hessian }
        });
        Point { position, stage, loss, value, gradient, follow, step }
    }

    /// The same position at another stage.
    pub(super) fn restaged(&self, point: &Point<'t>, stage: Stage) -> Point<'t> {
        let is_same = stage.accuracy.digits == point.stage.accuracy.digits && !self.family().is_kinked();
        self.point(point.position.clone(), stage, is_same.then(|| point.loss.clone()))
    }

    /// The point at zero. A smooth loss is the same there under any penalty, so it may be `known`.
    pub fn origin(&self, known: Option<Term<'t>>) -> Point<'t> {
        let (zero, stage) = (zero(self.loss), Stage { accuracy: first_accuracy(self.tol), steepness: 2.0 });
        let loss = known.unwrap_or_else(|| self.loss.at_zero(zero.clone(), stage.accuracy));
        self.point(Position { y: zero.clone(), z: zero, slopes: [None, None] }, stage, Some(loss))
    }
}
