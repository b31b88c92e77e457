//! The public task of a sealed fit, and what a member can do about it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use numpy::PyReadonlyArray2;
use pyo3::prelude::*;

use super::convert::{Floats, Spec, aligned, penalty};
use super::member::Member;
use super::outcome::status_name;
use crate::error::{Error, Result, require, require_length};
use crate::loss::Family;
use crate::sealed::{self, Data, FollowUp, Response, Task};

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct TaskSpec<'py> {
    loss: Spec<'py>,
    penalties: Vec<Vec<Spec<'py>>>,
    widths: Vec<usize>,
    problems: usize,
    is_centred: bool,
    has_intercept: bool,
    is_classifying: bool,
    is_weighted: bool,
    has_offset: bool,
    has_class_weights: bool,
    has_errors: bool,
    is_robust: bool,
    tol: f64,
    most_steps: usize,
    round_answer: f64,
}

/// A block, and at the label holder each problem's targets, weights, offsets, times, entries and strata, and the weights of
/// the measures. Any of those vectors but the targets may be empty.
#[derive(FromPyObject)]
struct DataSpec<'py>(PyReadonlyArray2<'py, f64>, Vec<[Floats<'py>; 6]>, Floats<'py>);

/// A fit's status, steps, coefficients and intercept.
type Model = (&'static str, usize, Vec<f64>, f64);
type Fit = (Vec<Model>, Option<(Vec<f64>, f64)>, Vec<BTreeMap<&'static str, f64>>);
/// Each alpha's loss, and each fit's status and steps.
type Search = (Vec<f64>, Vec<(&'static str, usize)>);

#[pyfunction]
pub fn free_memory() -> (f64, f64) {
    sealed::free_memory()
}

#[pyclass(frozen)]
pub struct Sealed {
    task: Task,
    problems: usize,
}

impl Sealed {
    fn block<'a>(&self, member: &Member, block: &'a PyReadonlyArray2<f64>) -> Result<ndarray::ArrayView2<'a, f64>> {
        let (block, widths) = (aligned(block)?, self.task.widths());
        require(block.nrows() > 0, "the number of rows", "above 0", 0.0)?;
        require_length("the list of widths", widths.len(), member.circuit.cast.parties)?;
        require_length(
            "this party's columns",
            block.ncols(),
            widths.get(member.circuit.index).copied().unwrap_or_default(),
        )?;
        Ok(block)
    }

    fn data<'a>(&self, member: &Member, DataSpec(block, responses, weights): &'a DataSpec) -> Result<Data<'a>> {
        member.is_thrifty.store(!matches!(self.task.family, Family::Squared { .. }), Ordering::Relaxed);
        let (block, mut own) = (self.block(member, block)?, Vec::new());
        for vectors in responses {
            let vectors = vectors.each_ref().map(|vector| vector.as_array().to_vec());
            let mut given = vectors.iter().enumerate().filter(|(at, vector)| *at == 0 || !vector.is_empty());
            given.try_for_each(|(_, vector)| require_length("a response", vector.len(), block.nrows()))?;
            let [targets, weights, offsets, times, entries, strata] = vectors;
            own.push(Response::new(targets, weights, offsets, FollowUp { times, entries, strata }));
        }
        own.resize_with(self.problems, || Response::blank(block.nrows()));
        Ok(Data { block, responses: own, weights: weights.as_array().to_vec() })
    }
}

#[pymethods]
impl Sealed {
    #[classattr]
    const MOST_PARTIES: usize = sealed::MOST_PARTIES;
    #[classattr]
    const MOST_COLUMNS: usize = sealed::MOST_COLUMNS;

    #[new]
    fn new(spec: TaskSpec) -> PyResult<Self> {
        let family =
            spec.loss.family()?.ok_or_else(|| Error::Invalid("the sealed mode does not offer this loss".into()))?;
        let penalties = spec.penalties.iter().zip(&spec.widths).map(|(terms, &width)| penalty(terms, width, 1));
        let task = Task {
            family,
            penalties: penalties.collect::<Result<_>>()?,
            is_centred: spec.is_centred,
            has_intercept: spec.has_intercept,
            is_classifying: spec.is_classifying,
            is_weighted: spec.is_weighted,
            has_offset: spec.has_offset,
            has_class_weights: spec.has_class_weights,
            has_errors: spec.has_errors,
            is_robust: spec.is_robust,
            tol: spec.tol,
            most_steps: spec.most_steps,
            round_answer: spec.round_answer,
        };
        Ok(Self { task, problems: spec.problems.max(1) })
    }

    #[staticmethod]
    fn offers(loss: Spec) -> PyResult<bool> {
        Ok(loss.family()?.is_some())
    }

    #[staticmethod]
    fn step(loss: Spec, share: f64, rows: usize, columns: usize) -> PyResult<f64> {
        let is_kinked = loss.family()?.is_some_and(|family| family.is_kinked());
        Ok(share * if is_kinked { sealed::fineness(share, rows, columns) } else { 1.0 })
    }

    fn cost(&self, rows: usize, folds: usize, alphas: usize) -> (f64, f64) {
        let cost = sealed::estimate(&self.task, rows, self.problems, folds, alphas);
        (cost.bytes, cost.memory)
    }

    fn thin_columns(
        &self,
        member: &Member,
        flags: PyReadonlyArray2<f64>,
        presence: Vec<f64>,
        least: usize,
    ) -> PyResult<Vec<bool>> {
        let block = self.block(member, &flags)?;
        require_length("the rows' presence", presence.len(), block.nrows())?;
        Member::work(flags.py(), || sealed::thin_columns(&member.circuit, &self.task, block, &presence, least))
    }

    fn flat_columns(&self, member: &Member, given: PyReadonlyArray2<f64>, contrast: Vec<f64>) -> PyResult<Vec<bool>> {
        let block = self.block(member, &given)?;
        require_length("the contrast", contrast.len(), block.nrows())?;
        Member::work(given.py(), || sealed::flat_columns(&member.circuit, &self.task, block, &contrast))
    }

    fn fit(
        &self,
        py: Python<'_>,
        member: &Member,
        data: DataSpec,
        held_out: Option<DataSpec>,
        alpha: f64,
    ) -> PyResult<Fit> {
        let (data, held_out) =
            (self.data(member, &data)?, held_out.as_ref().map(|own| self.data(member, own)).transpose()?);
        let fit = Member::work(py, || {
            sealed::fit(&member.circuit, &self.task, &data, held_out.as_ref(), alpha, &member.steps)
        })?;
        let models =
            fit.models.into_iter().map(|own| (status_name(own.status), own.steps, own.coefficients, own.intercept));
        Ok((models.collect(), fit.errors.map(|own| (own.coefficients, own.intercept)), fit.measures))
    }

    fn search(
        &self,
        py: Python<'_>,
        member: &Member,
        data: DataSpec,
        folds: Vec<usize>,
        rescaling: Vec<Vec<f64>>,
        alphas: Vec<f64>,
    ) -> PyResult<Search> {
        let data = self.data(member, &data)?;
        require_length("the rows' folds", folds.len(), data.block.nrows())?;
        let is_whole =
            rescaling.len() > 1 && !alphas.is_empty() && (0..rescaling.len()).all(|fold| folds.contains(&fold));
        require(is_whole, "the number of folds", "at least 2, each with rows", rescaling.len() as f64)?;
        let search = || sealed::search(&member.circuit, &self.task, &data, &folds, &rescaling, &alphas, &member.steps);
        let found = Member::work(py, search)?;
        Ok((found.losses, found.ends.into_iter().map(|(status, steps)| (status_name(status), steps)).collect()))
    }
}
