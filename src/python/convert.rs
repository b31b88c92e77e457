//! Python's descriptions of blocks, losses and penalties, as the core's types.

use std::sync::Arc;

use ndarray::ArrayView2;
use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::callable::{Callable, CallableLoss};
use super::survival;
use crate::block::{Dense, Matrix, Sparse};
use crate::error::{Error, Result};
use crate::linalg::Table;
use crate::loss::{self, Cox, Family, Loss, Profile, RiskSets, Shape, Tabulated};
use crate::network::Settings;
use crate::penalty::{Groups, MaxNorm, Other, Penalty, Separable, Variation};

pub type Floats<'py> = PyReadonlyArray1<'py, f64>;

#[derive(FromPyObject)]
pub enum BlockSpec<'py> {
    Dense(PyReadonlyArray2<'py, f64>),
    Sparse(usize, PyReadonlyArray1<'py, i32>, PyReadonlyArray1<'py, i32>, Floats<'py>),
    Huge(usize, PyReadonlyArray1<'py, i64>, PyReadonlyArray1<'py, i64>, Floats<'py>),
}

pub fn aligned<'a>(array: &'a PyReadonlyArray2<f64>) -> Result<ArrayView2<'a, f64>> {
    if array.is_aligned() {
        Ok(array.as_array())
    } else {
        Err(Error::Invalid("a block is not aligned in memory".into()))
    }
}

impl BlockSpec<'_> {
    pub fn matrix(&self) -> PyResult<Matrix<'_>> {
        Ok(match self {
            Self::Dense(array) => Matrix::Dense(Dense::new(aligned(array)?)),
            Self::Huge(rows, starts, indices, values) => {
                Matrix::Sparse(Sparse::new(*rows, starts.as_slice()?, indices.as_slice()?, values.as_slice()?)?)
            }
            Self::Sparse(rows, starts, indices, values) => {
                Matrix::Sparse(Sparse::new(*rows, starts.as_slice()?, indices.as_slice()?, values.as_slice()?)?)
            }
        })
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct SettingsSpec {
    newton: bool,
    rho: Option<f64>,
    bcd_iter: Option<usize>,
    accelerate: bool,
    tol: f64,
    max_iter: usize,
    forecast: Option<usize>,
    is_wary: bool,
}

impl From<SettingsSpec> for Settings {
    fn from(spec: SettingsSpec) -> Self {
        let SettingsSpec { newton, rho, bcd_iter, accelerate, tol, max_iter, forecast, is_wary } = spec;
        Self {
            newton,
            rho,
            sweeps: bcd_iter,
            accelerate,
            tol,
            max_rounds: max_iter,
            forecast,
            is_wary,
            ..Self::default()
        }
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

    fn take<T: FromPyObjectOwned<'py>>(&self, key: &str) -> Result<T> {
        Ok(self.get(key)?.extract().map_err(Into::<PyErr>::into)?)
    }

    fn callable(&self) -> Result<Callable> {
        Ok(Callable(self.get("function")?.unbind()))
    }

    /// What `fdadmm._custom` found out about a user's loss.
    fn profile(&self) -> Result<Profile> {
        Ok(Profile {
            shape: match self.take::<String>("shape")?.as_str() {
                "smooth" => Shape::Smooth,
                "kinked" => Shape::Kinked,
                _ => Shape::Constraint,
            },
            scores: 1,
            of_errors: self.take("of_errors")?,
            by_rows: self.0 == "table",
            summed: true,
            open: self.take("open")?,
            fades: self.take("open")?,
            steepness: self.take("steepness")?,
            curvature: self.take("curvature")?,
            clearance: self.take("clearance")?,
            precision: self.take("precision")?,
        })
    }

    /// Those of the loss `"cox"`, which has the follow-up only where the labels are.
    pub fn risk_sets(&self) -> PyResult<Arc<RiskSets>> {
        Ok(self.get("sets")?.cast::<survival::RiskSets>()?.get().sets.clone())
    }

    pub fn loss(&self) -> Result<Arc<dyn Loss>> {
        Ok(match self.0.as_str() {
            "table" => {
                let table = self.take::<TableSpec>("table")?.table()?;
                Arc::new(Tabulated { table, profile: self.profile()?, step: self.take("step")? })
            }
            "prox" => Arc::new(CallableLoss {
                function: self.callable()?,
                profile: self.profile()?,
                step: self.take("step")?,
            }),
            "cox" if self.1.contains("sets")? => Arc::new(Cox::new(self.risk_sets()?)),
            "cox" => Arc::new(Cox::default()),
            name => loss::named(name, |key| self.take(key))?,
        })
    }

    /// The loss's formula under secret shares, if it has one.
    pub fn family(&self) -> Result<Option<Family>> {
        if self.0 == "cox" {
            Ok(Some(Family::Cox { is_efron: self.take("efron")? }))
        } else {
            Ok(self.loss()?.family())
        }
    }

    fn add_to(&self, penalty: &mut Penalty) -> Result<()> {
        let other = match self.0.as_str() {
            "l1" => return penalty.add_l1(&self.floats("weight")?),
            "l2" => return penalty.add_l2(&self.floats("weight")?),
            "box" => return penalty.add_box(&self.floats("lower")?, &self.floats("upper")?),
            "total_variation" => Other::Term(Arc::new(Variation)),
            "max_norm" => Other::Term(Arc::new(MaxNorm)),
            "groups" => Other::Term(Arc::new(Groups(self.take("groups")?))),
            "tables" => {
                let tables = self.take::<Vec<TableSpec>>("tables")?;
                Other::Term(Arc::new(Separable(tables.iter().map(TableSpec::table).collect::<Result<_>>()?)))
            }
            "prox" => Other::Rounded(Arc::new(self.callable()?)),
            "values" => Other::Oracle(Arc::new(self.callable()?)),
            _ => return Err(Error::Unknown { kind: "penalty", name: self.0.clone() }),
        };
        penalty.add(self.take("weight")?, other)
    }
}

/// One row of place, slope and value for each knot, and the ends of the domain.
#[derive(FromPyObject)]
struct TableSpec<'py>(PyReadonlyArray2<'py, f64>, f64, f64);

impl TableSpec<'_> {
    fn table(&self) -> Result<Table> {
        let knots = self.0.as_array().rows().into_iter().map(|row| [row[0], row[1], row[2]]).collect();
        Table::new(knots, (self.1, self.2))
    }
}

pub fn optional<'a>(vector: &'a Option<Floats>) -> PyResult<Option<&'a [f64]>> {
    Ok(vector.as_ref().map(|vector| vector.as_slice()).transpose()?)
}

/// The terms apply to the coefficients of each score.
pub fn penalty(terms: &[Spec], columns: usize, scores: usize) -> Result<Penalty> {
    let mut penalty = Penalty::none(columns);
    terms.iter().try_for_each(|term| term.add_to(&mut penalty))?;
    penalty.repeated(scores)
}
