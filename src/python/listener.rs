//! A party's key and port, before it joins a run.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::sync::Mutex;
use std::time::Duration;

use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;

use super::supervise::{Line, supervise};
use crate::error::{Result, require};
use crate::graph::Graph;
use crate::net::{self, Contact, Identity, Journal, Roll};

/// Each one's name, address and certificate.
pub type Parties = Vec<(String, String, Vec<u8>)>;
pub type Terms = BTreeMap<String, String>;

#[derive(IntoPyObject)]
enum Answer {
    Terms(Terms),
    Trouble(String),
}

/// Both timeouts of the roll are `timeout`.
pub fn roll(
    index: usize,
    parties: Parties,
    edges: &[(usize, usize)],
    terms: Terms,
    timeout: Duration,
) -> Result<(Vec<Contact>, Roll)> {
    require(index < parties.len(), "a party", "one of the names", index as f64)?;
    let contact = |(name, address, der): (_, _, Vec<u8>)| (name, Contact { address, certificate: der.into() });
    let (names, contacts): (Vec<_>, _) = parties.into_iter().map(contact).unzip();
    let graph = Graph::new(names.len(), edges)?;
    Ok((contacts, Roll { index, graph, names, terms, timeout, start_timeout: timeout, journal: Journal::default() }))
}

#[pyfunction]
pub fn generate_key(name: &str) -> PyResult<(String, String)> {
    Ok(net::generate(name)?)
}

#[pyfunction]
pub fn read_certificate(pem: &[u8]) -> PyResult<Vec<u8>> {
    Ok(net::read_certificate(pem)?.to_vec())
}

/// A checked key and a bound port.
#[pyclass(frozen)]
pub struct Listener {
    parts: Mutex<Option<(TcpListener, Identity)>>,
    #[pyo3(get)]
    port: u16,
}

#[pymethods]
impl Listener {
    #[new]
    fn new(py: Python<'_>, address: &str, key: &[u8], certificate: Vec<u8>) -> PyResult<Self> {
        let identity = Identity::new(key, certificate.into())?;
        let socket = py.detach(|| TcpListener::bind(address));
        let socket = socket.map_err(|error| {
            let text = format!("cannot listen on {address}: {error}");
            if error.kind() == ErrorKind::AddrInUse {
                super::PortInUse::new_err(text)
            } else {
                PyOSError::new_err(text)
            }
        })?;
        Ok(Self { port: socket.local_addr()?.port(), parts: Mutex::new(Some((socket, identity))) })
    }

    #[expect(clippy::too_many_arguments, reason = "these are Python's arguments")]
    fn check(
        &self,
        py: Python<'_>,
        index: usize,
        parties: Parties,
        edges: Vec<(usize, usize)>,
        terms: Terms,
        marker: &str,
        seconds: f64,
    ) -> PyResult<Vec<(String, Answer, bool)>> {
        let patience =
            Duration::try_from_secs_f64(seconds).map_err(|error| PyValueError::new_err(error.to_string()))?;
        let ((contacts, roll), (socket, identity)) = (roll(index, parties, &edges, terms, patience)?, self.take()?);
        let names = roll.names.clone();
        let work = |interrupt, _: &Line<()>| net::check(socket, &identity, &contacts, roll, marker, &interrupt);
        let findings = supervise(py, 1, work, |_, ()| Ok(false))?.into_iter();
        let describe = |(peer, net::Finding { terms, has_called }): (usize, _)| {
            (names[peer].clone(), terms.map_or_else(Answer::Trouble, Answer::Terms), has_called)
        };
        Ok(findings.map(describe).collect())
    }
}

impl Listener {
    pub fn take(&self) -> PyResult<(TcpListener, Identity)> {
        let parts = self.parts.lock().ok().and_then(|mut parts| parts.take());
        parts.ok_or_else(|| PyValueError::new_err("a listener serves once"))
    }
}
