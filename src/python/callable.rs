//! Losses and penalties that call back into Python. Their checks are in `fdadmm._custom`.

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::error::{Result, require_length};
use crate::linalg::squared_norm;
use crate::loss::{Batch, Loss, Profile, Scale};
use crate::penalty::{Oracle, Step, Term};

/// An object with the methods `total(v, weights)`, and `prox(v, step)` or `subgradient(v)`.
#[derive(Debug)]
pub struct Callable(pub Py<PyAny>);

impl Callable {
    fn total(&self, at: &[f64], weights: Option<&[f64]>) -> Result<f64> {
        Python::attach(|py| {
            let arguments = (PyArray1::from_slice(py, at), weights.map(|weights| PyArray1::from_slice(py, weights)));
            Ok(self.0.call_method1(py, "total", arguments)?.extract(py)?)
        })
    }

    fn prox(&self, point: &mut [f64], step: f64) -> Result<()> {
        Python::attach(|py| {
            let moved = self.0.bind(py).call_method1("prox", (PyArray1::from_slice(py, point), step))?;
            let moved = moved.extract::<PyReadonlyArray1<f64>>()?;
            require_length("the result of a prox", moved.as_array().len(), point.len())?;
            point.iter_mut().zip(moved.as_array()).for_each(|(point, moved)| *point = *moved);
            Ok(())
        })
    }
}

#[derive(Debug)]
pub struct CallableLoss {
    pub function: Callable,
    pub profile: Profile,
    pub step: f64,
}

impl CallableLoss {
    /// Turns predictions into errors or margins, or with `sign` −1 back again.
    fn convert(&self, values: &mut [f64], batch: Batch, sign: f64) {
        batch.map(values, |p, y| if self.profile.of_errors { p - sign * y } else { p * y });
    }
}

impl Loss for CallableLoss {
    fn profile(&self) -> Profile {
        self.profile
    }

    fn value(&self, predictions: &[f64], batch: Batch) -> Result<f64> {
        let mut arguments = predictions.to_vec();
        self.convert(&mut arguments, batch, 1.0);
        self.function.total(&arguments, batch.weights)
    }

    fn prox(&self, point: &mut [f64], step: f64, batch: Batch) -> Result<()> {
        self.convert(point, batch, 1.0);
        self.function.prox(point, step)?;
        self.convert(point, batch, -1.0);
        Ok(())
    }

    fn natural_step(&self, _: Scale) -> f64 {
        self.step
    }
}

impl Term for Callable {
    fn value(&self, x: &[f64]) -> Result<f64> {
        self.total(x, None)
    }

    fn shrink(&self, point: &[f64], length: f64, out: &mut [f64]) -> Result<()> {
        out.copy_from_slice(point);
        self.prox(out, length)?;
        out.iter_mut().zip(point).for_each(|(out, point)| *out = point - *out);
        Ok(())
    }

    fn differentiate(&self, step: Step, direction: &[f64], out: &mut [f64]) -> Result<()> {
        let (size, pull) = (squared_norm(step.point).sqrt(), squared_norm(step.shrinkage).sqrt());
        let width = (1e-5 * pull).max(1e-9 * size).max(1e-100) / squared_norm(direction).sqrt().max(1e-150);
        let nearby: Vec<f64> = step.point.iter().zip(direction).map(|(at, way)| at + width * way).collect();
        self.shrink(&nearby, step.length, out)?;
        out.iter_mut().zip(step.shrinkage).for_each(|(out, before)| *out = (*out - before) / width);
        Ok(())
    }

    fn snap(&self, step: Step, x: &mut [f64]) {
        x.iter_mut().zip(step.point.iter().zip(step.shrinkage)).for_each(|(x, (point, part))| *x = point - part);
    }
}

impl Oracle for Callable {
    fn value(&self, x: &[f64]) -> Result<f64> {
        self.total(x, None)
    }

    fn subgradient(&self, x: &[f64]) -> Result<Option<Vec<f64>>> {
        Python::attach(|py| Ok(self.0.call_method1(py, "subgradient", (PyArray1::from_slice(py, x),))?.extract(py)?))
    }
}
