//! All parties' standardized columns on some rows, and their products with shared numbers.

use std::borrow::Cow;
use std::ops::Range;
use std::rc::Rc;

use futures_util::future::{OptionFuture, join_all};

use super::columns::Columns;
use super::{Data, Join, Response};
use crate::block::chunks;
use crate::mpc::{
    Circuit, Lazy, Masked, PLACES, Shared, Table, WIDEST, in_turns, lazy, lazy_with, power_of_two, ready,
};

/// The places of the columns, of their copy for precise Hessians, and of exact sums over the rows.
pub(super) const COLUMN_PLACES: i32 = 40;
pub(super) const COARSE_PLACES: i32 = 24;
pub(super) const SUM_PLACES: i32 = 56;
/// A joined table of more cells is worked on in stretches.
const LARGEST_PIECE: usize = 1 << 19;
/// The cells of the shared columns that are worked on at a time.
pub(super) const CELLS_AT_ONCE: usize = 1 << 18;

/// Some rows that are opened together, such as a fold.
#[derive(Clone)]
pub(super) struct Part<'a> {
    rows: Rc<[usize]>,
    table: Lazy<'a, Table<u128>>,
    coarse: Lazy<'a, Table<u128>>,
    /// The sums of the columns' products.
    moments: Lazy<'a, Shared>,
}

/// Where the tables of a task come from: the parties' own rows, or a join, which is opened once for all its positions.
pub(super) struct Source<'a> {
    columns: &'a Columns<'a>,
    joined: Option<(&'a Join, [Lazy<'a, Table<u128>>; 2])>,
}

impl<'a> Source<'a> {
    pub fn new(columns: &'a Columns<'a>, data: &'a Data<'_>) -> Self {
        let joined = data.joined.as_ref().map(|joined| {
            let is_whitened = (0..columns.spans.len()).any(|party| columns.task.whitens(party));
            let kept = joined.join.swap(None).filter(|_| joined.reuses && !is_whitened);
            let table = lazy(async move {
                let table =
                    if let Some(table) = kept { table } else { columns.open_joined(joined, COLUMN_PLACES).await };
                joined.join.swap(Some(table.clone()));
                table
            });
            (joined.join, [table, lazy(columns.open_joined(joined, COARSE_PLACES))])
        });
        Self { columns, joined }
    }

    /// After a join, the rows are positions that follow each other.
    pub fn part(&self, rows: Rc<[usize]>) -> Part<'a> {
        let columns = self.columns;
        let [table, coarse] = match self.joined.clone() {
            Some((_, whole)) => whole.map(|table| lazy_with!([rows] table.await.part(span_of(&rows)))),
            None => [COLUMN_PLACES, COARSE_PLACES].map(|places| lazy_with!([rows] columns.open(&rows, places).await)),
        };
        Part { moments: lazy_with!([table] table.await.moments()), rows, table, coarse }
    }

    /// All rows of the data.
    pub fn rows(&self, data: &Data) -> Rows<'a> {
        let part =
            self.part(data.joined.as_ref().map_or(0..self.columns.height, |own| own.positions.clone()).collect());
        Rows { alone: self.joined.is_none().then(|| part.rows.clone()), ..self.of_parts(&[part]) }
    }

    pub fn of_parts(&self, parts: &[Part<'a>]) -> Rows<'a> {
        let (columns, circuit, join) = (self.columns, self.columns.circuit, self.joined.as_ref().map(|own| own.0));
        let count: usize = parts.iter().map(|part| part.rows.len()).sum();
        let used = join.map_or(count, |join| join.filled(count));
        let exponent = used.next_power_of_two().ilog2() as i32;
        let stacked = |tables: Vec<Lazy<'a, Table<u128>>>| lazy(async { Table::stacked(&join_all(tables).await) });
        let table = stacked(parts.iter().map(|part| part.table.clone()).collect());
        let coarse = stacked(parts.iter().map(|part| part.coarse.clone()).collect());
        let sums = join_all(parts.iter().map(|part| part.moments.clone()));
        let moments = lazy(async move { Shared::total(sums.await).shifted(-exponent).at(SUM_PLACES).await });
        let (margins, positions) =
            (ready(vec![circuit.zeros(1)]), parts.iter().map(|part| span_of(&part.rows)).collect());
        Rows { columns, circuit, count, used, exponent, table, coarse, moments, margins, join, positions, alone: None }
    }

    /// A response for some of its rows. Unless the label holder knows which those are, it stays whole.
    pub fn response<'r>(&self, response: &'r Response, rows: &[usize]) -> Cow<'r, Response> {
        let is_known = self.joined.as_ref().is_none_or(|own| own.0.terms.is_in_place);
        if is_known { Cow::Owned(response.take(rows)) } else { Cow::Borrowed(response) }
    }
}

/// The upper triangle of the inner products of that many vectors, a stretch at a time. They are masked in the first of the
/// `rings`, and multiplied in the second.
pub(super) async fn long_gram(vectors: &Shared, count: usize, rings: [i32; 2]) -> Shared {
    let (length, mut sum) = (vectors.len() / count, vectors.circuit.zeros(1));
    for run in chunks(0..length, (CELLS_AT_ONCE / count).max(256)) {
        let part = vectors.gather((0..count).flat_map(|j| j * length + run.start..j * length + run.end));
        sum = part.mask_exactly(vectors.places, rings[0]).await.gram(run.len(), rings[1]) + sum;
    }
    sum
}

fn span_of(rows: &[usize]) -> Range<usize> {
    rows[0]..rows[0] + rows.len()
}

/// A mean over the rows is taken as their sum over `2^exponent`, the power of two next above those that are used.
pub(super) struct Rows<'a> {
    pub columns: &'a Columns<'a>,
    pub circuit: &'a Circuit,
    pub count: usize,
    /// Those with a match. After a join in place it is only an estimate.
    pub used: usize,
    pub exponent: i32,
    pub table: Lazy<'a, Table<u128>>,
    /// The same with fewer places, which leaves room for the weights of a precise Hessian.
    pub coarse: Lazy<'a, Table<u128>>,
    /// The means of the columns' products.
    pub moments: Lazy<'a, Shared>,
    /// One is negative if no measure may be opened, as held-out rows are too few or have a value that is out of range.
    pub margins: Lazy<'a, Vec<Shared>>,
    /// The hidden intersection, if there is one, and these rows' positions in it.
    pub join: Option<&'a Join>,
    positions: Rc<[Range<usize>]>,
    /// The rows' numbers, unless other sets of rows use the same tables.
    alone: Option<Rc<[usize]>>,
}

impl<'a> Rows<'a> {
    /// The same rows, with the margins of held-out ones that have those weights.
    pub fn held_out(self, weights: &[f64]) -> Self {
        let range = if self.join.is_none() { self.columns.margin() } else { self.circuit.zeros(1) };
        let least = self.columns.task.least_held_out as i32;
        let counted = (least > 0).then(|| self.picked(weights.iter().map(|&own| f64::from(own > 0.0)), 0));
        let margins = lazy(async move {
            let count = OptionFuture::from(counted).await.map(|own| own.sum() - least);
            [range].into_iter().chain(count).collect()
        });
        Self { margins, ..self }
    }

    /// The label holder's values on these rows, given one for each row of its response. A row without a match has zero.
    pub fn picked(&self, values: impl IntoIterator<Item = f64>, places: i32) -> Lazy<'a, Shared> {
        let Some(join) = self.join else { return ready(self.circuit.held(values, places)) };
        let (values, positions) =
            (values.into_iter().take_while(|_| self.circuit.leads()).collect(), self.positions.clone());
        lazy(async move { join.picked(values, &positions, places).await })
    }

    /// The same for pieces of the rows, from the value in each of the response's `count` rows. Only a join keeps them all.
    pub fn by_pieces(&self, value: impl Fn(usize) -> f64, count: usize) -> impl AsyncFn(Range<usize>) -> Shared {
        let all = self.join.map(|_| self.picked((0..count).map(&value), PLACES));
        async move |rows: Range<usize>| match all.clone() {
            Some(all) => all.await.slice(rows),
            None => self.circuit.held(rows.map(&value), PLACES),
        }
    }

    /// 1 for each row with a match.
    pub fn ones(&self) -> Lazy<'a, Shared> {
        let ones = vec![1.0; self.count];
        if self.join.is_some_and(|join| join.terms.is_in_place) {
            self.picked(ones, 0)
        } else {
            ready(self.circuit.held(ones, 0))
        }
    }

    /// The sum of such values over the span.
    pub fn mean_of(&self, values: impl Iterator<Item = f64>) -> Lazy<'a, Shared> {
        if self.join.is_none() {
            return ready(self.circuit.held([values.sum::<f64>() / self.span()], SUM_PLACES));
        }
        let (values, exponent) = (self.picked(values, PLACES), self.exponent);
        lazy(async move { values.await.sum().shifted(-exponent) })
    }

    /// No column's sum of squares is above this.
    pub fn extent(&self) -> usize {
        self.join.map_or(self.columns.height, Join::longest)
    }

    /// The number that sums are divided by.
    pub fn span(&self) -> f64 {
        power_of_two(self.exponent)
    }

    pub async fn scores(&self, z: impl Future<Output = Masked>) -> Shared {
        let (table, z) = futures_util::join!(self.table.clone(), z);
        table.scores(&z)
    }

    /// The bits of a ring that holds the sums of `correlate`, for values within ±1 that have that many places.
    pub fn ring_for(&self, places: i32) -> i32 {
        ((places + COLUMN_PLACES + self.exponent + 10) & !7).min(WIDEST)
    }

    /// Each column's mean product with the values, in their ring.
    pub async fn correlate(&self, values: &Shared) -> Shared {
        let (table, values) = futures_util::join!(self.table.clone(), values.mask_exactly(PLACES, values.bits));
        table.correlate(&values).shifted(-self.exponent)
    }

    /// The mean products of the columns under weights whose mean is at most about `2^largest`.
    ///
    /// Unless it `is_precise`, columns and weights have about 14 and 20 binary digits, and the sums fit into 64 bits.
    pub async fn gram(&self, weights: &Shared, largest: i32, is_precise: bool) -> Shared {
        let sums = if is_precise {
            let places = PLACES.min(124 - 2 * COARSE_PLACES - 3 * self.exponent / 2 - largest);
            let (table, weights) = futures_util::join!(self.coarse.clone(), weights.mask_exactly(places, WIDEST));
            table.gram::<u128>(&weights, COARSE_PLACES).await
        } else {
            let room = 59 - self.exponent;
            let own = (3 * room / 10).min(16);
            let places = room - 2 * own - largest;
            let weights =
                weights.narrowed(places, if weights.bits - weights.places + places < 64 { largest + 24 } else { 62 });
            let (table, weights) = futures_util::join!(self.table.clone(), weights.mask_exactly(places, 64));
            table.gram::<u64>(&weights, own).await
        };
        sums.shifted(-self.exponent)
    }

    /// Adds up what `work` makes of each piece of the table, given the piece's rows. If no other set of rows needs the
    /// table, only a few pieces are in memory at a time.
    pub async fn in_one_pass(&self, work: impl AsyncFn(Table<u128>, Range<usize>) -> Shared) -> Shared {
        let piece = async |range: Range<usize>| match &self.alone {
            Some(rows) => work(self.columns.open(&rows[range.clone()], COLUMN_PLACES).await, range).await,
            None => work(self.table.clone().await.part(range.clone()), range).await,
        };
        let pieces: Vec<Range<usize>> = match (&self.alone, self.join) {
            (Some(_), _) => Table::<u128>::pieces(self.count, self.columns.size).collect(),
            (_, Some(_)) if self.count * self.columns.size > LARGEST_PIECE => self.table.clone().await.cuts(),
            _ => std::iter::once(0..self.count).collect(),
        };
        let add = |sum: &mut Shared, own: Shared| *sum = own + &*sum;
        in_turns(pieces.into_iter().map(piece), 3, self.circuit.zeros(1), add).await
    }

    /// Whether its moments come with those of other sets of rows, and so cost nothing more.
    pub fn is_shared(&self) -> bool {
        self.alone.is_none()
    }
}
