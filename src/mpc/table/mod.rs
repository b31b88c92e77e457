//! A table `A` that is opened once as `C = A + R`, and then serves in every product.
//!
//! The mask `R` is a sum of parts, each of which one party and the helper know. If parties bring their own columns, a part
//! covers its party's columns. If the table comes from shares, so that nobody has it in plain form, each part covers all.

mod joined;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::dealer::Pad;
use super::kernel::{Pairs, inner_products};
use super::ring::{Ring, bytes_for, narrow};
use super::{Circuit, Kind, Masked, Shared, in_turns, triangle};
use crate::block::chunks;

/// A stretch of rows has about this many cells and at least that many rows, and this many stretches travel at a time.
const STRETCH: (usize, usize) = (1 << 17, 512);
const AT_ONCE: usize = 4;
/// The rows for which bulky material is dealt at a time.
const RUN: usize = 256;

/// Columns, each as a vector.
type Columns<W> = Vec<Vec<W>>;

struct Stretch<W> {
    rows: usize,
    /// The parties have `C`, but not in the columns that they have `plain`.
    open: Columns<W>,
    /// For each party and each column that its part of the mask covers, the pad, if this member knows it.
    pads: Vec<Vec<Option<Pad>>>,
    plain: Columns<i64>,
}

#[derive(Clone)]
pub struct Table<W> {
    circuit: Circuit,
    pub places: i32,
    pub width: usize,
    /// The columns that each party's part of the mask covers.
    spans: Vec<Range<usize>>,
    is_owned: bool,
    stretches: Vec<Arc<Stretch<W>>>,
}

fn stretch_rows(width: usize) -> usize {
    (STRETCH.0 / width.max(1)).max(STRETCH.1)
}

fn slices<W>(columns: &[impl AsRef<[W]>]) -> Vec<&[W]> {
    columns.iter().map(AsRef::as_ref).collect()
}

/// Joins two vectors entry by entry.
fn zipped<A: Copy, B: Copy, W>(left: &[A], right: &[B], join: impl Fn(A, B) -> W) -> Vec<W> {
    left.iter().zip(right).map(|(&a, &b)| join(a, b)).collect()
}

fn padded<W: Ring>(plain: &[i64], mask: &[W]) -> Vec<W> {
    zipped(plain, mask, |value, pad| W::of(value as u128).plus(pad))
}

impl<W: Ring> Table<W> {
    /// Opens all parties' columns, of which each has as many as `widths` says. `own(j, rows)` gives some rows of this
    /// party's column `j`, as whole numbers of the last place.
    pub async fn open(
        circuit: &Circuit,
        rows: usize,
        widths: &[usize],
        places: i32,
        own: impl Fn(usize, Range<usize>) -> Vec<i64>,
    ) -> Self {
        let span = |party: usize| widths[..party].iter().sum()..widths[..=party].iter().sum();
        let (spans, width): (Vec<Range<usize>>, usize) = ((0..widths.len()).map(span).collect(), widths.iter().sum());
        let stretch = async |rows: Range<usize>| {
            let count = widths.get(circuit.index).copied().unwrap_or_default();
            let plain: Columns<i64> = (0..count).map(|j| own(j, rows.clone())).collect();
            let (pads, height) = (Self::pads(circuit, &spans), rows.len());
            let post = |(party, j): (usize, usize)| {
                let own = pads[party][j].filter(|_| party == circuit.index);
                let column: Vec<W> = own.map_or_else(Vec::new, |pad| padded(&plain[j], &pad.words(height)));
                (party, circuit.post((party, Kind::Masked, None), height, &column, size_of::<W>()))
            };
            let slips: Vec<_> =
                (0..widths.len()).flat_map(|at| (0..widths[at]).map(move |j| (at, j))).map(post).collect();
            let inbox = circuit.round().await;
            let read = |(party, slip): &(usize, _)| {
                let mut column =
                    vec![W::zeroed(); height * usize::from(*party != circuit.index && !circuit.is_helper())];
                inbox.add(slip, &mut column);
                column
            };
            Arc::new(Stretch { rows: height, open: slips.iter().map(read).collect(), pads, plain })
        };
        let stretches = in_turns(Self::stretches(rows, width).map(stretch), AT_ONCE, Vec::new(), Vec::push).await;
        Self { circuit: circuit.clone(), places, width, spans, is_owned: true, stretches }
    }

    /// Opens a table that comes as shares, column after column.
    pub async fn from_shares(values: &Shared, rows: usize) -> Self {
        let (circuit, width, size) = (&values.circuit, values.len() / rows, size_of::<W>());
        assert!(values.bits >= W::BITS, "the shares' ring is too narrow for the table");
        let spans = vec![0..width; circuit.cast.parties];
        let stretch = async |range: Range<usize>| {
            let cells = (0..width).flat_map(|j| range.clone().map(move |m| j * rows + m));
            let (mut words, pads) = (narrow::<W>(&values.gather(cells).settled().words), Self::pads(circuit, &spans));
            for (column, pad) in
                words.chunks_mut(range.len()).zip(pads.get(circuit.index).into_iter().flatten().flatten())
            {
                column.iter_mut().zip(pad.words(range.len())).for_each(|(word, pad)| *word = word.plus(pad));
            }
            circuit.add_up(Kind::Masked, None, &mut words, size).await;
            let open = words.chunks(range.len()).filter(|_| !circuit.is_helper()).map(<[W]>::to_vec).collect();
            Arc::new(Stretch { rows: range.len(), open, pads, plain: Vec::new() })
        };
        let stretches = in_turns(Self::stretches(rows, width).map(stretch), AT_ONCE, Vec::new(), Vec::push).await;
        Self { circuit: circuit.clone(), places: values.places, width, spans, is_owned: false, stretches }
    }

    fn pads(circuit: &Circuit, spans: &[Range<usize>]) -> Vec<Vec<Option<Pad>>> {
        spans.iter().enumerate().map(|(party, span)| span.clone().map(|_| circuit.pad(party)).collect()).collect()
    }

    fn stretches(rows: usize, width: usize) -> impl Iterator<Item = Range<usize>> {
        chunks(0..rows, stretch_rows(width))
    }

    /// Cuts rows into pieces that each travel at once, for callers that do not keep the whole table.
    pub fn pieces(rows: usize, width: usize) -> impl Iterator<Item = Range<usize>> {
        chunks(0..rows, 2 * stretch_rows(width))
    }

    /// The rows of several tables with the same columns, one below the other.
    pub fn stacked(tables: &[Self]) -> Self {
        Self { stretches: tables.iter().flat_map(|table| table.stretches.clone()).collect(), ..tables[0].clone() }
    }

    /// Each stretch, with its rows' positions in the table.
    fn each(&self) -> impl Iterator<Item = (&Stretch<W>, Range<usize>)> {
        self.stretches.iter().scan(0, |end, own| Some((&**own, std::mem::replace(end, *end + own.rows)..*end)))
    }

    pub fn rows(&self) -> usize {
        self.stretches.iter().map(|own| own.rows).sum()
    }

    /// Calls `visit` with each piece of this party's own columns: its column, its rows and its values.
    pub fn visit_own(&self, mut visit: impl FnMut(usize, Range<usize>, &[i64])) {
        for (stretch, rows) in self.each() {
            stretch.plain.iter().enumerate().for_each(|(j, values)| visit(j, rows.clone(), values));
        }
    }

    /// The parties whose parts of the mask this member knows.
    fn known(&self) -> Range<usize> {
        if self.circuit.is_helper() { 0..self.spans.len() } else { self.circuit.index..self.circuit.index + 1 }
    }

    /// A party's part of the mask in the column `j` of the table. It is empty unless this member knows it.
    fn mask(&self, stretch: &Stretch<W>, party: usize, j: usize) -> Vec<W> {
        let pad = j.checked_sub(self.spans[party].start).and_then(|own| *stretch.pads[party].get(own)?);
        pad.map_or_else(Vec::new, |pad| pad.words(stretch.rows))
    }

    /// At a party, the column `j` of `C`, given that party's part of the mask in it.
    fn opened<'a>(&self, stretch: &'a Stretch<W>, j: usize, mask: &[W]) -> Cow<'a, [W]> {
        match &stretch.open[j][..] {
            [] => padded(&stretch.plain[j - self.spans[self.circuit.index].start], mask).into(),
            column => column.into(),
        }
    }

    /// Calls `visit` with pieces of columns and their factors, whose products add up to this member's share of `A·x`.
    /// With `x = d − s`, that is `C·x − R·d` at a party, and `R·s` at the helper.
    fn visit_terms(&self, x: &Masked, columns: Range<usize>, mut visit: impl FnMut(usize, Range<usize>, &[W], &[W])) {
        assert!(x.carry.is_none(), "a product with a table needs an exact mask");
        let (shares, mut known) = (narrow::<W>(&x.shares.words), narrow::<W>(&x.known));
        known.iter_mut().filter(|_| !self.circuit.is_helper()).for_each(|word| *word = W::zeroed().minus(*word));
        for (stretch, rows) in self.each().take_while(|_| self.circuit.is_alive()) {
            for j in columns.clone() {
                for mask in self.known().map(|party| self.mask(stretch, party, j)) {
                    visit(j, rows.clone(), &mask, &known);
                    if !self.circuit.is_helper() {
                        visit(j, rows.clone(), &self.opened(stretch, j, &mask), &shares);
                    }
                }
            }
        }
    }

    fn result(&self, words: Vec<W>, factor: &Masked) -> Shared {
        let words = words.into_iter().map(W::widened).collect();
        self.circuit.shares(words, self.places + factor.shares.places, factor.shares.bits.min(W::BITS))
    }

    /// `A·x`.
    pub fn scores(&self, x: &Masked) -> Shared {
        let mut out = vec![W::zeroed(); self.rows()];
        self.visit_terms(x, 0..self.width, |j, rows, column, x| {
            out[rows].iter_mut().zip(column).for_each(|(sum, &cell)| *sum = sum.plus(cell.times(x[j])));
        });
        self.result(out, x)
    }

    /// `Aᵀ·v`, for each of the vectors that follow each other in `v`.
    pub fn correlate(&self, v: &Masked) -> Shared {
        let height = self.rows().max(1);
        let mut out = vec![W::zeroed(); self.width * (v.len() / height).max(1)];
        self.visit_terms(v, 0..self.width, |j, rows, column, vectors| {
            for (sum, v) in out[j..].iter_mut().step_by(self.width).zip(vectors.chunks(height)) {
                *sum = column.iter().zip(&v[rows.clone()]).fold(*sum, |sum, (&cell, &own)| sum.plus(cell.times(own)));
            }
        });
        self.result(out, v)
    }

    /// Some columns, one after another, with each row times its weight.
    pub fn weighted(&self, weights: &Masked, columns: Range<usize>) -> Shared {
        let (height, first) = (self.rows(), columns.start);
        let mut out = vec![W::zeroed(); height * columns.len()];
        self.visit_terms(weights, columns, |j, rows, column, weights| {
            let sums = out[(j - first) * height..][rows.clone()].iter_mut();
            sums.zip(column).zip(&weights[rows]).for_each(|((sum, &cell), &own)| *sum = sum.plus(cell.times(own)));
        });
        self.result(out, weights)
    }

    /// Adds inner products, or subtracts them, to the upper triangle. The two sets of columns begin at `firsts`.
    /// With `Pairs::All`, each product is added at its own place and at its mirror image.
    fn accumulate<V: Ring>(&self, out: &mut [V], sides: [&[&[V]]; 2], firsts: [usize; 2], is_upper: bool, sign: i8) {
        let pairs = if is_upper { Pairs::Upper(firsts[0], firsts[1]) } else { Pairs::All };
        inner_products(
            sides,
            pairs,
            || self.circuit.is_alive(),
            |i, j, term| {
                let (i, j) = (firsts[0] + i, firsts[1] + j);
                let factor = V::of((sign * (1 + i8::from(!is_upper && i == j))) as u128);
                out[triangle::index(i, j)] = out[triangle::index(i, j)].plus(term.times(factor));
            },
        );
    }

    /// The upper triangle of `AᵀA`, for which nothing travels. For `i ≤ j`, `aᵢᵀaⱼ = cᵢᵀaⱼ − rᵢᵀcⱼ + rᵢᵀrⱼ`, and an owner
    /// takes the products of its own columns directly.
    pub fn moments(&self) -> Shared {
        let (mut out, index) = (vec![W::zeroed(); triangle::length(self.width)], self.circuit.index);
        for (stretch, _) in self.each() {
            let masks =
                |party: usize| self.spans[party].clone().map(|j| self.mask(stretch, party, j)).collect::<Vec<_>>();
            if self.circuit.is_helper() {
                let masks: Vec<Columns<W>> = self.known().map(masks).collect();
                for (p, q) in triangle::pairs(self.spans.len()).filter(|&(p, q)| p < q || !self.is_owned) {
                    let firsts = [self.spans[p].start, self.spans[q].start];
                    self.accumulate(&mut out, [&slices(&masks[p]), &slices(&masks[q])], firsts, p == q, 1);
                }
                continue;
            }
            let (span, masks, open) = (self.spans[index].clone(), masks(index), slices(&stretch.open));
            let share = |(at, mask): (usize, &Vec<W>)| match stretch.plain.get(at) {
                Some(plain) => plain.iter().map(|&value| W::of(value as u128)).collect(),
                None => zipped(open[at], mask, |c, r| if self.circuit.leads() { c } else { W::zeroed() }.minus(r)),
            };
            let own: Columns<W> = masks.iter().enumerate().map(share).collect();
            let (mut left, later) = (open.clone(), if self.is_owned { span.end } else { 0 });
            if self.is_owned {
                left[span.clone()].copy_from_slice(&slices(&own));
            }
            self.accumulate(&mut out, [&left, &slices(&own)], [0, span.start], true, 1);
            self.accumulate(&mut out, [&slices(&masks), &open[later..]], [span.start, later], true, -1);
        }
        self.circuit.shares(out.into_iter().map(W::widened).collect(), 2 * self.places, W::BITS)
    }

    /// The upper triangle of `AᵀWA` in the ring of `V`, for the columns rounded to that many places.
    ///
    /// Rounding `C` and the masks rounds the table. With the weights `e − s`, all terms of `(e − s)(C − R)(C − R)ᵀ` but two
    /// are at hand. The helper deals `s·R`. For `e·R·Rᵀ`, one of each two parties sends the other its part of `e·R`, under
    /// a pad that the helper takes out again.
    pub async fn gram<V: Ring>(&self, weights: &Masked, places: i32) -> Shared {
        let (shift, ring) = (self.places - places, weights.shares.bits.min(V::BITS));
        assert!(weights.carry.is_none() && shift + ring <= W::BITS, "the weights or the table do not fit the ring");
        let stretch = |(stretch, rows): (_, Range<usize>)| {
            let weights = [&weights.known, &weights.shares.words].map(|words| narrow::<V>(&words[rows.clone()]));
            self.gram_of(stretch, weights, shift, bytes_for(ring))
        };
        let add = |sums: &mut Vec<V>, own: Vec<V>| sums.iter_mut().zip(own).for_each(|(sum, x)| *sum = sum.plus(x));
        let at_once = AT_ONCE.max(AT_ONCE * STRETCH.0 * self.stretches.len() / (self.rows() * self.width).max(1));
        let zeros = vec![V::zeroed(); triangle::length(self.width)];
        let sums = in_turns(self.each().map(stretch), at_once, zeros, add).await;
        self.circuit.shares(sums.into_iter().map(V::widened).collect(), 2 * places + weights.shares.places, ring)
    }

    async fn gram_of<V: Ring>(&self, stretch: &Stretch<W>, weights: [Vec<V>; 2], shift: i32, size: usize) -> Vec<V> {
        let ([known, shares], circuit, parties) = (weights, &self.circuit, self.spans.len());
        let (is_helper, height, half) = (circuit.is_helper(), stretch.rows, (1u128 << shift) >> 1);
        let round = |words: &[W]| words.iter().map(|word| V::of(word.widened().wrapping_add(half) >> shift)).collect();
        let (mut parts, mut own_open) = (vec![Columns::<V>::new(); parties], Columns::<V>::new());
        for (party, j) in self.known().flat_map(|party| self.spans[party].clone().map(move |j| (party, j))) {
            let mask = self.mask(stretch, party, j);
            own_open.extend((self.is_owned && !is_helper).then(|| round(&self.opened(stretch, j, &mask))));
            parts[party].push(round(&mask));
        }
        let weigh = |part: &Columns<V>| part.iter().map(|column| zipped(column, &known, V::times)).collect();
        let (weighted, mut out): (Vec<Columns<V>>, _) =
            (parts.iter().map(weigh).collect(), vec![V::zeroed(); triangle::length(self.width)]);

        // Each party sends to half of the others, so that all have about as much to do.
        let mut slips = Vec::new();
        for (p, q) in
            triangle::pairs(parties).filter(|&(p, q)| p < q && !(self.spans[p].is_empty() || self.spans[q].is_empty()))
        {
            let (from, to) = if 2 * (q - p) <= parties { (p, q) } else { (q, p) };
            let (count, firsts) = (self.spans[from].len() * height, [self.spans[from].start, self.spans[to].start]);
            let mut words = if is_helper { vec![V::zeroed(); count] } else { weighted[from].concat() };
            circuit.pads(from, &mut words, size);
            let slip = circuit.post((from, Kind::Masked, Some(to)), count, &words, size);
            slips.extend((to == circuit.index).then_some((slip, count, firsts)));
            if is_helper {
                // The helper's own term `−s·R·Rᵀ` has the same other factor as its pads.
                let pads = words.chunks(height).zip(&weighted[from]).map(|(pads, own)| zipped(pads, own, V::plus));
                self.accumulate(&mut out, [&slices(&pads.collect::<Vec<_>>()), &slices(&parts[to])], firsts, false, -1);
            }
        }
        let inbox = circuit.round().await;
        for (slip, count, firsts) in slips {
            let mut words = vec![V::zeroed(); count];
            inbox.add(&slip, &mut words);
            let theirs: Vec<&[V]> = words.chunks(height).collect();
            self.accumulate(&mut out, [&theirs, &slices(&parts[circuit.index])], firsts, false, 1);
        }
        drop(inbox);
        for party in self.known() {
            let (sides, sign) =
                ([&slices(&weighted[party])[..], &slices(&parts[party])], if is_helper { -1 } else { 1 });
            self.accumulate(&mut out, sides, [self.spans[party].start; 2], true, sign);
        }

        for rows in chunks(0..height, RUN) {
            // A party gets its share of `w·R`, which is its own `e·R` less what the helper deals of `s·R`.
            let add_weighted = |words: &mut [V], join: fn(V, V) -> V| {
                for party in self.known() {
                    let columns = words[self.spans[party].start * rows.len()..].chunks_mut(rows.len());
                    for (sums, own) in columns.zip(&weighted[party]) {
                        sums.iter_mut().zip(&own[rows.clone()]).for_each(|(sum, &word)| *sum = join(*sum, word));
                    }
                }
            };
            let mut masks = circuit.deal(self.width * rows.len(), size, || {
                let mut words = vec![V::zeroed(); self.width * rows.len()];
                add_weighted(&mut words, V::minus);
                words
            });
            if is_helper {
                continue;
            }
            add_weighted(&mut masks, V::plus);
            let mut own = own_open.iter().map(|column| column[rows.clone()].to_vec());
            let rounded = |column: &Vec<W>| column.get(rows.clone()).map(round).or_else(|| own.next());
            let open: Columns<V> = stretch.open.iter().filter_map(rounded).collect();
            let masks: Vec<&[V]> = masks.chunks(rows.len()).collect();
            let cells =
                |(open, mask): (&Vec<V>, &&[V])| zipped(&zipped(open, &shares[rows.clone()], V::times), mask, V::minus);
            let cells: Columns<V> = open.iter().zip(&masks).map(cells).collect();
            self.accumulate(&mut out, [&slices(&cells), &slices(&open)], [0, 0], true, 1);
            self.accumulate(&mut out, [&slices(&open), &masks], [0, 0], true, -1);
        }
        out
    }
}
