//! One party or one agent of a cluster, on the network.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::convert::{BlockSpec, Floats, SettingsSpec, Spec, optional, penalty};
use super::linkage::{self, Fields, PlanSpec, Report, Rows};
use super::listener::{Listener, Parties, Terms, roll};
use super::outcome::Outcome;
use super::serving::Coding;
use super::supervise::{Line, signalled, supervise};
use super::watch::{Event, Listeners};
use crate::admm::Steps;
use crate::error::{Result, require};
use crate::graph::{Graph, SpanningTree};
use crate::interrupt::Interrupt;
use crate::loss::Response;
use crate::net::{self, Journal, Post, Roll};
use crate::progress::Status;
use crate::runtime::{self, Matching, Origin, Remote, Share, Snapshot};

/// Checkpoints are at least this far apart, and take at most a tenth of the time.
const LEAST_PAUSE: Duration = Duration::from_millis(500);

#[derive(FromPyObject)]
pub enum OriginSpec<'py> {
    Resumed(Floats<'py>, Option<(f64, f64)>, Floats<'py>),
    Warm(Floats<'py>, f64, Option<(f64, f64)>),
}

impl OriginSpec<'_> {
    fn origin(&self) -> Origin {
        let (owned, steps) = (|values: &Floats| values.as_array().to_vec(), |(rho, sigma)| Steps { rho, sigma });
        match self {
            Self::Resumed(x, pair, state) => {
                Origin::Resumed(Snapshot { coefficients: owned(x), steps: pair.map(steps), state: owned(state) })
            }
            Self::Warm(x, intercept, pair) => {
                Origin::Warm { coefficients: owned(x), intercept: *intercept, steps: pair.map(steps) }
            }
        }
    }
}

/// Whether the alignment is private, `max_ids` and `min_rows`.
#[derive(FromPyObject)]
struct MatchingSpec(bool, usize, usize);

impl From<MatchingSpec> for Matching {
    fn from(MatchingSpec(private, max_ids, min_rows): MatchingSpec) -> Self {
        Self { private, max_ids, min_rows }
    }
}

pub type Entry = (f64, String, String, Option<String>, usize, Option<Vec<u8>>);

pub fn described(journal: &Journal) -> Vec<Entry> {
    let describe = |net::Entry { time, who, event, bytes, data }| {
        let (event, topic) = match event {
            net::Event::Sent(topic) => ("Sent".to_owned(), Some(format!("{topic:?}"))),
            net::Event::Received(topic) => ("Received".to_owned(), Some(format!("{topic:?}"))),
            other => (format!("{other:?}"), None),
        };
        (
            time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64(),
            who,
            event,
            topic,
            bytes,
            data.map(Vec::from),
        )
    };
    journal.take().into_iter().map(describe).collect()
}

#[pyclass(frozen)]
pub struct Node {
    pub links: Arc<net::Node>,
    /// A helper comes after them, and takes part in no sum.
    pub parties: usize,
}

impl Node {
    pub fn run<T: Send>(
        &self,
        py: Python<'_>,
        threads: usize,
        work: impl AsyncFnOnce(&mut Post, &Interrupt) -> Result<T> + Send,
    ) -> PyResult<T> {
        let work =
            |interrupt: Interrupt, _: &Line<()>| self.links.run(&interrupt, async |post| work(post, &interrupt).await);
        supervise(py, threads, work, |_, ()| Ok(false))
    }

    /// The same on this thread, for work that is too short to be worth another. Signals are seen while it waits.
    pub fn run_here<T: Send>(
        &self,
        py: Python<'_>,
        work: impl AsyncFnOnce(&mut Post, &Interrupt) -> Result<T> + Send,
    ) -> PyResult<T> {
        let interrupt = Interrupt::default();
        let watched = async |post: &mut Post| {
            tokio::select! {
                biased;
                outcome = work(post, &interrupt) => outcome,
                error = signalled() => Err(error),
            }
        };
        Ok(py.detach(|| self.links.run(&interrupt, watched))?)
    }

    fn tree(&self, root: usize) -> Result<SpanningTree> {
        require(root < self.parties, "the root", "one of the parties", root as f64)?;
        let graph = &self.links.roll.graph;
        let edges =
            (0..self.parties).flat_map(|a| graph.neighbours(a).iter().filter(move |&&b| b < a).map(move |&b| (a, b)));
        Ok(Graph::new(self.parties, &edges.collect::<Vec<_>>())?.tree_from(root))
    }
}

#[pymethods]
impl Node {
    #[new]
    #[pyo3(signature = (listener, index, parties, edges, *, terms, timeout, start_timeout, transcript, has_helper))]
    #[expect(clippy::too_many_arguments, reason = "these are Python's keywords")]
    fn new(
        listener: &Listener,
        index: usize,
        parties: Parties,
        edges: Vec<(usize, usize)>,
        terms: Terms,
        timeout: Duration,
        start_timeout: Duration,
        transcript: Option<bool>,
        has_helper: bool,
    ) -> PyResult<Self> {
        let ((contacts, roll), (socket, identity)) = (roll(index, parties, &edges, terms, timeout)?, listener.take()?);
        let roll = Roll { start_timeout, journal: transcript.map(Journal::new).unwrap_or_default(), ..roll };
        let parties = contacts.len() - usize::from(has_helper);
        Ok(Self { links: Arc::new(net::Node::start(socket, identity, contacts, roll)?), parties })
    }

    fn journal(&self) -> Vec<Entry> {
        described(&self.links.roll.journal)
    }

    fn absent(&self) -> BTreeMap<String, String> {
        let absent = self.links.standings().filter(|(_, standing)| !standing.connected);
        absent.map(|(peer, standing)| (self.links.roll.names[peer].clone(), standing.trouble)).collect()
    }

    fn fault(&self) -> Option<String> {
        self.links.alarm.error().map(|error| error.to_string())
    }

    fn stop(&self, reason: &str) {
        self.links.alarm.raise(reason, false);
    }

    #[pyo3(signature = (at_once = false))]
    fn close(&self, py: Python<'_>, at_once: bool) -> PyResult<()> {
        let work = |interrupt: Interrupt, _: &Line<()>| {
            at_once.then(|| interrupt.raise());
            self.links.close(&interrupt);
            Ok(())
        };
        supervise(py, 1, work, |_, ()| Ok(false))
    }

    #[getter]
    fn index(&self) -> usize {
        self.links.roll.index
    }

    #[pyo3(signature = (values, root, *, shared))]
    fn sum<'py>(
        &self,
        py: Python<'py>,
        values: Floats<'py>,
        root: usize,
        shared: bool,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let (mut values, tree) = (values.as_array().to_vec(), self.tree(root)?);
        self.run_here(py, async |post, _| {
            if shared { post.total(&tree, &mut values).await } else { post.gather(&tree, &mut values).await }
        })?;
        Ok(values.into_pyarray(py))
    }

    fn spread<'py>(&self, py: Python<'py>, values: Floats<'py>, root: usize) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let (mut values, tree) = (values.as_array().to_vec(), self.tree(root)?);
        self.run_here(py, async |post, _| post.spread(&tree, &mut values).await)?;
        Ok(values.into_pyarray(py))
    }

    fn exchange(&self, py: Python<'_>, values: Floats, most: usize) -> PyResult<Vec<Vec<f64>>> {
        let values = values.as_array().to_vec();
        self.run_here(py, async |post, _| post.exchange(self.parties, values, most).await)
    }

    fn masked_sum<'py>(
        &self,
        py: Python<'py>,
        values: Floats<'py>,
        coding: &Coding,
        root: usize,
    ) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
        let (words, tree) = (coding.0.encode(values.as_slice()?)?, self.tree(root)?);
        let sum = self.run(py, 1, async |post, interrupt| runtime::masked_sum(post, &tree, words, interrupt).await)?;
        Ok(sum.map(|sum| coding.0.decode(&sum).into_pyarray(py)))
    }

    fn align<'py>(
        &self,
        py: Python<'py>,
        ids: Vec<String>,
        root: usize,
        rules: MatchingSpec,
        threads: usize,
    ) -> PyResult<Bound<'py, PyArray1<bool>>> {
        let (tree, matching) = (self.tree(root)?, rules.into());
        let shared = self
            .run(py, threads, async |post, interrupt| runtime::align(post, &tree, &ids, matching, interrupt).await)?;
        drop(ids);
        super::release_memory();
        Ok(shared.into_pyarray(py))
    }

    fn link<'py>(
        &self,
        py: Python<'py>,
        fields: &Fields,
        plan: PlanSpec,
        root: usize,
        rules: MatchingSpec,
        progress: Py<PyAny>,
    ) -> PyResult<(Rows<'py>, Option<Report>)> {
        let (tree, (keys, rule)) = (self.tree(root)?, plan.read(fields)?);
        let work = |interrupt: Interrupt, line: &Line<usize>| {
            let (given, tell) = ((&fields.inner, &keys[..], &rule), |done: usize| line.ask(done).map(drop));
            self.links
                .run(&interrupt, async |post| runtime::link(post, &tree, given, rules.into(), &interrupt, tell).await)
        };
        let (rows, report) =
            supervise(py, fields.threads, work, |py, done| progress.call1(py, (done,)).map(|_| false))?;
        super::release_memory();
        Ok((rows.into_pyarray(py), report.map(linkage::described)))
    }

    #[pyo3(signature = (
        block, target, loss, stages, *, weights, offset, average, intercept, label_holder, settings,
        origin=None, callback=None, progress=None, save=None
    ))]
    #[expect(clippy::too_many_arguments, reason = "these are Python's keywords")]
    fn fit<'py>(
        &self,
        py: Python<'py>,
        block: BlockSpec<'py>,
        target: Floats<'py>,
        loss: Spec<'py>,
        stages: Vec<Vec<Spec<'py>>>,
        weights: Option<Floats<'py>>,
        offset: Option<Floats<'py>>,
        average: bool,
        intercept: bool,
        label_holder: Option<usize>,
        settings: SettingsSpec,
        origin: Option<OriginSpec<'py>>,
        callback: Option<Py<PyAny>>,
        progress: Option<Py<PyAny>>,
        save: Option<Py<PyAny>>,
    ) -> PyResult<Vec<Bound<'py, PyDict>>> {
        let (matrix, loss) = (block.matrix()?, loss.loss()?);
        let stages = stages.iter().map(|terms| penalty(terms, matrix.shape().1, loss.profile().scores));
        let mut stages = stages.collect::<Result<Vec<_>>>()?.into_iter();
        let Some(penalty) = stages.next() else { return Ok(Vec::new()) };
        let share = Share {
            penalty,
            matrix,
            response: Response { targets: target.as_slice()?, offsets: optional(&offset)? },
            weights: optional(&weights)?,
            loss,
            average,
            intercept,
            label_holder,
            settings: settings.into(),
        };
        let origin = origin.map_or(Origin::Cold, |origin| origin.origin());
        let listeners = Listeners { callback, progress, save };
        let (mut watch, mut due) = (listeners.watch(), listeners.save.as_ref().map(|_| Instant::now()));
        let work = move |interrupt: Interrupt, line: &Line<Event>| {
            self.links.run(&interrupt, async |post| {
                let mut remote = Remote::new(post, share, origin, interrupt.clone()).await?;
                let mut outcomes = Vec::new();
                loop {
                    let status = remote.round(post, due.is_some_and(|due| Instant::now() >= due)).await?;
                    if let Some(due) = &mut due {
                        *due = checkpoint(&remote, status, line)?.unwrap_or(*due);
                    }
                    if let Some(status) = watch.tell(line, remote.history(), status, || remote.model())? {
                        let (coefficients, intercept) = remote.model();
                        let outcome =
                            Outcome::new(remote.history(), remote.steps(), status, vec![coefficients], intercept);
                        let earlier = (status != Status::Converged).then(|| remote.best()).flatten();
                        outcomes
                            .push(Outcome { earlier: earlier.map(|(x, intercept)| (vec![x], intercept)), ..outcome });
                        let Some(penalty) = stages.next().filter(|_| status != Status::Behind) else {
                            return Ok(outcomes);
                        };
                        remote.next_stage(penalty)?;
                    }
                }
            })
        };
        let outcomes = supervise(py, 1, work, |py, event| listeners.answer(py, event))?;
        outcomes.into_iter().map(|outcome| outcome.into_dict(py)).collect()
    }
}

/// Saves the last round if all agents do, and then returns when the next checkpoint is due.
fn checkpoint(remote: &Remote, status: Option<Status>, line: &Line<Event>) -> Result<Option<Instant>> {
    let start = Instant::now();
    let Some(snapshot) = remote.snapshot() else { return Ok(None) };
    let (history, intercept) = (remote.history(), remote.model().1);
    let (bytes, converged) = (history.iter().map(|record| record.bytes).sum(), status == Some(Status::Converged));
    line.ask(Event::Save { number: history.len(), snapshot, intercept, bytes, converged })?;
    Ok(Some(Instant::now() + LEAST_PAUSE.max(9 * start.elapsed())))
}
