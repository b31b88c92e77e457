//! What the label holder asks the helper for next.

use std::ops::Range;

use crate::mpc::Cast;

const MOST_ROWS: u64 = u32::MAX as u64;
const MOST_COLUMNS: u64 = 10_000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shape {
    pub rows: usize,
    /// Each party's columns. The label holder's end with its targets.
    pub widths: Vec<usize>,
    pub targets: usize,
    /// Whether the columns are kept for the logistic loss.
    pub is_kept: bool,
}

impl Shape {
    pub(super) fn width(&self) -> usize {
        self.widths.iter().sum()
    }

    /// A member's columns among all. The helper has none.
    pub(super) fn span(&self, member: usize) -> Range<usize> {
        let first = self.widths[..member].iter().sum();
        first..first + self.widths.get(member).copied().unwrap_or_default()
    }

    /// A member's columns that are no targets.
    pub(super) fn features(&self, cast: Cast, member: usize) -> Range<usize> {
        let Range { start, end } = self.span(member);
        start..end - if member == cast.holder { self.targets } else { 0 }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Task {
    Finish,
    /// The covariances of new columns.
    Moments(Shape),
    /// The logistic loss on the last columns.
    Logistic {
        with_gradient: bool,
    },
    /// The first columns become the last again.
    Recall,
}

impl Task {
    pub fn words(&self, cast: Cast) -> Vec<u64> {
        let mut words = match self {
            Self::Finish => vec![0],
            Self::Moments(Shape { rows, widths, targets, is_kept }) => {
                [1, usize::from(*is_kept), *rows, *targets].iter().chain(widths).map(|&count| count as u64).collect()
            }
            Self::Logistic { with_gradient } => vec![2, u64::from(*with_gradient)],
            Self::Recall => vec![3],
        };
        words.resize(4 + cast.parties, 0);
        words
    }

    /// Decodes words that nothing is known about.
    pub fn read(words: &[u64], cast: Cast) -> Option<Self> {
        let task = match *words {
            [0, ..] => Self::Finish,
            [1, flag, rows @ 1..=MOST_ROWS, targets, ref widths @ ..] => {
                let width = widths.iter().try_fold(0u64, |sum, &width| sum.checked_add(width))?;
                let widths = (width <= MOST_COLUMNS && targets <= *widths.get(cast.holder)?).then_some(widths)?;
                let widths = widths.iter().map(|&width| width as usize).collect();
                Self::Moments(Shape { rows: rows as usize, widths, targets: targets as usize, is_kept: flag == 1 })
            }
            [2, flag, ..] => Self::Logistic { with_gradient: flag == 1 },
            [3, ..] => Self::Recall,
            _ => return None,
        };
        (task.words(cast) == words).then_some(task)
    }
}
