//! Matches each party's rows with the root's by several keys, so that nobody learns which keys agree for whom.
//!
//! For each key, the root gets the tags of its own tokens from the oblivious function of `align.rs`. But the other party
//! returns them in a secret order of the rows, which is the same for all keys. So the root votes on *anonymous* rows of
//! both sides. Only sets of winners are then traced back to their rows, and never a single one.

use curve25519_dalek::Scalar;
use rand::RngExt;
use rand::seq::SliceRandom;
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use super::Matching;
use super::curve::{Point, decompressed, multiply, on_curve, secret};
use super::star::Star;
use crate::error::{Error, Result};
use crate::graph::SpanningTree;
use crate::interrupt::Interrupt;
use crate::linkage::{Fields, Key, NO_TOKEN, Report, Rule, Settled, Token, Votes};
use crate::mpc::inverted;
use crate::net::Post;
use crate::net::wire::{Topic, Violation};
use crate::random::secret_stream;

type Tag = [u8; size_of::<Token>()];
type Position = [u8; 4];

fn tags(points: &[Point]) -> Vec<Tag> {
    points.par_iter().map(|point| Sha256::digest(point).as_chunks().0[0]).collect()
}

fn tokens(tags: &[Tag]) -> Vec<Token> {
    tags.iter().copied().map(Token::from_le_bytes).collect()
}

fn shuffled(count: usize) -> Result<Vec<u32>> {
    let mut order: Vec<u32> = (0..count as u32).collect();
    order.shuffle(&mut secret_stream()?);
    Ok(order)
}

fn written(positions: impl IntoIterator<Item = u32>) -> Vec<Position> {
    positions.into_iter().map(u32::to_le_bytes).collect()
}

fn sorted(mut positions: Vec<u32>) -> Vec<u32> {
    positions.sort_unstable();
    positions
}

/// One party's side.
struct Side<'a, P> {
    star: Star<'a>,
    fields: &'a Fields,
    keys: &'a [Key],
    rules: Matching,
    /// The secret order in which this party's rows travel, and its secret factor.
    order: Vec<u32>,
    factor: Scalar,
    interrupt: &'a Interrupt,
    /// It is told how many keys are done.
    progress: P,
}

impl<P: Fn(usize) -> Result<()>> Side<'_, P> {
    /// A key's tokens as they travel, with random ones for gaps and repeats.
    fn offer(&self, key: Key) -> Result<Vec<Tag>> {
        let (own, mut stream) = (self.fields.unique_tokens(key), secret_stream()?);
        let token = |&row: &u32| Some(own[row as usize]).filter(|&own| own != NO_TOKEN).unwrap_or(stream.random());
        Ok(self.order.iter().map(token).map(Token::to_le_bytes).collect())
    }

    fn points(&self, key: Key) -> Result<Vec<Point>> {
        multiply(&self.offer(key)?, on_curve, self.factor, self.interrupt)
    }

    fn product(&self, points: &[Point], factor: Scalar, from: usize) -> Result<Vec<Point>> {
        multiply(points, decompressed, factor, self.interrupt).map_err(|error| match error {
            Error::Invalid(_) => self.blame(from, "a point is not on the curve"),
            other => other,
        })
    }

    fn blame(&self, party: usize, flaw: &'static str) -> Error {
        self.star.post.blame(party, Violation::Malformed(flaw))
    }

    /// What each position of a party's list stands for.
    fn read<T: Copy>(&self, list: &[Position], meanings: impl Fn(usize) -> Option<T>, from: usize) -> Result<Vec<T>> {
        let found: Option<Vec<T>> = list.iter().map(|&at| meanings(u32::from_le_bytes(at) as usize)).collect();
        found.ok_or_else(|| self.blame(from, "it names a row that was not offered"))
    }

    fn require_enough(&self, count: usize) -> Result<()> {
        if count < self.rules.min_rows { Err(self.rules.shortage(self.star.post)) } else { Ok(()) }
    }

    /// At the root. It blinds each key while the others answer the one before.
    async fn vote(&mut self) -> Result<Vec<Votes>> {
        let others = self.star.below();
        let mut votes: Vec<Votes> = others.iter().map(|_| Votes::default()).collect();
        for at in 0..=self.keys.len() {
            if let Some(&key) = self.keys.get(at).filter(|_| self.rules.private) {
                let points = self.points(key)?;
                self.star.broadcast(Topic::Points, points).await?;
            }
            let Some(at) = at.checked_sub(1) else { continue };
            let answers: Vec<Vec<Point>> =
                if self.rules.private { self.star.gather(Topic::Points, Vec::new()).await? } else { Vec::new() };
            let theirs: Vec<Vec<Tag>> = self.star.gather(Topic::Tags, Vec::new()).await?;
            for (other, &(_, party)) in others.iter().enumerate() {
                let own = match answers.get(other) {
                    Some(points) => tags(&self.product(points, self.factor.invert(), party)?),
                    None => self.offer(self.keys[at])?,
                };
                votes[other].add(at, [&tokens(&own), &tokens(&theirs[other])]);
            }
            (self.progress)(at + 1)?;
        }
        Ok(votes)
    }

    /// At any other party. It returns the order in which it has answered the root's points.
    async fn answer(&mut self, root: usize) -> Result<Vec<u32>> {
        let mut disguise = Vec::new();
        for (at, &key) in self.keys.iter().enumerate() {
            let own = if self.rules.private { tags(&self.points(key)?) } else { self.offer(key)? };
            if self.rules.private {
                let points: Vec<Point> = self.star.broadcast(Topic::Points, Vec::new()).await?;
                if at == 0 {
                    disguise = shuffled(points.len())?;
                } else if points.len() != disguise.len() {
                    return Err(self.blame(root, "its keys differ in length"));
                }
                let points: Vec<Point> = disguise.iter().map(|&row| points[row as usize]).collect();
                let answers = self.product(&points, self.factor, root)?;
                self.star.gather(Topic::Points, answers).await?;
            }
            self.star.gather(Topic::Tags, own).await?;
            (self.progress)(at + 1)?;
        }
        Ok(disguise)
    }

    /// At the root, the rows that all have. It asks which rows the winners are, and then which winners those rows are.
    async fn trace(&mut self, settled: &mut Settled) -> Result<Vec<u32>> {
        let (others, mut counts) = (self.star.below(), vec![0; self.order.len()]);
        let winners = settled.pairs.iter().map(|pairs| written(pairs.iter().map(|pair| pair.rows[0]))).collect();
        self.star.scatter(Topic::Matches, winners).await?;
        for (list, &(_, party)) in self.star.gather(Topic::Matches, Vec::new()).await?.iter().zip(&others) {
            let rows = self.read(list, |at| self.order.get(at).copied(), party)?;
            rows.into_iter().for_each(|row| counts[row as usize] += 1);
        }
        let rows: Vec<u32> = (0..counts.len() as u32).filter(|&row| counts[row as usize] == others.len()).collect();
        self.require_enough(rows.len())?;
        let positions = inverted(&self.order);
        self.star.broadcast(Topic::Matches, written(rows.iter().map(|&row| positions[row as usize]))).await?;
        let lists = self.star.gather(Topic::Matches, Vec::new()).await?;
        for ((list, pairs), &(_, party)) in lists.iter().zip(&mut settled.pairs).zip(&others) {
            let pair = |at: usize| Some(pairs[pairs.binary_search_by_key(&at, |pair| pair.rows[0] as usize).ok()?]);
            *pairs = self.read(list, pair, party)?;
        }
        let partners = settled.pairs.iter().map(|pairs| written(pairs.iter().map(|pair| pair.rows[1]))).collect();
        self.star.scatter(Topic::Matches, partners).await?;
        Ok(rows)
    }

    /// The other side of [`Self::trace`]. Its lists are sorted, so that they link no winner to a row.
    async fn follow(&mut self, disguise: &[u32], root: usize) -> Result<Vec<u32>> {
        let is_plain = !self.rules.private;
        let through = |order: &[u32], at: usize| if is_plain { Some(at as u32) } else { order.get(at).copied() };
        let winners = self.star.scatter(Topic::Matches, Vec::new()).await?;
        let winners = sorted(self.read(&winners, |at| through(disguise, at), root)?);
        self.star.gather(Topic::Matches, written(winners)).await?;
        let (common, back) = (self.star.broadcast(Topic::Matches, Vec::new()).await?, inverted(disguise));
        self.require_enough(common.len())?;
        let common = self.read(&common, |at| through(&back, at), root)?;
        let asked = sorted(common.clone());
        self.star.gather(Topic::Matches, written(asked.iter().copied())).await?;
        let partners = self.star.scatter(Topic::Matches, Vec::new()).await?;
        let rows = self.read(&partners, |at| self.order.get(at).copied(), root)?;
        let rows: Option<_> = common.iter().map(|at| rows.get(asked.binary_search(at).ok()?).copied()).collect();
        rows.ok_or_else(|| self.blame(root, "its matches are too few"))
    }
}

/// Returns this party's rows that all have, in the order of the root's rows, and at the root the report.
pub async fn link(
    post: &mut Post,
    tree: &SpanningTree,
    (fields, keys, rule): (&Fields, &[Key], &Rule),
    rules: Matching,
    interrupt: &Interrupt,
    progress: impl Fn(usize) -> Result<()>,
) -> Result<(Vec<u32>, Option<Report>)> {
    let (star, order, factor) =
        (Star { post, tree, most: rules.max_ids, rows: fields.rows }, shuffled(fields.rows)?, secret()?);
    let mut side = Side { star, fields, keys, rules, order, factor, interrupt, progress };
    if side.star.parent().is_some() {
        let disguise = side.answer(tree.order[0]).await?;
        return Ok((side.follow(&disguise, tree.order[0]).await?, None));
    }
    let mut settled = rule.settle(&side.vote().await?);
    Ok((side.trace(&mut settled).await?, Some(settled.report())))
}
