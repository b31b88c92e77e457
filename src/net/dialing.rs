//! Reaching a host that has several addresses.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::timeout;

pub type Failure = Box<dyn Error + Send + Sync>;

/// How long an attempt has to itself before the next one starts, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);

/// The first attempt that succeeds, or else the most telling failure. One that hangs holds up no other.
pub async fn first_to_answer<T: Send + 'static, F: Future<Output = Result<T, Failure>> + Send + 'static>(
    addresses: impl IntoIterator<Item = SocketAddr>,
    attempt: impl Fn(SocketAddr) -> F,
) -> Result<T, Failure> {
    let (mut addresses, mut attempts, mut failure) = (addresses.into_iter(), JoinSet::new(), None::<Failure>);
    loop {
        if let Some(address) = addresses.next() {
            attempts.spawn(attempt(address));
        }
        match timeout(HEAD_START, attempts.join_next()).await {
            Ok(None) => return Err(failure.unwrap_or_else(|| "its name has no address".into())),
            Ok(Some(Ok(Ok(answer)))) => return Ok(answer),
            // A failure above TCP says more than a closed port or a missing route at another address.
            Ok(Some(Ok(Err(error)))) if failure.is_none() || format!("{error:?}").contains("Certificate") => {
                failure = Some(error)
            }
            _ => {}
        }
    }
}
