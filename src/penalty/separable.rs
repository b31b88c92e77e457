use super::{Coordinate, Step, Term};
use crate::error::Result;
use crate::linalg::{Proximal, Table};

/// A convex function of one coefficient.
pub trait Scalar: std::fmt::Debug + Send + Sync {
    fn value(&self, x: f64) -> f64;

    fn prox(&self, at: f64, length: f64) -> Proximal;
}

impl Scalar for Table {
    fn value(&self, x: f64) -> f64 {
        self.value(x)
    }

    fn prox(&self, at: f64, length: f64) -> Proximal {
        self.prox(at, length)
    }
}

impl Scalar for Coordinate {
    fn value(&self, x: f64) -> f64 {
        Coordinate::value(*self, x)
    }

    fn prox(&self, at: f64, length: f64) -> Proximal {
        let term = self.times(length);
        let point = term.minimizer(1.0, at);
        if term.is_smooth_at(point) {
            Proximal { point, shrinkage: term.slope(point), rate: term.l2 / (1.0 + term.l2) }
        } else {
            Proximal { point, shrinkage: at - point, rate: 1.0 }
        }
    }
}

/// A sum with one function for each coefficient, or the same for all.
#[derive(Debug)]
pub struct Separable<S>(pub Vec<S>);

impl<S: Scalar> Separable<S> {
    fn steps(&self, point: &[f64], length: f64) -> impl Iterator<Item = Proximal> {
        self.0.iter().cycle().zip(point).map(move |(function, &at)| function.prox(at, length))
    }
}

impl<S: Scalar> Term for Separable<S> {
    fn value(&self, x: &[f64]) -> Result<f64> {
        Ok(self.0.iter().cycle().zip(x).map(|(function, &x)| function.value(x)).sum())
    }

    fn shrink(&self, point: &[f64], length: f64, out: &mut [f64]) -> Result<()> {
        out.iter_mut().zip(self.steps(point, length)).for_each(|(out, step)| *out = step.shrinkage);
        Ok(())
    }

    fn differentiate(&self, step: Step, direction: &[f64], out: &mut [f64]) -> Result<()> {
        let rates = self.steps(step.point, step.length).map(|step| step.rate);
        out.iter_mut().zip(rates.zip(direction)).for_each(|(out, (rate, direction))| *out = rate * direction);
        Ok(())
    }

    fn snap(&self, step: Step, x: &mut [f64]) {
        for ((x, step), function) in x.iter_mut().zip(self.steps(step.point, step.length)).zip(self.0.iter().cycle()) {
            // A step of no length only brings a point into the domain.
            let inside = function.prox(*x, 0.0);
            *x = if step.rate == 1.0 {
                step.point
            } else if inside.rate == 1.0 {
                inside.point
            } else {
                *x
            };
        }
    }
}
