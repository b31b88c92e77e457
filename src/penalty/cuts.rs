//! Stands in for a penalty that has only values: the greatest of some planes that touch it from below.

use std::sync::Arc;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::max_norm::{differentiate_skim, skim};
use super::{Oracle, Step, Term};
use crate::error::{Error, Result};
use crate::linalg::{axpy, dot};

#[derive(Debug)]
struct Plane {
    slope: Vec<f64>,
    offset: f64,
    /// The number of planes that had been made when this one last mattered.
    used: usize,
}

#[derive(Debug)]
pub struct Cuts {
    oracle: Arc<dyn Oracle>,
    planes: Vec<Plane>,
    made: usize,
    /// The largest sum of a slope's absolute entries.
    steepest: f64,
    rng: Xoshiro256PlusPlus,
}

fn largest(x: &[f64]) -> f64 {
    x.iter().fold(0.0, |most, x| x.abs().max(most))
}

impl Cuts {
    pub fn new(oracle: Arc<dyn Oracle>) -> Self {
        Self { oracle, planes: Vec::new(), made: 0, steepest: 0.0, rng: Xoshiro256PlusPlus::seed_from_u64(0) }
    }

    /// Adds a plane if the model is more than `slack` too low at `x`, and returns its place. `shares` are the
    /// multipliers of the planes, and `size` that of a typical coefficient.
    pub fn refine(&mut self, x: &[f64], shares: &[f64], slack: f64, size: f64) -> Result<Option<usize>> {
        let (value, mut model) = (self.oracle.value(x)?, f64::NEG_INFINITY);
        for (plane, &share) in self.planes.iter_mut().zip(shares) {
            let (height, reach) =
                (dot(&plane.slope, x) + plane.offset, self.steepest * largest(x) + plane.offset.abs());
            if height > value + 1e-2 * (reach + value.abs()) + slack {
                return Err(Error::Invalid("the penalty is not convex: it dips below one of its tangents".into()));
            }
            // A slope from finite differences is slightly off, which shows at a distance.
            if height > value + 0.25 * slack {
                plane.offset -= height - value;
            }
            model = model.max(height);
            if share > 0.0 {
                plane.used = self.made;
            }
        }
        if value - model <= slack.max(1e-11 * value.abs()) {
            return Ok(None);
        }
        let plane = self.touch(x, value, value - model, if largest(x) > 0.0 { largest(x) } else { size })?;
        self.steepest = self.steepest.max(plane.slope.iter().map(|entry| entry.abs()).sum());
        self.made += 1;
        if self.planes.len() < 20 + 5 * x.len() {
            self.planes.push(plane);
            return Ok(Some(self.planes.len() - 1));
        }
        let oldest = (0..self.planes.len()).min_by_key(|&k| self.planes[k].used).expect("there are planes");
        self.planes[oldest] = plane;
        Ok(Some(oldest))
    }

    /// Differences across a kink need not give a subgradient. They are then taken at a random point nearby, close
    /// enough for the plane to make up most of what is `missing` at `x`.
    fn touch(&mut self, x: &[f64], value: f64, missing: f64, size: f64) -> Result<Plane> {
        let used = self.made;
        let plane = |slope: Vec<f64>, at: &[f64], value: f64| Plane { offset: value - dot(&slope, at), slope, used };
        if let Some(slope) = self.oracle.subgradient(x)? {
            return Ok(plane(slope, x, value));
        }
        let (mut at, mut value, mut width) = (x.to_vec(), value, 2e-6 * size);
        for attempt in 0.. {
            let (mut slope, mut bend) = (vec![0.0; x.len()], 0.0f64);
            for j in 0..x.len() {
                let middle = at[j];
                let (low, high) = (middle - width, middle + width);
                at[j] = low;
                let below = self.oracle.value(&at)?;
                at[j] = high;
                let above = self.oracle.value(&at)?;
                at[j] = middle;
                slope[j] = (above - below) / (high - low);
                bend = bend.max(above + below - 2.0 * value);
            }
            if bend <= 1e-4 * width * largest(&slope) + 1e-15 * value.abs() || attempt == 8 {
                return Ok(plane(slope, &at, value));
            }
            let steepest = self.steepest.max(bend / width).max(slope.iter().map(|entry| entry.abs()).sum());
            let distance = (0.25 * missing / steepest).min(0.1 * size);
            at.iter_mut().zip(x).for_each(|(at, x)| *at = x + distance * self.rng.random_range(-1.0..1.0));
            width = (distance * 0.01 * 0.4f64.powi(attempt)).clamp(1e-13 * size, 2e-6 * size);
            value = self.oracle.value(&at)?;
        }
        unreachable!("the last attempt returns")
    }

    fn heights(&self, image: &[f64]) -> impl Iterator<Item = f64> + Clone {
        self.planes.iter().zip(image).map(|(plane, rise)| plane.offset + rise)
    }
}

impl Term for Cuts {
    fn value(&self, image: &[f64]) -> Result<f64> {
        Ok(self.heights(image).fold(f64::NEG_INFINITY, f64::max))
    }

    fn shrink(&self, point: &[f64], length: f64, out: &mut [f64]) -> Result<()> {
        skim(self.heights(point), length, out);
        Ok(())
    }

    fn differentiate(&self, step: Step, direction: &[f64], out: &mut [f64]) -> Result<()> {
        differentiate_skim(step.shrinkage, direction, out);
        Ok(())
    }

    fn outputs(&self, _: usize) -> usize {
        self.planes.len()
    }

    fn map(&self, x: &[f64], out: &mut [f64]) {
        out.iter_mut().zip(&self.planes).for_each(|(out, plane)| *out = dot(&plane.slope, x));
    }

    fn add_back(&self, factor: f64, image: &[f64], out: &mut [f64]) {
        for (plane, share) in self.planes.iter().zip(image).filter(|(_, share)| **share != 0.0) {
            axpy(factor * share, &plane.slope, out);
        }
    }

    /// Only large blocks ask for this, and it is merely a preconditioner.
    fn add_back_squared(&self, _: f64, _: &[f64], _: &mut [f64]) {}
}
