//! A hidden intersection.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use super::linkage::{Fields, PlanSpec};
use super::member::Member;
use crate::error::{Result, require};
use crate::linkage::{self, Rule};
use crate::sealed::{self, Entry, Terms};

/// The fields of [`Terms`].
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct TermsSpec {
    sizes: Vec<usize>,
    chances: Vec<f64>,
    distinct: f64,
    is_fixed: bool,
    least: usize,
    is_in_place: bool,
    is_repeated: bool,
}

/// What a party's tokens are made of. The helper gives no ids.
#[derive(FromPyObject)]
enum Tokens {
    Ids(Vec<String>),
    Keys((Py<Fields>, PlanSpec)),
}

#[pyclass(frozen)]
pub struct Join {
    pub inner: sealed::Join,
    /// This party's own.
    pub rows: usize,
}

#[pymethods]
impl Join {
    /// For each row of the file, `rows` has its number among the party's `count` rows, and `persons` that among its tokens.
    /// Both are negative for a row that is left out.
    #[new]
    fn new(
        member: &Member,
        terms: TermsSpec,
        tokens: Tokens,
        count: usize,
        rows: PyReadonlyArray1<i64>,
        persons: Vec<i64>,
    ) -> PyResult<Self> {
        let TermsSpec { sizes, chances, distinct, is_fixed, least, is_in_place, is_repeated } = terms;
        let is_sound = !sizes.contains(&0) && (1..=linkage::MOST_KEYS).contains(&chances.len());
        require(is_sound, "a join's terms", "files with rows, and some keys", chances.len() as f64)?;
        let terms = Terms { sizes, rule: Rule { chances, distinct, is_fixed }, least, is_in_place, is_repeated };
        let entry = |(at, (&row, &person)): (usize, (&i64, &i64))| {
            let follows = at > 0 && person >= 0 && persons[at - 1] == person;
            Entry { row: row.max(0) as usize, token: usize::try_from(person).ok().filter(|_| !follows), follows }
        };
        let entries = rows.as_array().iter().zip(&persons).enumerate().map(entry).collect();
        let tokens: Box<dyn Fn(usize) -> Result<Vec<linkage::Token>> + Send> = match tokens {
            Tokens::Ids(ids) => Box::new(move |_| Ok(ids.iter().map(|id| linkage::hash(id.as_bytes())).collect())),
            Tokens::Keys((fields, plan)) => {
                let (keys, _) = plan.read(fields.get())?;
                Box::new(move |at| Ok(fields.get().inner.unique_tokens(keys[at])))
            }
        };
        let inner = Member::work(rows.py(), || sealed::Join::new(&member.circuit, terms, entries, tokens))?;
        Ok(Self { inner, rows: count })
    }

    /// The matched people, the matched rows, and the positions.
    #[getter]
    fn counts(&self) -> (usize, usize, usize) {
        (self.inner.people, self.inner.rows, self.inner.height)
    }

    /// See [`Rule::guessed`].
    fn guessed(&self, own: usize, others: Vec<usize>) -> (usize, f64) {
        self.inner.terms.rule.guessed(own, &others, self.inner.people)
    }
}
