//! The step for a penalty that couples coefficients, by the proximal method of multipliers.
//!
//! Each term is replaced by a smooth envelope, which Newton's method minimizes whatever the columns' scales. The
//! multipliers then correct for the smoothing. They carry over between rounds, so a late round needs a step or two.

mod newton;

use std::sync::Arc;

use newton::{Hessian, Newton, Quadratic};

use super::{NOISE, Shortfall, Task};
use crate::block::Block;
use crate::error::Result;
use crate::interrupt::Interrupt;
use crate::linalg::{axpy, dot, squared_norm};
use crate::penalty::{Coordinate, Envelope, Held, Other, Penalty, Separable};

/// The most columns whose Newton system is factored.
const MOST_FACTORED: usize = 1500;
const MOST_MULTIPLIER_STEPS: usize = 40;
const MOST_NEWTON_STEPS: usize = 60;
const MOST_CUTS: usize = 400;

#[derive(Debug)]
pub struct Composite {
    pub(super) norms: Vec<f64>,
    /// A typical and the largest of the norms.
    curvatures: (f64, f64),
    quadratic: Quadratic,
    parts: Vec<Envelope>,
    newton: Newton,
    /// The pull towards the last multiplier step's `x`, relative to the norms.
    damping: f64,
    correlation: Vec<f64>,
    /// The gradient of the quadratic terms.
    smooth: Vec<f64>,
    ridge: Vec<f64>,
    anchor: Vec<f64>,
    gradient: Vec<f64>,
    step: Vec<f64>,
    image: Vec<f64>,
}

impl Composite {
    pub(super) fn new(block: &mut Block, interrupt: &Interrupt) -> Result<Self> {
        let (rows, size) = (block.rows().count(), block.columns());
        let (norms, quadratic) = if size <= MOST_FACTORED {
            let gram = block.gram(interrupt)?;
            ((0..size).map(|j| gram.diagonal(j).max(0.0)).collect(), Quadratic::Gram(gram))
        } else {
            (block.norms(interrupt)?, Quadratic::Implicit { image: vec![0.0; rows] })
        };
        let logs: Vec<f64> = norms.iter().filter(|&&norm| norm > 0.0).map(|norm: &f64| norm.ln()).collect();
        let typical = (logs.iter().sum::<f64>() / logs.len().max(1) as f64).exp();
        let [correlation, smooth, ridge, anchor, gradient, step, image] = std::array::from_fn(|_| vec![0.0; size]);
        Ok(Self {
            curvatures: (typical, norms.iter().copied().fold(typical, f64::max)),
            norms,
            quadratic,
            parts: Vec::new(),
            newton: Newton::new(size),
            damping: if size >= rows { 1e-2 } else { 1e-10 },
            correlation,
            smooth,
            ridge,
            anchor,
            gradient,
            step,
            image,
        })
    }

    pub(super) fn reset(&mut self, penalty: &Penalty) {
        let mut others: Vec<Other> = penalty.others().iter().map(|(_, other)| other.clone()).collect();
        let kinks: Vec<Coordinate> = penalty.coordinates().iter().map(|&c| Coordinate { l2: 0.0, ..c }).collect();
        if kinks.iter().any(|&c| c != Coordinate::FREE) {
            others.push(Other::Term(Arc::new(Separable(kinks))));
        }
        self.parts = others.iter().map(|other| Envelope::new(other, self.norms.len(), self.curvatures)).collect();
        self.newton.stale = true;
    }

    pub(super) fn solve(&mut self, block: &Block, task: Task, target: &[f64], x: &mut [f64]) -> Result<Shortfall> {
        block.transposed(target, &mut self.correlation);
        let weights = task.penalty.others().iter().map(|(weight, _)| *weight).chain([1.0]);
        self.parts.iter_mut().zip(weights).for_each(|(part, weight)| part.set_weight(task.scale * weight));

        self.quadratic.multiply(block, x, &mut self.image);
        let (size, fitted) = (squared_norm(target), dot(x, &self.image));
        let misfit = (size - 2.0 * dot(x, &self.correlation) + fitted).max(0.0).sqrt();
        let goal = (task.accuracy.min(1e-5) * misfit).max(NOISE * (size + fitted).sqrt()).max(f64::MIN_POSITIVE);
        // As an error in this step's own objective.
        let slack = (task.scale * task.slack).max(1e-14 * size).max(f64::MIN_POSITIVE);
        let typical = (size / self.curvatures.0).sqrt().max(1e-100);

        let mut error = f64::INFINITY;
        for cut in 0..MOST_CUTS {
            let mut refined = false;
            for part in &mut self.parts {
                let Held::Cuts(cuts) = &mut part.held else { continue };
                part.stiffness = 10.0 * part.weight * part.weight / slack;
                if let Some(place) = cuts.refine(x, &part.multiplier, slack / part.weight, typical)? {
                    part.resize(x.len());
                    part.multiplier[place] = 0.0;
                    refined = true;
                }
            }
            if cut > 0 && !refined {
                self.parts.iter().for_each(|part| part.snap(x));
                return Ok(Shortfall { error, ..Shortfall::default() });
            }
            error = self.minimize(block, task, goal, x)?;
        }
        self.parts.iter().for_each(|part| part.snap(x));
        Ok(Shortfall { error, unscanned: true, changed: false })
    }

    /// Returns an estimate of the error in `A·x`.
    fn minimize(&mut self, block: &Block, task: Task, goal: f64, x: &mut [f64]) -> Result<f64> {
        let (mut error, mut moved) = (f64::INFINITY, f64::INFINITY);
        self.parts.iter_mut().for_each(|part| part.violation = f64::INFINITY);
        for round in 1..=MOST_MULTIPLIER_STEPS {
            self.anchor.copy_from_slice(x);
            let left = self.descend(block, task, goal, x)?;
            self.parts.iter_mut().try_for_each(|part| part.add_gradient(x, &mut self.gradient))?;
            self.parts.iter_mut().for_each(|part| part.update(&self.norms, &mut self.image));
            let ways = x.iter().zip(&self.anchor).zip(&self.norms).map(|((x, old), norm)| norm * (x - old) * (x - old));
            let last_moved = std::mem::replace(&mut moved, self.damping * ways.sum::<f64>().sqrt());
            let last =
                std::mem::replace(&mut error, left + moved + self.parts.iter().map(|part| part.violation).sum::<f64>());
            if error <= 4.0 * goal || round == MOST_MULTIPLIER_STEPS || round > 12 && error >= last {
                break;
            }
            for part in &mut self.parts {
                if part.violation > (0.05 * part.last_violation).max(goal).max(left)
                    && 10.0 * part.stiffness <= part.stiffest
                {
                    part.stiffness *= 10.0;
                    self.newton.stale = true;
                }
            }
            if moved > (0.05 * last_moved).max(goal) && self.damping > 1e-10 {
                self.damping *= 0.1;
                self.newton.stale = true;
            }
        }
        Ok(error)
    }

    /// Newton's method on the envelopes. Returns the length of its last step.
    fn descend(&mut self, block: &Block, task: Task, goal: f64, x: &mut [f64]) -> Result<f64> {
        self.quadratic.multiply(block, x, &mut self.smooth);
        for (j, coordinate) in task.penalty.coordinates().iter().enumerate() {
            let norm = if self.norms[j] > 0.0 { self.norms[j] } else { self.curvatures.0 };
            self.smooth[j] += task.scale * coordinate.l2 * x[j] - self.correlation[j];
            self.ridge[j] = task.scale * coordinate.l2 + self.damping * norm;
        }
        let mut length = f64::INFINITY;
        for _ in 0..MOST_NEWTON_STEPS {
            self.gradient.copy_from_slice(&self.smooth);
            self.parts.iter_mut().try_for_each(|part| part.add_gradient(x, &mut self.gradient))?;
            let (quadratic, norms, ridge, parts) = (&mut self.quadratic, &self.norms, &self.ridge, &mut self.parts);
            let mut hessian = Hessian { block, quadratic, norms, ridge, parts, interrupt: task.interrupt };
            self.newton.solve(&mut hessian, &self.gradient, goal, &mut self.step)?;
            let descent = -dot(&self.gradient, &self.step);
            if !(descent > 0.0 && descent.is_finite()) {
                return Ok(descent.abs().sqrt());
            }
            self.quadratic.multiply(block, &self.step, &mut self.image);
            self.image
                .iter_mut()
                .zip(self.ridge.iter().zip(&self.step))
                .for_each(|(out, (ridge, d))| *out += ridge * d);
            let curvature = dot(&self.step, &self.image).max(0.0);
            let distance = self.search(descent, curvature)?;
            axpy(distance, &self.step, x);
            axpy(distance, &self.image, &mut self.smooth);
            // The envelopes' own curvature is left out: across a stiff kink it would measure nothing but rounding.
            let before = std::mem::replace(&mut length, curvature.sqrt());
            if descent.sqrt() <= goal || length <= goal && length > 0.3 * before {
                break;
            }
        }
        Ok(length)
    }

    /// How far to go along the step: all the way, or to where the slope vanishes.
    fn search(&mut self, descent: f64, curvature: f64) -> Result<f64> {
        self.parts.iter_mut().for_each(|part| part.aim(&self.step));
        let mut slope = |distance: f64| {
            self.parts
                .iter_mut()
                .try_fold(distance * curvature - descent, |sum, part| part.rise(distance).map(|rise| sum + rise))
        };
        let (mut low, mut high) = ((0.0, -descent), (1.0, slope(1.0)?));
        if high.1 <= 1e-3 * descent {
            return Ok(1.0);
        }
        for attempt in 0..60 {
            let distance = match attempt % 2 {
                0 => low.0 - low.1 * (high.0 - low.0) / (high.1 - low.1),
                _ if low.0 > 0.0 => (low.0 * high.0).sqrt(),
                _ => 0.1 * high.0,
            };
            let found = slope(distance)?;
            if found.abs() <= 1e-2 * descent {
                return Ok(distance);
            }
            *(if found < 0.0 { &mut low } else { &mut high }) = (distance, found);
        }
        Ok(high.0)
    }
}
