//! The public task of a sealed fit, and what a member can do about it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use numpy::PyReadonlyArray2;
use pyo3::prelude::*;

use super::convert::{Floats, Spec, aligned, penalty};
use super::join::Join;
use super::member::Member;
use super::outcome::status_name;
use crate::error::{Error, Result, require, require_length};
use crate::loss::Family;
use crate::sealed::{self, Data, FollowUp, Joined, Outline, Response, Survival, Task, Variable};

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
    has_sampling_weights: bool,
    has_clusters: bool,
    least_held_out: usize,
    has_rival: bool,
    tol: f64,
    most_steps: usize,
    round_answer: f64,
    trained: usize,
    parts: Vec<usize>,
    reuses: bool,
}

/// The fields of [`Outline`].
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct OutlineSpec {
    variables: Vec<Vec<(usize, bool)>>,
    groups: usize,
    owner: usize,
    least_size: usize,
    least_count: usize,
    times: Option<usize>,
}

/// A block, and at the label holder each problem's targets, weights, offsets, times, entries, strata, clusters and rivals, and
/// the weights of the measures. Any of those vectors but the targets may be empty.
#[derive(FromPyObject)]
struct DataSpec<'py>(PyReadonlyArray2<'py, f64>, Vec<[Floats<'py>; 8]>, Floats<'py>);

/// A fit's status, steps, coefficients and intercept.
type Model = (&'static str, usize, Vec<f64>, f64);
/// Those of the coefficients and of the intercept, the tests, and the number of clusters.
type Errors = (Vec<f64>, f64, Vec<f64>, Option<usize>);
type Fit = (Vec<Model>, Option<Errors>, Vec<BTreeMap<&'static str, f64>>, Option<[f64; 2]>);
/// The groups' sizes, the counts of categories, the figures of numbers, and those of the curves.
type Description = (Vec<f64>, Vec<f64>, [Vec<f64>; 3], [Vec<f64>; 3]);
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
    /// The hidden intersection, if there is one. The task is about that many of its first positions, and then about the rest.
    join: Option<Py<Join>>,
    trained: usize,
    /// See [`Joined`].
    parts: Vec<usize>,
    reuses: bool,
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

    fn joined(&self, is_held_out: bool) -> Option<Joined<'_>> {
        let join = &self.join.as_ref()?.get().inner;
        let positions = if is_held_out { self.trained..join.height } else { 0..self.trained };
        Some(Joined { join, positions, parts: &self.parts, reuses: self.reuses })
    }

    /// The label holder's vector for the training rows, from one for the rows of its block.
    fn arranged(&self, member: &Member, values: Vec<f64>, data: &Data) -> Result<Vec<f64>> {
        if member.circuit.leads() {
            require_length("a vector for the rows", values.len(), data.block.nrows())?;
        }
        let rows = data.joined.as_ref().map(|own| own.join.covered(own.positions.clone()));
        let value = |row: usize| values.get(row).copied().unwrap_or_default();
        Ok(rows.unwrap_or_else(|| (0..data.block.nrows()).collect()).into_iter().map(value).collect())
    }

    fn data<'a>(&'a self, member: &Member, spec: &'a DataSpec, is_held_out: bool) -> Result<Data<'a>> {
        member.is_thrifty.store(!matches!(self.task.family, Family::Squared { .. }), Ordering::Relaxed);
        let (DataSpec(block, responses, weights), joined) = (spec, self.joined(is_held_out));
        let (block, mut weights, mut own) = (self.block(member, block)?, weights.as_array().to_vec(), Vec::new());
        let covered = joined.as_ref().map(|own| own.join.covered(own.positions.clone()));
        if let Some(join) = self.join.as_ref().filter(|_| !member.circuit.is_helper()) {
            require_length("this party's rows", block.nrows(), join.get().rows)?;
        }
        for vectors in responses {
            let vectors = vectors.each_ref().map(|vector| vector.as_array().to_vec());
            let mut given = vectors.iter().enumerate().filter(|(at, vector)| *at == 0 || !vector.is_empty());
            given.try_for_each(|(_, vector)| require_length("a response", vector.len(), block.nrows()))?;
            let [targets, weights, offsets, times, entries, strata, clusters, rivals] = vectors;
            let mut response = Response::new(targets, weights, offsets, FollowUp { times, entries, strata });
            (response.clusters, response.rivals) = (clusters, rivals);
            own.push(if let Some(rows) = &covered { response.take(rows) } else { response });
        }
        own.resize_with(self.problems, || Response::blank(covered.as_ref().map_or(block.nrows(), Vec::len)));
        if let Some(rows) = covered {
            weights = rows.iter().filter_map(|&row| weights.get(row).copied()).collect();
        }
        Ok(Data { block, responses: own, weights, joined })
    }
}

#[pymethods]
impl Sealed {
    #[classattr]
    const MOST_PARTIES: usize = sealed::MOST_PARTIES;
    #[classattr]
    const MOST_COLUMNS: usize = sealed::MOST_COLUMNS;

    #[new]
    fn new(spec: TaskSpec, join: Option<Py<Join>>) -> PyResult<Self> {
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
            has_sampling_weights: spec.has_sampling_weights,
            has_clusters: spec.has_clusters,
            least_held_out: spec.least_held_out.min(1 << 30),
            has_rival: spec.has_rival,
            tol: spec.tol,
            most_steps: spec.most_steps,
            round_answer: spec.round_answer,
        };
        let (problems, trained) = (spec.problems.max(1), spec.trained);
        if let Some(join) = &join {
            let is_placed = join.get().inner.terms.is_in_place || !task.has_clusters;
            require(is_placed, "the number of clusters", "0, unless the join is in place", 1.0)?;
            require_length("the parts of the rows", spec.parts.iter().sum(), join.get().inner.height)?;
            let is_cut = (1..=spec.parts.len()).any(|count| spec.parts[..count].iter().sum::<usize>() == trained);
            require(is_cut && !spec.parts.contains(&0), "the training rows", "some whole parts", trained as f64)?;
        }
        Ok(Self { task, problems, join, trained, parts: spec.parts, reuses: spec.reuses })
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

    fn cost(&self, rows: usize, folds: usize, alphas: usize, joined: usize) -> (f64, f64) {
        let cost = sealed::estimate(&self.task, rows, self.problems, [folds, alphas], joined);
        (cost.bytes, cost.memory)
    }

    fn thin_columns(
        &self,
        py: Python<'_>,
        member: &Member,
        flags: DataSpec,
        presence: Vec<f64>,
        least: usize,
    ) -> PyResult<Vec<bool>> {
        let data = self.data(member, &flags, false)?;
        let presence = self.arranged(member, presence, &data)?;
        Member::work(py, || sealed::thin_columns(&member.circuit, &self.task, &data, &presence, least))
    }

    fn confined_columns(
        &self,
        py: Python<'_>,
        member: &Member,
        flags: DataSpec,
        clusters: Vec<f64>,
        least: usize,
    ) -> PyResult<Vec<bool>> {
        let data = self.data(member, &flags, false)?;
        let clusters = self.arranged(member, clusters, &data)?;
        Member::work(py, || sealed::confined_columns(&member.circuit, &self.task, &data, &clusters, least))
    }

    fn flat_columns(&self, py: Python<'_>, member: &Member, data: DataSpec, given: Vec<f64>) -> PyResult<Vec<bool>> {
        let data = self.data(member, &data, false)?;
        let given = self.arranged(member, given, &data)?;
        Member::work(py, || sealed::flat_columns(&member.circuit, &self.task, &data, &given))
    }

    fn scarce_columns(&self, py: Python<'_>, member: &Member, flags: DataSpec, least: Vec<f64>) -> PyResult<Vec<bool>> {
        let data = self.data(member, &flags, false)?;
        let joined =
            data.joined.as_ref().ok_or_else(|| Error::Invalid("only a join has matched rows to count".into()))?;
        Member::work(py, || sealed::scarce_columns(&member.circuit, &self.task, &data, joined, &least))
    }

    fn narrow_columns(
        &self,
        py: Python<'_>,
        member: &Member,
        data: DataSpec,
        vectors: Vec<Vec<f64>>,
        least: Vec<f64>,
        share: f64,
    ) -> PyResult<Vec<bool>> {
        let data = self.data(member, &data, false)?;
        require(data.joined.is_some(), "the number of joins", "1", 0.0)?;
        let vectors: Vec<_> =
            vectors.into_iter().map(|own| self.arranged(member, own, &data)).collect::<Result<_>>()?;
        Member::work(py, || sealed::narrow_columns(&member.circuit, &self.task, &data, &vectors, &least, share))
    }

    fn fit(
        &self,
        py: Python<'_>,
        member: &Member,
        data: DataSpec,
        held_out: Option<DataSpec>,
        alpha: f64,
        terms: Vec<usize>,
    ) -> PyResult<Fit> {
        let (data, held_out) =
            (self.data(member, &data, false)?, held_out.as_ref().map(|own| self.data(member, own, true)).transpose()?);
        require_length("the columns' terms", terms.len(), data.block.ncols())?;
        let fit = Member::work(py, || {
            sealed::fit(&member.circuit, &self.task, &data, held_out.as_ref(), alpha, &terms, &member.steps)
        })?;
        let models =
            fit.models.into_iter().map(|own| (status_name(own.status), own.steps, own.coefficients, own.intercept));
        Ok((
            models.collect(),
            fit.errors.map(|own| (own.coefficients, own.intercept, own.tests, own.clusters)),
            fit.measures,
            fit.lift,
        ))
    }

    fn describe(
        &self,
        py: Python<'_>,
        member: &Member,
        data: DataSpec,
        outline: OutlineSpec,
        codes: Vec<usize>,
        units: Vec<(f64, f64)>,
    ) -> PyResult<Description> {
        let (data, OutlineSpec { variables, groups, owner, least_size, least_count, times }) =
            (self.data(member, &data, false)?, outline);
        let each = |own: Vec<_>| own.into_iter().map(|(cells, is_number)| Variable { cells, is_number }).collect();
        let variables = variables.into_iter().map(each).collect();
        let outline = Outline { variables, groups, owner, least_size, least_count, times };
        let own = Member::work(py, || sealed::describe(&member.circuit, &self.task, &outline, &data, &codes, &units))?;
        let Survival { events, hazards, variances } = own.survival;
        Ok((own.sizes, own.counts, own.numbers, [events, hazards, variances]))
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
        let data = self.data(member, &data, false)?;
        require_length(
            "the rows' folds",
            folds.len(),
            data.joined.as_ref().map_or(data.block.nrows(), |_| self.trained),
        )?;
        let is_whole =
            rescaling.len() > 1 && !alphas.is_empty() && (0..rescaling.len()).all(|fold| folds.contains(&fold));
        require(is_whole, "the number of folds", "at least 2, each with rows", rescaling.len() as f64)?;
        let search = || sealed::search(&member.circuit, &self.task, &data, &folds, &rescaling, &alphas, &member.steps);
        let found = Member::work(py, search)?;
        Ok((found.losses, found.ends.into_iter().map(|(status, steps)| (status_name(status), steps)).collect()))
    }
}
