//! Single questions and their answers, between the label holder and the parties that serve it.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::net::TcpListener;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tonic::transport::Channel;
use tonic::{Request, Status};

use super::dialing::Failure;
use super::grpc::{self, Frames, Guests};
use super::identity::DESK_NAME;
use super::loan::Loan;
use super::{Contact, Identity, Roll, node};
use crate::error::Result;

pub(super) const PATH: &str = "/fdadmm.Link/Ask";
pub(super) const NOT_SERVING: &str = "it is not serving, but runs another command";
pub(super) const NO_CUSTOMER: &str = "it serves another label holder";
/// On one connection at a time.
pub(super) const MOST_CALLS: u32 = 256;
const LARGEST_ANSWER: usize = 8 << 20;
/// Pings keep an idle connection open through a NAT, and end one that has died.
pub(super) const PULSE: Duration = Duration::from_secs(30);

/// A question or an answer.
#[derive(Clone, PartialEq, Message)]
pub struct Letter {
    #[prost(btree_map = "string, string", tag = "1")]
    pub head: BTreeMap<String, String>,
    #[prost(bytes = "bytes", tag = "2")]
    pub body: Bytes,
}

pub type Call = (Letter, oneshot::Sender<Letter>);

pub(super) struct Counter {
    /// The one party that may ask.
    pub customer: usize,
    calls: mpsc::Sender<Call>,
    pub loan: Loan,
}

impl Counter {
    /// For a question that has come with this party's own key.
    pub fn lend(&self, question: Bytes) -> std::result::Result<Letter, Status> {
        let head = Letter::decode(question).unwrap_or_default().head;
        let port = head.get("port").and_then(|own| own.parse().ok());
        let is_lent = port.is_some_and(|port| self.loan.settle(port, !head.contains_key("ends")));
        is_lent.then(Letter::default).ok_or_else(|| Status::unavailable("its port is lent already"))
    }

    pub async fn answer(&self, question: Bytes) -> std::result::Result<Letter, Status> {
        let question = Letter::decode(question).map_err(|_| Status::invalid_argument("it cannot be decoded"))?;
        let (reply, answer) = oneshot::channel();
        self.calls.send((question, reply)).await.ok();
        answer.await.map_err(|_| Status::unavailable("it is stopping"))
    }
}

/// Ends its tasks without waiting for them.
struct Background(Option<Runtime>);

impl Drop for Background {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// A serving party's end. Any number of threads may take its calls.
pub struct Desk {
    pub roll: Arc<Roll>,
    calls: Mutex<mpsc::Receiver<Call>>,
    running: Mutex<Background>,
}

impl Desk {
    pub fn open(
        listener: TcpListener,
        identity: Identity,
        contacts: &[Contact],
        roll: Roll,
        customer: usize,
    ) -> Result<Self> {
        let ((runtime, listener), roll) = (node::runtime_for(listener)?, Arc::new(roll));
        let (mut guests, (calls, waiting)) = (Guests::new(contacts, None, roll.clone()), mpsc::channel(16));
        guests.counter = Some(Counter { customer, calls, loan: Loan::default() });
        runtime.spawn(grpc::serve(listener, identity, Arc::new(guests)));
        Ok(Self { roll, calls: Mutex::new(waiting), running: Mutex::new(Background(Some(runtime))) })
    }

    /// Waits for a call whose caller is still there. `None` once the desk is closed.
    pub fn next(&self) -> Option<Call> {
        let mut calls = self.calls.lock().unwrap_or_else(PoisonError::into_inner);
        std::iter::from_fn(|| calls.blocking_recv()).find(|(_, reply)| !reply.is_closed())
    }

    pub fn close(&self) {
        let runtime = self.running.lock().unwrap_or_else(PoisonError::into_inner).0.take();
        runtime.into_iter().for_each(|runtime| runtime.shutdown_timeout(Duration::from_secs(1)));
    }
}

struct Line {
    address: String,
    tls: TlsConnector,
    /// With the number of connections that there have been.
    channel: tokio::sync::Mutex<(Option<Channel>, u64)>,
}

impl Line {
    /// The connection, its number, and whether it is new. That of the number `spent` is given up.
    async fn channel(&self, spent: Option<u64>) -> std::result::Result<(Channel, u64, bool), Failure> {
        let mut own = self.channel.lock().await;
        if let Some(channel) = own.0.clone().filter(|_| spent != Some(own.1)) {
            return Ok((channel, own.1, false));
        }
        own.0 = None;
        let endpoint = grpc::endpoint().http2_keep_alive_interval(PULSE).keep_alive_while_idle(true);
        let channel = grpc::connect(&self.address, DESK_NAME, &self.tls, endpoint).await?;
        *own = (Some(channel.clone()), own.1 + 1);
        Ok((channel, own.1, true))
    }

    /// If an older connection fails, the server may have been restarted, and a new one is tried.
    async fn ask(&self, question: Letter) -> std::result::Result<Letter, Failure> {
        let mut spent = None;
        loop {
            let (channel, number, is_new) = self.channel(spent).await?;
            let mut client = tonic::client::Grpc::new(channel).max_decoding_message_size(LARGEST_ANSWER);
            let call = async {
                client.ready().await?;
                let path = http::uri::PathAndQuery::from_static(PATH);
                let answer = client.unary(Request::new(question.clone()), path, Frames(PhantomData)).await?;
                Ok(Letter::decode(answer.into_inner())?)
            };
            match call.await {
                Err(_) if !is_new && spent.is_none() => spent = Some(number),
                outcome => return outcome,
            }
        }
    }

    /// A connection on which nothing came may be dead.
    fn hang_up(&self) {
        self.channel.try_lock().map(|mut own| own.0 = None).ok();
    }
}

/// The label holder's end. Any number of threads may ask at once.
pub struct Caller {
    lines: Vec<Arc<Line>>,
    running: Background,
}

impl Caller {
    pub fn new(identity: &Identity, servers: Vec<Contact>) -> Result<Self> {
        let line = |Contact { address, certificate }| {
            Arc::new(Line { address, tls: Arc::new(identity.client(certificate)).into(), channel: Default::default() })
        };
        Ok(Self { lines: servers.into_iter().map(line).collect(), running: Background(Some(node::runtime()?)) })
    }

    /// Asks each server its question, all at once. Gives each one's answer or what is wrong, unless `stop` ends first.
    pub fn ask(
        &self,
        questions: Vec<Letter>,
        patience: Duration,
        stop: impl Future<Output = crate::error::Error>,
    ) -> Result<Vec<std::result::Result<Letter, String>>> {
        let one = |(line, question): (Arc<Line>, Letter)| async move {
            let outcome = timeout(patience, line.ask(question)).await.inspect_err(|_| line.hang_up());
            outcome.map_or(Err("nothing answers".into()), |own| own.map_err(|error| grpc::describe(&*error)))
        };
        let all = async {
            let (calls, mut answers) = (self.lines.iter().cloned().zip(questions).map(one), Vec::new());
            for call in calls.map(tokio::spawn).collect::<Vec<_>>() {
                answers.push(call.await.unwrap_or_else(|error| Err(error.to_string())));
            }
            answers
        };
        self.running.0.as_ref().expect("it runs until it is dropped").block_on(async {
            tokio::select! {
                answers = all => Ok(answers),
                error = stop => Err(error),
            }
        })
    }
}
