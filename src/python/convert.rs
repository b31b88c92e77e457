//! Python's descriptions of blocks, losses and penalties, as the core's types.

use std::sync::Arc;

use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::block::{Dense, Matrix, Sparse};
use crate::error::{Error, Result};
use crate::loss::{Loss, Squared};
use crate::penalty::Penalty;

pub type Floats<'py> = PyReadonlyArray1<'py, f64>;

#[derive(FromPyObject)]
pub enum BlockSpec<'py> {
    Dense(PyReadonlyArray2<'py, f64>),
    Sparse(usize, PyReadonlyArray1<'py, i64>, PyReadonlyArray1<'py, i64>, Floats<'py>),
}

impl BlockSpec<'_> {
    pub fn matrix(&self) -> PyResult<Matrix<'_>> {
        Ok(match self {
            Self::Dense(array) if !array.is_aligned() => {
                Err(Error::Invalid("a block is not aligned in memory".into()))?
            }
            Self::Dense(array) => Matrix::Dense(Dense::new(array.as_array())),
            Self::Sparse(rows, starts, indices, values) => {
                Matrix::Sparse(Sparse::new(*rows, starts.as_slice()?, indices.as_slice()?, values.as_slice()?)?)
            }
        })
    }
}

/// A name and its parameters.
#[derive(FromPyObject)]
pub struct Spec<'py>(String, Bound<'py, PyDict>);

impl<'py> Spec<'py> {
    fn get(&self, key: &str) -> PyResult<Bound<'py, PyAny>> {
        self.1.get_item(key)?.ok_or_else(|| PyKeyError::new_err(format!("{} needs {key}", self.0)))
    }

    fn floats(&self, key: &str) -> PyResult<Vec<f64>> {
        Ok(self.get(key)?.extract::<Floats>()?.as_array().to_vec())
    }

    pub fn loss(&self) -> Result<Arc<dyn Loss>> {
        Ok(match self.0.as_str() {
            "squared_error" => Arc::new(Squared { curvature: 1.0 }),
            "sum_squares" => Arc::new(Squared { curvature: 2.0 }),
            _ => return Err(Error::Unknown { kind: "loss", name: self.0.clone() }),
        })
    }

    fn add_to(&self, penalty: &mut Penalty) -> Result<()> {
        match self.0.as_str() {
            "l1" => penalty.add_l1(&self.floats("weight")?),
            "l2" => penalty.add_l2(&self.floats("weight")?),
            _ => Err(Error::Unknown { kind: "penalty", name: self.0.clone() }),
        }
    }
}

pub fn penalty(terms: &[Spec], columns: usize) -> Result<Penalty> {
    let mut penalty = Penalty::none(columns);
    terms.iter().try_for_each(|term| term.add_to(&mut penalty))?;
    Ok(penalty)
}
