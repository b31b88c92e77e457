//! Tests a party's links without joining a run, so that neighbours who wait for one are not disturbed.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::grpc::{self, Guests};
use super::{Contact, Event, Identity, Journal, Roll, node};
use crate::error::Result;
use crate::interrupt::Interrupt;

const PAUSE: Duration = Duration::from_millis(100);
const ATTEMPT: Duration = Duration::from_secs(10);
/// A wrong certificate will stay wrong, but its owner's own check should get to see that too.
const LINGERING: Duration = Duration::from_secs(3);

pub struct Finding {
    /// The neighbour's terms, or why it could not be reached.
    pub terms: std::result::Result<BTreeMap<String, String>, String>,
    /// It has reached this party.
    pub has_called: bool,
}

/// Listens and calls for at most the start timeout. A neighbour with the same `marker` among its terms is checking too,
/// and is given the time to call back.
pub fn check(
    listener: TcpListener,
    identity: &Identity,
    contacts: &[Contact],
    roll: Roll,
    marker: &str,
    interrupt: &Interrupt,
) -> Result<BTreeMap<usize, Finding>> {
    let (runtime, listener) = node::runtime_for(listener)?;
    let roll = Arc::new(Roll { journal: Journal::new(false), ..roll });
    let unknown = |&peer| (peer, Finding { terms: Err("nothing answers".into()), has_called: false });
    let mut findings: BTreeMap<_, _> = roll.graph.neighbours(roll.index).iter().map(unknown).collect();
    let outcome = runtime.block_on(async {
        tokio::spawn(grpc::serve(listener, identity.clone(), Arc::new(Guests::new(contacts, None, roll.clone()))));
        let (start, mut calls) = (Instant::now(), JoinSet::new());
        let call = |peer: usize| {
            let (contact, identity) = (contacts[peer].clone(), identity.clone());
            async move {
                sleep(PAUSE).await;
                (
                    peer,
                    timeout(ATTEMPT, grpc::ask_terms(contact, identity)).await.unwrap_or(Err("nothing answers".into())),
                )
            }
        };
        findings.keys().for_each(|&peer| drop(calls.spawn(call(peer))));
        while start.elapsed() < roll.start_timeout {
            interrupt.check()?;
            sleep(PAUSE).await;
            while let Some(Ok((peer, terms))) = calls.try_join_next() {
                if terms.is_err() {
                    calls.spawn(call(peer));
                }
                let finding = findings.get_mut(&peer).expect("only neighbours are called");
                if terms.is_ok() || !is_about_certificates(finding) {
                    finding.terms = terms;
                }
            }
            for entry in roll.journal.take().iter().filter(|entry| entry.event == Event::Checked) {
                findings.iter_mut().for_each(|(&peer, finding)| finding.has_called |= roll.names[peer] == entry.who);
            }
            let is_settled = |finding: &Finding| match &finding.terms {
                Ok(terms) => finding.has_called || terms.get(marker) != roll.terms.get(marker),
                Err(_) => is_about_certificates(finding) && start.elapsed() > LINGERING,
            };
            if findings.values().all(is_settled) {
                sleep(5 * PAUSE).await; // for the last answer to leave
                break;
            }
        }
        Ok(())
    });
    runtime.shutdown_background();
    outcome.map(|()| findings)
}

fn is_about_certificates(finding: &Finding) -> bool {
    finding.terms.as_ref().is_err_and(|trouble| trouble.contains("certificate"))
}
