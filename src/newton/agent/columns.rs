//! The columns that take part. In a wide block, those whose coefficient rests on a kink wait until the gradient calls for
//! them, and most rounds read only a copy of the others.

use std::ops::Range;

use crate::block::{RowValues, Stacked};
use crate::error::Result;

/// The columns that take part are copied while they are at most this share of all.
const MOST_COPIED: f64 = 0.5;

#[derive(Debug)]
pub(super) struct Columns<'a> {
    pub all: Stacked<'a>,
    /// The rising numbers of those that take part, and of those that could and do not yet.
    pub active: Vec<usize>,
    pub resting: Vec<usize>,
    copy: Option<Stacked<'static>>,
    /// `Aᵀμ`. With a copy, its other entries are those of the last scan.
    pub correlation: Vec<f64>,
    /// μ, which a scan needs if there may be a copy.
    slopes: Vec<f64>,
}

impl<'a> Columns<'a> {
    pub fn new(all: Stacked<'a>, resting: Vec<usize>) -> Self {
        Self { correlation: vec![0.0; all.count()], all, active: Vec::new(), resting, copy: None, slopes: Vec::new() }
    }

    /// What the rounds read.
    pub fn read(&self) -> &Stacked<'a> {
        self.copy.as_ref().unwrap_or(&self.all)
    }

    pub fn has_copy(&self) -> bool {
        self.copy.is_some()
    }

    /// The active columns' numbers in that.
    pub fn places(&self) -> Vec<usize> {
        if self.has_copy() { (0..self.active.len()).collect() } else { self.active.clone() }
    }

    /// From the active columns to all.
    pub fn spread(&self, values: &[f64]) -> Vec<f64> {
        let mut all = vec![0.0; self.correlation.len()];
        self.active.iter().zip(values).for_each(|(&j, value)| all[j] = *value);
        all
    }

    /// The other way.
    pub fn picked(&self, all: &[f64]) -> Vec<f64> {
        self.active.iter().map(|&j| all[j]).collect()
    }

    /// From the active columns to those that are read.
    pub fn as_read(&self, values: &[f64]) -> Vec<f64> {
        if self.has_copy() { values.to_vec() } else { self.spread(values) }
    }

    /// The other way.
    pub fn as_active(&self, values: Vec<f64>) -> Vec<f64> {
        if self.has_copy() { values } else { self.picked(&values) }
    }

    /// Multiplies by one factor for each column, or for each that is read.
    pub fn product(&self, rows: Range<usize>, factors: &[f64], out: &mut [f64]) {
        if factors.len() == self.all.count() { &self.all } else { self.read() }.product(rows, factors, out);
    }

    /// Takes in the slopes of all rows with their `products` with the columns that are read, or the changes on some.
    pub fn follow(&mut self, slopes: &RowValues, products: &[f64]) -> Result<()> {
        let mut products = products.to_vec();
        if slopes.rows.is_some() {
            products = if self.has_copy() { self.picked(&self.correlation) } else { self.correlation.clone() };
            self.read().add_transposed_rows(slopes, &mut products)?;
        }
        if self.has_copy() {
            self.active.iter().zip(products).for_each(|(&j, product)| self.correlation[j] = product);
        } else {
            self.correlation = products;
        }
        if self.all.classes() == 1 && !self.resting.is_empty() {
            self.slopes.resize(self.all.rows().count(), 0.0);
            match slopes.rows {
                None => self.slopes.copy_from_slice(&slopes.values),
                Some(_) => slopes.add_to(1.0, &mut self.slopes),
            }
        }
        Ok(())
    }

    /// Brings the resting columns' correlations up to date.
    pub fn scan(&mut self) {
        if self.has_copy() {
            self.all.block.transposed(&self.slopes, &mut self.correlation);
        }
    }

    /// Lets those rest that may, unless all take part, in which case μ has not been kept. [`Self::join`] must follow.
    pub fn rest(&mut self, may: impl Fn(usize) -> bool) {
        if !self.resting.is_empty() {
            self.resting.extend(self.active.extract_if(.., |&mut j| may(j)));
            self.resting.sort_unstable();
        }
    }

    /// Lets some resting columns take part.
    pub fn join(&mut self, joining: &[usize]) {
        self.active.extend(joining);
        self.active.sort_unstable();
        self.resting.retain(|j| self.active.binary_search(j).is_err());
        let is_few = !self.active.is_empty() && self.active.len() as f64 <= MOST_COPIED * self.all.count() as f64;
        self.copy = (is_few && !self.slopes.is_empty())
            .then(|| Stacked::new(self.all.block.select(&self.active), self.all.rows().clone()));
    }
}
