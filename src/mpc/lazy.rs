//! Ways to arrange futures. A program states what depends on what, and the scheduler runs the rest side by side.

use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use futures_util::future::{self, Either, select};
use futures_util::{FutureExt, StreamExt, stream};

/// A result that is computed when it is first awaited, and only once for all its clones.
///
/// It hides a shared future behind a trait object, so that its lifetime can be shortened like that of a reference.
pub struct Lazy<'a, T>(Box<dyn Handle<T> + 'a>);

trait Handle<T>: Future<Output = T> + Unpin {
    fn another<'a>(&self) -> Lazy<'a, T>
    where
        Self: 'a;
}

impl<F: Future<Output: Clone>> Handle<F::Output> for future::Shared<F> {
    fn another<'a>(&self) -> Lazy<'a, F::Output>
    where
        Self: 'a,
    {
        Lazy(Box::new(self.clone()))
    }
}

impl<'a, T: 'a> Clone for Lazy<'a, T> {
    fn clone(&self) -> Self {
        self.0.another()
    }
}

impl<T> Future for Lazy<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<T> {
        self.0.poll_unpin(context)
    }
}

pub fn lazy<'a, T: Clone + 'a>(work: impl Future<Output = T> + 'a) -> Lazy<'a, T> {
    Lazy(Box::new(work.boxed_local().shared()))
}

pub fn ready<'a, T: Clone + 'a>(value: T) -> Lazy<'a, T> {
    lazy(future::ready(value))
}

/// `lazy_with!([a, b] work)` is a [`Lazy`] that owns clones of `a` and `b`.
#[macro_export]
macro_rules! lazy_with {
    ([$($name:ident),*] $work:expr) => {{
        $(let $name = $name.clone();)*
        $crate::mpc::lazy(async move { $work })
    }};
}
pub use lazy_with;

/// Awaits `needed`, and meanwhile lets `likely` get as far as it can. A [`Lazy`] keeps what it has done.
pub async fn alongside<T>(needed: impl Future<Output = T>, likely: impl Future) -> T {
    match select(pin!(needed), pin!(likely)).await {
        Either::Left((result, _)) => result,
        Either::Right((_, needed)) => needed.await,
    }
}

/// Runs the futures, at most that many at a time, and folds their results in order.
pub async fn in_turns<T, S>(
    futures: impl IntoIterator<Item: Future<Output = T>>,
    at_once: usize,
    mut state: S,
    mut fold: impl FnMut(&mut S, T),
) -> S {
    let mut results = stream::iter(futures).buffered(at_once.max(1));
    while let Some(result) = results.next().await {
        fold(&mut state, result);
    }
    state
}
