//! A sum of which the root learns only the total.
//!
//! Each pair of parties agrees on a key by Diffie and Hellman's exchange on ristretto255, through the tree, so they need
//! no link. One of the two adds the key's stream to its numbers, and the other subtracts it. The sum is modulo 2¹²⁸.

use chacha20::ChaCha12Rng;
use curve25519_dalek::RistrettoPoint;
use rand::{RngExt, SeedableRng};
use sha2::{Digest, Sha256};

use super::curve::{decompressed, secret};
use crate::error::Result;
use crate::graph::SpanningTree;
use crate::interrupt::Interrupt;
use crate::net::Post;
use crate::net::wire::{Topic, Violation};

/// Adds or subtracts the stream of a digest.
pub(super) fn add_stream(sums: &mut [u128], seed: Sha256, is_added: bool) {
    let (mut stream, sign) = (ChaCha12Rng::from_seed(seed.finalize().into()), if is_added { 1 } else { u128::MAX });
    sums.iter_mut().for_each(|sum| *sum = sum.wrapping_add(sign.wrapping_mul(stream.random())));
}

/// Adds the children's numbers to this party's, and sends them on to the parent.
async fn gather(post: &mut Post, tree: &SpanningTree, topic: Topic, sums: &mut [u128]) -> Result<()> {
    let index = post.roll().index;
    for &child in &tree.children[index] {
        let bytes = post.receive_exactly(child, topic, size_of_val(sums)).await?;
        sums.iter_mut()
            .zip(bytes.as_chunks().0)
            .for_each(|(sum, &word)| *sum = sum.wrapping_add(u128::from_le_bytes(word)));
    }
    if let Some(parent) = tree.parent[index] {
        post.send(&[parent], topic, sums.iter().flat_map(|sum| sum.to_le_bytes()).collect());
    }
    Ok(())
}

/// Returns every party's public key.
async fn public_keys(post: &mut Post, tree: &SpanningTree, own: RistrettoPoint) -> Result<Vec<RistrettoPoint>> {
    let (index, mut halves) = (post.roll().index, vec![0; 2 * tree.parent.len()]);
    halves[2 * index..]
        .iter_mut()
        .zip(own.compress().0.as_chunks().0)
        .for_each(|(half, &word)| *half = u128::from_le_bytes(word));
    gather(post, tree, Topic::Keys, &mut halves).await?;
    let bytes = match tree.parent[index] {
        Some(parent) => post.receive_exactly(parent, Topic::Keys, size_of_val(&halves[..])).await?,
        None => halves.iter().flat_map(|half| half.to_le_bytes()).collect(),
    };
    post.send(&tree.children[index], Topic::Keys, bytes.clone().into());
    let read = |(party, key)| {
        decompressed(key).ok_or_else(|| post.blame(party, Violation::Malformed("its key is not on the curve")))
    };
    bytes.as_chunks().0.iter().enumerate().map(read).collect()
}

/// Returns the sum over all parties at the root, and nothing elsewhere.
pub async fn masked_sum(
    post: &mut Post,
    tree: &SpanningTree,
    mut sums: Vec<u128>,
    interrupt: &Interrupt,
) -> Result<Option<Vec<u128>>> {
    let (index, key) = (post.roll().index, secret()?);
    for (other, public) in public_keys(post, tree, RistrettoPoint::mul_base(&key)).await?.iter().enumerate() {
        interrupt.check()?;
        if other != index {
            let seed = Sha256::new_with_prefix("fdadmm mask 1 ").chain_update((public * key).compress().0);
            add_stream(&mut sums, seed, other > index);
        }
    }
    gather(post, tree, Topic::Scores, &mut sums).await?;
    Ok(tree.parent[index].is_none().then_some(sums))
}
