//! A party or the helper of a confidential or a sealed fit.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use super::convert::{Floats, aligned};
use super::node::Node;
use crate::confidential::{self, Columns, Shape};
use crate::error::{Result, require};
use crate::mpc::{Cast, Circuit, fresh_seeds};
use crate::net::wire::{Topic, Violation};
use crate::runtime::Links;

type Vector<'py> = Bound<'py, PyArray1<f64>>;

#[pyclass(frozen)]
pub struct Member {
    pub circuit: Circuit,
    /// Another thread may read these two while the member works.
    pub steps: AtomicUsize,
    bytes: Arc<AtomicUsize>,
    /// Has free memory given back as the work goes on. That costs time, but the allocator hoards arrays of many sizes.
    pub is_thrifty: Arc<AtomicBool>,
}

impl Member {
    /// Works without the GIL, and then gives the memory back.
    pub fn work<T: Send>(py: Python<'_>, work: impl FnOnce() -> Result<T> + Send) -> PyResult<T> {
        Ok(py.detach(|| (work(), super::release_memory()).0)?)
    }
}

#[pymethods]
impl Member {
    #[new]
    fn new(py: Python<'_>, node: &Node, holder: usize) -> PyResult<Self> {
        let (roll, bytes, cast) = (&node.links.roll, Arc::default(), Cast { parties: node.parties, holder });
        let is_whole = node.parties + 1 == roll.names.len() && roll.graph.neighbours(roll.index).len() == node.parties;
        let wanted = "a party of a complete graph with a helper";
        require(is_whole && holder < node.parties, "the label holder", wanted, holder as f64)?;
        let is_thrifty = Arc::new(AtomicBool::new(false));
        let asked = Arc::clone(&is_thrifty);
        let poll = move || {
            asked.load(Ordering::Relaxed).then(super::release_memory);
            Ok(Python::attach(|py| py.check_signals())?)
        };
        let wire = Box::new(Links::new(node.links.clone(), Arc::clone(&bytes), poll));
        let circuit = py.detach(|| match roll.index {
            index if index < cast.parties => Circuit::at_party(wire, cast, index),
            _ => Ok(Circuit::at_helper(wire, cast, &fresh_seeds(cast)?)),
        })?;
        Ok(Self { circuit, steps: AtomicUsize::new(0), bytes, is_thrifty })
    }

    #[getter]
    fn steps(&self) -> usize {
        self.steps.load(Ordering::Relaxed)
    }

    #[getter]
    fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    fn brief(&self, py: Python<'_>, mut text: Vec<u8>) -> PyResult<Vec<u8>> {
        text.resize((text.len() + 1).next_multiple_of(8), b' ');
        let words = text.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        Ok(py.detach(|| self.circuit.brief(words))?.into_iter().flat_map(u64::to_le_bytes).collect())
    }
}

#[pyclass(frozen)]
pub struct Confidential {
    node: Py<Node>,
    cast: Cast,
    member: Mutex<confidential::Member>,
}

impl Confidential {
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut confidential::Member) -> Result<T> + Send,
    ) -> PyResult<T> {
        Ok(py.detach(|| work(&mut self.member.lock().unwrap_or_else(PoisonError::into_inner)))?)
    }
}

#[pymethods]
impl Confidential {
    #[new]
    fn new(node: Py<Node>, member: &Member) -> Self {
        Self { node, cast: member.circuit.cast, member: Mutex::new(confidential::Member::new(member.circuit.clone())) }
    }

    fn moments<'py>(
        &self,
        py: Python<'py>,
        blocks: Vec<PyReadonlyArray2<'py, f64>>,
        rows: usize,
        widths: Vec<usize>,
        targets: usize,
        is_kept: bool,
    ) -> PyResult<Option<[Vector<'py>; 3]>> {
        let views = blocks.iter().map(aligned).collect::<Result<Vec<_>>>()?;
        let (columns, shape) =
            (views.iter().flat_map(|view| view.columns()).collect(), Shape { rows, widths, targets, is_kept });
        let moments = self.run(py, |member| member.moments(&Columns::new(columns)?, shape))?;
        Ok(moments.map(|own| [own.means, own.deviations, own.correlations].map(|values| values.into_pyarray(py))))
    }

    fn logistic<'py>(
        &self,
        coefficients: Floats<'py>,
        level: f64,
        with_gradient: bool,
    ) -> PyResult<Option<(f64, Vector<'py>)>> {
        let (py, coefficients) = (coefficients.py(), coefficients.as_slice()?);
        let found = self.run(py, |member| member.logistic(coefficients, level, with_gradient))?;
        Ok(found.map(|found| (found.integral, found.gradient.into_pyarray(py))))
    }

    /// The label holder gives each party's numbers, and each other party says how many are its own.
    fn scatter<'py>(&self, py: Python<'py>, parts: Vec<Vec<f64>>, count: usize) -> PyResult<Vector<'py>> {
        let (Cast { parties, holder }, index) = (self.cast, self.node.get().links.roll.index);
        require(index != holder || parts.len() == parties, "the parts", "one for each party", parts.len() as f64)?;
        let own = self.node.get().run_here(py, async |post, _| {
            if index != holder {
                let words = post.receive_words(holder, Topic::Coefficients, count).await?;
                let own: Vec<f64> = words.into_iter().map(f64::from_bits).collect();
                return if own.iter().all(|x| x.is_finite()) {
                    Ok(own)
                } else {
                    Err(post.blame(holder, Violation::NonFinite))
                };
            }
            for (party, part) in parts.iter().enumerate().filter(|&(party, _)| party != index) {
                post.send_numbers(&[party], Topic::Coefficients, part);
            }
            Ok(parts[index].clone())
        })?;
        Ok(own.into_pyarray(py))
    }

    fn recall(&self, py: Python<'_>) -> PyResult<()> {
        self.run(py, confidential::Member::recall)
    }

    fn finish(&self, py: Python<'_>) -> PyResult<()> {
        self.run(py, |member| member.finish())
    }

    fn help(&self, py: Python<'_>) -> PyResult<usize> {
        self.run(py, confidential::Member::help)
    }
}
