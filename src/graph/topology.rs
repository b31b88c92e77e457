use std::collections::BTreeSet;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::error::{Error, Result};

/// The edges of a topology. Only `random` uses the seed.
pub fn named_edges(name: &str, size: usize, seed: u64) -> Result<Vec<(usize, usize)>> {
    let line = (1..size).map(|i| (i - 1, i));
    Ok(match name {
        "complete" => (0..size).flat_map(|i| (i + 1..size).map(move |j| (i, j))).collect(),
        "line" => line.collect(),
        "ring" => line.chain((size > 2).then(|| (0, size - 1))).collect(),
        "star" => (1..size).map(|i| (0, i)).collect(),
        "random" => random(size, seed),
        _ => return Err(Error::Unknown { kind: "topology", name: name.to_owned() }),
    })
}

/// A random tree, and then random edges until the mean degree is three.
fn random(size: usize, seed: u64) -> Vec<(usize, usize)> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut order: Vec<usize> = (0..size).collect();
    order.shuffle(&mut rng);
    let sorted = |a: usize, b: usize| (a.min(b), a.max(b));
    let mut edges: BTreeSet<_> = (1..size).map(|i| sorted(order[i], order[rng.random_range(0..i)])).collect();
    let wanted = (3 * size).div_ceil(2).min(size * size.saturating_sub(1) / 2);
    while edges.len() < wanted {
        let (a, b) = (rng.random_range(0..size), rng.random_range(0..size));
        if a != b {
            edges.insert(sorted(a, b));
        }
    }
    edges.into_iter().collect()
}
