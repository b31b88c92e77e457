//! The two steps that every splitting method is made of, for the baselines that Python runs.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray2};
use pyo3::prelude::*;

use super::convert::{BlockSpec, Floats, Spec, penalty};
use crate::block::{Block, Dense, Matrix, Rows};
use crate::error::{Result, require_length};
use crate::interrupt::Interrupt;
use crate::local::{Scan, Solver, Task};
use crate::loss::{Labels, Shape};
use crate::penalty::Penalty;

struct Seat {
    block: Block<'static>,
    penalty: Penalty,
    solver: Solver,
    x: Vec<f64>,
}

#[pyclass(unsendable)]
pub struct Steps {
    seats: Vec<Seat>,
    labels: Labels,
    interrupt: Interrupt,
}

fn owned(block: &BlockSpec) -> PyResult<Matrix<'static>> {
    Ok(match (block, block.matrix()?) {
        (_, Matrix::Sparse(sparse)) => Matrix::Sparse(sparse),
        (BlockSpec::Dense(array), dense) => {
            Matrix::Dense(Dense::from_columns(dense.shape().0, array.as_array().t().iter().copied().collect()))
        }
        _ => unreachable!("a sparse block gives a sparse matrix"),
    })
}

#[pymethods]
impl Steps {
    #[new]
    fn new(blocks: Vec<BlockSpec>, target: Floats, loss: Spec, penalties: Vec<Vec<Spec>>) -> PyResult<Self> {
        let (target, interrupt) = (target.as_slice()?, Interrupt::default());
        let rows = Arc::new(Rows::new(target.len(), None)?);
        let seat = |(agent, (block, terms)): (usize, (&BlockSpec, &Vec<Spec>))| {
            let mut block = Block::new(agent, owned(block)?, rows.clone(), false)?;
            let (penalty, mut x) = (penalty(terms, block.columns(), 1)?, vec![0.0; block.columns()]);
            let mut solver = Solver::new(&mut block, &penalty, &interrupt)?;
            solver.reset(&mut block, &penalty, &mut x, &interrupt)?;
            Ok(Seat { block, penalty, solver, x })
        };
        let seats = blocks.iter().zip(&penalties).enumerate().map(seat).collect::<Result<_>>()?;
        Ok(Self { seats, labels: Labels::new(loss.loss()?, target.into(), rows, false)?, interrupt })
    }

    #[getter]
    fn natural_step(&self) -> f64 {
        self.labels.natural_step()
    }

    #[getter]
    fn is_quadratic(&self) -> bool {
        matches!(self.labels.loss().profile().shape, Shape::Quadratic { .. })
    }

    #[getter]
    fn x<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        self.seats.iter().flat_map(|seat| seat.x.iter().copied()).collect::<Vec<_>>().into_pyarray(py)
    }

    fn fit<'py>(
        &mut self,
        targets: PyReadonlyArray2<'py, f64>,
        scales: Floats<'py>,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let (py, rows) = (targets.py(), self.labels.ideal().len());
        let (targets, scales) = (targets.as_slice()?, scales.as_slice()?);
        require_length("the targets", targets.len(), rows * scales.len())?;
        let (mut products, slack) = (vec![0.0; targets.len()], 1e-12 * self.labels.null_value());
        let vectors = targets.chunks(rows).zip(products.chunks_mut(rows));
        for ((seat, &scale), (target, product)) in self.seats.iter_mut().zip(scales).zip(vectors) {
            let (penalty, interrupt) = (&seat.penalty, &self.interrupt);
            let task = Task { penalty, scale, accuracy: 0.0, slack, scan: Scan::Exhaustive, interrupt };
            seat.solver.solve(&seat.block, task, (target, 0.0), &mut seat.x, product)?;
        }
        products.into_pyarray(py).reshape([scales.len(), rows])
    }

    fn prox<'py>(&self, point: Floats<'py>, step: f64) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let mut moved = point.as_array().to_vec();
        require_length("the point", moved.len(), self.labels.ideal().len())?;
        self.labels.prox(0, &mut moved, step)?;
        Ok(moved.into_pyarray(point.py()))
    }
}
