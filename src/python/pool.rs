//! The factor that several fits on the same blocks share.

use faer::Mat;
use ndarray::Array2;
use numpy::{IntoPyArray, PyArray2, PyReadonlyArray2};
use pyo3::prelude::*;

use super::convert::{BlockSpec, Floats, optional};
use super::supervise::{Line, in_place, is_brief, supervise};
use crate::runtime::Pooled;

#[derive(FromPyObject)]
pub struct PooledSpec<'py>(PyReadonlyArray2<'py, f64>, Vec<Vec<f64>>);

impl From<PooledSpec<'_>> for Pooled {
    fn from(PooledSpec(factor, means): PooledSpec) -> Self {
        let factor = factor.as_array();
        Self { factor: Mat::from_fn(factor.nrows(), factor.ncols(), |i, j| factor[(i, j)]), means }
    }
}

type Found<'py> = (Bound<'py, PyArray2<f64>>, Vec<Vec<f64>>);

#[pyfunction]
#[pyo3(signature = (blocks, targets, *, weights, intercept, precompute, threads))]
pub fn pool<'py>(
    py: Python<'py>,
    blocks: Vec<BlockSpec<'py>>,
    targets: BlockSpec<'py>,
    weights: Option<Floats<'py>>,
    intercept: bool,
    precompute: Option<bool>,
    threads: usize,
) -> PyResult<Option<Found<'py>>> {
    let matrices: (Vec<_>, _) = (blocks.iter().map(BlockSpec::matrix).collect::<PyResult<_>>()?, targets.matrix()?);
    let (weights, stays) = (optional(&weights)?, is_brief(&matrices.0, threads));
    let work =
        move |interrupt, _: &Line<()>| Pooled::new(matrices, weights, intercept, precompute, threads, &interrupt);
    let found = if stays { in_place(py, work) } else { supervise(py, threads, work, |_, ()| Ok(false)) }?;
    Ok(found.map(|Pooled { factor, means }| {
        (Array2::from_shape_fn(factor.shape(), |at| factor[at]).into_pyarray(py), means)
    }))
}
