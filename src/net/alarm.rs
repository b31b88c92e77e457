use std::sync::Arc;

use tokio::sync::watch;

use super::wire::{Fault, LONGEST_TEXT, Violation};
use crate::error::Error;

/// The first fault that a party notices or hears of. All of its links pass that one on.
#[derive(Clone, Debug)]
pub struct Alarm {
    name: Arc<str>,
    fault: watch::Sender<Option<Fault>>,
}

fn shortened(text: &str) -> String {
    text.char_indices().take_while(|&(at, _)| at + 4 <= LONGEST_TEXT).map(|(_, letter)| letter).collect()
}

impl Alarm {
    pub(super) fn new(name: &str) -> Self {
        Self { name: shortened(name).into(), fault: watch::Sender::new(None) }
    }

    pub(super) fn relay(&self, fault: Fault) {
        self.fault.send_if_modified(|first| first.is_none() && first.replace(fault).is_none());
    }

    /// Ends the run at all parties, which are told the reason.
    pub fn raise(&self, reason: &str, mismatch: bool) {
        self.relay(Fault { origin: self.name.to_string(), reason: shortened(reason), mismatch });
    }

    pub fn blame(&self, culprit: &str, violation: &Violation) -> Error {
        self.raise(&format!("{culprit} {violation}"), matches!(violation, Violation::Version(_)));
        self.error().expect("the alarm has just been raised")
    }

    pub fn error(&self) -> Option<Error> {
        self.fault.borrow().as_ref().map(|fault| self.explain(fault))
    }

    pub(super) fn is_mismatch(&self) -> bool {
        self.fault.borrow().as_ref().is_some_and(|fault| fault.mismatch)
    }

    pub(super) fn explain(&self, Fault { origin, reason, .. }: &Fault) -> Error {
        let is_first_hand = **origin == *self.name || reason.starts_with(&format!("{origin} "));
        Error::Party(if is_first_hand { reason.clone() } else { format!("{reason} (reported by {origin})") })
    }

    pub(super) async fn rung(&self) -> Fault {
        let mut watcher = self.fault.subscribe();
        let fault = watcher.wait_for(Option::is_some).await.ok().and_then(|fault| fault.clone());
        fault.expect("the sender lives as long as the alarm")
    }
}
