//! Two rows match if each is the other's only best by the number of agreeing keys.
//!
//! Each file is matched with the label holder's. A false pair needs two rows that both lack their true partner, so the
//! fewer rows match, the fewer keys are safe. The vote therefore also settles how many of the keys count.

use std::collections::HashMap;

use rayon::prelude::*;

use super::fields::{Fields, Token, sorted};
use super::scheme::Key;
use crate::error::Result;
use crate::interrupt::Interrupt;

/// Keys count while the expected share of false pairs is below this.
const MOST_FALSE: f64 = 0.003;
/// Among few pairs it must also stay below this if it is that many standard deviations more.
const UNLUCKY: (f64, f64) = (0.005, 2.0);
/// If no keys are so safe, those count that come within this factor of the safest.
const SLACK: f64 = 1.2;

/// A row of the label holder, a row of another file, and a bit for each key in which they agree.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pair {
    pub rows: [u32; 2],
    pub keys: u64,
}

/// The pairs of one other file that agree in some key.
#[derive(Default)]
pub struct Votes {
    pairs: HashMap<[u32; 2], u64>,
    rows: [usize; 2],
}

impl Votes {
    /// Adds the key of that number, from the label holder's tokens and the other file's.
    pub fn add(&mut self, key: usize, tokens: [&[Token]; 2]) {
        let [own, theirs] = tokens.map(sorted);
        let mut theirs = theirs.into_iter().peekable();
        for (token, row) in own {
            while theirs.next_if(|other| other.0 < token).is_some() {}
            if let Some((_, other)) = theirs.next_if(|other| other.0 == token) {
                *self.pairs.entry([row, other]).or_default() |= 1 << key;
            }
        }
        self.rows = [0, 1].map(|side| self.rows[side].max(tokens[side].len()));
    }

    /// The winners by the first so many keys, and the label holder's rows that are left out as ties.
    fn count(&self, keys: usize) -> (Vec<Pair>, usize) {
        let counted = self.pairs.iter().map(|(&rows, all)| Pair { rows, keys: all & u64::MAX >> (64 - keys) });
        let mut pairs: Vec<Pair> = counted.filter(|pair| pair.keys != 0).collect();
        // Each row's most votes, and whether several pairs have as many.
        let mut best = self.rows.map(|rows| vec![(0, false); rows]);
        for (pair, side) in pairs.iter().flat_map(|pair| [(pair, 0), (pair, 1)]) {
            let (votes, own) = (pair.keys.count_ones() as u8, &mut best[side][pair.rows[side] as usize]);
            *own = if votes > own.0 { (votes, false) } else { (own.0, own.1 || votes == own.0) };
        }
        let mut tied = Vec::new();
        pairs.retain(|pair| {
            let sides = [0, 1].map(|side| best[side][pair.rows[side] as usize]);
            let is_best = sides.iter().all(|side| u32::from(side.0) == pair.keys.count_ones());
            let is_tie = sides.iter().any(|side| side.1);
            tied.extend((is_best && is_tie).then_some(pair.rows[0]));
            is_best && !is_tie
        });
        tied.sort_unstable();
        tied.dedup();
        (pairs, tied.len())
    }
}

/// What the vote needs beside the tokens.
#[derive(Clone)]
pub struct Rule {
    /// For each number of keys, the chance that two different people agree in one of the first so many.
    pub chances: Vec<f64>,
    /// The share of the rows that some key tells from all others of their file. The rest match nobody.
    pub distinct: f64,
    /// Whether all keys count, whatever their risk.
    pub is_fixed: bool,
}

pub struct Settled {
    /// How many of the keys count.
    keys: usize,
    /// For each other file, in the order of the label holder's rows.
    pub pairs: Vec<Vec<Pair>>,
    ties: usize,
    false_share: f64,
}

pub struct Report {
    /// For each key that counts, the pairs that agree in it. Each matched row is one pair for each other file.
    pub by_key: Vec<usize>,
    pub ties: usize,
    pub false_pairs: f64,
}

/// It is 1 at the limit.
fn risk(false_share: f64, pairs: usize) -> f64 {
    let unlucky = false_share + UNLUCKY.1 * (false_share / pairs.max(1) as f64).sqrt();
    (false_share / MOST_FALSE).max(unlucky / UNLUCKY.0)
}

impl Rule {
    /// Under the first so many keys, the share of false ones among the pairs of two files that have these rows.
    fn false_share(&self, keys: usize, rows: [usize; 2], pairs: usize) -> f64 {
        let left = rows.map(|rows| (rows as f64 - pairs as f64 / self.distinct).max(1.0));
        self.chances[keys - 1] * left[0] * left[1] / pairs.max(1) as f64
    }

    /// How many of the keys count, given the [`risk`] of any number of them.
    fn counted(&self, risk: impl Fn(usize) -> f64 + Sync + Send) -> usize {
        if self.is_fixed {
            return self.chances.len();
        }
        let risks: Vec<f64> = (1..=self.chances.len()).into_par_iter().map(risk).collect();
        let most = (SLACK * risks.iter().copied().fold(f64::MAX, f64::min)).max(1.0);
        1 + risks.iter().rposition(|&risk| risk <= most).unwrap_or_default()
    }

    pub fn settle(&self, votes: &[Votes]) -> Settled {
        let with_keys = |keys: usize| {
            let (pairs, ties): (Vec<Vec<Pair>>, Vec<usize>) = votes.iter().map(|own| own.count(keys)).unzip();
            let false_share =
                votes.iter().zip(&pairs).map(|(own, pairs)| self.false_share(keys, own.rows, pairs.len())).sum();
            Settled { keys, pairs, ties: ties.iter().sum(), false_share }
        };
        let mut settled = with_keys(self.counted(|keys| {
            let Settled { false_share, pairs, .. } = with_keys(keys);
            risk(false_share, pairs.iter().map(Vec::len).min().unwrap_or_default())
        }));
        settled.pairs.iter_mut().for_each(|pairs| pairs.sort_unstable());
        settled
    }

    /// How many keys count, and about how many pairs are false, for one who knows only how many rows of the files have matched.
    pub fn guessed(&self, own: usize, others: &[usize], matched: usize) -> (usize, f64) {
        let share = |keys: usize| others.iter().map(|&rows| self.false_share(keys, [own, rows], matched)).sum::<f64>();
        let keys = self.counted(|keys| risk(share(keys), matched));
        (keys, (share(keys).min(1.0) * matched as f64).round())
    }
}

impl Settled {
    /// Keeps only the rows that every file has.
    pub fn keep_common(&mut self, rows: usize) {
        let (mut counts, files) = (vec![0; rows], self.pairs.len());
        self.pairs.iter().flatten().for_each(|pair| counts[pair.rows[0] as usize] += 1);
        self.pairs.iter_mut().for_each(|pairs| pairs.retain(|pair| counts[pair.rows[0] as usize] == files));
    }

    pub fn report(&self) -> Report {
        let agreeing = |key: usize| self.pairs.iter().flatten().filter(|pair| pair.keys >> key & 1 == 1).count();
        let false_pairs = (self.false_share.min(1.0) * self.pairs.first().map_or(0, Vec::len) as f64).round();
        Report { by_key: (0..self.keys).map(agreeing).collect(), ties: self.ties, false_pairs }
    }
}

/// Matches files that are all in this process. The first is the label holder's.
pub fn match_here(files: &[&Fields], keys: &[Key], rule: &Rule, interrupt: &Interrupt) -> Result<Settled> {
    let mut votes: Vec<Votes> = files[1..].iter().map(|_| Votes::default()).collect();
    for (at, &key) in keys.iter().enumerate() {
        let own = files[0].unique_tokens(key);
        for (votes, file) in votes.iter_mut().zip(&files[1..]) {
            interrupt.check()?;
            votes.add(at, [&own, &file.unique_tokens(key)]);
        }
    }
    let mut settled = rule.settle(&votes);
    settled.keep_common(files[0].rows);
    Ok(settled)
}
