//! Picks entries of one party's vector, when only the helper knows which.
//!
//! The vector passes from its owner through all other parties. Each but the last reorders it and adds a pad, and the helper
//! does the same to the pads alone. The last party takes the places that the helper has named. Those are uniformly random
//! to any group that lacks one party, and so is every word on the way.

use super::ring::{bytes_for, encode};
use super::{Circuit, Kind, Shared, inverted};
use crate::error::Result;

pub struct Route {
    circuit: Circuit,
    /// The parties in turn. The label holder is the last, unless it is the owner.
    chain: Vec<usize>,
    length: usize,
    /// Each sender's order, at that party and at the helper.
    orders: Vec<Vec<u32>>,
    count: usize,
    /// The last party and the helper have them.
    places: Vec<u32>,
}

fn taken(words: &[u128], places: &[u32]) -> Vec<u128> {
    places.iter().map(|&at| words[at as usize]).collect()
}

impl Circuit {
    /// The way to `count` entries of the owner's vectors, which have that `length`. The helper's `picks` must all differ.
    /// See [`Self::pass`] for when it may be called.
    pub fn route(&self, owner: usize, length: usize, count: usize, mut picks: Vec<u32>) -> Result<Route> {
        let mut chain: Vec<usize> = (0..self.cast.parties).collect();
        chain.sort_by_key(|&party| (party != owner, party == self.cast.holder));
        let (&last, senders) = chain.split_last().expect("there are parties");
        let orders: Vec<Vec<u32>> = senders.iter().map(|&party| self.random_order(party, length)).collect();
        for positions in orders.iter().filter(|_| self.is_helper()).map(|order| inverted(order)) {
            picks.iter_mut().for_each(|at| *at = positions[*at as usize]);
        }
        let places = self.pass(self.cast.helper(), &[last], Kind::Shuffle, picks, count)?;
        if places.iter().any(|&at| at as usize >= length) {
            return Err(self.blame(self.cast.helper(), "its places are out of range"));
        }
        Ok(Route { circuit: self.clone(), chain, length, orders, count, places })
    }
}

impl Route {
    /// The only party that has a share of what is picked.
    pub fn end(&self) -> usize {
        self.chain[self.chain.len() - 1]
    }

    /// The picks from the owner's `values`, which are filled up with zeros, in a ring of that many bits.
    pub async fn apply(&self, values: impl Iterator<Item = f64>, places: i32, bits: i32) -> Shared {
        let (circuit, width, is_helper) = (&self.circuit, bytes_for(bits), self.circuit.is_helper());
        let mut words: Vec<u128> = Vec::new();
        if circuit.index == self.chain[0] || is_helper {
            words.extend(values.take_while(|_| !is_helper).map(|value| encode(value, places)));
            words.resize(self.length, 0);
        }
        for ((&from, &to), order) in self.chain.iter().zip(&self.chain[1..]).zip(&self.orders) {
            words = taken(&words, order);
            circuit.pads(from, &mut words, width);
            let slip = circuit.post((from, Kind::Masked, Some(to)), self.length, &words, width);
            if !is_helper {
                words = Vec::new();
            }
            let inbox = circuit.round().await;
            if circuit.index == to {
                words.resize(self.length, 0);
                inbox.add(&slip, &mut words);
            }
        }
        words = taken(&words, &self.places);
        words.resize(self.count, 0);
        let found = circuit.shares(words, places, bits);
        if is_helper { -found } else { found }
    }
}
