//! Arrays modulo 2¹²⁸, which NumPy holds as pairs of 64-bit words, and the arithmetic on them that needs no other party.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::convert::Floats;
use crate::error::require_length;
use crate::shares::sealed;

pub type Given<'py> = PyReadonlyArray1<'py, u64>;
pub type Words<'py> = Bound<'py, PyArray1<u64>>;

fn each<'a>(given: &'a Given) -> PyResult<impl ExactSizeIterator<Item = u128> + 'a> {
    Ok(given.as_slice()?.as_chunks::<2>().0.iter().map(|&pair| bytemuck::cast(pair)))
}

pub fn read(given: &Given) -> PyResult<Vec<u128>> {
    Ok(each(given)?.collect())
}

pub fn written(py: Python<'_>, words: impl IntoIterator<Item = u128>) -> Words<'_> {
    words.into_iter().map(bytemuck::cast).collect::<Vec<[u64; 2]>>().into_flattened().into_pyarray(py)
}

#[pyclass(frozen)]
pub struct Ring;

#[pymethods]
impl Ring {
    #[staticmethod]
    fn encode<'py>(values: Floats<'py>, places: u32) -> PyResult<Words<'py>> {
        Ok(written(values.py(), values.as_slice()?.iter().map(|&value| sealed::encode(value, places))))
    }

    #[staticmethod]
    fn decode<'py>(words: Given<'py>, places: u32) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(each(&words)?.map(|word| sealed::decode(word, places)).collect::<Vec<_>>().into_pyarray(words.py()))
    }

    #[staticmethod]
    fn combine<'py>(left: Given<'py>, a: i128, right: Given<'py>, b: i128) -> PyResult<Words<'py>> {
        require_length("a term", right.len()?, left.len()?)?;
        let sum = |(x, y): (u128, u128)| x.wrapping_mul(a as u128).wrapping_add(y.wrapping_mul(b as u128));
        Ok(written(left.py(), each(&left)?.zip(each(&right)?).map(sum)))
    }

    #[staticmethod]
    fn scale<'py>(words: Given<'py>, factors: Given<'py>) -> PyResult<Words<'py>> {
        let factors = read(&factors)?;
        Ok(written(words.py(), each(&words)?.zip(factors.iter().cycle()).map(|(x, &a)| x.wrapping_mul(a))))
    }

    #[staticmethod]
    fn accumulate<'py>(words: Given<'py>, length: usize) -> PyResult<Words<'py>> {
        let mut sums = read(&words)?;
        for own in sums.chunks_mut(length.max(1)) {
            (1..own.len()).for_each(|at| own[at] = own[at].wrapping_add(own[at - 1]));
        }
        Ok(written(words.py(), sums))
    }
}
