//! Makes pipes from gRPC streams: those that a party accepts, and those that it dials.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::error::Error;
use std::future::ready;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use hyper_util::rt::TokioIo;
use prost::Message;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Code, Request, Response, Status, Streaming};
use tower::service_fn;

use super::desk::{self, Counter};
use super::dialing::{Failure, first_to_answer};
use super::identity::SERVER_NAME;
use super::wire::{Body, Frame, Hello, LARGEST_FRAME, VERSION, Violation};
use super::{Contact, Door, Event, Identity, Offer, Pipe, Roll};

const PATH: &str = "/fdadmm.Link/Talk";
/// Answers any party with one greeting, and joins nothing.
const CHECK_PATH: &str = "/fdadmm.Link/Check";
const CHECKING: &str = "it is only checking its links";
pub const SERVING: &str = "it is serving a model";
/// The bytes in flight on a connection: enough for a gigabit a second across an ocean.
const WINDOW: u32 = 16 << 20;
const HTTP_FRAME: u32 = 1 << 17;
const QUEUED_FRAMES: usize = 4;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// Beyond this many unfinished handshakes the oldest is dropped, so that idle strangers cannot shut a neighbour out.
const MOST_HANDSHAKES: usize = 256;

/// Writes messages, and hands on the bytes that it reads, as for [`Frame::parse`].
pub(super) struct Frames<T>(pub PhantomData<T>);

impl<T: Message + 'static> Codec for Frames<T> {
    type Encode = T;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self(PhantomData)
    }

    fn decoder(&mut self) -> Self {
        Self(PhantomData)
    }
}

impl<T: Message> Encoder for Frames<T> {
    type Item = T;
    type Error = Status;

    fn encode(&mut self, frame: T, buffer: &mut EncodeBuf) -> Result<(), Status> {
        buffer.reserve(frame.encoded_len());
        frame.encode(buffer).map_err(|error| Status::internal(error.to_string()))
    }
}

impl<T> Decoder for Frames<T> {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}

fn pipe(outgoing: mpsc::Sender<Frame>, stream: Streaming<Bytes>) -> Offer {
    let incoming = stream.map_while(|item| match item {
        Ok(bytes) => Some(Ok(bytes)),
        Err(status) => (status.code() == Code::OutOfRange).then_some(Err(Violation::Oversized(LARGEST_FRAME))),
    });
    Offer::Pipe(Pipe { outgoing, incoming: Box::pin(incoming) })
}

/// Who may call.
pub(super) struct Guests {
    certificates: Vec<CertificateDer<'static>>,
    /// The neighbours', unless this party is serving, or only checking its links.
    doors: Option<BTreeMap<usize, Door>>,
    /// That of a serving party.
    pub counter: Option<Counter>,
    roll: Arc<Roll>,
}

impl Guests {
    pub fn new(contacts: &[Contact], doors: Option<BTreeMap<usize, Door>>, roll: Arc<Roll>) -> Self {
        let certificates = contacts.iter().map(|contact| contact.certificate.clone()).collect();
        Self { certificates, doors, counter: None, roll }
    }

    fn recognize<T>(&self, request: &Request<T>) -> Result<usize, Status> {
        let shown = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>().and_then(TlsConnectInfo::peer_certs);
        let guest = self
            .certificates
            .iter()
            .position(|pinned| shown.as_ref().is_some_and(|shown| shown.first() == Some(pinned)));
        guest.ok_or_else(|| Status::permission_denied("no party"))
    }

    async fn answer(self: Arc<Self>, request: Request<Bytes>) -> Result<Response<desk::Letter>, Status> {
        let (guest, counter) = (self.recognize(&request)?, self.counter.as_ref());
        let counter = counter.ok_or_else(|| Status::unavailable(desk::NOT_SERVING))?;
        if guest == self.roll.index {
            return counter.lend(request.into_inner()).map(Response::new);
        } else if guest != counter.customer {
            self.roll.journal.note(&self.roll.names[guest], Event::Refused);
            return Err(Status::permission_denied(desk::NO_CUSTOMER));
        }
        counter.answer(request.into_inner()).await.map(Response::new)
    }

    fn admit(&self, is_check: bool, request: Request<Streaming<Bytes>>) -> Result<ReceiverStream<Frame>, Status> {
        let guest = self.recognize(&request)?;
        let ((outgoing, frames), name) = (mpsc::channel(QUEUED_FRAMES), &self.roll.names[guest]);
        if is_check {
            self.roll.journal.note(name, Event::Checked);
            let hello = Hello { run: 1, terms: self.roll.terms.clone(), ..Hello::default() };
            outgoing.try_send(Frame { version: VERSION, body: Some(Body::Hello(hello)), ..Frame::default() }).ok();
            return Ok(ReceiverStream::new(frames));
        }
        let doors = self.doors.as_ref();
        let doors =
            doors.ok_or_else(|| Status::unavailable(if self.counter.is_some() { SERVING } else { CHECKING }))?;
        let Some(door) = doors.get(&guest) else {
            self.roll.journal.note(name, Event::Refused);
            return Err(Status::permission_denied("no neighbour"));
        };
        door.offers.try_send(pipe(outgoing, request.into_inner())).map_err(|_| Status::unavailable("not listening"))?;
        Ok(ReceiverStream::new(frames))
    }
}

pub(super) async fn serve(listener: TcpListener, identity: Identity, guests: Arc<Guests>) {
    let (secured, connections) = mpsc::channel(16);
    tokio::spawn(accept(
        listener,
        Arc::new(identity.server(guests.certificates.clone())).into(),
        secured,
        guests.clone(),
    ));
    let streams = if guests.counter.is_some() { desk::MOST_CALLS } else { 4 };
    // The links of a run have heartbeats of their own.
    let pulse = guests.counter.is_some().then_some(desk::PULSE);
    let service = service_fn(move |request: http::Request<tonic::body::Body>| {
        let (guests, hosts, is_check) = (guests.clone(), guests.clone(), request.uri().path() == CHECK_PATH);
        let ask = service_fn(move |request| hosts.clone().answer(request));
        let talk = service_fn(move |request| {
            ready(guests.admit(is_check, request).map(|frames| Response::new(frames.map(Ok))))
        });
        async move {
            Ok::<_, Infallible>(if is_check || request.uri().path() == PATH {
                tonic::server::Grpc::new(Frames(PhantomData))
                    .max_decoding_message_size(LARGEST_FRAME)
                    .streaming(talk, request)
                    .await
            } else if request.uri().path() == desk::PATH {
                tonic::server::Grpc::new(Frames(PhantomData))
                    .max_decoding_message_size(LARGEST_FRAME)
                    .unary(ask, request)
                    .await
            } else {
                Status::unimplemented("no such method").into_http()
            })
        }
    });
    let server = Server::builder()
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(HTTP_FRAME)
        .max_concurrent_streams(streams)
        .http2_keepalive_interval(pulse);
    server.serve_with_incoming(service, ReceiverStream::new(connections).map(Ok::<_, Infallible>)).await.ok();
}

async fn accept(
    listener: TcpListener,
    tls: TlsAcceptor,
    secured: mpsc::Sender<tokio_rustls::server::TlsStream<TcpStream>>,
    guests: Arc<Guests>,
) {
    let mut handshakes = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((socket, caller)) = listener.accept().await else {
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        socket.set_nodelay(true).ok();
        handshakes.retain(|handshake| !handshake.is_finished());
        if handshakes.len() >= MOST_HANDSHAKES {
            handshakes.pop_front().inspect(JoinHandle::abort);
        }
        let (tls, secured, guests) = (tls.clone(), secured.clone(), guests.clone());
        handshakes.push_back(tokio::spawn(async move {
            let handshake = async {
                let socket = if let Some(own) = &guests.counter { own.loan.route(socket).await? } else { socket };
                Some(tls.accept(socket).await)
            };
            match timeout(HANDSHAKE, handshake).await {
                Ok(Some(Ok(stream))) => drop(secured.send(stream).await),
                Ok(None) => {}
                _ => guests.roll.journal.note(&format!("a caller from {caller}"), Event::Refused),
            }
        }));
    }
}

/// Offers a link new connections whenever it has none.
pub(super) async fn dial(contact: Contact, identity: Identity, door: Door, roll: Arc<Roll>) {
    let tls = TlsConnector::from(Arc::new(identity.client(contact.certificate)));
    let (mut standing, mut pause) = (door.standing.subscribe(), Duration::ZERO);
    while !door.offers.is_closed() {
        let trouble = match timeout((roll.timeout / 3).min(HANDSHAKE), call(&contact.address, &tls, PATH)).await {
            Ok(Ok(offer)) => {
                door.offers.send(offer).await.ok();
                timeout(roll.grace(), standing.wait_for(|standing| standing.connected)).await.ok();
                None
            }
            Ok(Err(error)) => Some(describe(&*error)),
            Err(_) => Some("nothing answers".into()),
        };
        if let Some(trouble) = trouble {
            door.standing.send_modify(|standing| standing.trouble = format!("at {} {trouble}", contact.address));
        }
        pause = if standing.borrow().connected { Duration::ZERO } else { pause };
        standing.wait_for(|standing| !standing.connected).await.ok();
        pause = (2 * pause).max(Duration::from_millis(10)).min(roll.pulse() / 2);
        sleep(pause).await;
    }
}

/// The terms of the party that answers, or what is wrong.
pub(super) async fn ask_terms(contact: Contact, identity: Identity) -> Result<BTreeMap<String, String>, String> {
    let tls = TlsConnector::from(Arc::new(identity.client(contact.certificate)));
    let offer = call(&contact.address, &tls, CHECK_PATH).await.map_err(|error| describe(&*error))?;
    let Offer::Pipe(mut pipe) = offer else { return Err("it refuses its neighbour's certificate".into()) };
    match pipe.incoming.next().await.map(|bytes| bytes.and_then(Frame::parse)) {
        Some(Ok(Frame { body: Some(Body::Hello(hello)), .. })) => Ok(hello.terms),
        Some(Err(violation)) => Err(format!("it {violation}")),
        _ => Err("it hangs up".into()),
    }
}

pub(super) fn endpoint() -> Endpoint {
    Endpoint::from_static("http://fdadmm")
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(HTTP_FRAME)
}

/// One connection, which is not dialled again.
pub(super) async fn connect(
    address: &str,
    name: &'static str,
    tls: &TlsConnector,
    endpoint: Endpoint,
) -> Result<Channel, Failure> {
    let secure = |address| {
        let tls = tls.clone();
        async move {
            let socket = TcpStream::connect(address).await?;
            socket.set_nodelay(true)?;
            Ok(tls.connect(ServerName::try_from(name)?, socket).await?)
        }
    };
    let addresses: Vec<_> = lookup_host(address).await?.collect();
    let mut stream = Some(TokioIo::new(first_to_answer(addresses, secure).await?));
    let once = service_fn(move |_| ready(stream.take().ok_or("the connection was closed")));
    Ok(endpoint.connect_with_connector(once).await?)
}

async fn call(address: &str, tls: &TlsConnector, path: &'static str) -> Result<Offer, Failure> {
    let channel = connect(address, SERVER_NAME, tls, endpoint()).await?;
    let mut client = tonic::client::Grpc::new(channel).max_decoding_message_size(LARGEST_FRAME);
    client.ready().await?;
    let (outgoing, frames) = mpsc::channel(QUEUED_FRAMES);
    let path = http::uri::PathAndQuery::from_static(path);
    match client.streaming(Request::new(ReceiverStream::new(frames)), path, Frames(PhantomData)).await {
        Ok(response) => Ok(pipe(outgoing, response.into_inner())),
        Err(status) if status.code() == Code::PermissionDenied => Ok(Offer::Disowned),
        Err(status) => Err(status.into()),
    }
}

pub(super) fn describe(error: &(dyn Error + 'static)) -> String {
    let causes: Vec<_> = std::iter::successors(Some(error), |&error| error.source()).collect();
    let details = format!("{causes:?}");
    if details.contains("ApplicationVerificationFailure") {
        "something answers with another certificate than the pinned one".into()
    } else if details.contains("AccessDenied") {
        "it refuses its neighbour's certificate".into()
    } else if details.contains("Unimplemented") {
        "its fdadmm has no check".into()
    } else if let Some(&own) =
        [CHECKING, SERVING, desk::NOT_SERVING, desk::NO_CUSTOMER].iter().find(|&own| details.contains(own))
    {
        own.into()
    } else if details.contains("ConnectionRefused") {
        "nothing listens".into()
    } else {
        format!("the connection fails: {}", causes[causes.len() - 1])
    }
}
