//! All parties' standardized columns on some rows, and their products with shared numbers.

use std::ops::Range;
use std::rc::Rc;

use faer::Mat;
use futures_util::future::join_all;
use ndarray::{ArrayBase, ArrayView1, ArrayView2, Ix2, ViewRepr};

use super::Task;
use crate::error::{Error, Result};
use crate::mpc::{Circuit, Lazy, Masked, PLACES, Shared, Table, WIDEST, in_turns, lazy, lazy_with, power_of_two};

/// The places of the columns, of their copy for precise Hessians, and of exact sums over the rows.
pub(super) const COLUMN_PLACES: i32 = 40;
pub(super) const COARSE_PLACES: i32 = 24;
pub(super) const SUM_PLACES: i32 = 56;
/// A held-out value that is more deviations from the mean is out of range.
const FARTHEST: f64 = 2048.0;
/// Standardized columns that differ by less count as equal.
const EQUAL: f64 = 1e-10;

/// How a party's columns are centred and scaled. A constant one becomes zeros.
#[derive(Clone)]
pub(super) struct Standard {
    pub centres: Vec<f64>,
    pub scales: Vec<f64>,
    pub is_constant: Vec<bool>,
    /// If it is set, the standardized columns times this matrix take their place.
    pub basis: Option<Mat<f64>>,
}

impl Standard {
    pub fn new(block: ArrayView2<f64>, is_centred: bool) -> Result<Self> {
        let mut standard = Self::identity(block.ncols());
        for (at, column) in block.columns().into_iter().enumerate() {
            let (first, count) = (column[0], column.len() as f64);
            let centre = if is_centred { first + column.fold(0.0, |sum, x| sum + (x - first)) / count } else { 0.0 };
            let scale = (column.fold(0.0, |sum, x| sum + (x - centre) * (x - centre)) / count).sqrt();
            let is_constant = scale == 0.0 && column.iter().all(|&x| x == centre);
            if !(is_constant || scale > 1e-150 && scale.is_finite()) {
                return Err(Error::Column(at, "holds values too large or too small to square: rescale it"));
            }
            (standard.centres[at], standard.is_constant[at]) = (centre, is_constant);
            standard.scales[at] = if is_constant { 1.0 } else { scale };
        }
        Ok(standard)
    }

    pub fn identity(width: usize) -> Self {
        Self { centres: vec![0.0; width], scales: vec![1.0; width], is_constant: vec![false; width], basis: None }
    }

    fn applied(&self, block: ArrayView2<f64>) -> Mat<f64> {
        Mat::from_fn(block.nrows(), block.ncols(), |m, j| (block[[m, j]] - self.centres[j]) / self.scales[j])
    }

    /// Orthonormal columns with the same span, for a party whose penalty does not mind the basis.
    pub fn whitened(self, block: ArrayView2<f64>) -> Result<Self> {
        let parts = self.applied(block).qr().thin_R().svd();
        let parts = parts.map_err(|_| Error::Invalid("the columns have no singular values".into()))?;
        let mut sizes: Vec<f64> =
            parts.S().column_vector().iter().map(|own| own / (block.nrows() as f64).sqrt()).collect();
        sizes.resize(block.ncols(), 0.0);
        let entry = |i: usize, j: usize| if sizes[j] < EQUAL { 0.0 } else { parts.V()[(i, j)] / sizes[j] };
        let basis = Some(Mat::from_fn(sizes.len(), sizes.len(), entry));
        Ok(Self { is_constant: sizes.iter().map(|&size| size < EQUAL).collect(), basis, ..self })
    }

    /// Turns the coefficients of the table's columns into those of the party's own.
    pub fn coefficients(&self, values: &[f64]) -> Vec<f64> {
        let turned = |i: usize, basis: &Mat<f64>| basis.row(i).iter().zip(values).map(|(a, b)| a * b).sum();
        (0..values.len())
            .map(|i| self.basis.as_ref().map_or(values[i], |own| turned(i, own)) / self.scales[i])
            .collect()
    }
}

/// One member's view of all columns: its own values, and which variable is whose.
pub(super) struct Columns<'a> {
    pub circuit: &'a Circuit,
    pub task: &'a Task,
    pub standard: Standard,
    /// Each party's variables, and the intercept's.
    pub spans: Vec<Range<usize>>,
    pub intercept: Option<usize>,
    pub size: usize,
    pub height: usize,
    /// Written out like this, the view lets its lifetime be shortened.
    block: ArrayBase<ViewRepr<&'a f64>, Ix2, f64>,
    turned: Option<Mat<f64>>,
}

impl<'a> Columns<'a> {
    pub fn new(circuit: &'a Circuit, task: &'a Task, block: ArrayView2<'a, f64>, standard: Standard) -> Self {
        let (mut spans, mut intercept, mut size) = (Vec::new(), None, 0);
        for (party, width) in task.widths().into_iter().enumerate() {
            spans.push(size..size + width);
            size += width;
            if task.has_intercept && party == circuit.cast.holder {
                (intercept, size) = (Some(size), size + 1);
            }
        }
        let turned = standard.basis.as_ref().map(|basis| standard.applied(block) * basis);
        Self { circuit, task, standard, spans, intercept, size, height: block.nrows(), block, turned }
    }

    /// This member's variables.
    pub fn own(&self) -> Range<usize> {
        self.spans.get(self.circuit.index).cloned().unwrap_or_default()
    }

    /// A number for each variable from its owner, and zero for the intercept.
    pub fn owned(&self, values: impl IntoIterator<Item = f64>, places: i32) -> Shared {
        let mut spread = vec![0.0; self.size];
        spread[self.own()].iter_mut().zip(values).for_each(|(out, value)| *out = value);
        self.circuit.summed(spread, places)
    }

    /// 1 for each variable whose column is all zeros.
    pub fn constants(&self) -> Shared {
        self.owned(self.standard.is_constant.iter().map(|&own| f64::from(own)), 0)
    }

    /// An own column, with the centre and the factor that standardize it.
    fn column(&self, j: usize) -> (ArrayView1<'_, f64>, f64, f64) {
        match &self.turned {
            Some(turned) => (turned.col_as_slice(j).into(), 0.0, 1.0),
            None => {
                let Standard { centres, scales, is_constant, .. } = &self.standard;
                (self.block.column(j), centres[j], f64::from(!is_constant[j]) / scales[j])
            }
        }
    }

    /// Negative if some party has a value that is too far from those of the training rows.
    fn margin(&self) -> Shared {
        let is_far = |(column, centre, factor): (ArrayView1<f64>, f64, f64)| {
            column.iter().any(|value| ((value - centre) * factor).abs() > FARTHEST)
        };
        -self.circuit.summed([f64::from((0..self.block.ncols()).map(|j| self.column(j)).any(is_far))], 0)
    }

    pub async fn open(&self, rows: &[usize], places: i32) -> Table<u128> {
        let (mut widths, unit) = (self.task.widths(), power_of_two(places));
        widths[self.circuit.cast.holder] += usize::from(self.task.has_intercept);
        let own = |j: usize, range: Range<usize>| {
            if j == self.block.ncols() {
                return vec![1 << places; range.len()];
            }
            let (column, centre, factor) = self.column(j);
            let nearest = |value: f64| (value + 0.5f64.copysign(value)) as i64;
            rows[range].iter().map(|&row| nearest((column[row] - centre) * (factor * unit))).collect()
        };
        Table::open(self.circuit, rows.len(), &widths, places, own).await
    }
}

/// Some rows that are opened together, such as a fold.
#[derive(Clone)]
pub(super) struct Part<'a> {
    rows: Rc<[usize]>,
    table: Lazy<'a, Table<u128>>,
    coarse: Lazy<'a, Table<u128>>,
    /// The sums of the columns' products.
    moments: Lazy<'a, Shared>,
}

impl<'a> Part<'a> {
    pub fn new(columns: &'a Columns<'_>, rows: Rc<[usize]>) -> Self {
        let [table, coarse] =
            [COLUMN_PLACES, COARSE_PLACES].map(|places| lazy_with!([rows] columns.open(&rows, places).await));
        Self { moments: lazy_with!([table] table.await.moments()), rows, table, coarse }
    }
}

/// A mean over the rows is taken as their sum over `2^exponent`, the next power of two.
pub(super) struct Rows<'a> {
    pub columns: &'a Columns<'a>,
    pub circuit: &'a Circuit,
    pub count: usize,
    pub exponent: i32,
    pub table: Lazy<'a, Table<u128>>,
    /// The same with fewer places, which leaves room for the weights of a precise Hessian.
    pub coarse: Lazy<'a, Table<u128>>,
    /// The means of the columns' products.
    pub moments: Lazy<'a, Shared>,
    /// Negative if some value is out of range, which only one of a held-out row can be.
    pub margin: Shared,
    /// The rows' numbers, unless other sets of rows use the same tables.
    alone: Option<Rc<[usize]>>,
}

impl<'a> Rows<'a> {
    pub fn all(columns: &'a Columns<'a>) -> Self {
        let part = Part::new(columns, (0..columns.height).collect());
        Self { alone: Some(part.rows.clone()), ..Self::of_parts(columns, &[part]) }
    }

    pub fn held_out(columns: &'a Columns<'a>) -> Self {
        Self { margin: columns.margin(), ..Self::all(columns) }
    }

    pub fn of_parts(columns: &'a Columns<'a>, parts: &[Part<'a>]) -> Self {
        let count: usize = parts.iter().map(|part| part.rows.len()).sum();
        let exponent = count.next_power_of_two().ilog2() as i32;
        let stacked = |tables: Vec<Lazy<'a, Table<u128>>>| lazy(async { Table::stacked(&join_all(tables).await) });
        let table = stacked(parts.iter().map(|part| part.table.clone()).collect());
        let coarse = stacked(parts.iter().map(|part| part.coarse.clone()).collect());
        let sums = join_all(parts.iter().map(|part| part.moments.clone()));
        let moments = lazy(async move { Shared::total(sums.await).shifted(-exponent).at(SUM_PLACES).await });
        let margin = columns.circuit.zeros(1);
        Self { columns, circuit: columns.circuit, count, exponent, table, coarse, moments, margin, alone: None }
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
            None => work(self.table.clone().await, range).await,
        };
        let mut pieces: Vec<Range<usize>> = Table::<u128>::pieces(self.count, self.columns.size).collect();
        if self.alone.is_none() {
            pieces.splice(.., std::iter::once(0..self.count));
        }
        let add = |sum: &mut Shared, own: Shared| *sum = own + &*sum;
        in_turns(pieces.into_iter().map(piece), 3, self.circuit.zeros(1), add).await
    }

    /// Whether its moments come with those of other sets of rows, and so cost nothing more.
    pub fn is_shared(&self) -> bool {
        self.alone.is_none()
    }
}
