//! A party or the helper of a sealed fit.

use std::sync::{Mutex, PoisonError};

use numpy::{PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use super::convert::Floats;
use super::node::Node;
use super::shares::cast;
use super::words::{Given, Words, read, written};
use crate::error::{Error, Result, require, require_length};
use crate::runtime::Links;
use crate::shares::fresh_seeds;
use crate::shares::sealed::{self, Circuit, Function, Member};

/// The most bytes of what the label holder tells the helper.
const LONGEST_BRIEF: u64 = 1 << 22;

#[pyclass(frozen)]
pub struct Table(sealed::Table);

#[pyclass(frozen)]
pub struct Order(sealed::Order);

#[pyclass(frozen)]
pub struct Sealed {
    node: Py<Node>,
    /// With the bytes that it has sent, and had from the helper.
    member: Mutex<(Member, usize)>,
}

impl Sealed {
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        work: impl AsyncFnOnce(&mut Circuit<Links>) -> Result<T> + Send,
    ) -> PyResult<T> {
        let mut member = self.member.lock().unwrap_or_else(PoisonError::into_inner);
        let (member, bytes) = &mut *member;
        self.node.get().run_here(py, async |post, interrupt| {
            work(&mut Circuit { member, wire: &mut Links { post, interrupt, bytes } }).await
        })
    }

    fn map<'py>(
        &self,
        given: Given<'py>,
        work: impl AsyncFnOnce(&mut Circuit<Links>, Vec<u128>) -> Result<Vec<u128>> + Send,
    ) -> PyResult<Words<'py>> {
        let shares = read(&given)?;
        Ok(written(given.py(), self.run(given.py(), async |circuit| work(circuit, shares).await)?))
    }
}

fn require_multiple(count: usize, length: usize) -> Result<()> {
    require(count.is_multiple_of(length), "an array's length", "a multiple of its rows'", count as f64)
}

#[pymethods]
impl Sealed {
    #[classattr]
    const PLACES: u32 = sealed::PLACES;
    #[classattr]
    const RIDGE_PLACES: u32 = sealed::RIDGE_PLACES;
    #[classattr]
    const EXP_RANGE: (f64, f64) = (sealed::EXP_RANGE.start, sealed::EXP_RANGE.end);
    #[classattr]
    const LOGISTIC_RANGE: (f64, f64) = (sealed::LOGISTIC_RANGE.start, sealed::LOGISTIC_RANGE.end);

    #[new]
    fn new(py: Python<'_>, node: Py<Node>, holder: usize) -> PyResult<Self> {
        let (cast, index) = (cast(node.get(), holder)?, node.get().links.roll.index);
        let member = node.get().run_here(py, async |post, interrupt| {
            let wire = &mut Links { post, interrupt, bytes: &mut 0 };
            if index < cast.parties {
                Member::party(wire, cast, index).await
            } else {
                Ok(Member::helper(wire, cast, fresh_seeds(cast)?))
            }
        })?;
        Ok(Self { node, member: Mutex::new((member, 0)) })
    }

    #[staticmethod]
    fn inverse_places(size: usize) -> u32 {
        sealed::inverse_places(size)
    }

    fn take_bytes(&self) -> usize {
        std::mem::take(&mut self.member.lock().unwrap_or_else(PoisonError::into_inner).1)
    }

    fn brief(&self, py: Python<'_>, mut text: Vec<u8>) -> PyResult<Vec<u8>> {
        self.run(py, async |circuit| {
            let mut length = [text.len() as u64];
            circuit.brief(&mut length).await?;
            require(length[0] <= LONGEST_BRIEF, "the length of a task", "at most 4 MB", length[0] as f64)?;
            text.resize((length[0] as usize).next_multiple_of(8), b' ');
            let mut words: Vec<u64> = text.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)).collect();
            circuit.brief(&mut words).await?;
            Ok(words.into_iter().flat_map(u64::to_le_bytes).collect())
        })
    }

    fn reveal<'py>(&self, shares: Given<'py>, to: Option<usize>) -> PyResult<Words<'py>> {
        self.map(shares, async |circuit, shares| circuit.reveal(&shares, to).await)
    }

    fn cut<'py>(&self, shares: Given<'py>, shift: u32) -> PyResult<Words<'py>> {
        self.map(shares, async |circuit, shares| circuit.cut(shares, shift).await)
    }

    fn multiply<'py>(&self, left: Given<'py>, right: Option<Given<'py>>, shift: u32) -> PyResult<Words<'py>> {
        let right = right.as_ref().map(read).transpose()?;
        self.map(left, async |circuit, left| {
            require_multiple(left.len(), right.as_ref().unwrap_or(&left).len())?;
            circuit.multiply(&left, right.as_ref().unwrap_or(&left), shift).await
        })
    }

    fn cross<'py>(
        &self,
        left: Given<'py>,
        right: Option<Given<'py>>,
        length: usize,
        shift: u32,
    ) -> PyResult<Words<'py>> {
        let right = right.as_ref().map(read).transpose()?;
        self.map(left, async |circuit, left| {
            let right = right.as_ref().unwrap_or(&left);
            require_multiple(left.len(), length).and(require_multiple(right.len(), length))?;
            circuit.cross(&left, right, length.max(1), shift).await
        })
    }

    fn is_negative<'py>(&self, shares: Given<'py>, shift: Option<u32>) -> PyResult<Words<'py>> {
        self.map(shares, async |circuit, shares| circuit.is_negative(&shares, shift).await)
    }

    fn powers<'py>(
        &self,
        shares: Given<'py>,
        places: u32,
        low: i32,
        high: i32,
        names: Vec<String>,
    ) -> PyResult<Words<'py>> {
        let function = |name: String| match name.as_str() {
            "root" => Ok(Function::Root),
            "inverse_root" => Ok(Function::InverseRoot),
            "reciprocal" => Ok(Function::Reciprocal),
            "log" => Ok(Function::Logarithm),
            _ => Err(Error::Unknown { kind: "function", name }),
        };
        let functions = names.into_iter().map(function).collect::<Result<Vec<_>>>()?;
        self.map(shares, async |circuit, shares| circuit.powers(&shares, places, low..high, &functions).await)
    }

    fn exp<'py>(&self, shares: Given<'py>) -> PyResult<Words<'py>> {
        self.map(shares, async |circuit, shares| circuit.exp(&shares).await)
    }

    fn logistic<'py>(&self, shares: Given<'py>) -> PyResult<Words<'py>> {
        self.map(shares, async |circuit, shares| circuit.logistic(&shares).await)
    }

    fn invert<'py>(&self, matrix: Given<'py>) -> PyResult<Words<'py>> {
        self.map(matrix, async |circuit, matrix| circuit.invert(&matrix, matrix.len().isqrt()).await)
    }

    fn order(&self, py: Python<'_>, owner: usize, places: PyReadonlyArray1<u64>) -> PyResult<Order> {
        let places = places.as_array().to_vec();
        self.run(py, async |circuit| circuit.order(owner, places).await).map(Order)
    }

    fn reorder<'py>(&self, order: &Order, shares: Given<'py>) -> PyResult<Words<'py>> {
        require_multiple(shares.len()? / 2, order.0.length())?;
        self.map(shares, async |circuit, shares| circuit.reorder(&order.0, &shares).await)
    }

    fn table(
        &self,
        block: PyReadonlyArray2<f64>,
        centres: Floats,
        factors: Floats,
        widths: Vec<usize>,
        places: u32,
    ) -> PyResult<Table> {
        let (py, block, index) = (block.py(), block.as_array(), self.node.get().links.roll.index);
        require_length("the list of widths", widths.len(), self.node.get().parties)?;
        require_length("this party's columns", block.ncols(), widths.get(index).copied().unwrap_or_default())?;
        let scales = centres.as_slice()?.iter().zip(factors.as_slice()?);
        let own = block.columns().into_iter().zip(scales).map(|(column, (centre, factor))| {
            column.iter().map(|value| sealed::encode((value - centre) * factor, places)).collect()
        });
        let (own, rows) = (own.collect(), block.nrows());
        self.run(py, async |circuit| circuit.table(rows, &widths, own).await).map(Table)
    }

    fn scores<'py>(&self, table: &Table, x: Given<'py>, shift: u32) -> PyResult<Words<'py>> {
        require_length("the coefficients", x.len()? / 2, table.0.width())?;
        self.map(x, async |circuit, x| circuit.scores(&table.0, &x, shift).await)
    }

    fn correlate<'py>(&self, table: &Table, values: Given<'py>, shift: u32) -> PyResult<Words<'py>> {
        require_length("the rows' values", values.len()? / 2, table.0.rows)?;
        self.map(values, async |circuit, values| circuit.correlate(&table.0, &values, shift).await)
    }

    fn weighted<'py>(
        &self,
        table: &Table,
        weights: Given<'py>,
        first: usize,
        end: usize,
        shift: u32,
    ) -> PyResult<Words<'py>> {
        require_length("the weights", weights.len()? / 2, table.0.rows)?;
        self.map(weights, async |circuit, weights| circuit.weighted(&table.0, &weights, first..end, shift).await)
    }

    fn gram<'py>(&self, table: &Table, weights: Given<'py>, shifts: [u32; 2]) -> PyResult<Words<'py>> {
        require_length("the weights", weights.len()? / 2, table.0.rows)?;
        self.map(weights, async |circuit, weights| circuit.gram(&table.0, &weights, shifts).await)
    }

    fn moments<'py>(&self, py: Python<'py>, table: &Table, widths: Vec<usize>, shift: u32) -> PyResult<Words<'py>> {
        require_length("all columns", widths.iter().sum(), table.0.width())?;
        Ok(written(py, self.run(py, async |circuit| circuit.moments(&table.0, &widths, shift).await)?))
    }
}
