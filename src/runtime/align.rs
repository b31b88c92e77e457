//! Finds the ids that all parties have, along a tree.
//!
//! Each party sends its parent a tag for every id that its whole branch has, and a random tag for each of its other
//! ids. The root then knows the intersection, and each parent tells its children which of their tags are in it.
//!
//! A plain tag is a hash of the id. A private tag comes from the oblivious pseudorandom function `H₂(id, k·H₁(id))` on
//! ristretto255, whose key `k` the child draws. The parent gets the tags of its own ids by sending `r·H₁(id)` for a
//! secret `r`, and cannot make any others.

use std::collections::HashMap;

use curve25519_dalek::Scalar;
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use super::curve::{Point, decompressed, multiply, on_curve, secret};
use crate::error::{Error, Result};
use crate::graph::SpanningTree;
use crate::interrupt::Interrupt;
use crate::net::Post;
use crate::net::wire::{Topic, Violation};
use crate::random::fill_random;

/// One party's own rules.
#[derive(Clone, Copy, Debug)]
pub struct Matching {
    pub private: bool,
    /// The most ids that a neighbour may offer.
    pub max_ids: usize,
    /// With fewer matches, no further party hears which they are.
    pub min_rows: usize,
}

impl Matching {
    pub(super) fn shortage(self, post: &Post) -> Error {
        let (name, least) = (&post.roll().names[post.roll().index], self.min_rows);
        Error::Party(format!("fewer ids match than the {least} that min_rows asks for at {name}"))
    }
}

/// The length of a list.
#[derive(Clone, Copy)]
enum Count {
    Exactly(usize),
    AtMost(usize),
}

type Tag = [u8; 16];

fn tag(id: &str, point: &[u8]) -> Tag {
    let digest = Sha256::new_with_prefix(point).chain_update(id).finalize();
    std::array::from_fn(|k| digest[k])
}

fn tags(ids: &[String], points: Option<Vec<Point>>) -> Vec<Tag> {
    let point = |k: usize| points.as_ref().map_or(&[][..], |points| &points[k]);
    ids.par_iter().enumerate().map(|(k, id)| tag(id, point(k))).collect()
}

/// Receives a list, of a known length or not.
async fn list<const N: usize>(post: &mut Post, from: usize, topic: Topic, count: Count) -> Result<Vec<[u8; N]>> {
    let bytes = match count {
        Count::Exactly(count) => post.receive_exactly(from, topic, N * count).await?,
        Count::AtMost(most) => {
            post.receive_or(from, topic, N.saturating_mul(most), Violation::TooManyIds(most)).await?
        }
    };
    match bytes.as_chunks() {
        (items, []) => Ok(items.to_vec()),
        _ => Err(post.blame(from, Violation::Malformed("a list ends within an entry"))),
    }
}

/// Receives points, and multiplies them.
async fn product(
    post: &mut Post,
    from: usize,
    count: Count,
    factor: Scalar,
    interrupt: &Interrupt,
) -> Result<Vec<Point>> {
    multiply(&list(post, from, Topic::Points, count).await?, decompressed, factor, interrupt).map_err(|error| {
        match error {
            Error::Invalid(_) => post.blame(from, Violation::Malformed("a point is not on the curve")),
            other => other,
        }
    })
}

/// Returns for each of this party's ids, which must all differ, whether every party has it.
pub async fn align(
    post: &mut Post,
    tree: &SpanningTree,
    ids: &[String],
    rules @ Matching { private, max_ids, min_rows }: Matching,
    interrupt: &Interrupt,
) -> Result<Vec<bool>> {
    let (parent, children) = (tree.parent[post.roll().index], &tree.children[post.roll().index]);
    let (blind, key) = (secret()?, secret()?);
    if private && !children.is_empty() {
        post.send(children, Topic::Points, multiply(ids, on_curve, blind, interrupt)?.into_flattened().into());
    }
    let mut keyed = None;
    if let (true, Some(parent)) = (private, parent) {
        keyed = Some(multiply(ids, on_curve, key, interrupt)?);
        let answers = product(post, parent, Count::AtMost(max_ids), key, interrupt).await?;
        post.send(&[parent], Topic::Points, answers.into_flattened().into());
    }

    // For each child and each of its tags, the id here that it stands for.
    let (mut shared, mut branches) = (vec![true; ids.len()], Vec::new());
    for &child in children {
        let points = if private {
            Some(product(post, child, Count::Exactly(ids.len()), blind.invert(), interrupt).await?)
        } else {
            None
        };
        let places: HashMap<Tag, usize> = tags(ids, points).into_iter().zip(0..).collect();
        let theirs = list(post, child, Topic::Tags, Count::AtMost(max_ids)).await?;
        let matches: Vec<_> = theirs.iter().map(|tag| places.get(tag).copied()).collect();
        let mut found = vec![false; ids.len()];
        matches.iter().flatten().for_each(|&place| found[place] = true);
        shared.iter_mut().zip(found).for_each(|(shared, found)| *shared &= found);
        branches.push(matches);
    }
    if let Some(parent) = parent {
        ask(post, parent, tags(ids, keyed), &mut shared).await?;
    }
    if shared.iter().filter(|&&is_shared| is_shared).count() < min_rows {
        return Err(rules.shortage(post));
    }
    for (&child, matches) in children.iter().zip(branches) {
        let verdicts = matches.iter().map(|place| u8::from(place.is_some_and(|place| shared[place])));
        post.send(&[child], Topic::Matches, verdicts.collect());
    }
    Ok(shared)
}

/// Narrows the ids that this party's branch has to those that all have.
async fn ask(post: &mut Post, parent: usize, own: Vec<Tag>, shared: &mut [bool]) -> Result<()> {
    let mut decoys = vec![Tag::default(); own.len()];
    fill_random(decoys.as_flattened_mut())?;
    // Sorting hides the order of the file.
    let mut offered: Vec<_> = (0..own.len()).map(|k| (if shared[k] { own[k] } else { decoys[k] }, k)).collect();
    offered.par_sort_unstable();
    post.send(&[parent], Topic::Tags, offered.iter().flat_map(|&(tag, _)| tag).collect());
    for (&(_, k), verdict) in offered.iter().zip(post.receive_exactly(parent, Topic::Matches, own.len()).await?) {
        if verdict > u8::from(shared[k]) {
            return Err(post.blame(parent, Violation::Malformed("it matches an id that was not offered")));
        }
        shared[k] = verdict == 1;
    }
    Ok(())
}
