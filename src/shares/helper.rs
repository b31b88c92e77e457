//! The helper, which has no data. It draws every party's masks again, and deals what makes them cancel.

use super::logistic::Masks;
use super::party::term_places;
use super::ring::{self, Mask, Seed, Stream};
use super::series::Series;
use super::{Cast, Kind, Shape, Task, Wire};
use crate::error::{Error, Result};

/// The words that it deals ahead of those that the label holder has asked for.
const AHEAD: usize = 1 << 22;

struct Helper {
    cast: Cast,
    streams: Vec<Stream>,
    shape: Shape,
    /// Those of each party's masks of its columns.
    column_seeds: Vec<Seed>,
}

/// One for each party.
pub fn fresh_seeds(cast: Cast) -> Result<Vec<Seed>> {
    let mut seeds = vec![Seed::default(); cast.parties];
    getrandom::fill(bytemuck::cast_slice_mut(&mut seeds))
        .map_err(|error| Error::Invalid(format!("the system gives no random numbers: {error}")))?;
    Ok(seeds)
}

/// Serves one fit, and returns the number of its steps.
pub async fn deal(wire: &mut impl Wire, cast: Cast) -> Result<usize> {
    deal_from(wire, cast, fresh_seeds(cast)?).await
}

/// The same with each party's seed, which must be secret and new.
pub async fn deal_from(wire: &mut impl Wire, cast: Cast, seeds: Vec<Seed>) -> Result<usize> {
    seeds.iter().enumerate().for_each(|(party, seed)| wire.send(&[party], Kind::Seed, seed));
    let mut streams: Vec<Stream> = seeds.into_iter().map(Stream::new).collect();
    let mut bound_pads: Vec<Stream> = streams.iter_mut().map(|stream| stream.child(Mask::Bounds)).collect();
    let mut next_pad = || [ring::total(&bound_pads.iter_mut().map(Stream::word).collect::<Vec<_>>())];
    wire.send(&[cast.holder], Kind::Dealt, &next_pad());
    let (mut helper, mut steps) = (Helper { cast, streams, shape: Shape::default(), column_seeds: Vec::new() }, 0);
    let mut first = None;
    loop {
        match Task::read(&wire.receive(cast.holder, Kind::Task, Task::length(cast)).await?, cast) {
            Some(Task::Finish) => return Ok(steps),
            Some(Task::Moments(shape)) => {
                helper.moments(wire, shape)?;
                first.get_or_insert_with(|| (helper.shape.clone(), helper.column_seeds.clone()));
            }
            Some(Task::Recall) => (helper.shape, helper.column_seeds) = first.clone().unwrap_or_default(),
            Some(Task::Logistic { bound, with_gradient }) if helper.shape.rows > 0 => {
                if let Some(bound) = bound {
                    helper.logistic(wire, &Series::new(bound, helper.shape.rows), with_gradient).await?;
                }
                wire.send(&[cast.holder], Kind::Dealt, &next_pad());
                steps += 1;
            }
            _ => return Err(wire.blame(cast.holder, "a task is out of turn or shape")),
        }
    }
}

impl Helper {
    /// Calls `visit` with each chunk's first row, its number of rows, and every party's masks of its columns.
    fn each_chunk(&self, wire: &impl Wire, mut visit: impl FnMut(usize, usize, Vec<Vec<u64>>)) -> Result<()> {
        let mut streams: Vec<Stream> = self.column_seeds.iter().copied().map(Stream::new).collect();
        for rows in self.shape.chunks() {
            wire.check()?;
            let masks =
                streams.iter_mut().zip(&self.shape.widths).map(|(stream, width)| stream.words(width * rows.len()));
            visit(rows.start, rows.len(), masks.collect());
        }
        Ok(())
    }

    fn moments(&mut self, wire: &mut impl Wire, shape: Shape) -> Result<()> {
        (self.shape, self.column_seeds) =
            (shape, self.streams.iter_mut().map(|stream| stream.seed(Mask::Columns)).collect());
        let (cast, shape, size) = (self.cast, &self.shape, self.shape.width());
        let pairs: Vec<_> = (0..cast.parties).flat_map(|j| (0..j).map(move |i| (i, j))).collect();
        let mut terms: Vec<_> = pairs.iter().map(|&(i, j)| vec![0; shape.widths[i] * shape.widths[j]]).collect();
        self.each_chunk(wire, |_, rows, masks| {
            terms
                .iter_mut()
                .zip(&pairs)
                .for_each(|(term, &(i, j))| ring::add_product(term, &masks[i], &masks[j], rows));
        })?;
        let mut cross = vec![0u64; size * size];
        for (term, &(i, j)) in terms.iter().zip(&pairs) {
            for (row, own) in shape.place(i).zip(term.chunks(shape.widths[j].max(1))) {
                cross[row * size..][shape.place(j)].copy_from_slice(own);
            }
        }
        for (party, stream) in self.streams.iter_mut().enumerate() {
            let pads = stream.child(Mask::Covariances).words(shape.widths[party] * (size - shape.widths[party]));
            term_places(cast, shape, party).zip(pads).for_each(|(at, pad)| cross[at] = cross[at].wrapping_sub(pad));
        }
        wire.send(&[cast.holder], Kind::Aggregate, &cross);
        Ok(())
    }

    async fn logistic(&mut self, wire: &mut impl Wire, series: &Series, with_gradient: bool) -> Result<()> {
        let (cast, count) = (self.cast, self.shape.rows);
        let mut masks: Vec<Masks> = self.streams.iter_mut().map(|stream| Masks::draw(stream, count)).collect();
        let (mut of_scores, mut of_series, mut of_sigmoids) = (vec![0; count], vec![0; 2 * count], vec![0; count]);
        for own in &masks {
            ring::add(&mut of_scores, &own.scores);
            ring::add(&mut of_series, &own.series);
            ring::add(&mut of_sigmoids, &own.sigmoids);
        }
        let mut unasked = 0;
        for rows in series.chunks() {
            wire.check()?;
            let mut dealt = vec![0; series.dealt() * rows.len()];
            let (harmonics, cutting) = dealt.split_at_mut((series.dealt() - 4) * rows.len());
            series.write_harmonics(&of_scores[rows.clone()], harmonics);
            for ((out, whole), cut) in
                cutting.chunks_mut(2 * rows.len()).zip(of_series.chunks(count)).zip(series.cuts())
            {
                for (at, mask) in whole[rows.clone()].iter().enumerate() {
                    (out[at], out[rows.len() + at]) = (mask >> cut, mask >> 63);
                }
            }
            for party in cast.others(cast.holder) {
                let theirs = masks[party].dealt.words(dealt.len());
                ring::subtract(&mut dealt, &theirs);
            }
            wire.send(&[cast.holder], Kind::Dealt, &dealt);
            unasked += 1;
            while unasked * dealt.len() > AHEAD {
                wire.receive(cast.holder, Kind::Task, 1).await?;
                unasked -= 1;
            }
        }
        let mut terms = vec![0];
        if with_gradient {
            terms.extend([0].into_iter().chain(self.gradient_terms(wire, &masks, &of_sigmoids)?));
        }
        for own in &mut masks {
            let pads = own.pads.words(terms.len());
            ring::subtract(&mut terms, &pads);
        }
        wire.send(&[cast.holder], Kind::Aggregate, &terms);
        for _ in 0..unasked {
            wire.receive(cast.holder, Kind::Task, 1).await?;
        }
        Ok(())
    }

    /// Each party's masks of its columns, times the others' masks of the sigmoids.
    fn gradient_terms(&self, wire: &impl Wire, masks: &[Masks], of_sigmoids: &[u64]) -> Result<Vec<u64>> {
        let mut terms: Vec<_> =
            (0..self.cast.parties).map(|party| vec![0; self.shape.features(self.cast, party)]).collect();
        self.each_chunk(wire, |first, rows, columns| {
            for ((term, columns), own) in terms.iter_mut().zip(columns).zip(masks) {
                let (mut others, width) = (of_sigmoids[first..first + rows].to_vec(), term.len());
                ring::subtract(&mut others, &own.sigmoids[first..]);
                ring::add_product(term, &columns[..width * rows], &others, rows);
            }
        })?;
        Ok(terms.concat())
    }
}
