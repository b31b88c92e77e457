//! Messages between a few parties and a helper on one thread. As on the links, nothing travels for an empty vector.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

use fdadmm::error::{Error, Result};
use tokio::task::yield_now;

use super::shares::{Kind, Wire};

#[derive(Clone)]
pub struct Message {
    pub to: Vec<usize>,
    pub kind: Kind,
    pub words: Vec<u64>,
}

#[derive(Default)]
pub struct Network {
    pub queues: HashMap<(usize, usize), VecDeque<Message>>,
    /// All that each has sent, whether it was read or not.
    pub sent: [Vec<Message>; 6],
}

pub struct End(pub usize, pub Rc<RefCell<Network>>);

impl Wire for End {
    fn send(&mut self, to: &[usize], kind: Kind, words: &[u64]) {
        if words.is_empty() || to.is_empty() {
            return;
        }
        let (message, mut network) = (Message { to: to.to_vec(), kind, words: words.to_vec() }, self.1.borrow_mut());
        to.iter().for_each(|&to| network.queues.entry((self.0, to)).or_default().push_back(message.clone()));
        network.sent[self.0].push(message);
    }

    async fn receive(&mut self, from: usize, kind: Kind, count: usize) -> Result<Vec<u64>> {
        if count == 0 {
            return Ok(Vec::new());
        }
        for _ in 0..100_000 {
            let next = self.1.borrow_mut().queues.entry((from, self.0)).or_default().pop_front();
            if let Some(message) = next {
                assert_eq!((message.kind, message.words.len()), (kind, count));
                return Ok(message.words);
            }
            yield_now().await;
        }
        panic!("{} waits for {from} in vain", self.0)
    }

    fn blame(&self, _: usize, flaw: &'static str) -> Error {
        Error::Party(flaw.into())
    }

    fn check(&self) -> Result<()> {
        Ok(())
    }
}
