use std::sync::Arc;

use super::{Cuts, Other, Step, Term};
use crate::error::Result;
use crate::linalg::{dot, squared_norm};

#[derive(Debug)]
pub enum Held {
    Shared(Arc<dyn Term>),
    Cuts(Box<Cuts>),
}

impl Held {
    fn term(&self) -> &dyn Term {
        match self {
            Self::Shared(term) => &**term,
            Self::Cuts(cuts) => &**cuts,
        }
    }
}

/// One term `weight · h(K·x)`, smoothed into its Moreau envelope at `K·x + multiplier / stiffness`.
#[derive(Debug)]
pub struct Envelope {
    pub held: Held,
    pub weight: f64,
    pub stiffness: f64,
    pub stiffest: f64,
    pub multiplier: Vec<f64>,
    /// How far the last multiplier step found `x` from the term's own opinion, as an error in `A·x`.
    pub violation: f64,
    pub last_violation: f64,
    point: Vec<f64>,
    shrinkage: Vec<f64>,
    /// `K·direction`.
    image: Vec<f64>,
    scratch: [Vec<f64>; 2],
}

impl Envelope {
    /// `curvatures` are a typical and the largest squared norm of a column.
    pub fn new(other: &Other, columns: usize, curvatures: (f64, f64)) -> Self {
        let (held, stiffest) = match other {
            Other::Term(term) => (Held::Shared(term.clone()), 1e6),
            Other::Rounded(term) => (Held::Shared(term.clone()), 1e2),
            Other::Oracle(oracle) => (Held::Cuts(Box::new(Cuts::new(oracle.clone()))), 0.0),
        };
        let mut part = Self {
            held,
            weight: 1.0,
            stiffness: curvatures.0,
            stiffest: stiffest * curvatures.1,
            multiplier: Vec::new(),
            violation: f64::INFINITY,
            last_violation: f64::INFINITY,
            point: Vec::new(),
            shrinkage: Vec::new(),
            image: Vec::new(),
            scratch: Default::default(),
        };
        part.resize(columns);
        part
    }

    pub fn resize(&mut self, columns: usize) {
        let (length, [first, second]) = (self.held.term().outputs(columns), &mut self.scratch);
        for vector in [&mut self.multiplier, &mut self.point, &mut self.shrinkage, &mut self.image, first, second] {
            vector.resize(length, 0.0);
        }
    }

    pub fn set_weight(&mut self, weight: f64) {
        let ratio = weight / std::mem::replace(&mut self.weight, weight);
        self.multiplier.iter_mut().for_each(|multiplier| *multiplier *= ratio);
    }

    fn length(&self) -> f64 {
        self.weight / self.stiffness
    }

    /// Moves to `x`, and adds the envelope's gradient there.
    pub fn add_gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<()> {
        let (term, length) = (self.held.term(), self.length());
        term.map(x, &mut self.point);
        self.point
            .iter_mut()
            .zip(&self.multiplier)
            .for_each(|(point, multiplier)| *point += multiplier / self.stiffness);
        term.shrink(&self.point, length, &mut self.shrinkage)?;
        term.add_back(self.stiffness, &self.shrinkage, gradient);
        Ok(())
    }

    /// Adds the envelope's Hessian times `direction`, or without a direction an estimate of its diagonal.
    pub fn add_curvature(&mut self, direction: Option<&[f64]>, out: &mut [f64]) -> Result<()> {
        let step = Step { point: &self.point, shrinkage: &self.shrinkage, length: self.length() };
        let (term, [image, change]) = (self.held.term(), &mut self.scratch);
        match direction {
            Some(direction) => term.map(direction, image),
            None => image.fill(1.0),
        }
        term.differentiate(step, image, change)?;
        if direction.is_some() {
            term.add_back(self.stiffness, change, out);
        } else {
            change.iter_mut().for_each(|rate| *rate = rate.abs().min(1.0));
            term.add_back_squared(self.stiffness, change, out);
        }
        Ok(())
    }

    pub fn aim(&mut self, direction: &[f64]) {
        self.held.term().map(direction, &mut self.image);
    }

    /// How much the envelope's slope along the aimed direction grows over a `distance`.
    pub fn rise(&mut self, distance: f64) -> Result<f64> {
        let (length, [point, shrinkage]) = (self.length(), &mut self.scratch);
        point
            .iter_mut()
            .zip(self.point.iter().zip(&self.image))
            .for_each(|(out, (at, way))| *out = at + distance * way);
        self.held.term().shrink(point, length, shrinkage)?;
        shrinkage.iter_mut().zip(&self.shrinkage).for_each(|(new, old)| *new -= old);
        Ok(self.stiffness * dot(shrinkage, &self.image))
    }

    /// Takes the multiplier step. `force` is scratch space, and `norms` are the columns' squared norms.
    pub fn update(&mut self, norms: &[f64], force: &mut [f64]) {
        let change = &mut self.scratch[0];
        for ((multiplier, shrinkage), change) in self.multiplier.iter_mut().zip(&self.shrinkage).zip(change.iter_mut())
        {
            *change = shrinkage - *multiplier / self.stiffness;
            *multiplier = self.stiffness * shrinkage;
        }
        force.fill(0.0);
        self.last_violation = self.violation;
        self.violation = match &self.held {
            Held::Cuts(_) => 0.0,
            Held::Shared(term) => {
                term.add_back(1.0, change, force);
                force.iter().zip(norms).map(|(gap, norm)| norm * gap * gap).sum::<f64>().sqrt()
            }
        };
    }

    /// What a multiplier step would gain.
    pub fn pending_gain(&self) -> f64 {
        let changes = self.shrinkage.iter().zip(&self.multiplier).map(|(part, old)| self.stiffness * part - old);
        changes.map(|change| change * change).sum::<f64>() / self.stiffness
    }

    /// How far the term at `x` lies above its tangent at the proximal point.
    pub fn slack(&mut self, x: &[f64]) -> Result<f64> {
        let (term, [gap, nearest]) = (self.held.term(), &mut self.scratch);
        term.map(x, gap);
        nearest.iter_mut().zip(self.point.iter().zip(&self.shrinkage)).for_each(|(z, (at, part))| *z = at - part);
        let (value, least) = (term.value(gap)?, term.value(nearest)?);
        gap.iter_mut().zip(&*nearest).for_each(|(gap, z)| *gap -= z);
        let slack = self.weight * (value - least) - self.stiffness * dot(&self.shrinkage, gap);
        // Another term may have put `x` just outside this one's domain.
        let bound = 2.0 * self.stiffness * (squared_norm(&self.shrinkage) * squared_norm(gap)).sqrt();
        let rounding = 8.0 * f64::EPSILON * self.weight * value.abs();
        Ok(if slack.is_finite() { (slack - rounding).max(0.0) } else { bound })
    }

    pub fn snap(&self, x: &mut [f64]) {
        self.held.term().snap(Step { point: &self.point, shrinkage: &self.shrinkage, length: self.length() }, x);
    }
}
