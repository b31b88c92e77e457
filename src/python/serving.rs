//! A serving party's port and table, and the label holder's queries.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use tokio::sync::oneshot;

use super::convert::Floats;
use super::listener::{Listener, Parties, Terms, roll};
use super::node::{Entry, described};
use super::supervise::{Line, signalled, supervise};
use crate::net::{self, Contact, Identity, Journal, Letter, Roll};
use crate::runtime::{self, serving};

/// NumPy holds a number modulo 2¹²⁸ as a pair of 64-bit words.
type Given<'py> = PyReadonlyArray1<'py, u64>;
type Words<'py> = Bound<'py, PyArray1<u64>>;

fn read(given: &Given) -> PyResult<Vec<u128>> {
    Ok(given.as_slice()?.as_chunks::<2>().0.iter().map(|&pair| bytemuck::cast(pair)).collect())
}

fn written(py: Python<'_>, words: impl IntoIterator<Item = u128>) -> Words<'_> {
    words.into_iter().flat_map(bytemuck::cast::<u128, [u64; 2]>).collect::<Vec<_>>().into_pyarray(py)
}

#[derive(IntoPyObject)]
enum Answer {
    Given(Terms, Vec<u8>),
    Trouble(String),
}

#[pyclass(frozen)]
pub struct Reply(Mutex<Option<oneshot::Sender<Letter>>>);

#[pymethods]
impl Reply {
    fn send(&self, head: Terms, body: &[u8]) {
        if let Some(reply) = self.0.lock().unwrap_or_else(PoisonError::into_inner).take() {
            reply.send(Letter { head, body: body.to_vec().into() }).ok();
        }
    }
}

#[pyclass(frozen)]
pub struct Desk(net::Desk);

#[pymethods]
impl Desk {
    #[new]
    fn new(listener: &Listener, index: usize, parties: Parties, terms: Terms, holder: usize) -> PyResult<Self> {
        let star: Vec<_> = (0..parties.len()).filter(|&party| party != holder).map(|party| (holder, party)).collect();
        let ((contacts, roll), (socket, identity)) =
            (roll(index, parties, &star, terms, Duration::ZERO)?, listener.take()?);
        Ok(Self(net::Desk::open(socket, identity, &contacts, Roll { journal: Journal::new(false), ..roll }, holder)?))
    }

    fn next(&self, py: Python<'_>) -> Option<(Terms, Vec<u8>, Reply)> {
        let (Letter { head, body }, reply) = py.detach(|| self.0.next())?;
        Some((head, body.into(), Reply(Mutex::new(Some(reply)))))
    }

    fn journal(&self) -> Vec<Entry> {
        described(&self.0.roll.journal)
    }

    fn close(&self, py: Python<'_>) {
        py.detach(|| self.0.close());
    }
}

#[pyclass(frozen)]
pub struct Caller(net::Caller);

#[pymethods]
impl Caller {
    #[new]
    fn new(key: &[u8], certificate: Vec<u8>, servers: Parties) -> PyResult<Self> {
        let contact = |(_, address, der): (String, _, Vec<u8>)| Contact { address, certificate: der.into() };
        let identity = Identity::new(key, certificate.into())?;
        Ok(Self(net::Caller::new(&identity, servers.into_iter().map(contact).collect())?))
    }

    fn ask(&self, py: Python<'_>, heads: Vec<Terms>, body: &[u8], seconds: f64) -> PyResult<Vec<Answer>> {
        let questions = heads.into_iter().map(|head| Letter { head, body: body.to_vec().into() }).collect();
        let patience = Duration::try_from_secs_f64(seconds).unwrap_or_default();
        let answers = py.detach(|| self.0.ask(questions, patience, signalled()))?.into_iter();
        Ok(answers
            .map(|own| own.map_or_else(Answer::Trouble, |own| Answer::Given(own.head, own.body.into())))
            .collect())
    }
}

#[pyclass(frozen)]
pub struct Coding(pub runtime::Coding);

#[pymethods]
impl Coding {
    #[new]
    #[pyo3(signature = (scores, counts, step, secret, more = 0))]
    fn new(scores: usize, counts: usize, step: Option<f64>, secret: &[u8], more: usize) -> PyResult<Self> {
        Ok(Self(runtime::Coding::new(scores, counts, step, secret)?.widened(more)))
    }

    fn total<'py>(&self, sums: Given<'py>, own: Floats<'py>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(self.0.total(&read(&sums)?, own.as_slice()?)?.into_pyarray(own.py()))
    }
}

#[pyclass(frozen)]
pub struct Shelf(serving::Shelf);

#[pymethods]
impl Shelf {
    #[new]
    fn new(ids: Vec<String>, values: Floats, coding: &Coding, two_keys: bool, threads: usize) -> PyResult<Self> {
        let (py, values, coding) = (values.py(), values.as_slice()?, &coding.0);
        let work = move |interrupt, _: &Line<()>| {
            serving::Shelf::new(&ids, &coding.encode(values)?, coding.width, two_keys, &interrupt)
        };
        let shelf = supervise(py, threads, work, |_, ()| Ok(false));
        super::release_memory();
        shelf.map(Self)
    }

    #[getter]
    fn public_key(&self) -> Vec<u8> {
        self.0.public_key().to_vec()
    }

    #[pyo3(signature = (keys, first, most, width = usize::MAX))]
    fn records(&self, py: Python<'_>, keys: &[u8], first: usize, most: usize, width: usize) -> PyResult<Vec<u8>> {
        Ok(py.detach(|| self.0.records(keys, first, most, width))?)
    }

    fn evaluate(&self, py: Python<'_>, blinded: &[u8], for_pads: bool) -> PyResult<Vec<u8>> {
        Ok(py.detach(|| self.0.evaluate(blinded, for_pads))?)
    }
}

#[pyclass(frozen)]
pub struct Query(serving::Query);

#[pymethods]
impl Query {
    #[new]
    fn new(py: Python<'_>, ids: Vec<String>) -> PyResult<Self> {
        Ok(Self(py.detach(|| serving::Query::new(ids))?))
    }

    #[getter]
    fn blinded(&self) -> &[u8] {
        &self.0.blinded
    }

    fn add<'py>(&self, tags: &[u8], pads: &[u8], table: &[u8], sums: Given<'py>) -> PyResult<(Vec<bool>, Words<'py>)> {
        let (py, mut sums) = (sums.py(), read(&sums)?);
        Ok((py.detach(|| self.0.add(tags, pads, table, &mut sums))?, written(py, sums)))
    }
}
