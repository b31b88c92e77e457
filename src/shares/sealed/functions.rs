//! Roots, reciprocals, logarithms, the exponential and the logistic function.

use std::f64::consts::LN_2;
use std::ops::Range;
use std::sync::LazyLock;

use super::PLACES;
use super::exchange::Circuit;
use super::series::Series;
use super::word::{add, encode};
use crate::error::{Result, require};
use crate::shares::Wire;

pub const EXP_RANGE: Range<f64> = -32.0..16.0;
pub const LOGISTIC_RANGE: Range<f64> = -22.0..22.0;
/// The exponential is the series of a root, squared this often.
const SQUARINGS: i32 = 4;

/// In the order of their series.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Function {
    Root,
    InverseRoot,
    Reciprocal,
    Logarithm,
}

/// A range with room for the error of a coarse comparison.
fn widened(range: Range<f64>) -> Range<f64> {
    range.start - 1e-3..range.end + 1e-3
}

/// Its period must be a power of two, as a mantissa can fill the ring.
static MANTISSAS: LazyLock<Series> =
    LazyLock::new(|| Series::fit(0.5..2.0, 4.0, 20, &[f64::sqrt, |m| m.sqrt().recip(), f64::recip, libm::log]));
static EXPONENTIAL: LazyLock<Series> =
    LazyLock::new(|| Series::fit(widened(EXP_RANGE), 192.0, 10, &[|x| libm::exp(x / f64::from(1 << SQUARINGS))]));
static LOGISTIC: LazyLock<Series> = LazyLock::new(|| {
    let functions: [fn(f64) -> f64; 3] =
        [|x| libm::log1p(libm::exp(x)), |x| (1.0 + libm::exp(-x)).recip(), |x| (2.0 + 2.0 * libm::cosh(x)).recip()];
    Series::fit(widened(LOGISTIC_RANGE), 52.0, 60, &functions)
});

impl<W: Wire> Circuit<'_, W> {
    /// Each function's values, one after another, of numbers from `2^exponents.start` to `2^exponents.end` that have
    /// `places`. No result may exceed 2³⁷.
    pub async fn powers(
        &mut self,
        shares: &[u128],
        places: u32,
        exponents: Range<i32>,
        functions: &[Function],
    ) -> Result<Vec<u128>> {
        let [first, top] = [exponents.start, exponents.end].map(|exponent| exponent + places as i32);
        require(0 <= first && first < top && top <= 125, "the largest exponent", "within the ring", top.into())?;
        let entry = |function: Function, k: i32| {
            let exponent = f64::from(k - places as i32);
            match function {
                Function::Root => libm::exp2(0.5 * exponent),
                Function::InverseRoot => libm::exp2(-0.5 * exponent),
                Function::Reciprocal => libm::exp2(-exponent),
                Function::Logarithm => LN_2 * exponent,
            }
        };
        let mut tables: Vec<Vec<u128>> = vec![(first..=top).map(|k| 1 << (top - k)).collect()];
        tables.extend(functions.iter().map(|&own| (first..=top).map(|k| encode(entry(own, k), PLACES)).collect()));
        let found = self.at_leading_digit(shares, first as u32, &tables).await?;
        let mantissas = self.multiply(shares, &found[0], 0).await?;
        let wanted: Vec<usize> = functions.iter().map(|&own| own as usize).collect();
        let values = self.evaluate(&MANTISSAS, &wanted, &mantissas, top as u32).await?;

        let parts = || functions.iter().zip(values.chunks(shares.len().max(1)).zip(&found[1..]));
        let factors = parts().filter(|part| *part.0 != Function::Logarithm).map(|(_, (own, scale))| (own, &scale[..]));
        let (left, right): (Vec<_>, Vec<_>) = factors.unzip();
        let (products, mut out) = (self.multiply(&left.concat(), &right.concat(), PLACES).await?, Vec::new());
        let mut products = &products[..];
        for (&function, (own, scale)) in parts() {
            if function == Function::Logarithm {
                let start = out.len();
                out.extend(own);
                add(&mut out[start..], scale);
            } else {
                out.extend(products.split_off(..own.len()).expect("a product for each"));
            }
        }
        Ok(out)
    }

    /// Of numbers in [`EXP_RANGE`].
    pub async fn exp(&mut self, shares: &[u128]) -> Result<Vec<u128>> {
        let mut values = self.evaluate(&EXPONENTIAL, &[0], shares, PLACES).await?;
        for _ in 0..SQUARINGS {
            values = self.multiply(&values, &values, PLACES).await?;
        }
        Ok(values)
    }

    /// `log(1 + eˣ)` and its first two derivatives, one after another, of numbers in [`LOGISTIC_RANGE`].
    pub async fn logistic(&mut self, shares: &[u128]) -> Result<Vec<u128>> {
        self.evaluate(&LOGISTIC, &[0, 1, 2], shares, PLACES).await
    }
}
