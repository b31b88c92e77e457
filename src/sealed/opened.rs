//! All that a sealed fit or description ever opens. No other file of this module calls the engine's `reveal`.

use std::ops::Range;

use futures_util::future::join_all;

use super::columns::Columns;
use crate::mpc::{Bits, Shared};

/// A bit that steers the solver. All members get it, the helper too.
#[derive(Clone, Copy)]
pub(super) enum Decision {
    /// A trial point has lowered the objective.
    Accept,
    /// The kinks should be rounded less, or a bound made steeper.
    Sharpen,
    /// The quick arithmetic is not precise enough for this problem.
    Refine,
    /// The last Hessian will do for one more step.
    Reuse,
    Stop,
}

impl Decision {
    /// Opens whether no number of the `margins` is negative, and nothing about which is.
    pub async fn holds(self, margins: &[Shared]) -> bool {
        let (what, bit) =
            (["accept", "sharpen", "refine", "reuse", "stop"][self as usize], Shared::none_negative(margins).await);
        margins[0].circuit.reveal_bits(what, &bit, None).await[0]
    }
}

/// What a party learns about its own columns, and the label holder about the intercept and the fit.
#[derive(Clone, Copy)]
pub(super) enum Answer {
    ThinColumns,
    FlatColumns,
    Grid,
    Coefficients,
    StandardErrors,
    Tests,
    Clusters,
    Intercept,
    MeanLoss,
    Measure,
    Table,
}

impl Answer {
    fn name(self) -> &'static str {
        match self {
            Self::ThinColumns => "thin columns",
            Self::FlatColumns => "flat columns",
            Self::Grid => "grid",
            Self::Coefficients => "coefficients",
            Self::StandardErrors => "standard errors",
            Self::Tests => "tests",
            Self::Clusters => "clusters",
            Self::Intercept => "intercept",
            Self::MeanLoss => "mean loss",
            Self::Measure => "measure",
            Self::Table => "table",
        }
    }

    /// Opens numbers to one party. The other members get zeros.
    pub async fn to_party(self, values: &Shared, party: usize) -> Vec<f64> {
        values.circuit.reveal(self.name(), values, Some(party)).await
    }

    pub async fn to_holder(self, values: &Shared) -> Vec<f64> {
        self.to_party(values, values.circuit.cast.holder).await
    }

    /// Opens numbers to every party, and not to the helper.
    pub async fn to_parties(self, values: &Shared) -> Vec<f64> {
        let (circuit, last) = (&values.circuit, values.circuit.cast.parties - 1);
        join_all((0..=last).map(|party| self.to_party(values, party))).await.swap_remove(circuit.index.min(last))
    }

    /// Each vector has an entry for each variable. Each party gets the entries of its own columns.
    pub async fn to_owners<const N: usize>(self, columns: &Columns<'_>, vectors: [&Shared; N]) -> [Vec<f64>; N] {
        self.to_each(&columns.spans, vectors).await
    }

    /// Each party gets the entries in its span.
    pub async fn to_each<const N: usize>(self, spans: &[Range<usize>], vectors: [&Shared; N]) -> [Vec<f64>; N] {
        let open = async |(party, own): (usize, &Range<usize>)| {
            self.to_party(&Shared::concat(&vectors.map(|vector| vector.slice(own.clone()))), party).await
        };
        let opened = join_all(spans.iter().enumerate().map(open)).await;
        let own = opened.get(vectors[0].circuit.index).map_or(&[][..], Vec::as_slice);
        std::array::from_fn(|at| own[at * own.len() / N..(at + 1) * own.len() / N].to_vec())
    }
}

/// Opens comparisons of numbers that all parties have shuffled, to all members.
pub(super) async fn shuffled_order(is_less: &Bits, like: &Shared) -> Vec<bool> {
    like.circuit.reveal_bits("shuffled order", is_less, None).await
}
