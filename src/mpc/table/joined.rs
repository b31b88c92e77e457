//! A table whose rows the helper has picked from the parties' files, and what is done only with such a table.

use std::ops::Range;
use std::sync::Arc;

use super::{Stretch, Table, stretch_rows};
use crate::block::chunks;
use crate::mpc::{Circuit, Kind, Ring, Shared, WIDEST, in_turns};

fn add<W: Ring>(words: &mut [W], more: Vec<W>) {
    words.iter_mut().zip(more).for_each(|(word, own)| *word = word.plus(own));
}

impl<W: Ring> Table<W> {
    /// Opens columns of which only one party and the helper have shares, that many at a time. `column(j)` gives that party too.
    /// The rows come in `parts`, at whose ends the table can be cut.
    ///
    /// The label holder gets the party's share under a pad. The helper hands it what turns that pad and its own share into
    /// the other parties' parts of the mask.
    pub async fn of_columns(
        circuit: &Circuit,
        parts: &[usize],
        (width, at_once): (usize, usize),
        places: i32,
        column: impl AsyncFn(usize) -> (Shared, usize),
    ) -> Self {
        let (holder, spans, size) = (circuit.cast.holder, vec![0..width; circuit.cast.parties], size_of::<W>());
        let parts = parts.iter().scan(0, |end, count| Some(std::mem::replace(end, *end + count)..*end));
        let ranges: Vec<Range<usize>> = parts.flat_map(|part| chunks(part, stretch_rows(width))).collect();
        let pads: Vec<_> = ranges.iter().map(|_| Self::pads(circuit, &spans)).collect();
        let add_part = |words: &mut [W], party: usize, j: usize| {
            for (rows, pads) in ranges.iter().zip(&pads) {
                pads[party][j].into_iter().for_each(|pad| add(&mut words[rows.clone()], pad.words(rows.len())));
            }
        };
        let opened = async |j: usize| {
            let (Shared { words, .. }, party) = column(j).await;
            let (count, sender) = (words.len(), Some(party).filter(|&party| party != holder));
            let words = Arc::unwrap_or_clone(words).into_iter().map(W::of).collect();
            let mut words = circuit.padded(words, size, sender.into_iter());
            if let Some(party) = sender {
                let slip = circuit.post((party, Kind::Masked, Some(holder)), count, &words, size);
                circuit.round().await.add(&slip, &mut words);
            }
            if circuit.is_helper() {
                words.iter_mut().for_each(|word| *word = W::zeroed().minus(*word));
                circuit.cast.others(holder).for_each(|party| add_part(&mut words, party, j));
            }
            circuit.hand(&mut words, size);
            if circuit.leads() {
                add_part(&mut words, holder, j)
            } else {
                words.fill(W::zeroed())
            }
            let slip = circuit.post((holder, Kind::Masked, None), count, &words, size);
            circuit.round().await.add(&slip, &mut words);
            words
        };
        let cut = |stretches: &mut Vec<Vec<Vec<W>>>, words: Vec<W>| {
            let each = stretches.iter_mut().zip(&ranges).filter(|_| !circuit.is_helper());
            each.for_each(|(open, rows)| open.push(words[rows.clone()].to_vec()));
        };
        let open = in_turns((0..width).map(opened), at_once, vec![Vec::new(); ranges.len()], cut).await;
        let stretch = |((rows, open), pads): ((Range<usize>, _), _)| {
            Arc::new(Stretch { rows: rows.len(), open, pads, plain: Vec::new() })
        };
        let stretches = ranges.into_iter().zip(open).zip(pads).map(stretch).collect();
        Self { circuit: circuit.clone(), places, width, spans, is_owned: false, stretches }
    }

    /// The stretches that begin within those rows.
    pub fn part(&self, rows: Range<usize>) -> Self {
        let kept = self.each().zip(&self.stretches).filter(|((_, own), _)| rows.contains(&own.start));
        let stretches = kept.map(|(_, stretch)| stretch.clone()).collect();
        Self { circuit: self.circuit.clone(), spans: self.spans.clone(), stretches, ..*self }
    }

    /// The rows of each stretch.
    pub fn cuts(&self) -> Vec<Range<usize>> {
        self.each().map(|(_, rows)| rows).collect()
    }
}

impl Table<u128> {
    /// Column after column, the sums of its values and of their squares within each group of rows. Nothing travels.
    pub fn sums_by_group(&self, group: impl Fn(usize) -> usize, count: usize) -> [Shared; 2] {
        assert!(!self.is_owned, "every party's part of the mask must cover every column");
        let (circuit, zeros) = (&self.circuit, vec![0u128; count * self.width]);
        let (mut sums, mut squares) = (zeros.clone(), zeros);
        for (stretch, rows) in self.each().take_while(|_| circuit.is_alive()) {
            let groups: Vec<usize> = rows.map(&group).collect();
            for j in 0..self.width {
                let mut mask = vec![0; stretch.rows];
                self.known().for_each(|party| add(&mut mask, self.mask(stretch, party, j)));
                for (m, (r, group)) in mask.into_iter().zip(&groups).enumerate() {
                    // With `a = c − r`, the square is `c·(c − 2r) + r²`.
                    let (own, square) = if circuit.is_helper() {
                        (0, r.wrapping_mul(r))
                    } else {
                        let c = stretch.open[j][m];
                        let own = if circuit.leads() { c } else { 0 }.wrapping_sub(r);
                        (own, c.wrapping_mul(own.wrapping_sub(r)))
                    };
                    let at = j * count + group;
                    (sums[at], squares[at]) = (sums[at].wrapping_add(own), squares[at].wrapping_add(square));
                }
            }
        }
        [circuit.shares(sums, self.places, WIDEST), circuit.shares(squares, 2 * self.places, WIDEST)]
    }
}
