//! The bindings: `fdadmm._core`, whose types are in `_core.pyi`.

mod callable;
mod convert;
mod fit;
mod join;
mod linkage;
mod listener;
mod member;
mod node;
mod outcome;
mod pool;
mod sealed;
mod serving;
mod steps;
mod supervise;
mod survival;
mod values;
mod watch;

use pyo3::exceptions::{
    PyConnectionError, PyKeyboardInterrupt, PyMemoryError, PyOSError, PyRuntimeError, PyValueError,
};
use pyo3::prelude::*;

use crate::error::Error;
use crate::graph;

/// Each chunk on the network is a new buffer. Under the settings of a Dask worker, glibc would map and zero every one.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Gives freed memory back to the system, for NumPy's sake. The allocator would keep it for a second.
fn release_memory() {
    // SAFETY: it takes no pointer, and may be called from any thread.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

pyo3::create_exception!(fdadmm._core, NonFiniteError, PyValueError);
pyo3::create_exception!(fdadmm._core, ColumnError, PyValueError);
pyo3::create_exception!(fdadmm._core, PortInUse, PyOSError);
pyo3::create_exception!(
    fdadmm._core,
    PartyError,
    PyConnectionError,
    "A joint run has failed. The message names the party and the cause."
);

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        match error {
            Error::NonFinite { agent, column } => NonFiniteError::new_err((agent, column)),
            Error::Column(column, flaw) => ColumnError::new_err((column, flaw)),
            Error::Memory(_) => PyMemoryError::new_err(error.to_string()),
            Error::Party(reason) => PartyError::new_err(reason),
            Error::Interrupted => PyKeyboardInterrupt::new_err(()),
            Error::External(cause) => match cause.downcast::<PyErr>() {
                Ok(raised) => *raised,
                Err(other) => PyRuntimeError::new_err(other.to_string()),
            },
            _ => PyValueError::new_err(error.to_string()),
        }
    }
}

impl From<PyErr> for Error {
    fn from(raised: PyErr) -> Self {
        Self::External(Box::new(raised))
    }
}

#[pyfunction]
fn topology(name: &str, agents: usize, seed: u64) -> PyResult<Vec<(usize, usize)>> {
    Ok(graph::named_edges(name, agents, seed)?)
}

#[pyfunction]
fn components(agents: usize, edges: Vec<(usize, usize)>) -> PyResult<Vec<Vec<usize>>> {
    Ok(graph::components(agents, &edges)?)
}

/// The root and the links of Newton's tree.
#[pyfunction]
fn spanning_tree(
    agents: usize,
    edges: Vec<(usize, usize)>,
    root: Option<usize>,
) -> PyResult<(usize, Vec<(usize, usize)>)> {
    let graph = graph::Graph::new(agents, &edges)?;
    let tree = root.filter(|&root| root < agents).map_or_else(|| graph.spanning_tree(), |root| graph.tree_from(root));
    Ok((tree.order[0], tree.parent.iter().enumerate().filter_map(|(child, &parent)| Some((parent?, child))).collect()))
}

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("NEWTON_MOST_COLUMNS", crate::newton::MOST_COLUMNS)?;
    module.add("NonFiniteError", module.py().get_type::<NonFiniteError>())?;
    module.add("ColumnError", module.py().get_type::<ColumnError>())?;
    module.add("PortInUse", module.py().get_type::<PortInUse>())?;
    module.add("PartyError", module.py().get_type::<PartyError>())?;
    module.add_class::<listener::Listener>()?;
    module.add_class::<node::Node>()?;
    module.add_class::<linkage::Fields>()?;
    module.add_function(wrap_pyfunction!(listener::generate_key, module)?)?;
    module.add_function(wrap_pyfunction!(listener::read_certificate, module)?)?;
    module.add("LARGEST_SCORE", crate::confidential::LARGEST_SCORE)?;
    module.add_class::<member::Member>()?;
    module.add_class::<member::Confidential>()?;
    module.add_class::<sealed::Sealed>()?;
    module.add_class::<join::Join>()?;
    module.add_function(wrap_pyfunction!(sealed::free_memory, module)?)?;
    module.add("SERVING", crate::net::SERVING)?;
    module.add_class::<serving::Desk>()?;
    module.add_class::<serving::Reply>()?;
    module.add_class::<serving::Caller>()?;
    module.add_class::<serving::Coding>()?;
    module.add_class::<serving::Shelf>()?;
    module.add_class::<serving::Query>()?;
    module.add_class::<steps::Steps>()?;
    module.add_function(wrap_pyfunction!(topology, module)?)?;
    module.add_function(wrap_pyfunction!(spanning_tree, module)?)?;
    module.add_function(wrap_pyfunction!(components, module)?)?;
    module.add_function(wrap_pyfunction!(values::loss_facts, module)?)?;
    module.add_function(wrap_pyfunction!(values::loss_value, module)?)?;
    module.add_function(wrap_pyfunction!(values::row_losses, module)?)?;
    module.add_function(wrap_pyfunction!(values::penalty_value, module)?)?;
    module.add_class::<survival::RiskSets>()?;
    module.add_class::<survival::Risks>()?;
    module.add_function(wrap_pyfunction!(survival::concordance, module)?)?;
    module.add_function(wrap_pyfunction!(pool::pool, module)?)?;
    module.add_function(wrap_pyfunction!(fit::fit, module)?)
}
