//! A serving party's port, lent to a run of the same party on the same host.
//!
//! The label holder's questions name the desk in their TLS greeting. Any other connection is passed on as it is, so the run
//! makes its own handshakes.

use std::net::Ipv4Addr;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use rustls::server::Acceptor;
use tokio::io::{AsyncWriteExt, BufReader, copy_buf};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::time::{Instant, sleep, timeout};

use super::identity::DESK_NAME;

/// A loan ends unless it is renewed, since another program may get the port of a run that has died.
const TERM: Duration = Duration::from_secs(5);
const BUFFER: usize = 1 << 17;

/// The run's own port on the loopback interface, and when the loan ends.
#[derive(Default)]
pub(super) struct Loan(Mutex<Option<(u16, Instant)>>);

impl Loan {
    /// Begins, renews or ends the loan to that port, unless another run has one.
    pub fn settle(&self, port: u16, is_kept: bool) -> bool {
        let mut own = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_free = own.is_none_or(|(borrower, end)| borrower == port || end < Instant::now());
        if is_free {
            *own = is_kept.then(|| (port, Instant::now() + TERM));
        }
        is_free
    }

    /// Gives the connection back, unless the run has taken it.
    pub async fn route(&self, socket: TcpStream) -> Option<TcpStream> {
        let loan = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((port, _)) = loan.filter(|own| own.1 >= Instant::now())
            && is_for_a_run(&socket).await == Some(true)
            && let Ok(run) = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await
        {
            run.set_nodelay(true).ok();
            tokio::spawn(splice(socket, run));
            return None;
        }
        Some(socket)
    }
}

/// It leaves the greeting unread.
async fn is_for_a_run(socket: &TcpStream) -> Option<bool> {
    let mut start = [0; 4096];
    loop {
        let (length, mut acceptor) = (socket.peek(&mut start).await.ok().filter(|&own| own > 0)?, Acceptor::default());
        acceptor.read_tls(&mut &start[..length]).ok()?;
        match acceptor.accept().ok()? {
            Some(greeting) => return Some(greeting.client_hello().server_name() != Some(DESK_NAME)),
            None => sleep(Duration::from_millis(10)).await,
        }
    }
}

/// Once one end has hung up, the other has a while to do so too.
async fn splice(caller: TcpStream, run: TcpStream) {
    let pass = async |from: OwnedReadHalf, mut to: OwnedWriteHalf| {
        copy_buf(&mut BufReader::with_capacity(BUFFER, from), &mut to).await.ok();
        to.shutdown().await.ok();
    };
    let (caller, run) = (caller.into_split(), run.into_split());
    let mut ways = [Box::pin(pass(caller.0, run.1)), Box::pin(pass(run.0, caller.1))];
    let (_, first, _) = futures_util::future::select_all(&mut ways).await;
    timeout(TERM, &mut ways[1 - first]).await.ok();
}
