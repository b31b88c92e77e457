//! The roles, their forms, and the keys that can be made of them. All this is public.

use crate::error::{Error, Result};
use std::cmp::{max, min};

pub const MOST_FIELDS: usize = 16;
pub const MOST_KEYS: usize = 64;
/// A candidate has at most this many parts, and as many forms as keep the candidates below that number.
const MOST_PARTS: u32 = 2;
const MOST_CANDIDATES: usize = 20_000;

/// One bit for each form.
pub type Key = u32;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Given,
    Family,
    Birth,
    Sex,
    Postcode,
    Address,
    Email,
    Phone,
    Code,
}

/// A part's name, and how it is cut from a tidy value. It is empty if the value lacks it.
type Part = (&'static str, fn(&[u8]) -> Vec<u8>);

const ENDS: [Part; 2] =
    [("start", |text| text[..text.len().min(2)].into()), ("end", |text| text[text.len().saturating_sub(2)..].into())];
/// Of `YYYYMMDD`. Each lacks one of the three numbers, and the last also bears a swap of day and month.
const OF_DATES: [Part; 3] = [
    ("year_month", |date| date[..6].into()),
    ("year_day", |date| [&date[..4], &date[6..]].concat()),
    ("day_month", |date| [min(&date[4..6], &date[6..]), max(&date[4..6], &date[6..])].concat()),
];
const OF_ADDRESSES: [Part; 2] = [
    ("number", |text| text.iter().copied().take_while(u8::is_ascii_digit).collect()),
    ("street", |text| text.iter().copied().filter(u8::is_ascii_alphabetic).take(6).collect()),
];

impl Role {
    fn named(name: &str) -> Self {
        match name {
            "given" => Self::Given,
            "family" => Self::Family,
            "birth" => Self::Birth,
            "sex" => Self::Sex,
            "postcode" => Self::Postcode,
            "address" => Self::Address,
            "email" => Self::Email,
            "phone" => Self::Phone,
            _ => Self::Code,
        }
    }

    pub fn parts(self) -> &'static [Part] {
        match self {
            Self::Given | Self::Family | Self::Postcode => &ENDS,
            Self::Birth => &OF_DATES,
            Self::Address => &OF_ADDRESSES,
            Self::Sex | Self::Email | Self::Phone | Self::Code => &[],
        }
    }
}

#[derive(Clone)]
pub(super) struct Field {
    pub name: String,
    pub role: Role,
    /// The number of its whole form. Its parts follow.
    pub first: usize,
}

impl Field {
    pub fn whole(&self) -> Key {
        1 << self.first
    }

    pub fn forms(&self) -> Key {
        ((2 << self.role.parts().len()) - 1) << self.first
    }

    fn names(&self) -> impl Iterator<Item = (String, Key)> {
        let parts = self.role.parts().iter().map(|(part, _)| format!("{}.{part}", self.name));
        [self.name.clone()].into_iter().chain(parts).zip((self.first..).map(|form| 1 << form))
    }
}

/// The numbers of a key's forms.
pub(super) fn forms_of(key: Key) -> impl Iterator<Item = usize> {
    (0..Key::BITS as usize).filter(move |form| key >> form & 1 == 1)
}

#[derive(Clone)]
pub struct Scheme {
    pub(super) fields: Vec<Field>,
    pub(super) forms: usize,
}

impl Scheme {
    /// The order of the roles does not matter.
    pub fn new(roles: &[String]) -> Result<Self> {
        if !(1..=MOST_FIELDS).contains(&roles.len()) {
            return Err(Error::Invalid(format!("--match takes 1 to {MOST_FIELDS} roles; got {}", roles.len())));
        }
        let mut sorted: Vec<_> = roles.iter().map(|name| (Role::named(name), name.clone())).collect();
        sorted.sort();
        let mut scheme = Self { fields: Vec::new(), forms: 0 };
        for (role, name) in sorted {
            scheme.fields.push(Field { name, role, first: scheme.forms });
            scheme.forms += 1 + role.parts().len();
        }
        Ok(scheme)
    }

    pub(super) fn with(&self, role: Role) -> Option<&Field> {
        self.fields.iter().find(|field| field.role == role)
    }

    pub fn name(&self, key: Key) -> String {
        let names = self.fields.iter().flat_map(Field::names).filter(|form| form.1 & key != 0);
        names.map(|form| form.0).collect::<Vec<_>>().join("+")
    }

    pub fn parse(&self, text: &str) -> Result<Key> {
        let known: Vec<(String, Key)> = self.fields.iter().flat_map(Field::names).collect();
        let form = |word: &str| {
            known.iter().find(|form| form.0 == word.trim().to_lowercase()).map(|form| form.1).ok_or_else(|| {
                let names = known.iter().map(|form| &*form.0).collect::<Vec<_>>().join(", ");
                Error::Invalid(format!("the match key {text:?} needs {word:?}, but --match gives only {names}"))
            })
        };
        text.split('+').try_fold(0, |key, word| Ok(key | form(word)?))
    }

    /// The keys to choose among, in rising order. Each has at most one form of a field, and its subsets are listed too.
    pub(super) fn candidates(&self) -> Vec<Key> {
        let wholes: Key = self.fields.iter().map(Field::whole).sum();
        let (mut all, mut last): (Vec<Key>, Vec<Key>) = (Vec::new(), vec![0]);
        while !last.is_empty() && all.len() + last.len() <= MOST_CANDIDATES {
            all.extend(&last);
            let longer = |key: Key| {
                let later = self.fields.iter().filter(move |field| field.whole() > key);
                later.flat_map(move |field| forms_of(field.forms()).map(move |form| key | 1 << form))
            };
            last = last.into_iter().flat_map(longer).filter(|key| (key & !wholes).count_ones() <= MOST_PARTS).collect();
        }
        all.sort_unstable();
        all.split_off(1)
    }
}
