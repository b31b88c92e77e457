//! How often keys repeat within one file, which tells how often they would join different people across files.
//!
//! The counts are rounded, so that they tell less and their sums over the files are exact in any order.

use rayon::prelude::*;

use super::fields::{Column, Fields, NO_TOKEN, visit_repeats};
use super::scheme::{Field, Key, Role, forms_of};
use crate::error::Result;
use crate::interrupt::Interrupt;

/// Counts are rounded to this many binary digits, and to whole multiples of that unit.
const DIGITS: i32 = 4;
const UNIT: f64 = 1.0 / 4096.0;
/// Rows that agree in a personal key are one person, if chance would join fewer than this share of the rows.
const BY_CHANCE: f64 = 1e-4;
/// A code or an e-mail address is personal if fewer than this share of the rows repeat it.
const PERSONAL: f64 = 0.1;
/// A small file may hold no relatives by chance. So a key that cannot tell them apart counts this many more repeats.
const RELATIVES: f64 = 3.0;

fn coarse(count: f64) -> f64 {
    let step = libm::scalbn(1.0, libm::frexp(count).1 - DIGITS).max(UNIT);
    (count / step).round() * step
}

/// Some rows, in groups that agree in a key. No row is alone in its group.
#[derive(Default)]
struct Groups {
    rows: Vec<u32>,
    ends: Vec<usize>,
}

impl Groups {
    /// Splits them by one more form.
    fn split(&self, column: &Column) -> Self {
        let (mut next, mut coded, mut start) = (Self::default(), Vec::<u64>::new(), 0);
        for &end in &self.ends {
            let rows = self.rows[std::mem::replace(&mut start, end)..end].iter();
            coded.clear();
            coded.extend(rows.map(|&row| u64::from(column.codes[row as usize]) << 32 | u64::from(row)));
            coded.sort_unstable();
            for group in coded.chunk_by(|a, b| a >> 32 == b >> 32).filter(|own| own.len() > 1 && own[0] >> 32 != 0) {
                next.rows.extend(group.iter().map(|&entry| entry as u32));
                next.ends.push(next.rows.len());
            }
        }
        next
    }
}

struct Census<'a> {
    fields: &'a Fields,
    /// For each form, the chance that two rows agree in it.
    chances: Vec<f64>,
    /// One row of each person.
    people: Vec<u32>,
}

impl<'a> Census<'a> {
    fn new(fields: &'a Fields) -> Self {
        let chance = |column: &Column| {
            let mut counts = vec![0.0; column.hashes.len()];
            column.codes.iter().for_each(|&code| counts[code as usize] += 1.0);
            (1.0 + counts[1..].iter().map(|count| count * (count - 1.0)).sum::<f64>()) / (fields.rows as f64).powi(2)
        };
        let mut census = Self { fields, chances: fields.columns.iter().map(chance).collect(), people: Vec::new() };
        let mut is_copy = vec![false; fields.rows];
        for key in census.personal_keys() {
            visit_repeats(&fields.tokens(key), |rows| rows[1..].iter().for_each(|row| is_copy[row.1 as usize] = true));
        }
        census.people = (0..fields.rows as u32).filter(|&row| !is_copy[row as usize]).collect();
        census
    }

    /// The rows that would repeat a key if its forms were independent.
    fn by_chance(&self, key: Key) -> f64 {
        let rows = self.fields.rows as f64;
        forms_of(key).fold(rows * rows, |count, form| count * self.chances[form])
    }

    fn is_personal(&self, field: &Field) -> bool {
        matches!(field.role, Role::Email | Role::Code)
            && self.by_chance(field.whole()) < 1.0 + PERSONAL * self.fields.rows as f64
    }

    /// The keys that tell a person who stands in the file twice from twins and namesakes.
    fn personal_keys(&self) -> Vec<Key> {
        let (scheme, mut keys) = (&self.fields.scheme, Vec::new());
        let is_sure = |key: &Key| self.by_chance(*key) <= BY_CHANCE * (self.fields.rows as f64 + 100.0);
        let Some(given) = scheme.with(Role::Given) else { return keys };
        for field in scheme.fields.iter().filter(|field| field.role == Role::Birth || self.is_personal(field)) {
            match given.whole() | field.whole() {
                key if is_sure(&key) => keys.push(key),
                key => keys.extend(scheme.fields.iter().map(|third| key | third.whole()).filter(is_sure)),
            }
        }
        keys
    }

    /// Whether a key leaves out the field that would tell twins apart, or a child from the parent it is named after.
    fn joins_relatives(&self, key: Key) -> bool {
        let scheme = &self.fields.scheme;
        let lacks = |role: Role| scheme.with(role).is_some_and(|field| key & field.forms() == 0);
        (lacks(Role::Given) || lacks(Role::Birth))
            && !scheme.fields.iter().any(|field| key & field.whole() != 0 && self.is_personal(field))
    }

    /// The repeats of each candidate that consists of `key` and some of the `forms`, unless it has none.
    fn repeats(&self, key: Key, groups: &Groups, forms: &[usize], all: &[Key], stop: &Interrupt) -> Vec<(usize, f64)> {
        let with_form = |(at, &form): (usize, &usize)| {
            let position = all.binary_search(&(key | 1 << form)).ok().filter(|_| stop.check().is_ok())?;
            let groups = Some(groups.split(&self.fields.columns[form])).filter(|own| !own.rows.is_empty())?;
            let mut found = self.repeats(all[position], &groups, &forms[at + 1..], all, stop);
            found.push((position, groups.rows.len() as f64));
            Some(found)
        };
        forms.par_iter().enumerate().filter_map(with_form).flatten_iter().collect()
    }
}

impl Fields {
    /// The rows and their square, the rows that have each form, and the rows that repeat each candidate.
    pub fn census(&self, interrupt: &Interrupt) -> Result<Vec<f64>> {
        let (census, candidates, rows) = (Census::new(self), self.scheme.candidates(), self.rows as f64);
        // The strongest forms come first, since they leave the fewest rows to the others.
        let mut forms: Vec<usize> = (0..self.scheme.forms).collect();
        forms.sort_by(|&a, &b| census.chances[a].total_cmp(&census.chances[b]));
        let (all, mut repeats) =
            (Groups { rows: census.people.clone(), ends: vec![census.people.len()] }, vec![0.0; candidates.len()]);
        census.repeats(0, &all, &forms, &candidates, interrupt).into_iter().for_each(|(at, own)| repeats[at] = own);
        interrupt.check()?;
        let filled = self.columns.iter().map(|column| column.codes.iter().filter(|&&code| code != 0).count() as f64);
        let repeats = candidates.iter().zip(repeats).map(|(&key, count): (_, f64)| {
            count.max(census.by_chance(key).min(rows)) + RELATIVES * f64::from(census.joins_relatives(key))
        });
        Ok([rows, rows * rows].into_iter().chain(filled).chain(repeats).map(coarse).collect())
    }

    /// The rows that no key tells from other rows of this file, and the square of all rows. Then, for each number of keys,
    /// the people who repeat one of the first so many.
    pub fn repeats(&self, keys: &[Key], interrupt: &Interrupt) -> Result<Vec<f64>> {
        let (census, rows) = (Census::new(self), self.rows as f64);
        let [mut is_person, mut repeats, mut has_shared, mut has_own] = [(); 4].map(|()| vec![false; self.rows]);
        census.people.iter().for_each(|&row| is_person[row as usize] = true);
        let (mut counts, mut by_chance, mut relatives) = (Vec::new(), 0.0, 0.0f64);
        for &key in keys {
            interrupt.check()?;
            let tokens = self.tokens(key);
            let mut is_own: Vec<bool> = tokens.iter().map(|&token| token != NO_TOKEN).collect();
            visit_repeats(&tokens, |group| {
                let are_several = group.iter().filter(|row| is_person[row.1 as usize]).count() > 1;
                for row in group.iter().map(|row| row.1 as usize) {
                    (is_own[row], has_shared[row]) = (false, true);
                    repeats[row] |= are_several && is_person[row];
                }
            });
            has_own.iter_mut().zip(is_own).for_each(|(any, own)| *any |= own);
            by_chance += census.by_chance(key);
            relatives = relatives.max(RELATIVES * f64::from(census.joins_relatives(key)));
            let count = repeats.iter().filter(|&&own| own).count() as f64;
            counts.push(coarse(count.max(by_chance.min(rows)) + relatives));
        }
        let alike = has_shared.iter().zip(has_own).filter(|&(&shared, own)| shared && !own).count() as f64;
        Ok([alike, coarse(rows * rows)].into_iter().chain(counts).collect())
    }
}
