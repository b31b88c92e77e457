use std::sync::Arc;

use super::{Step, Term};
use crate::error::Result;

/// The sum of a term over equally long stretches of the coefficients, one for each class.
#[derive(Debug)]
pub(super) struct Repeated {
    pub term: Arc<dyn Term>,
    pub times: usize,
}

impl Repeated {
    fn part<'v>(&self, values: &'v [f64], at: usize) -> &'v [f64] {
        &values[at * values.len() / self.times..][..values.len() / self.times]
    }

    fn step<'v>(&self, step: Step<'v>, at: usize) -> Step<'v> {
        Step { point: self.part(step.point, at), shrinkage: self.part(step.shrinkage, at), ..step }
    }

    fn parts<'v>(&self, values: &'v mut [f64]) -> impl Iterator<Item = (usize, &'v mut [f64])> + use<'v> {
        values.chunks_mut((values.len() / self.times).max(1)).enumerate()
    }
}

impl Term for Repeated {
    fn value(&self, image: &[f64]) -> Result<f64> {
        (0..self.times).map(|at| self.term.value(self.part(image, at))).sum()
    }

    fn shrink(&self, point: &[f64], length: f64, out: &mut [f64]) -> Result<()> {
        self.parts(out).try_for_each(|(at, out)| self.term.shrink(self.part(point, at), length, out))
    }

    fn differentiate(&self, step: Step, direction: &[f64], out: &mut [f64]) -> Result<()> {
        self.parts(out)
            .try_for_each(|(at, out)| self.term.differentiate(self.step(step, at), self.part(direction, at), out))
    }

    fn snap(&self, step: Step, x: &mut [f64]) {
        self.parts(x).for_each(|(at, x)| self.term.snap(self.step(step, at), x));
    }

    fn by_length(&self, columns: usize, fewer: usize) -> Option<Arc<dyn Term>> {
        let term = self.term.by_length(columns / self.times, fewer / self.times)?;
        Some(Arc::new(Self { term, times: self.times }))
    }

    fn outputs(&self, columns: usize) -> usize {
        self.times * self.term.outputs(columns / self.times)
    }

    fn map(&self, x: &[f64], out: &mut [f64]) {
        self.parts(out).for_each(|(at, out)| self.term.map(self.part(x, at), out));
    }

    fn add_back(&self, factor: f64, image: &[f64], out: &mut [f64]) {
        self.parts(out).for_each(|(at, out)| self.term.add_back(factor, self.part(image, at), out));
    }

    fn add_back_squared(&self, factor: f64, image: &[f64], out: &mut [f64]) {
        self.parts(out).for_each(|(at, out)| self.term.add_back_squared(factor, self.part(image, at), out));
    }
}
