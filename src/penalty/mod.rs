//! One agent's penalty.

mod coordinate;
mod cuts;
mod envelope;
mod group;
mod max_norm;
mod repeated;
mod separable;
mod term;
mod variation;

use std::sync::Arc;

pub use coordinate::Coordinate;
pub use cuts::Cuts;
pub use envelope::{Envelope, Held};
pub use group::Groups;
pub use max_norm::MaxNorm;
pub use separable::Separable;
pub use term::{Norm, Oracle, Step, Term};
pub use variation::Variation;

use crate::error::{Error, Result, require, require_length};

/// A sum of terms on one agent's coefficients. It starts as zero.
#[derive(Clone, Debug)]
pub struct Penalty {
    coordinates: Vec<Coordinate>,
    /// The other terms, with their weights.
    others: Vec<(f64, Other)>,
}

#[derive(Clone, Debug)]
pub enum Other {
    Term(Arc<dyn Term>),
    /// A term whose shrinkage is a difference of rounded numbers, and suffers from very short steps.
    Rounded(Arc<dyn Term>),
    Oracle(Arc<dyn Oracle>),
}

impl Penalty {
    pub fn none(columns: usize) -> Self {
        Self { coordinates: vec![Coordinate::FREE; columns], others: Vec::new() }
    }

    /// The terms that act on each coefficient alone.
    pub fn coordinates(&self) -> &[Coordinate] {
        &self.coordinates
    }

    pub fn others(&self) -> &[(f64, Other)] {
        &self.others
    }

    pub fn add(&mut self, weight: f64, term: Other) -> Result<()> {
        require(weight >= 0.0 && weight.is_finite(), "a penalty's weight", "finite and not negative", weight)?;
        if weight > 0.0 {
            self.others.push((weight, term));
        }
        Ok(())
    }

    /// Keeps each coefficient between its bounds.
    pub fn add_box(&mut self, lower: &[f64], upper: &[f64]) -> Result<()> {
        require_length("the bounds", lower.len().min(upper.len()), self.coordinates.len())?;
        for (c, (&lower, &upper)) in self.coordinates.iter_mut().zip(lower.iter().zip(upper)) {
            (c.lower, c.upper) = (c.lower.max(lower), c.upper.min(upper));
            if c.lower > c.upper || c.lower == f64::INFINITY || c.upper == f64::NEG_INFINITY {
                return Err(Error::Invalid(format!(
                    "the bounds are infeasible: no number lies in [{}, {}]",
                    c.lower, c.upper
                )));
            }
        }
        Ok(())
    }

    /// Adds `Σ weightⱼ · |xⱼ|`.
    pub fn add_l1(&mut self, weights: &[f64]) -> Result<()> {
        self.add_weights(weights, |coordinate| &mut coordinate.l1)
    }

    /// Adds `Σ weightⱼ · xⱼ² / 2`.
    pub fn add_l2(&mut self, weights: &[f64]) -> Result<()> {
        self.add_weights(weights, |coordinate| &mut coordinate.l2)
    }

    fn add_weights(&mut self, weights: &[f64], field: impl Fn(&mut Coordinate) -> &mut f64) -> Result<()> {
        require_length("a penalty's weight", weights.len(), self.coordinates.len())?;
        for (coordinate, &weight) in self.coordinates.iter_mut().zip(weights) {
            require(weight >= 0.0 && weight.is_finite(), "a penalty's weight", "finite and not negative", weight)?;
            *field(coordinate) += weight;
        }
        Ok(())
    }

    /// Multiplies the whole penalty by a positive number.
    pub fn scale(&mut self, factor: f64) {
        self.coordinates.iter_mut().for_each(|coordinate| *coordinate = coordinate.times(factor));
        self.others.iter_mut().for_each(|(weight, _)| *weight *= factor);
    }

    /// The same penalty on each of several stretches of coefficients.
    pub fn repeated(self, times: usize) -> Result<Self> {
        if times == 1 {
            return Ok(self);
        }
        let repeat = |(weight, other)| match other {
            Other::Term(term) => Ok((weight, Other::Term(Arc::new(repeated::Repeated { term, times })))),
            Other::Rounded(term) => Ok((weight, Other::Rounded(Arc::new(repeated::Repeated { term, times })))),
            Other::Oracle(_) => Err(Error::Invalid("with several scores for a row, a penalty needs its prox".into())),
        };
        let others = self.others.into_iter().map(repeat).collect::<Result<_>>()?;
        Ok(Self { coordinates: self.coordinates.repeat(times), others })
    }

    /// If it ignores rotations, the same penalty on `fewer` coefficients.
    pub fn by_length(&self, fewer: usize) -> Option<Self> {
        let each = Coordinate { l2: self.coordinates[0].l2, ..Coordinate::FREE };
        let shorten = |(weight, other): &(f64, Other)| match other {
            Other::Term(term) => Some((*weight, Other::Term(term.by_length(self.coordinates.len(), fewer)?))),
            _ => None,
        };
        let others = self.others.iter().map(shorten).collect::<Option<_>>()?;
        self.coordinates.iter().all(|c| *c == each).then(|| Self { coordinates: vec![each; fewer], others })
    }

    pub fn is_none(&self) -> bool {
        self.others.is_empty() && self.coordinates.iter().all(|own| *own == Coordinate::FREE)
    }

    /// Whether this is a strictly convex quadratic.
    pub fn is_ridge(&self) -> bool {
        self.others.is_empty()
            && self.coordinates.iter().all(|c| c.l2 > 0.0 && *c == Coordinate { l2: c.l2, ..Coordinate::FREE })
    }

    pub fn value(&self, x: &[f64]) -> Result<f64> {
        let mut sum = self.coordinates.iter().zip(x).map(|(coordinate, &x)| coordinate.value(x)).sum();
        for (weight, other) in &self.others {
            sum += weight
                * match other {
                    Other::Oracle(oracle) => oracle.value(x)?,
                    Other::Term(term) | Other::Rounded(term) => {
                        let mut image = vec![0.0; term.outputs(x.len())];
                        term.map(x, &mut image);
                        term.value(&image)?
                    }
                };
        }
        Ok(sum)
    }

    /// Whether anything keeps `x` from growing without end along its own direction.
    pub fn restrains(&self, x: &[f64]) -> bool {
        let held = |(c, &x): (&Coordinate, &f64)| c.restrains(x);
        !self.others.is_empty() && x.iter().any(|&x| x != 0.0) || self.coordinates.iter().zip(x).any(held)
    }

    /// Whether anything keeps a coefficient from growing without end in the direction of `sign`.
    pub fn holds_back(&self, column: usize, sign: f64) -> bool {
        let Coordinate { l1, l2, lower, upper } = self.coordinates[column];
        !self.others.is_empty() || l1 > 0.0 || l2 > 0.0 || if sign > 0.0 { upper } else { lower }.is_finite()
    }

    /// For columns with these squared norms, the largest `‖aⱼ‖² / l2ⱼ` and the largest `‖aⱼ‖ / l1ⱼ`. They bound what an
    /// error in the multiplier can hide, and are huge where the penalty holds nothing back.
    pub fn looseness(&self, norms: impl Iterator<Item = f64>) -> (f64, f64) {
        let pairs = self.coordinates.iter().zip(norms).filter(|(_, norm)| *norm > 0.0);
        let (quadratic, linear) = pairs.fold((0.0, 0.0), |(quadratic, linear): (f64, f64), (c, norm)| {
            (quadratic.max(norm / c.l2), linear.max(norm.sqrt() / c.l1))
        });
        (quadratic.min(1e200), linear.min(1e200))
    }
}
