//! One file's fields, and the matching of files that are all in this process.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::supervise::{Line, supervise};
use crate::error::{Result, require, require_length};
use crate::interrupt::Interrupt;
use crate::linkage::{self, Key, MOST_KEYS, Rule};

pub type Rows<'py> = Bound<'py, PyArray1<u32>>;
/// For each key that counts, its pairs; the ties; and about how many pairs are false.
pub type Report = (Vec<usize>, usize, f64);

pub fn described(report: linkage::Report) -> Report {
    (report.by_key, report.ties, report.false_pairs)
}

/// The keys' names, and the fields of [`Rule`].
#[derive(FromPyObject)]
pub struct PlanSpec(Vec<String>, Vec<f64>, f64, bool);

impl PlanSpec {
    pub fn read(self, fields: &Fields) -> Result<(Vec<Key>, Rule)> {
        require_length("the keys' chances", self.1.len(), self.0.len())?;
        Ok((fields.keys(&self.0)?, Rule { chances: self.1, distinct: self.2, is_fixed: self.3 }))
    }
}

fn working<T: Send>(py: Python<'_>, threads: usize, work: impl FnOnce(&Interrupt) -> Result<T> + Send) -> PyResult<T> {
    supervise(py, threads, |interrupt, _: &Line<()>| work(&interrupt), |_, ()| Ok(false))
}

#[pyclass(frozen)]
pub struct Fields {
    pub inner: linkage::Fields,
    pub threads: usize,
}

impl Fields {
    fn keys(&self, names: &[String]) -> Result<Vec<Key>> {
        require((1..=MOST_KEYS).contains(&names.len()), "the number of match keys", "1 to 64", names.len() as f64)?;
        names.iter().map(|name| self.inner.scheme.parse(name)).collect()
    }
}

#[pymethods]
impl Fields {
    #[new]
    fn new(py: Python<'_>, given: Vec<(String, Vec<String>, PyReadonlyArray1<i32>)>, threads: usize) -> PyResult<Self> {
        let given: Vec<_> = given.into_iter().map(|(role, own, rows)| (role, own, rows.as_array().to_vec())).collect();
        Ok(Self { inner: working(py, threads, |_| linkage::Fields::new(&given))?, threads })
    }

    /// The keys, each with its forms in the usual order.
    #[staticmethod]
    fn spelled(roles: Vec<String>, keys: Vec<String>) -> PyResult<Vec<String>> {
        let scheme = linkage::Scheme::new(&roles)?;
        Ok(keys.iter().map(|key| Ok(scheme.name(scheme.parse(key)?))).collect::<Result<_>>()?)
    }

    fn census(&self, py: Python<'_>) -> PyResult<Vec<f64>> {
        working(py, self.threads, |interrupt| self.inner.census(interrupt))
    }

    fn choose(&self, py: Python<'_>, census: Vec<f64>) -> PyResult<Vec<String>> {
        let keys = py.detach(|| self.inner.scheme.choose(&census))?;
        Ok(keys.into_iter().map(|key| self.inner.scheme.name(key)).collect())
    }

    fn repeats(&self, py: Python<'_>, keys: Vec<String>) -> PyResult<Vec<f64>> {
        let keys = self.keys(&keys)?;
        working(py, self.threads, |interrupt| self.inner.repeats(&keys, interrupt))
    }

    /// The rows that all files have, for this file and then for each of the others.
    fn match_with<'py>(
        &self,
        py: Python<'py>,
        others: Vec<Py<Self>>,
        plan: PlanSpec,
    ) -> PyResult<(Vec<Rows<'py>>, Report)> {
        require(!others.is_empty(), "the number of other files", "above 0", 0.0)?;
        let ((keys, rule), all) = (plan.read(self)?, [self].into_iter().chain(others.iter().map(Py::get)));
        let all: Vec<&linkage::Fields> = all.map(|own| &own.inner).collect();
        let settled = working(py, self.threads, |interrupt| linkage::match_here(&all, &keys, &rule, interrupt))?;
        let sides = [(&settled.pairs[0], 0)].into_iter().chain(settled.pairs.iter().map(|pairs| (pairs, 1)));
        let rows = sides.map(|(pairs, side)| Vec::from_iter(pairs.iter().map(|pair| pair.rows[side])).into_pyarray(py));
        Ok((rows.collect(), described(settled.report())))
    }
}
