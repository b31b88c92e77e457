//! What the label holder asks for next. That is all that the helper ever hears.

use std::ops::Range;

use super::Cast;
use super::series::Series;
use crate::block::chunks;

const MOST_ROWS: u64 = u32::MAX as u64;
const MOST_COLUMNS: u64 = 10_000;
/// A chunk of all parties' columns has about this many words, and between these numbers of rows.
const CHUNK: (usize, usize, usize) = (1 << 16, 256, 4096);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shape {
    pub rows: usize,
    /// Each party's columns. The label holder's end with its targets.
    pub widths: Vec<usize>,
    pub targets: usize,
}

impl Shape {
    pub(super) fn width(&self) -> usize {
        self.widths.iter().sum()
    }

    /// A party's columns among all.
    pub(super) fn place(&self, party: usize) -> Range<usize> {
        let first = self.widths[..party].iter().sum();
        first..first + self.widths[party]
    }

    /// A party's columns that are no targets.
    pub(super) fn features(&self, cast: Cast, party: usize) -> usize {
        self.widths[party] - if party == cast.holder { self.targets } else { 0 }
    }

    pub(super) fn height(&self) -> usize {
        (CHUNK.0 / self.width().max(1)).clamp(CHUNK.1, CHUNK.2).next_power_of_two()
    }

    pub(super) fn chunks(&self) -> Vec<Range<usize>> {
        chunks(0..self.rows, self.height()).collect()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Task {
    Finish,
    /// The covariances of new columns.
    Moments(Shape),
    /// The logistic loss on the last columns, for scores up to a bound. Without one the scores are out of range, and
    /// nothing is computed.
    Logistic {
        bound: Option<u64>,
        with_gradient: bool,
    },
    /// The first columns become the last again.
    Recall,
}

impl Task {
    pub fn length(cast: Cast) -> usize {
        3 + cast.parties
    }

    pub fn words(&self, cast: Cast) -> Vec<u64> {
        let mut words = match self {
            Self::Finish => vec![0],
            Self::Recall => vec![3],
            Self::Moments(shape) => {
                [1, shape.rows, shape.targets].iter().chain(&shape.widths).map(|&n| n as u64).collect()
            }
            Self::Logistic { bound, with_gradient } => vec![2, bound.unwrap_or(u64::MAX), u64::from(*with_gradient)],
        };
        words.resize(Self::length(cast), 0);
        words
    }

    /// Decodes words that nothing is known about.
    pub fn read(words: &[u64], cast: Cast) -> Option<Self> {
        let task = match *words {
            [0, ..] => Self::Finish,
            [1, rows @ 1..=MOST_ROWS, targets, ref widths @ ..] => {
                let width = widths.iter().try_fold(0u64, |sum, &width| sum.checked_add(width))?;
                let widths = (width <= MOST_COLUMNS && targets <= *widths.get(cast.holder)?).then_some(widths)?;
                let widths = widths.iter().map(|&width| width as usize).collect();
                Self::Moments(Shape { rows: rows as usize, widths, targets: targets as usize })
            }
            [2, bound, flag @ 0..=1, ..] => {
                Self::Logistic { bound: Series::covers(bound).then_some(bound), with_gradient: flag == 1 }
            }
            [3, ..] => Self::Recall,
            _ => return None,
        };
        (task.words(cast) == words).then_some(task)
    }
}
