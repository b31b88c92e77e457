//! One member's own columns, standardized, and how all parties' are opened.

use std::ops::Range;

use faer::Mat;
use ndarray::{ArrayBase, ArrayView1, ArrayView2, Ix2, ViewRepr};

use super::{Joined, Task};
use crate::error::{Error, Result};
use crate::mpc::{Circuit, Ring, Shared, Table, power_of_two};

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

    /// Each variable's owner, and its number among that party's columns unless it is the intercept.
    pub fn variables(&self) -> impl Iterator<Item = (usize, Option<usize>)> {
        self.spans.iter().enumerate().flat_map(|(party, span)| {
            let intercept = self.intercept.filter(|_| party == self.circuit.cast.holder).map(|_| None);
            (0..span.len()).map(Some).chain(intercept).map(move |j| (party, j))
        })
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
    pub fn margin(&self) -> Shared {
        let is_far = |(column, centre, factor): (ArrayView1<f64>, f64, f64)| {
            column.iter().any(|value| ((value - centre) * factor).abs() > FARTHEST)
        };
        -self.circuit.summed([f64::from((0..self.block.ncols()).map(|j| self.column(j)).any(is_far))], 0)
    }

    pub async fn open<W: Ring>(&self, rows: &[usize], places: i32) -> Table<W> {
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

    /// The same at all positions of a join.
    pub async fn open_joined<W: Ring>(&self, Joined { join, parts, .. }: &Joined<'_>, places: i32) -> Table<W> {
        let variables: Vec<_> = self.variables().collect();
        let column = async |at: usize| match variables[at] {
            (holder, None) if !join.terms.is_in_place => (self.circuit.held(vec![1.0; join.height], places), holder),
            (owner, j) => {
                let own = j.filter(|_| owner == self.circuit.index).map(|j| self.column(j));
                let value =
                    |row: usize| own.as_ref().map_or(1.0, |(column, centre, factor)| (column[row] - centre) * factor);
                join.column(owner, value, (places, W::BITS), false).await
            }
        };
        Table::of_columns(self.circuit, parts, (self.size, join.at_once()), places, column).await
    }
}
