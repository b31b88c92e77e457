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

    /// The people who repeat a key.
    fn count(&self, key: Key) -> f64 {
        let mut forms: Vec<usize> = forms_of(key).collect();
        forms.sort_by(|&a, &b| self.chances[a].total_cmp(&self.chances[b]));
        forms.iter().fold(self.everybody(), |groups, &form| groups.split(&self.fields.columns[form])).rows.len() as f64
    }

    fn everybody(&self) -> Groups {
        Groups { rows: self.people.clone(), ends: vec![self.people.len()] }
    }

    /// The twins and namesakes who agree in the rest of a key, and by chance in what should tell them apart.
    fn relatives(&self, key: Key) -> f64 {
        let telling = [Role::Given, Role::Birth].map(|role| self.fields.scheme.with(role).map_or(0, Field::forms));
        let forms: Vec<usize> = forms_of(key & (telling[0] | telling[1])).collect();
        let beyond_chance = |rest: Key| (self.count(rest) - self.by_chance(rest)).max(0.0);
        let by_chance: Vec<f64> =
            forms.par_iter().map(|&form| beyond_chance(key ^ 1 << form) * self.chances[form]).collect();
        by_chance.iter().sum::<f64>() + RELATIVES * f64::from(self.joins_relatives(key))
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
        let mut repeats = vec![0.0; candidates.len()];
        for (at, count) in census.repeats(0, &census.everybody(), &forms, &candidates, interrupt) {
            repeats[at] = count;
        }
        interrupt.check()?;
        let filled = self.columns.iter().map(|column| column.codes.iter().filter(|&&code| code != 0).count() as f64);
        // A small count may be low by luck, or lack those who were taken for one person. Those of its subsets tell more.
        for (at, &key) in candidates.iter().enumerate() {
            let without =
                |form: usize| Some(repeats[candidates.binary_search(&(key ^ 1 << form)).ok()?] * census.chances[form]);
            let least = forms_of(key).filter_map(without).fold(census.by_chance(key).min(rows), f64::max);
            repeats[at] = repeats[at].max(least);
        }
        let repeats = candidates
            .iter()
            .zip(repeats)
            .map(|(&key, count)| count + RELATIVES * f64::from(census.joins_relatives(key)));
        Ok([rows, rows * rows].into_iter().chain(filled).chain(repeats).map(coarse).collect())
    }

    /// The rows and their square. Then two counts for each number of keys: the people whom one of the first so many would join
    /// with another person if the file were matched with itself, and the rows that none of them tells from other rows.
    pub fn repeats(&self, keys: &[Key], interrupt: &Interrupt) -> Result<Vec<f64>> {
        let (census, rows) = (Census::new(self), self.rows as f64);
        let [mut is_person, mut is_joined, mut has_shared, mut has_own] = [(); 4].map(|()| vec![false; self.rows]);
        census.people.iter().for_each(|&row| is_person[row as usize] = true);
        // `joined` includes the strangers whom a key should join and does not. Such relatives are mostly the same for all.
        let (mut counts, mut joined, mut relatives) = (vec![coarse(rows), coarse(rows * rows)], 0.0, 0.0f64);
        for &key in keys {
            interrupt.check()?;
            let tokens = self.tokens(key);
            let mut is_own: Vec<bool> = tokens.iter().map(|&token| token != NO_TOKEN).collect();
            // Ordered pairs of people: all that agree, those without a third, those with one, and the new of the second.
            let [mut all, mut of_two, mut of_three, mut new] = [0.0; 4];
            visit_repeats(&tokens, |group| {
                let people = group.iter().filter(|row| is_person[row.1 as usize]).count();
                all += (people * people - people) as f64;
                of_two += 2.0 * f64::from(people == 2);
                of_three += 6.0 * f64::from(people == 3);
                for row in group.iter().map(|row| row.1 as usize) {
                    (is_own[row], has_shared[row]) = (false, true);
                    if people == 2 && is_person[row] {
                        new += f64::from(!std::mem::replace(&mut is_joined[row], true));
                    }
                }
            });
            has_own.iter_mut().zip(is_own).for_each(|(any, own)| *any |= own);
            // A third person spoils a token, also one in the other file. Good and Turing's ratio tells how often.
            let unspoilt = (1.0 + of_three / (of_two + 10.0) / 2.0).powi(-2);
            joined += unspoilt * (new + (census.by_chance(key) - all).max(0.0) * (of_two + 1.0) / (all + 1.0));
            relatives = relatives.max(census.relatives(key) - all);
            let alike = has_shared.iter().zip(&has_own).filter(|&(&shared, &own)| shared && !own).count();
            counts.extend([coarse(joined + relatives), alike as f64]);
        }
        Ok(counts)
    }
}
