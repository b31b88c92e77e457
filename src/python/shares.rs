//! One party of a confidential fit, and its helper.

use std::sync::{Mutex, PoisonError};

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;

use super::convert::Floats;
use super::node::Node;
use crate::error::{Error, Result, require};
use crate::net::wire::{Topic, Violation};
use crate::runtime::Links;
use crate::shares::{self, Cast, Columns, Party, Shape};

type Vector<'py> = Bound<'py, PyArray1<f64>>;

pub fn cast(node: &Node, holder: usize) -> Result<Cast> {
    let roll = &node.links.roll;
    let is_whole = node.parties + 1 == roll.names.len() && roll.graph.neighbours(roll.index).len() == node.parties;
    require(
        is_whole && holder < node.parties,
        "the label holder",
        "a party of a complete graph with a helper",
        holder as f64,
    )?;
    Ok(Cast { parties: node.parties, holder })
}

/// Serves one fit, and returns the number of its steps.
#[pyfunction]
pub fn deal(py: Python<'_>, node: &Node, holder: usize) -> PyResult<usize> {
    let cast = cast(node, holder)?;
    node.run(py, 1, async |post, interrupt| shares::deal(&mut Links { post, interrupt, bytes: &mut 0 }, cast).await)
}

#[pyclass(frozen)]
pub struct Shares {
    node: Py<Node>,
    cast: Cast,
    /// With the bytes that it has sent, and had from the helper.
    party: Mutex<(Party, usize)>,
}

impl Shares {
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        work: impl AsyncFnOnce(&mut Party, &mut Links) -> Result<T> + Send,
    ) -> PyResult<T> {
        let mut party = self.party.lock().unwrap_or_else(PoisonError::into_inner);
        let (party, bytes) = &mut *party;
        self.node.get().run(py, 1, async |post, interrupt| work(party, &mut Links { post, interrupt, bytes }).await)
    }
}

#[pymethods]
impl Shares {
    #[new]
    fn new(py: Python<'_>, node: Py<Node>, holder: usize) -> PyResult<Self> {
        let (cast, index) = (cast(node.get(), holder)?, node.get().links.roll.index);
        let party = node.get().run(py, 1, async |post, interrupt| {
            Party::join(&mut Links { post, interrupt, bytes: &mut 0 }, cast, index).await
        })?;
        Ok(Self { node, cast, party: Mutex::new((party, 0)) })
    }

    fn moments<'py>(
        &self,
        py: Python<'py>,
        blocks: Vec<PyReadonlyArray2<'py, f64>>,
        rows: usize,
        widths: Vec<usize>,
        targets: usize,
        keep: bool,
    ) -> PyResult<Option<[Vector<'py>; 3]>> {
        if !blocks.iter().all(|block| block.is_aligned()) {
            Err(Error::Invalid("a block is not aligned in memory".into()))?;
        }
        let views: Vec<_> = blocks.iter().map(PyReadonlyArray2::as_array).collect();
        let columns = views.iter().flat_map(|view| view.columns()).collect();
        let moments = self.run(py, async |party, links| {
            party.moments(links, &Columns::new(columns)?, Shape { rows, widths, targets }, keep).await
        })?;
        Ok(moments.map(|own| [own.means, own.deviations, own.correlations].map(|values| values.into_pyarray(py))))
    }

    fn logistic<'py>(
        &self,
        py: Python<'py>,
        coefficients: Floats<'py>,
        level: f64,
        with_gradient: bool,
    ) -> PyResult<Option<(f64, Vector<'py>)>> {
        let coefficients = coefficients.as_slice()?;
        let found =
            self.run(py, async |party, links| party.logistic(links, coefficients, level, with_gradient).await)?;
        Ok(found.map(|found| (found.integral, found.gradient.into_pyarray(py))))
    }

    /// The label holder gives each party's numbers, and each other party says how many are its own.
    fn scatter<'py>(&self, py: Python<'py>, parts: Vec<Vec<f64>>, count: usize) -> PyResult<Vector<'py>> {
        let (cast, index) = (self.cast, self.node.get().links.roll.index);
        require(
            index != cast.holder || parts.len() == cast.parties,
            "the parts",
            "one for each party",
            parts.len() as f64,
        )?;
        let own = self.run(py, async |_, Links { post, .. }| {
            if index != cast.holder {
                let words = post.receive_words(cast.holder, Topic::Coefficients, count).await?;
                let own: Vec<f64> = words.into_iter().map(f64::from_bits).collect();
                return if own.iter().all(|x| x.is_finite()) {
                    Ok(own)
                } else {
                    Err(post.blame(cast.holder, Violation::NonFinite))
                };
            }
            for (party, part) in parts.iter().enumerate().filter(|&(party, _)| party != index) {
                post.send_numbers(&[party], Topic::Coefficients, part);
            }
            Ok(parts[index].clone())
        })?;
        Ok(own.into_pyarray(py))
    }

    /// Those since the last call.
    fn take_bytes(&self) -> usize {
        std::mem::take(&mut self.party.lock().unwrap_or_else(PoisonError::into_inner).1)
    }

    fn recall(&self, py: Python<'_>) -> PyResult<()> {
        self.run(py, async |party, links| {
            party.recall(links);
            Ok(())
        })
    }

    fn finish(&self, py: Python<'_>) -> PyResult<()> {
        self.run(py, async |party, links| {
            party.finish(links);
            Ok(())
        })
    }
}
