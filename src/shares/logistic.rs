//! A party's side of one evaluation of the logistic loss.
//!
//! 1. The label holder learns the sum of the parties' coarse bounds on their scores, which sets the [`Series`].
//! 2. The parties open the summed scores under a mask, and get shares of both series from the dealt harmonics.
//! 3. They open those under masks, and so truncate them.
//! 4. They open the sigmoids `s` as `e = s + Σ tⱼ`. Then `Aᵀs = Aᵀ(e − tᵢ) − Σ (A + R)ᵀtⱼ + Σ Rᵀtⱼ` over the `j` other
//!    than the owner `i`, so the columns that were masked for the covariances serve again.

use super::ring::{self, Mask, Stream};
use super::series::{LARGEST_SCORE, LIFT, Series};
use super::{Kind, Party, Task, Wire};
use crate::error::{Error, Result};
use crate::linalg::vectorized;

/// Each party's bound on its part of the scores is a multiple of this.
const COARSENESS: u64 = 8;

/// Means over the rows. The gradient is empty unless it was asked for.
pub struct Evaluation {
    /// Of `log(2·cosh(p/2))`, which less `y·p/2` is the loss.
    pub integral: f64,
    /// Of `sigmoid(p) − ½` times 1, and times each standardized column that is no target.
    pub gradient: Vec<f64>,
}

/// The masks of one evaluation.
pub(super) struct Masks {
    pub scores: Vec<u64>,
    /// For the sigmoids, and then for the integrals.
    pub series: Vec<u64>,
    pub sigmoids: Vec<u64>,
    /// The shares of what is dealt, at all parties but the label holder.
    pub dealt: Stream,
    pub pads: Stream,
}

impl Masks {
    pub fn draw(stream: &mut Stream, rows: usize) -> Self {
        let [scores, series, sigmoids] = [(Mask::Scores, rows), (Mask::Series, 2 * rows), (Mask::Sigmoids, rows)]
            .map(|(mask, count)| stream.child(mask).words(count));
        Self { scores, series, sigmoids, dealt: stream.child(Mask::Dealt), pads: stream.child(Mask::Sums) }
    }
}

impl Party {
    /// The scores are the sum of each party's `level`, and its `coefficients` times its standardized columns. Returns
    /// `None` if they are out of range. Away from the label holder the evaluation is empty.
    pub async fn logistic(
        &mut self,
        wire: &mut impl Wire,
        coefficients: &[f64],
        level: f64,
        with_gradient: bool,
    ) -> Result<Option<Evaluation>> {
        if self.chunks.is_empty() || coefficients.len() != self.shape.features(self.cast, self.index) {
            return Err(Error::Invalid("the coefficients do not go with the columns that were kept".into()));
        }
        let scores = self.scores(coefficients, level);
        let evaluation = match self.agree_on_bound(wire, &scores, with_gradient).await? {
            Some(bound) => Some(self.evaluate(wire, &Series::new(bound, scores.len()), &scores, with_gradient).await?),
            None => None,
        };
        self.renew_bound_pad(wire).await?;
        Ok(evaluation)
    }

    fn scores(&self, coefficients: &[f64], level: f64) -> Vec<f64> {
        let pairs = coefficients.iter().zip(&self.scales[self.shape.place(self.index)]);
        let factors: Vec<_> = pairs.map(|(x, (mean, inverse))| (x * inverse, mean)).collect();
        let mut scores =
            vec![level - factors.iter().map(|(factor, mean)| factor * *mean).sum::<f64>(); self.shape.rows];
        for (scores, chunk) in scores.chunks_mut(self.shape.height()).zip(&self.chunks) {
            for (column, &(factor, _)) in chunk[self.index].chunks(scores.len()).zip(&factors) {
                vectorized(
                    #[inline(always)]
                    || {
                        scores
                            .iter_mut()
                            .zip(column)
                            .for_each(|(score, &word)| *score += factor * f64::from(word as i32))
                    },
                );
            }
        }
        scores
    }

    async fn agree_on_bound(
        &mut self,
        wire: &mut impl Wire,
        scores: &[f64],
        with_gradient: bool,
    ) -> Result<Option<u64>> {
        let (cast, others) = (self.cast, self.cast.others(self.index));
        let most = 2.0 * LARGEST_SCORE as f64;
        let reach = scores.iter().fold(0.0, |reach: f64, score| reach.max(score.abs().min(most)));
        let mut sum = ((reach / COARSENESS as f64).ceil() as u64).wrapping_add(self.bound_pads.0.word());
        if !self.holds_labels() {
            wire.send(&[cast.holder], Kind::Aggregate, &[sum]);
            return match Task::read(&wire.receive(cast.holder, Kind::Task, Task::length(cast)).await?, cast) {
                Some(Task::Logistic { bound, with_gradient: wanted }) if wanted == with_gradient => Ok(bound),
                _ => Err(wire.blame(cast.holder, "a task is out of turn or shape")),
            };
        }
        for &other in &others {
            sum = sum.wrapping_add(wire.receive(other, Kind::Aggregate, 1).await?[0]);
        }
        let bound = sum.wrapping_sub(self.bound_pads.1).min(u64::from(u32::MAX)) * COARSENESS;
        let bound = Series::covers(bound).then_some(bound);
        wire.send(
            &[others, vec![cast.helper()]].concat(),
            Kind::Task,
            &Task::Logistic { bound, with_gradient }.words(cast),
        );
        Ok(bound)
    }

    /// Returns the sum of all parties' masked shares.
    async fn open(&self, wire: &mut impl Wire, mut shares: Vec<u64>, masks: &[u64]) -> Result<Vec<u64>> {
        ring::add(&mut shares, masks);
        let others = self.cast.others(self.index);
        wire.send(&others, Kind::Masked, &shares);
        for other in others {
            let theirs = wire.receive(other, Kind::Masked, shares.len()).await?;
            ring::add(&mut shares, &theirs);
        }
        Ok(shares)
    }

    async fn evaluate(
        &mut self,
        wire: &mut impl Wire,
        series: &Series,
        scores: &[f64],
        with_gradient: bool,
    ) -> Result<Evaluation> {
        let (rows, mut masks) = (scores.len(), Masks::draw(&mut self.stream, scores.len()));
        let opened = self.open(wire, scores.iter().map(|&score| series.angle(score)).collect(), &masks.scores).await?;
        let shares = self.truncated_series(wire, series, &opened, &mut masks).await?;
        let (sigmoids, integrals) = shares.split_at(rows);
        let mut terms = vec![ring::total(integrals)];
        if with_gradient {
            terms.push(ring::total(sigmoids));
            let opened = self.open(wire, sigmoids.to_vec(), &masks.sigmoids).await?;
            terms.extend(self.gradient_terms(opened, &masks.sigmoids));
        }
        let pads = masks.pads.words(terms.len());
        ring::add(&mut terms, &pads);
        if !self.holds_labels() {
            wire.send(&[self.cast.holder], Kind::Aggregate, &terms);
            return Ok(Evaluation { integral: 0.0, gradient: Vec::new() });
        }
        for from in self.cast.others(self.index).into_iter().chain([self.cast.helper()]) {
            let theirs = wire.receive(from, Kind::Aggregate, terms.len()).await?;
            ring::add(&mut terms, &theirs);
        }
        let mut gradient: Vec<f64> = terms[1..].iter().map(|&sum| series.sigmoid_mean(sum)).collect();
        if let Some((level, rest)) = gradient.split_first_mut() {
            let own = |party| &self.scales[self.shape.place(party)][..self.shape.features(self.cast, party)];
            rest.iter_mut()
                .zip((0..self.cast.parties).flat_map(own))
                .for_each(|(sum, (mean, inverse))| *sum = (*sum - mean * *level) * inverse);
        }
        Ok(Evaluation { integral: series.integral_mean(terms[0]), gradient })
    }

    /// This party's shares of the sigmoids, and then of the integrals. A truncation errs by less than one, without bias.
    async fn truncated_series(
        &self,
        wire: &mut impl Wire,
        series: &Series,
        opened: &[u64],
        masks: &mut Masks,
    ) -> Result<Vec<u64>> {
        let (count, own_lift) = (opened.len(), if self.holds_labels() { LIFT } else { 0 });
        let (mut shares, mut cutting) = (vec![own_lift; 2 * count], vec![0; 4 * count]);
        for rows in series.chunks() {
            wire.check()?;
            let length = series.dealt() * rows.len();
            let dealt = if self.holds_labels() {
                wire.send(&[self.cast.helper()], Kind::Task, &[0]);
                wire.receive(self.cast.helper(), Kind::Dealt, length).await?
            } else {
                masks.dealt.words(length)
            };
            let (sigmoids, integrals) = shares.split_at_mut(count);
            series.add_shares(&opened[rows.clone()], &dealt, &mut sigmoids[rows.clone()], &mut integrals[rows.clone()]);
            for (all, own) in cutting.chunks_mut(count).zip(dealt[length - 4 * rows.len()..].chunks(rows.len())) {
                all[rows.clone()].copy_from_slice(own);
            }
        }
        let mut values = self.open(wire, shares, &masks.series).await?;
        for ((values, dealt), cut) in values.chunks_mut(count).zip(cutting.chunks(2 * count)).zip(series.cuts()) {
            for (value, (high, top)) in values.iter_mut().zip(dealt.iter().zip(&dealt[count..])) {
                // The sum with the mask has wrapped around if the mask's top bit is set, and its own is not.
                let wrapped = top.wrapping_mul(1 - (*value >> 63)) << (64 - cut);
                let known = if self.holds_labels() { (*value >> cut).wrapping_sub(LIFT >> cut) } else { 0 };
                *value = known.wrapping_add(wrapped).wrapping_sub(*high);
            }
        }
        Ok(values)
    }

    fn gradient_terms(&self, mut opened: Vec<u64>, mask: &[u64]) -> Vec<u64> {
        ring::subtract(&mut opened, mask);
        let negated: Vec<u64> = mask.iter().map(|word| word.wrapping_neg()).collect();
        let terms = (0..self.cast.parties).map(|party| {
            let mut terms = vec![0; self.shape.features(self.cast, party)];
            let vector = if party == self.index { &opened } else { &negated };
            for (chunk, vector) in self.chunks.iter().zip(vector.chunks(self.shape.height())) {
                let columns = &chunk[party][..terms.len() * vector.len()];
                ring::add_product(&mut terms, columns, vector, vector.len());
            }
            terms
        });
        terms.flatten().collect()
    }
}
