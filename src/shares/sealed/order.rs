//! Reordering by an order that only one party knows.
//!
//! The owner reorders the masked array itself. It shares a random order `ρ` with the helper, which deals the mask in that
//! order. The owner has told the parties what leads from `ρ` to its own order, and to them that is uniformly random.

use super::exchange::Circuit;
use super::word::{add, subtract};
use crate::error::{Error, Result};
use crate::shares::{Kind, Wire};

pub struct Order {
    owner: usize,
    /// The order at its owner, `ρ` at the helper, and nothing elsewhere.
    secret: Vec<u64>,
    /// The way from `ρ` to it, at the parties.
    way: Vec<u64>,
}

/// Within each stretch of the order's length, entry `i` becomes the one at `order[i]`.
fn reordered(words: &[u128], order: &[u64]) -> Vec<u128> {
    words.chunks(order.len().max(1)).flat_map(|own| order.iter().map(|&at| own[at as usize])).collect()
}

impl Order {
    pub fn length(&self) -> usize {
        self.secret.len().max(self.way.len())
    }
}

impl<W: Wire> Circuit<'_, W> {
    /// Only the owner's `places` count, and the others give as many.
    pub async fn order(&mut self, owner: usize, places: Vec<u64>) -> Result<Order> {
        let (count, index) = (places.len(), self.member.index);
        if index != owner && !self.is_helper() {
            let way = self.wire.receive(owner, Kind::Shuffle, count).await?;
            if way.iter().any(|&at| at >= count as u64) {
                return Err(self.wire.blame(owner, "its order is out of range"));
            }
            return Ok(Order { owner, secret: Vec::new(), way });
        }
        let random = self.stream(owner).shuffled(count);
        if self.is_helper() {
            return Ok(Order { owner, secret: random, way: Vec::new() });
        }
        let mut positions = vec![None; count];
        random.iter().zip(0..).for_each(|(&at, position)| positions[at as usize] = Some(position));
        let way: Option<Vec<u64>> = places.iter().map(|&at| positions.get_mut(at as usize)?.take()).collect();
        let way = way.ok_or_else(|| Error::Invalid("an order must have each place once".into()))?;
        self.wire.send(&self.member.cast.others(owner), Kind::Shuffle, &way);
        Ok(Order { owner, secret: places, way })
    }

    /// Reorders each stretch of the order's length.
    pub async fn reorder(&mut self, order: &Order, shares: &[u128]) -> Result<Vec<u128>> {
        let (mut masked, is_owner) = (self.draw::<u128>(shares.len()), self.member.index == order.owner);
        if self.is_helper() {
            return self.deal(shares.len(), || reordered(&masked, &order.secret)).await;
        }
        add(&mut masked, shares);
        let mut out = if is_owner {
            for other in self.member.cast.others(order.owner) {
                self.add_from(other, Kind::Masked, &mut masked).await?;
            }
            reordered(&masked, &order.secret)
        } else {
            self.send(&[order.owner], Kind::Masked, &masked);
            vec![0; shares.len()]
        };
        drop(masked);
        subtract(&mut out, &reordered(&self.deal(shares.len(), Vec::new).await?, &order.way));
        Ok(out)
    }
}
