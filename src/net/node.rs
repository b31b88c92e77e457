use std::collections::BTreeMap;
use std::net::TcpListener;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use rustls::pki_types::CertificateDer;
use tokio::runtime::{Builder, Runtime};

use super::grpc::Guests;
use super::wire::Topic;
use super::{Alarm, Door, Identity, Post, Roll, Standing, grpc};
use crate::error::{Error, Result, require_length};
use crate::interrupt::Interrupt;

/// Where a party is found, and how it is recognized.
#[derive(Clone, Debug)]
pub struct Contact {
    pub address: String,
    pub certificate: CertificateDer<'static>,
}

/// One party on the network. A thread of its own tends the connections, however long the party computes.
pub struct Node {
    pub roll: Arc<Roll>,
    pub alarm: Alarm,
    doors: BTreeMap<usize, Door>,
    /// `None` once it is closed.
    running: Mutex<Option<(Post, Runtime)>>,
}

fn failed(error: std::io::Error) -> Error {
    Error::Party(format!("cannot start the network: {error}"))
}

/// A thread for the connections.
pub(super) fn runtime() -> Result<Runtime> {
    Builder::new_multi_thread().worker_threads(1).thread_name("fdadmm-net").enable_all().build().map_err(failed)
}

/// With the listener on it.
pub(super) fn runtime_for(listener: TcpListener) -> Result<(Runtime, tokio::net::TcpListener)> {
    let runtime = runtime()?;
    listener.set_nonblocking(true).map_err(failed)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) }).map_err(failed)?;
    Ok((runtime, listener))
}

impl Node {
    pub fn start(listener: TcpListener, identity: Identity, contacts: Vec<Contact>, roll: Roll) -> Result<Self> {
        require_length("the list of addresses", contacts.len(), roll.names.len())?;
        let (runtime, listener) = runtime_for(listener)?;
        let inside = runtime.enter();
        let (post, doors) = Post::open(roll)?;
        let guests = Guests::new(&contacts, Some(doors.clone()), post.roll().clone());
        runtime.spawn(grpc::serve(listener, identity.clone(), Arc::new(guests)));
        for (&peer, door) in &doors {
            runtime.spawn(grpc::dial(contacts[peer].clone(), identity.clone(), door.clone(), post.roll().clone()));
        }
        drop(inside);
        let (roll, alarm) = (post.roll().clone(), post.alarm().clone());
        Ok(Self { roll, alarm, doors, running: Mutex::new(Some((post, runtime))) })
    }

    /// How things stand with each neighbour whose link is still at work.
    pub fn standings(&self) -> impl Iterator<Item = (usize, Standing)> {
        let open = self.doors.iter().filter(|(_, door)| !door.offers.is_closed());
        open.map(|(&peer, door)| (peer, door.standing.borrow().clone()))
    }

    /// Runs `work` on this thread. A fault at any party raises `interrupt`, so that it also ends a long computation.
    pub fn run<T>(&self, interrupt: &Interrupt, work: impl AsyncFnOnce(&mut Post) -> Result<T>) -> Result<T> {
        let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        let Some((post, runtime)) = &mut *running else { return Err(Error::Party("the party has left".into())) };
        let (alarm, flag) = (self.alarm.clone(), interrupt.clone());
        let bell = runtime.spawn(async move {
            alarm.rung().await;
            flag.raise();
        });
        let outcome = runtime.block_on(async {
            tokio::select! {
                outcome = work(post) => outcome,
                () = interrupted(interrupt) => Err(Error::Interrupted),
            }
        });
        bell.abort();
        outcome
            .map_err(|error| if let Error::Interrupted = error { self.alarm.error().unwrap_or(error) } else { error })
    }

    /// Sends without waiting. Nothing leaves once the node is closed.
    pub fn send(&self, to: &[usize], topic: Topic, message: Bytes) {
        if let Some((post, _)) = &*self.running.lock().unwrap_or_else(PoisonError::into_inner) {
            post.send(to, topic, message);
        }
    }

    /// Takes leave of the neighbours, unless that is interrupted, and frees the port.
    pub fn close(&self, interrupt: &Interrupt) {
        let running = self.running.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some((mut post, runtime)) = running {
            runtime.block_on(async {
                tokio::select! {
                    () = post.close() => {}
                    () = interrupted(interrupt) => {}
                }
            });
            runtime.shutdown_timeout(Duration::from_secs(1));
        }
    }
}

async fn interrupted(interrupt: &Interrupt) {
    while interrupt.check().is_ok() {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
