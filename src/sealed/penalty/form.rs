//! The public form of all parties' penalties, at an alpha of 1 and in the columns' own units.

use crate::error::{Error, Result};
use crate::penalty::{Norm, Other};
use crate::sealed::columns::Columns;

/// One variable's part in the argument of a kink.
#[derive(Clone, Copy)]
pub(super) struct Summand {
    pub column: usize,
    pub sign: i64,
    /// The number that it is added to, and the kink whose norm has that number.
    pub entry: usize,
    pub kink: usize,
}

pub(in crate::sealed) struct Form {
    /// For each variable, the weights with which it is drawn to zero by kinks and by the ridge, and its bounds.
    pub(super) l1: Vec<f64>,
    pub(super) l2: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    pub(super) norms: Vec<Norm>,
    /// Each bound's variable, its value, and 1 or −1 for the side that it allows.
    pub(super) bounds: Vec<(usize, f64, i64)>,
    /// Those of the norms come first, and then one for each bound.
    pub(super) summands: Vec<Summand>,
    /// The kink of each entry.
    pub(super) kinks: Vec<usize>,
    /// For each variable, whether a bound or total variation can draw it away from zero.
    pub is_moved: Vec<bool>,
    /// Whether total variation joins this party's columns.
    pub is_chained: bool,
    /// Whether some coefficient could grow without any penalty.
    pub has_free_columns: bool,
}

impl Form {
    pub fn new(columns: &Columns) -> Result<Self> {
        let (size, mut norms, mut is_chained) = (columns.size, Vec::new(), false);
        let (mut l1, mut l2) = (vec![0.0; size], vec![0.0; size]);
        let (mut lower, mut upper) = (vec![f64::NEG_INFINITY; size], vec![f64::INFINITY; size]);
        for (penalty, span) in columns.task.penalties.iter().zip(&columns.spans) {
            for (at, own) in span.clone().zip(penalty.coordinates()) {
                (l2[at], lower[at], upper[at]) = (own.l2, own.lower, own.upper);
                norms.push(Norm { weight: own.l1, columns: vec![at], is_difference: false });
            }
            for (weight, other) in penalty.others() {
                let own = if let Other::Term(term) = other { term.norms(span.len()) } else { None };
                for norm in own.ok_or_else(|| Error::Invalid("the sealed mode does not offer this penalty".into()))? {
                    is_chained |= norm.is_difference && *span == columns.own();
                    let columns = norm.columns.iter().map(|at| span.start + at).collect();
                    norms.push(Norm { weight: weight * norm.weight, columns, ..norm });
                }
            }
        }
        norms.retain(|norm| norm.weight > 0.0 && !norm.columns.is_empty());
        let (mut summands, mut kinks, mut bounds) = (Vec::new(), Vec::new(), Vec::new());
        for (kink, norm) in norms.iter().enumerate() {
            for (at, &column) in norm.columns.iter().enumerate() {
                let is_subtracted = norm.is_difference && at > 0;
                kinks.extend((!is_subtracted).then_some(kink));
                summands.push(Summand {
                    column,
                    sign: if is_subtracted { -1 } else { 1 },
                    entry: kinks.len() - 1,
                    kink,
                });
                l1[column] += if norm.is_difference { 0.0 } else { norm.weight };
            }
        }
        for (values, sign) in [(&lower, 1), (&upper, -1)] {
            for (column, &value) in values.iter().enumerate().filter(|pair| pair.1.is_finite()) {
                summands.push(Summand { column, sign, entry: kinks.len(), kink: norms.len() + bounds.len() });
                kinks.push(norms.len() + bounds.len());
                bounds.push((column, value, sign));
            }
        }
        let mut is_moved = vec![false; size];
        summands
            .iter()
            .for_each(|own| is_moved[own.column] |= norms.get(own.kink).is_none_or(|norm| norm.is_difference));
        let is_free = |at: usize| l1[at] + l2[at] == 0.0 && !(upper[at] - lower[at]).is_finite();
        let has_free_columns = columns.spans.iter().cloned().flatten().any(is_free);
        Ok(Self { l1, l2, lower, upper, norms, bounds, summands, kinks, is_moved, is_chained, has_free_columns })
    }

    pub fn is_kinked(&self) -> bool {
        !self.kinks.is_empty()
    }

    pub fn has_bounds(&self) -> bool {
        !self.bounds.is_empty()
    }

    pub fn has_ridge(&self) -> bool {
        self.l2.iter().any(|&weight| weight > 0.0)
    }

    pub(super) fn kink_count(&self) -> usize {
        self.norms.len() + self.bounds.len()
    }

    /// The summands of the norms, without those of the bounds.
    pub(super) fn of_norms(&self) -> &[Summand] {
        &self.summands[..self.summands.len() - self.bounds.len()]
    }

    /// Whether each kink has one variable.
    pub(super) fn is_separable(&self) -> bool {
        self.summands.len() == self.kink_count()
    }
}
