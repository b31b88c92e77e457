//! A party's side of the covariances.
//!
//! The owners of `a` and `b` exchange `a + R` and `b + S`. Then `aᵀb = (a + R)ᵀb − Rᵀ(b + S) + RᵀS` has one term at each
//! owner and one at the helper. Each term is padded, so that the label holder learns only their sum.

use std::collections::VecDeque;
use std::mem::{replace, take};

use faer::{Mat, MatRef};

use super::ring::{self, Mask, Stream};
use super::{Cast, Columns, Kind, Shape, Task, Wire};
use crate::error::{Error, Result};
use crate::linalg::add_gram;

/// The words that a party sends ahead of those it has used, which hides the links' latency.
const AHEAD: usize = 1 << 20;

/// What the label holder learns about all columns.
pub struct Moments {
    pub means: Vec<f64>,
    pub deviations: Vec<f64>,
    /// Row after row. A constant column has zeros.
    pub correlations: Vec<f64>,
}

/// A rounded column's mean, and one over its deviation, or 0 if it is constant.
pub(super) type Scale = (f64, f64);

type Chunks = Vec<Vec<Vec<u64>>>;

pub struct Party {
    pub(super) cast: Cast,
    pub(super) index: usize,
    pub(super) stream: Stream,
    /// The pads of the bounds on the scores, and at the label holder what cancels the next ones.
    pub(super) bound_pads: (Stream, u64),
    pub(super) shape: Shape,
    /// If they are kept: for each chunk this party's columns, and every other party's under their masks.
    pub(super) chunks: Chunks,
    /// Of all columns. Only the label holder has those of others.
    pub(super) scales: Vec<Scale>,
    /// Those three of the first exchange, once there has been another.
    first: Option<(Shape, Chunks, Vec<Scale>)>,
}

impl Party {
    pub async fn join(wire: &mut impl Wire, cast: Cast, index: usize) -> Result<Self> {
        let seed = wire.receive(cast.helper(), Kind::Seed, 4).await?;
        let mut stream = Stream::new(std::array::from_fn(|at| seed[at]));
        let bound_pads = (stream.child(Mask::Bounds), 0);
        let mut party = Self {
            cast,
            index,
            stream,
            bound_pads,
            shape: Shape::default(),
            chunks: Vec::new(),
            scales: Vec::new(),
            first: None,
        };
        party.renew_bound_pad(wire).await?;
        Ok(party)
    }

    pub(super) fn holds_labels(&self) -> bool {
        self.index == self.cast.holder
    }

    pub(super) async fn renew_bound_pad(&mut self, wire: &mut impl Wire) -> Result<()> {
        if self.holds_labels() {
            self.bound_pads.1 = wire.receive(self.cast.helper(), Kind::Dealt, 1).await?[0];
        }
        Ok(())
    }

    /// Lets the helper go.
    pub fn finish(&self, wire: &mut impl Wire) {
        if self.holds_labels() {
            wire.send(&[self.cast.helper()], Kind::Task, &Task::Finish.words(self.cast));
        }
    }

    /// Goes back to the columns of the first exchange, which need not travel again.
    pub fn recall(&mut self, wire: &mut impl Wire) {
        if let Some(first) = self.first.take() {
            (self.shape, self.chunks, self.scales) = first;
            if self.holds_labels() {
                wire.send(&[self.cast.helper()], Kind::Task, &Task::Recall.words(self.cast));
            }
        }
    }

    /// With `keep`, the columns stay for [`Self::logistic`].
    pub async fn moments(
        &mut self,
        wire: &mut impl Wire,
        columns: &Columns<'_>,
        shape: Shape,
        keep: bool,
    ) -> Result<Option<Moments>> {
        let (cast, index, task) = (self.cast, self.index, Task::Moments(shape.clone()));
        if Task::read(&task.words(cast), cast).as_ref() != Some(&task) || !columns.fits(shape.rows, shape.widths[index])
        {
            return Err(Error::Invalid("the confidential mode takes at most 10,000 columns, of equal length".into()));
        } else if self.holds_labels() {
            wire.send(&[cast.helper()], Kind::Task, &task.words(cast));
        }
        let last = (replace(&mut self.shape, shape), take(&mut self.chunks), take(&mut self.scales));
        if last.0.rows > 0 {
            self.first.get_or_insert(last);
        }
        let (mut terms, own) = self.exchange(wire, columns, keep).await?;
        ring::add(&mut terms, &self.stream.child(Mask::Covariances).words(self.term_count(index)));

        // A party's own moments are no secret from the label holder.
        let numbers = columns.means.iter().chain(&columns.deviations).copied().chain(own).map(f64::to_bits);
        let report: Vec<u64> = terms.into_iter().chain(numbers).collect();
        self.scales = vec![(0.0, 0.0); self.shape.width()];
        if self.holds_labels() {
            return self.assemble(wire, report).await.map(Some);
        }
        wire.send(&[cast.holder], Kind::Aggregate, &report);
        self.note_scales(index, &report);
        Ok(None)
    }

    /// A party has a matrix of terms for each other party, with the earlier party's columns as its rows.
    fn term_count(&self, party: usize) -> usize {
        self.shape.widths[party] * (self.shape.width() - self.shape.widths[party])
    }

    /// Returns this party's terms, and the sums and the inner products of its own columns.
    async fn exchange(
        &mut self,
        wire: &mut impl Wire,
        columns: &Columns<'_>,
        keep: bool,
    ) -> Result<(Vec<u64>, Vec<f64>)> {
        let (shape, index, others, mut masks) =
            (&self.shape, self.index, self.cast.others(self.index), self.stream.child(Mask::Columns));
        let (width, chunks) = (shape.widths[index], shape.chunks());
        let mut terms: Vec<_> = others.iter().map(|&other| vec![0; width * shape.widths[other]]).collect();
        let (mut sums, mut gram) = (vec![0.0; width], Mat::zeros(width, width));
        let (mut unsent, mut sent) = (chunks.iter(), VecDeque::new());
        for rows in &chunks {
            wire.check()?;
            while sent.len() <= AHEAD / (shape.height() * shape.width().max(1))
                && let Some(rows) = unsent.next()
            {
                let (own, mask) = (columns.rounded(rows.clone()), masks.words(width * rows.len()));
                let mut masked = mask.clone();
                ring::add(&mut masked, &own);
                wire.send(&others, Kind::Masked, &masked);
                sent.push_back((own, mask));
            }
            let (own, mask) = sent.pop_front().expect("each chunk is sent before it is used");
            let values: Vec<f64> = own.iter().map(|&word| f64::from(word as i32)).collect();
            add_gram(gram.as_mut(), MatRef::from_column_major_slice(&values, rows.len(), width));
            sums.iter_mut()
                .zip(own.chunks(rows.len()))
                .for_each(|(sum, column)| *sum += ring::total(column) as i64 as f64);
            let mut all = Vec::new();
            for (&other, term) in others.iter().zip(&mut terms) {
                all.push(wire.receive(other, Kind::Masked, shape.widths[other] * rows.len()).await?);
                let theirs = &all[all.len() - 1];
                let (left, right) = if other < index { (theirs, &own) } else { (&mask, theirs) };
                ring::add_product(term, left, right, rows.len());
            }
            if keep {
                all.insert(index, own);
                self.chunks.push(all);
            }
        }
        terms.iter_mut().skip(index).flatten().for_each(|term| *term = term.wrapping_neg());
        sums.extend((0..width * width).map(|at| gram[((at / width).max(at % width), (at / width).min(at % width))]));
        Ok((terms.concat(), sums))
    }

    /// The numbers in a party's report: its means, its deviations, and its rounded columns' sums and inner products.
    fn numbers(&self, party: usize, report: &[u64]) -> Vec<f64> {
        report[self.term_count(party)..].iter().copied().map(f64::from_bits).collect()
    }

    fn note_scales(&mut self, party: usize, report: &[u64]) {
        let (numbers, place, rows) = (self.numbers(party, report), self.shape.place(party), self.shape.rows as f64);
        for (j, scale) in self.scales[place.clone()].iter_mut().enumerate() {
            let mean = numbers[2 * place.len() + j] / rows;
            let variance = numbers[(3 + j) * place.len() + j] / rows - mean * mean;
            *scale = (mean, if variance > 0.0 { variance.sqrt().recip() } else { 0.0 });
        }
    }

    async fn assemble(&mut self, wire: &mut impl Wire, own: Vec<u64>) -> Result<Moments> {
        let (cast, size) = (self.cast, self.shape.width());
        let (mut means, mut deviations, mut gram) = (Vec::new(), Vec::new(), vec![0.0; size * size]);
        let mut cross = wire.receive(cast.helper(), Kind::Aggregate, size * size).await?;
        for party in 0..cast.parties {
            let (place, width) = (self.shape.place(party), self.shape.widths[party]);
            let length = self.term_count(party) + (3 + width) * width;
            let report =
                if party == self.index { own.clone() } else { wire.receive(party, Kind::Aggregate, length).await? };
            let numbers = self.numbers(party, &report);
            if !numbers.iter().all(|number| number.is_finite()) {
                return Err(wire.blame(party, "its moments are not finite"));
            }
            self.note_scales(party, &report);
            means.extend(&numbers[..width]);
            deviations.extend(&numbers[width..2 * width]);
            for (i, row) in place.clone().zip(numbers[3 * width..].chunks(width.max(1))) {
                gram[i * size..][place.clone()].copy_from_slice(row);
            }
            term_places(cast, &self.shape, party)
                .zip(&report)
                .for_each(|(at, term)| cross[at] = cross[at].wrapping_add(*term));
        }
        for at in (0..cast.parties).flat_map(|party| term_places(cast, &self.shape, party)) {
            gram[at] = cross[at] as i64 as f64;
            gram[at % size * size + at / size] = gram[at];
        }
        for (at, entry) in gram.iter_mut().enumerate() {
            let (first, second) = (self.scales[at / size], self.scales[at % size]);
            *entry = (*entry / self.shape.rows as f64 - first.0 * second.0) * first.1 * second.1;
        }
        Ok(Moments { means, deviations, correlations: gram })
    }
}

/// Where each of a party's terms belongs in the upper triangle of the matrix of all columns.
pub(super) fn term_places(cast: Cast, shape: &Shape, party: usize) -> impl Iterator<Item = usize> {
    let size = shape.width();
    cast.others(party).into_iter().flat_map(move |other| {
        let columns = shape.place(party.max(other));
        shape.place(party.min(other)).flat_map(move |i| columns.clone().map(move |j| i * size + j))
    })
}
