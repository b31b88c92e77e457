//! The hidden intersection. The helper joins keyed tokens, and only it knows which rows of the files the fit runs on.
//!
//! A fit's rows are numbered by *positions*. Usually there is one for each matched row, in the label holder's secret order. If
//! the label holder must know which row is where, as for risk sets, the join is *in place*: there is a position for each row of its
//! file, and one without a match has zeros in every column and every vector.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use hmac::{Hmac, KeyInit, Mac};
use rand::RngExt;
use rand::seq::SliceRandom;
use rayon::prelude::*;
use sha2::Sha256;

use crate::error::{Result, require, require_length};
use crate::linkage::{NO_TOKEN, Pair, Rule, Token, Votes};
use crate::mpc::{Circuit, Kind, Route, Shared, Table};
use crate::random::secret_stream;

/// The columns that are under way at a time have about this many cells.
const CELLS_AT_ONCE: usize = 1 << 20;

/// All members know this.
pub struct Terms {
    /// The rows of each party's file, with those that it leaves out.
    pub sizes: Vec<usize>,
    /// It has a chance for each key. An id is one key.
    pub rule: Rule,
    /// If fewer people match, the parties hear that nobody does.
    pub least: usize,
    pub is_in_place: bool,
    /// Whether the label holder may have several rows for a person.
    pub is_repeated: bool,
}

/// A row of a party's file.
#[derive(Clone, Copy)]
pub struct Entry {
    /// Its number among the party's rows. A row that is left out has any.
    pub row: usize,
    /// Its number among the party's tokens. A row that is left out has none, nor has a person's further row.
    pub token: Option<usize>,
    /// Whether it is of the same person as the one before.
    pub follows: bool,
}

pub struct Join {
    circuit: Circuit,
    pub terms: Terms,
    /// The matched people and rows, and the positions.
    pub people: usize,
    pub rows: usize,
    pub height: usize,
    /// This party's rows, in the order in which the helper knows them.
    order: Vec<usize>,
    /// For each party. There are none if nobody matches.
    routes: Vec<Route>,
    /// The last table with all places, which the next task may use again.
    kept: Mutex<Option<Table<u128>>>,
}

/// Some positions of a join.
#[derive(Clone)]
pub struct Joined<'a> {
    pub join: &'a Join,
    pub positions: Range<usize>,
    /// The numbers of positions in each fold and in the held-out set.
    pub parts: &'a [usize],
    /// Whether every party's columns are those of the last task.
    pub reuses: bool,
}

/// Keyed hashes of the tokens, with random ones where there are none.
fn disguised(key: &[u8], tokens: &[Token], entries: &[Entry]) -> Result<Vec<Token>> {
    let (keyed, mut stream) = (Hmac::<Sha256>::new_from_slice(key).expect("any key will do"), secret_stream()?);
    let filled = |own: &Entry| own.token.map(|at| tokens[at]).filter(|&own| own != NO_TOKEN).unwrap_or(stream.random());
    let hashed = |token: Token| keyed.clone().chain_update(token.to_le_bytes()).finalize().into_bytes();
    let filled: Vec<Token> = entries.iter().map(filled).collect();
    Ok(filled.into_par_iter().map(|token| Token::from_le_bytes(hashed(token).as_chunks().0[0])).collect())
}

/// Gives each position without a row a zero of its own, from `first` on.
fn picks(rows: impl Iterator<Item = Option<u32>>, first: usize) -> Vec<u32> {
    let mut zeros = first as u32..;
    rows.filter_map(|row| row.or_else(|| zeros.next())).collect()
}

/// What the helper finds. Elsewhere it is empty.
#[derive(Default)]
struct Found {
    /// For each of the label holder's rows, its person.
    persons: Vec<usize>,
    /// For each other party, in the order of the persons.
    pairs: Vec<Vec<Pair>>,
}

impl Found {
    /// The row of that other party for each of the label holder's rows.
    fn partners(&self, other: usize) -> Vec<Option<u32>> {
        let mut rows = vec![None; self.persons.len()];
        self.pairs.get(other).into_iter().flatten().for_each(|pair| rows[pair.rows[0] as usize] = Some(pair.rows[1]));
        self.persons.iter().map(|&person| rows[person]).collect()
    }
}

impl Join {
    /// A party gives its file's `entries`, and each key's `tokens`. The label holder's are in a secret order already.
    pub fn new(
        circuit: &Circuit,
        terms: Terms,
        mut entries: Vec<Entry>,
        tokens: impl Fn(usize) -> Result<Vec<Token>>,
    ) -> Result<Self> {
        let (cast, parties): (_, Vec<usize>) = (circuit.cast, (0..circuit.cast.parties).collect());
        require_length("the files' sizes", terms.sizes.len(), cast.parties)?;
        require_length(
            "this party's rows",
            entries.len(),
            terms.sizes.get(circuit.index).copied().unwrap_or_default(),
        )?;
        if !circuit.leads() {
            entries.shuffle(&mut secret_stream()?);
        }
        let found = Self::meet(circuit, &terms, &entries, tokens)?;
        let is_matched: Vec<bool> = found.partners(0).iter().map(Option::is_some).collect();
        let counts = [found.pairs.first().map_or(0, Vec::len), is_matched.iter().filter(|&&own| own).count()];
        let counts = counts.map(|count| if counts[0] < terms.least { 0 } else { count as u64 });
        let counts = circuit.pass(cast.helper(), &parties, Kind::Task, counts.into(), 2)?;
        let (people, rows, size) = (counts[0] as usize, counts[1] as usize, terms.sizes[cast.holder]);
        require(people <= rows && rows <= size, "the helper's count", "at most the file's rows", rows as f64)?;

        let height = if terms.is_in_place { size } else { rows };
        let positions = || (0..is_matched.len()).filter(|&at| terms.is_in_place || is_matched[at]);
        let route = |&party: &usize| {
            let length = terms.sizes[party];
            if party == cast.holder {
                let own = positions().map(|at| is_matched[at].then_some(at as u32));
                return circuit.route(party, length + height - rows, height, picks(own, length));
            }
            let partners = found.partners(party - usize::from(party > cast.holder));
            let own: Vec<Option<u32>> = positions().map(|at| partners[at]).collect();
            if !terms.is_repeated {
                return circuit.route(party, length + height - rows, height, picks(own.into_iter(), length));
            }
            // No entry may be picked twice. So a person's value is added at its first row, and its negative after the last.
            let before = || [None].into_iter().chain(own.iter().copied());
            let starts = own.iter().zip(before()).map(|(&row, last)| row.filter(|_| row != last));
            let ends = own.iter().zip(before()).map(|(&row, last)| Some(last.filter(|_| row != last)? + length as u32));
            circuit.route(party, 2 * (length + height - people) + 1, 2 * height, picks(starts.chain(ends), 2 * length))
        };
        let routes = parties.iter().filter(|_| people > 0).map(route).collect::<Result<_>>()?;
        let (circuit, order) = (circuit.clone(), entries.iter().map(|own| own.row).collect());
        Ok(Self { circuit, terms, people, rows, height, order, routes, kept: Mutex::default() })
    }

    /// The parties agree on a key that the helper never sees, and send it their tokens.
    fn meet(
        circuit: &Circuit,
        terms: &Terms,
        entries: &[Entry],
        tokens: impl Fn(usize) -> Result<Vec<Token>>,
    ) -> Result<Found> {
        let (holder, helper, size) = (circuit.cast.holder, [circuit.cast.helper()], terms.sizes[circuit.cast.holder]);
        let others: Vec<usize> = (0..circuit.cast.parties).filter(|&party| party != holder).collect();
        let key = circuit.pass(holder, &others, Kind::Seed, secret_stream()?.random::<[u8; 32]>().into(), 32)?;
        let mut follows: Vec<u8> = entries.iter().map(|own| own.follows.into()).collect();
        if terms.is_repeated {
            follows = circuit.pass(holder, &helper, Kind::Task, follows, size)?;
        }
        follows.resize(size, 0);
        follows[0] = 0;
        let mut votes: Vec<Votes> = others.iter().map(|_| Votes::default()).collect();
        for at in 0..terms.rule.chances.len() {
            let own = if circuit.is_helper() { Vec::new() } else { disguised(&key, &tokens(at)?, entries)? };
            let of = |party: usize| circuit.pass(party, &helper, Kind::Tokens, own.clone(), terms.sizes[party]);
            let firsts: Vec<Token> =
                of(holder)?.into_iter().zip(&follows).filter(|own| *own.1 == 0).map(|own| own.0).collect();
            for (votes, &party) in votes.iter_mut().zip(&others) {
                let theirs = of(party)?;
                circuit.is_helper().then(|| votes.add(at, [&firsts, &theirs]));
            }
        }
        if !circuit.is_helper() {
            return Ok(Found::default());
        }
        let mut settled = terms.rule.settle(&votes);
        settled.keep_common(size);
        let person = |count: &mut usize, &follows: &u8| {
            *count += usize::from(follows == 0);
            Some(*count - 1)
        };
        Ok(Found { persons: follows.iter().scan(0, person).collect(), pairs: settled.pairs })
    }

    /// The label holder's rows that its vectors for some positions must cover. The other members get as many zeros.
    pub fn covered(&self, positions: Range<usize>) -> Vec<usize> {
        let all = if self.terms.is_in_place { positions } else { 0..self.terms.sizes[self.circuit.cast.holder] };
        all.map(|at| if self.circuit.leads() { self.order[at] } else { 0 }).collect()
    }

    /// About how many of so many positions have a match.
    pub(super) fn filled(&self, count: usize) -> usize {
        (count * self.rows).div_ceil(self.height).max(1)
    }

    /// The columns that should travel at a time.
    pub(super) fn at_once(&self) -> usize {
        (CELLS_AT_ONCE / self.longest()).max(2)
    }

    pub(super) fn longest(&self) -> usize {
        self.terms.sizes.iter().copied().max().unwrap_or(1)
    }

    /// At those positions, a vector of the label holder that has an entry for each row that is [`Self::covered`].
    pub(super) async fn picked(&self, values: Vec<f64>, positions: &[Range<usize>], places: i32) -> Shared {
        let (positions, mut all) = (|| positions.iter().cloned().flatten(), values);
        if self.terms.is_in_place {
            let given = std::mem::replace(&mut all, vec![0.0; self.height]);
            positions().zip(given).for_each(|(at, value)| all[at] = value);
        }
        let route = &self.routes[self.circuit.cast.holder];
        route.apply(all.into_iter(), places, crate::mpc::WIDEST).await.gather(positions())
    }

    /// A party's column at all positions, from its value in each of its rows, and the party that has a share of it. If it
    /// `is_once`, another party's value stands only in the first row of a person.
    pub(super) async fn column(
        &self,
        owner: usize,
        value: impl Fn(usize) -> f64,
        (places, bits): (i32, i32),
        is_once: bool,
    ) -> (Shared, usize) {
        let (route, own) = (&self.routes[owner], || self.order.iter().map(|&row| value(row)));
        if !self.terms.is_repeated || owner == self.circuit.cast.holder {
            return (route.apply(own(), places, bits).await, route.end());
        }
        let [starts, ends] = route.apply(own().chain(own().map(|value| -value)), places, bits).await.split();
        (if is_once { starts } else { (starts + ends).running_sums(self.height) }, route.end())
    }

    /// Takes the kept table out, and puts that one in.
    pub(super) fn swap(&self, table: Option<Table<u128>>) -> Option<Table<u128>> {
        std::mem::replace(&mut self.kept.lock().unwrap_or_else(PoisonError::into_inner), table)
    }
}
