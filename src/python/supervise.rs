//! Runs long work on threads of its own, while the calling thread stays free for Ctrl-C and for callbacks.

use std::cell::Cell;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::block::Matrix;
use crate::error::{Error, Result};
use crate::interrupt::Interrupt;

const PATIENCE: Duration = Duration::from_millis(50);
/// Starting a thread takes a noticeable share of the work on up to this many entries.
const MOST_IN_PLACE: usize = 1 << 18;
/// Work on the calling thread reads the clock at one of this many checks.
const CHECKS_PER_LOOK: u32 = 8;

/// Ends when the handler of a signal raises an exception.
pub async fn signalled() -> Error {
    loop {
        tokio::time::sleep(PATIENCE).await;
        if let Err(raised) = Python::attach(|py| py.check_signals()) {
            return raised.into();
        }
    }
}

/// The working thread's line to the calling one.
pub struct Line<Q> {
    questions: SyncSender<Q>,
    answers: Receiver<bool>,
}

impl<Q> Line<Q> {
    pub fn ask(&self, question: Q) -> Result<bool> {
        self.questions.send(question).map_err(|_| Error::Interrupted)?;
        self.answers.recv().map_err(|_| Error::Interrupted)
    }
}

/// Runs `work` without the GIL in a pool of `threads`, and `answer`s its questions with the GIL on this thread. The
/// pool lives for this call alone, so a forked child inherits none.
pub fn supervise<Q: Send, T: Send>(
    py: Python<'_>,
    threads: usize,
    work: impl FnOnce(Interrupt, &Line<Q>) -> Result<T> + Send,
    answer: impl Fn(Python<'_>, Q) -> PyResult<bool> + Send,
) -> PyResult<T> {
    let interrupt = Interrupt::default();
    let ((questions, inbox), (outbox, answers)) = (sync_channel(1), sync_channel(1));
    let (line, flag) = (Line { questions, answers }, interrupt.clone());
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads.max(1)).build();
    let pool = pool.map_err(|error| PyRuntimeError::new_err(format!("cannot start {threads} threads: {error}")))?;
    py.detach(move || {
        let mut outcome = Err(Error::Interrupted);
        pool.in_place_scope(|scope| {
            let outcome = &mut outcome;
            scope.spawn(move |_| *outcome = work(flag, &line));
            // Leaving this closure drops these two, which frees a worker that waits for an answer.
            let (inbox, outbox) = (inbox, outbox);
            loop {
                let served = match inbox.recv_timeout(PATIENCE) {
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                    Err(RecvTimeoutError::Timeout) => Python::attach(|py| py.check_signals()),
                    Ok(question) => Python::attach(|py| py.check_signals().and_then(|()| answer(py, question)))
                        .map(|reply| outbox.send(reply).unwrap_or_default()),
                };
                served.inspect_err(|_| interrupt.raise())?;
            }
        })
        .and_then(|()| Ok(outcome?))
    })
}

/// Whether work on these blocks is best done [`in_place`].
pub fn is_brief(matrices: &[Matrix], threads: usize) -> bool {
    let entries = matrices.iter().map(|matrix| matrix.shape().0.saturating_mul(matrix.shape().1));
    threads <= 1 && entries.fold(0, usize::saturating_add) <= MOST_IN_PLACE
}

thread_local! {
    /// The checks so far, and when the handlers of signals have last had their turn.
    static POLLS: Cell<(u32, Instant)> = Cell::new((0, Instant::now()));
}

fn poll_signals() -> Result<()> {
    let (checks, last) = POLLS.get();
    let is_due = checks.is_multiple_of(CHECKS_PER_LOOK) && last.elapsed() >= PATIENCE;
    POLLS.set((checks.wrapping_add(1), if is_due { Instant::now() } else { last }));
    if is_due { Ok(Python::attach(|py| py.check_signals())?) } else { Ok(()) }
}

/// Runs `work` that asks no questions on the calling thread, without the GIL.
pub fn in_place<Q, T: Send>(py: Python<'_>, work: impl FnOnce(Interrupt, &Line<Q>) -> Result<T> + Send) -> PyResult<T> {
    POLLS.set((1, Instant::now()));
    py.detach(|| {
        let line = Line { questions: sync_channel(0).0, answers: sync_channel(0).1 };
        Ok(work(Interrupt::polling(poll_signals), &line)?)
    })
}
