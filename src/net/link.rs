//! The task that looks after one neighbour.
//!
//! Both ends dial, so a firewall may block one direction. To settle on one connection, the end whose name sorts last
//! greets on every new one, and the other end answers only on the one that it takes.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};
use tokio_stream::{Stream, StreamExt};

use super::ledger::Ledger;
use super::wire::{Body, Chunk, Fault, Frame, Hello, Topic, Violation};
use super::{Alarm, Roll};

/// A helper that serves any model has this term. Only the terms that both sides have are then compared.
const ANY_MODEL: &str = "any model";
/// A term with this value agrees with any other. A helper has it in place of a command.
const ANY_VALUE: &str = "*";
const MOST_GREETINGS: usize = 8;

/// A connection whose other end has proved who it is. `incoming` ends when it breaks.
pub struct Pipe {
    pub outgoing: mpsc::Sender<Frame>,
    pub incoming: Pin<Box<dyn Stream<Item = Result<Bytes, Violation>> + Send>>,
}

pub enum Offer {
    Pipe(Pipe),
    /// The other party says that the two are no neighbours.
    Disowned,
}

#[derive(Clone, Debug, Default)]
pub struct Standing {
    pub connected: bool,
    /// Why the last attempt to connect failed.
    pub trouble: String,
}

/// Where a link takes its connections.
#[derive(Clone)]
pub struct Door {
    pub offers: mpsc::Sender<Offer>,
    pub standing: watch::Sender<Standing>,
}

pub(super) enum Order {
    Send(Chunk),
    Consumed,
    Close,
}

pub(super) struct Link {
    roll: Arc<Roll>,
    peer: usize,
    alarm: Alarm,
    standing: watch::Sender<Standing>,
    inbox: mpsc::UnboundedSender<Chunk>,
    ledger: Ledger,
    pipe: Option<Pipe>,
    /// This party's run, and the neighbour's once the two have met.
    runs: (u64, u64),
    /// Counted in ticks, so that a party that was itself frozen does not blame its neighbours.
    silence: Duration,
    pulse: Duration,
    last_sent: Instant,
    /// This party has finished, and the neighbour has.
    closing: bool,
    released: bool,
    ending: Option<Ending>,
    /// The neighbour has sent a fault, so it knows that the run is over.
    informed: bool,
}

/// The passing on of a fault.
struct Ending {
    fault: Fault,
    deadline: Instant,
    /// It has gone out on the present connection.
    told: bool,
}

enum Event {
    Tick,
    Rung(Fault),
    Room(Option<mpsc::OwnedPermit<Frame>>),
    Order(Order),
    Offer(Offer),
    Greeted(Pipe, Result<Frame, Violation>),
    Arrived(Option<Result<Bytes, Violation>>),
}

impl Link {
    pub fn new(
        roll: Arc<Roll>,
        peer: usize,
        run: u64,
        alarm: Alarm,
        standing: watch::Sender<Standing>,
        inbox: mpsc::UnboundedSender<Chunk>,
    ) -> Self {
        Self {
            pulse: roll.pulse(),
            roll,
            peer,
            alarm,
            standing,
            inbox,
            ledger: Ledger::default(),
            pipe: None,
            runs: (run, 0),
            silence: Duration::ZERO,
            last_sent: Instant::now(),
            closing: false,
            released: false,
            ending: None,
            informed: false,
        }
    }

    pub async fn run(mut self, mut orders: mpsc::UnboundedReceiver<Order>, mut offers: mpsc::Receiver<Offer>) {
        let (mut greetings, mut ticks) = (JoinSet::new(), interval(self.tick()));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        while !self.is_over() {
            let sender = self.pipe.as_ref().filter(|_| self.has_news()).map(|pipe| pipe.outgoing.clone());
            let event = tokio::select! {
                biased;
                _ = ticks.tick() => Event::Tick,
                fault = self.alarm.rung(), if self.ending.is_none() => Event::Rung(fault),
                Some(room) = async { Some(sender?.reserve_owned().await.ok()) } => Event::Room(room),
                Some(order) = orders.recv() => Event::Order(order),
                Some(Ok(Some((pipe, frame)))) = greetings.join_next() => Event::Greeted(pipe, frame),
                Some(offer) = offers.recv(), if greetings.len() < MOST_GREETINGS => Event::Offer(offer),
                Some(bytes) = async { Some(self.pipe.as_mut()?.incoming.next().await) } => Event::Arrived(bytes),
            };
            match event {
                Event::Tick => self.wait(),
                Event::Rung(fault) => self.end(fault),
                Event::Room(Some(room)) => drop(room.send(self.next_frame())),
                Event::Room(None) | Event::Arrived(None) => self.connect(None),
                Event::Order(Order::Send(chunk)) => self.ledger.enqueue(chunk),
                Event::Order(Order::Consumed) => self.ledger.consume(),
                Event::Order(Order::Close) => {
                    self.ledger.enqueue(Chunk { topic: Topic::Goodbye.into(), ..Chunk::default() });
                    self.closing = true;
                }
                Event::Offer(Offer::Pipe(pipe)) => drop(greetings.spawn(self.greet(pipe))),
                Event::Offer(Offer::Disowned) => self.disowned(),
                Event::Greeted(pipe, frame) => self.greeted(pipe, frame),
                Event::Arrived(Some(bytes)) => {
                    if let Err(violation) = bytes.and_then(Frame::parse).and_then(|frame| self.take(frame)) {
                        self.blame(&violation);
                    }
                }
            }
        }
        // Reading on until the neighbour hangs up gives the last frames time to leave.
        if let Some(Pipe { outgoing, mut incoming }) = self.pipe.take() {
            drop(outgoing);
            timeout(self.roll.grace(), async { while incoming.next().await.is_some() {} }).await.ok();
        }
    }

    fn name(&self) -> &str {
        &self.roll.names[self.peer]
    }

    fn own_name(&self) -> &str {
        &self.roll.names[self.roll.index]
    }

    fn tick(&self) -> Duration {
        (self.roll.pulse() / 4).min(Duration::from_millis(100))
    }

    fn has_met(&self) -> bool {
        self.runs.1 != 0
    }

    fn is_over(&self) -> bool {
        match &self.ending {
            Some(ending) => ending.told && self.informed || Instant::now() >= ending.deadline,
            None if self.closing && self.released && self.pipe.is_some() => self.ledger.is_all_sent(),
            None => self.closing && self.released && self.silence >= self.roll.grace(),
        }
    }

    fn has_news(&self) -> bool {
        match &self.ending {
            Some(ending) => !ending.told,
            None => self.ledger.has_news() || self.last_sent.elapsed() >= self.pulse,
        }
    }

    fn next_frame(&mut self) -> Frame {
        self.last_sent = Instant::now();
        let Some(ending) = &mut self.ending else { return self.ledger.next_frame() };
        ending.told = true;
        self.ledger.frame(Some(Body::Fault(ending.fault.clone())))
    }

    fn connect(&mut self, pipe: Option<Pipe>) {
        if pipe.is_some() || self.pipe.is_some() {
            self.roll
                .journal
                .note(self.name(), if pipe.is_some() { super::Event::Connected } else { super::Event::Disconnected });
        }
        self.standing.send_modify(|standing| standing.connected = pipe.is_some());
        self.pipe = pipe;
        if let (Some(ending), false) = (&mut self.ending, self.informed) {
            ending.told = false;
        }
    }

    fn wait(&mut self) {
        self.silence += self.tick();
        if self.pipe.is_some() && self.silence >= self.roll.timeout / 3 && self.has_met() {
            self.connect(None);
        }
        // The last tenth of the timeout is for the news to reach all parties.
        let limit = if self.has_met() { self.roll.timeout.mul_f64(0.9) } else { self.roll.start_timeout };
        if self.silence >= limit {
            let (name, seconds) = (self.name(), limit.as_secs_f32());
            let what = if self.has_met() {
                format!("{name} has given no sign of life for {seconds} seconds: it died, froze or was cut off")
            } else {
                format!("{name} did not join within the timeout of {seconds} seconds")
            };
            let trouble = self.standing.borrow().trouble.clone();
            self.give_up(&if trouble.is_empty() { what } else { format!("{what}; {trouble}") }, false);
        }
    }

    /// Ends this link at once, and the run too unless this party's work is done.
    fn give_up(&mut self, reason: &str, mismatch: bool) {
        if !self.closing {
            self.alarm.raise(reason, mismatch);
        }
        self.ending = Some(Ending { fault: Fault::default(), deadline: Instant::now(), told: true });
    }

    fn end(&mut self, fault: Fault) {
        let awaited = fault.mismatch && !self.has_met();
        let left = self.roll.start_timeout.saturating_sub(self.silence);
        let patience = if awaited { left.min(self.roll.timeout) } else { self.roll.grace() };
        self.ending = Some(Ending { fault, deadline: Instant::now() + patience, told: false });
    }

    fn blame(&self, violation: &Violation) {
        self.alarm.blame(self.name(), violation);
    }

    fn disowned(&mut self) {
        if !self.has_met() {
            let (own, other) = (self.own_name(), self.name());
            let reason =
                format!("a mismatch in the graph: {own} takes {other} for a neighbour, and is refused as none");
            self.give_up(&reason, true);
        }
    }

    fn hello(&self) -> Frame {
        let (run, partner) = self.runs;
        let hello = Hello { run, partner, pulse: self.roll.pulse().as_millis() as u32, terms: self.roll.terms.clone() };
        self.ledger.frame(Some(Body::Hello(hello)))
    }

    fn chooses(&self) -> bool {
        self.own_name() < self.name()
    }

    fn greet(&self, mut pipe: Pipe) -> impl Future<Output = Option<(Pipe, Result<Frame, Violation>)>> + use<> {
        if !self.chooses() {
            pipe.outgoing.try_send(self.hello()).ok();
        }
        let patience = self.roll.timeout / 3;
        async move {
            let bytes = timeout(patience, pipe.incoming.next()).await.ok()??;
            Some((pipe, bytes.and_then(Frame::parse)))
        }
    }

    fn greeted(&mut self, pipe: Pipe, frame: Result<Frame, Violation>) {
        let greeting = frame.and_then(|frame| match frame.body.clone() {
            Some(Body::Hello(hello)) => Ok((hello, frame)),
            _ => Err(Violation::Malformed("it is no greeting")),
        });
        let is_partner = greeting.as_ref().is_ok_and(|(hello, _)| hello.run == self.runs.1);
        if self.pipe.is_some() && (self.chooses() || !is_partner) {
            return;
        }
        if self.chooses() {
            pipe.outgoing.try_send(self.hello()).ok();
        }
        match greeting {
            Ok(_) if self.has_met() && !is_partner => {
                return self.give_up(&format!("{} was restarted: start all parties again", self.name()), false);
            }
            Ok((hello, _)) if hello.partner != 0 && hello.partner != self.runs.0 => {
                return self.standing.send_modify(|standing| standing.trouble = "it is still in an earlier run".into());
            }
            Ok((hello, frame)) => {
                self.compare(&hello);
                self.runs.1 = hello.run;
                self.pulse = self.roll.pulse().min(Duration::from_millis(hello.pulse.max(10).into()));
                self.ledger.confirm(&frame).unwrap_or_else(|violation| self.blame(&violation));
            }
            Err(violation) => self.blame(&violation),
        }
        self.ledger.rewind();
        self.silence = Duration::ZERO;
        self.standing.send_modify(|standing| standing.trouble.clear());
        self.connect(Some(pipe));
    }

    fn compare(&self, hello: &Hello) {
        let (own, other) = (&self.roll.terms, &hello.terms);
        let is_open = own.contains_key(ANY_MODEL) || other.contains_key(ANY_MODEL);
        let is_set = |key: &String| [own, other].iter().all(|terms| terms.get(key).is_none_or(|own| own != ANY_VALUE));
        let counts = |key: &String| is_set(key) && (!is_open || own.contains_key(key) && other.contains_key(key));
        let keys: BTreeSet<_> =
            own.keys().chain(other.keys()).filter(|&key| counts(key) && own.get(key) != other.get(key)).collect();
        let differences = keys.iter().copied().map(|key| {
            let [here, there] = [own, other].map(|terms| terms.get(key).map_or("not set", String::as_str));
            format!("{key} is {here} at {}, but {there} at {}", self.own_name(), self.name())
        });
        if !keys.is_empty() {
            let list = differences.take(8).collect::<Vec<_>>().join("; ");
            self.alarm.raise(&format!("a mismatch in the parties' settings: {list}"), true);
        }
    }

    fn take(&mut self, frame: Frame) -> Result<(), Violation> {
        self.silence = Duration::ZERO;
        self.ledger.confirm(&frame)?;
        match frame.body {
            Some(Body::Hello(_)) => return Err(Violation::Malformed("it greets twice")),
            Some(Body::Fault(fault)) => {
                self.informed = true;
                self.alarm.relay(fault);
            }
            Some(Body::Chunk(chunk)) if self.ledger.admit(&chunk)? => {
                self.released |= chunk.topic() == Topic::Goodbye;
                self.inbox.send(chunk).ok();
            }
            _ => {}
        }
        Ok(())
    }
}
