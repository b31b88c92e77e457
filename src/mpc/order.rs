//! Reordering by an order that only one party knows.
//!
//! The owner reorders the masked vector itself. It shares a random order `ρ` with the helper, which deals the mask in that
//! order. The owner has told the parties what leads from `ρ` to its own order, and to them that is uniformly random.

use super::ring::bytes_for;
use super::{Circuit, Kind, Shared};

#[derive(Clone)]
pub struct Order {
    owner: usize,
    length: usize,
    /// The owner has its order, the helper has `ρ`, and the others have nothing.
    secret: Vec<u32>,
    /// The parties have the permutation that leads from `ρ` to the owner's order.
    bridge: Vec<u32>,
}

/// Within each run of the order's length, entry `i` becomes the one at `order[i]`.
fn reordered(words: &[u128], order: &[u32]) -> Vec<u128> {
    let mut out = Vec::with_capacity(words.len());
    words.chunks(order.len().max(1)).for_each(|run| out.extend(order.iter().map(|&at| run[at as usize])));
    out
}

/// The order that undoes this one.
pub fn inverted(order: &[u32]) -> Vec<u32> {
    let mut positions = vec![0; order.len()];
    order.iter().zip(0..).for_each(|(&at, position)| positions[at as usize] = position);
    positions
}

impl Circuit {
    /// The owner's `order` must have each position once. The other members give as many positions, of any value.
    pub async fn order(&self, owner: usize, order: Vec<u32>) -> Order {
        let (length, random) = (order.len(), self.random_order(owner, order.len()));
        let mut bridge = vec![0u64; length];
        if self.index == owner {
            let positions = inverted(&random);
            bridge = order.iter().map(|&at| positions[at as usize].into()).collect();
        }
        let slip = self.post((owner, Kind::Shuffle, None), length, &bridge, 8);
        self.round().await.add(&slip, &mut bridge);
        if bridge.iter().any(|&at| at >= length as u64) {
            self.fail(self.blame(owner, "its order is out of range"));
            bridge.fill(0);
        }
        let secret = if self.index == owner { order } else { random };
        Order { owner, length, secret, bridge: bridge.into_iter().map(|at| at as u32).collect() }
    }
}

impl Order {
    /// Reorders each run of the order's length in `spread(values)`. That must be a linear map which needs no exchange, and
    /// only the values themselves travel to the owner.
    pub async fn apply(&self, values: &Shared, spread: impl Fn(Shared) -> Shared) -> Shared {
        let (circuit, width) = (&values.circuit, bytes_for(values.bits));
        let mut words = circuit.padded(values.words.to_vec(), width, circuit.cast.others(self.owner));
        circuit.add_up(Kind::Masked, Some(self.owner), &mut words, width).await;
        let masked = spread(values.like(words));
        assert!(masked.len().is_multiple_of(self.length.max(1)), "the order does not fit the vector");
        let mut shares: Vec<u128> = circuit.deal(masked.len(), width, || reordered(&masked.words, &self.secret));
        shares = reordered(&shares, &self.bridge);
        shares.iter_mut().for_each(|share| *share = share.wrapping_neg());
        if circuit.index == self.owner {
            let own = reordered(&masked.words, &self.secret);
            shares.iter_mut().zip(own).for_each(|(share, word)| *share = share.wrapping_add(word));
        }
        masked.like(shares)
    }
}
