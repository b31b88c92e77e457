//! One file's fields, and its rows' tokens.

use rayon::prelude::*;
use sha2::{Digest, Sha256};

use super::scheme::{Key, Role, Scheme, forms_of};
use crate::error::{Error, Result, require_length};

pub type Token = u64;
/// It stands for a gap, and for a token that must not be used.
pub const NO_TOKEN: Token = 0;

/// One form of all rows.
pub(super) struct Column {
    /// Positions in `hashes`, of which the first is a gap.
    pub codes: Vec<u32>,
    pub hashes: Vec<Token>,
}

pub fn hash(text: &[u8]) -> Token {
    if text.is_empty() { NO_TOKEN } else { Token::from_le_bytes(Sha256::digest(text).as_chunks().0[0]).max(1) }
}

/// Spreads the bits of two hashes. Nothing secret rests on it.
fn mixed(token: Token, form: Token) -> Token {
    let product = (token.rotate_left(23) ^ form).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (product ^ product >> 29).max(1)
}

/// The rows that have a token, sorted by it.
pub(super) fn sorted(tokens: &[Token]) -> Vec<(Token, u32)> {
    let mut rows: Vec<(Token, u32)> = tokens.iter().copied().zip(0..).filter(|row| row.0 != NO_TOKEN).collect();
    rows.par_sort_unstable();
    rows
}

/// Calls `visit` with each group of several rows that have the same token.
pub(super) fn visit_repeats(tokens: &[Token], visit: impl FnMut(&[(Token, u32)])) {
    sorted(tokens).chunk_by(|a, b| a.0 == b.0).filter(|group| group.len() > 1).for_each(visit);
}

impl Column {
    fn new(values: &[String], rows: &[i32], cut: impl Fn(&[u8]) -> Vec<u8> + Sync) -> Self {
        let own: Vec<Token> = values.par_iter().map(|value| hash(&cut(value.as_bytes()))).collect();
        let (mut hashes, mut codes) = (vec![NO_TOKEN], vec![0; own.len()]);
        for group in sorted(&own).chunk_by(|a, b| a.0 == b.0) {
            group.iter().for_each(|&(_, value)| codes[value as usize] = hashes.len() as u32);
            hashes.push(group[0].0);
        }
        Self { codes: rows.iter().map(|&at| codes.get(at as usize).copied().unwrap_or_default()).collect(), hashes }
    }

    fn at(&self, row: usize) -> Token {
        self.hashes[self.codes[row] as usize]
    }
}

pub struct Fields {
    pub scheme: Scheme,
    pub rows: usize,
    pub(super) columns: Vec<Column>,
}

impl Fields {
    /// Each role comes with its different tidy values, and with each row's position among them, or −1 for a gap.
    pub fn new(given: &[(String, Vec<String>, Vec<i32>)]) -> Result<Self> {
        let scheme = Scheme::new(&given.iter().map(|field| field.0.clone()).collect::<Vec<_>>())?;
        let (rows, mut columns) = (given[0].2.len(), Vec::new());
        for field in &scheme.fields {
            let (_, values, codes) = given.iter().find(|own| own.0 == field.name).expect("the scheme has these roles");
            require_length("a field", codes.len(), rows)?;
            if field.role == Role::Birth && values.iter().any(|date| date.len() != 8) {
                return Err(Error::Invalid("a tidy date has eight digits".into()));
            }
            columns.push(Column::new(values, codes, <[u8]>::to_vec));
            columns.extend(field.role.parts().iter().map(|(_, cut)| Column::new(values, codes, cut)));
        }
        Ok(Self { scheme, rows, columns })
    }

    /// Each row's token. If a key has both names whole, it does not matter which is which.
    pub(super) fn tokens(&self, key: Key) -> Vec<Token> {
        let has = |role: Role| self.scheme.with(role).is_some_and(|field| key & field.whole() != 0);
        let forms: Vec<&Column> = forms_of(key).map(|form| &self.columns[form]).collect();
        let is_unordered = has(Role::Given) && has(Role::Family) && self.scheme.name(key).starts_with("given+family");
        let token = |row: usize| {
            let mut parts = [NO_TOKEN; Key::BITS as usize];
            parts.iter_mut().zip(&forms).for_each(|(part, form)| *part = form.at(row));
            parts[..2 * usize::from(is_unordered)].sort_unstable();
            let parts = &parts[..forms.len()];
            if parts.contains(&NO_TOKEN) { NO_TOKEN } else { parts.iter().copied().fold(key.into(), mixed) }
        };
        (0..self.rows).into_par_iter().map(token).collect()
    }

    /// The same without the tokens that several rows have.
    pub fn unique_tokens(&self, key: Key) -> Vec<Token> {
        let all = self.tokens(key);
        let mut unique = all.clone();
        visit_repeats(&all, |group| group.iter().for_each(|&(_, row)| unique[row as usize] = NO_TOKEN));
        unique
    }
}
