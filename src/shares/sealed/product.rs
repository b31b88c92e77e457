//! Products, by Beaver's method, and the cut that brings their binary places back.
//!
//! With `x + r` and `y + s` open, `x·y = x·(y + s) − (x + r)·s + r·s`. The parties have shares of the first two terms, and
//! the helper has the last.

use super::exchange::{Circuit, Masked};
use super::word::{add_inner_products, add_products};
use crate::error::Result;
use crate::shares::Wire;

/// Added before a cut, which takes only numbers from 0 to 2¹²⁷.
const LIFT: u128 = 1 << 126;

/// A factor on the left or on the right, as its two parts in the formula. The helper's first parts are empty.
pub(super) type Factor<'a> = [&'a [u128]; 2];

impl Masked<u128> {
    pub(super) fn left<'a>(&'a self, shares: &'a [u128], range: std::ops::Range<usize>) -> Factor<'a> {
        if self.open.is_empty() { [&[], &self.mask[range]] } else { [&shares[range.clone()], &self.open[range]] }
    }

    /// Makes it the right factor.
    pub(super) fn negated(mut self) -> Self {
        self.mask.iter_mut().take(self.open.len()).for_each(|word| *word = word.wrapping_neg());
        self
    }

    pub(super) fn right(&self, range: std::ops::Range<usize>) -> Factor<'_> {
        [self.open.get(range.clone()).unwrap_or_default(), &self.mask[range]]
    }
}

/// The helper's term, or a party's shares of the others, of `left · rightᵀ` for matrices with rows of that length.
pub(super) fn inner_products(left: Factor, right: Factor, length: usize) -> Vec<u128> {
    let mut out = vec![0; left[1].len() / length * (right[1].len() / length)];
    for (left, right) in left.into_iter().zip(right) {
        let [left, right] = [left, right].map(|matrix| matrix.chunks(length).collect::<Vec<_>>());
        add_inner_products(&mut out, &left, &right, |_, _| true);
    }
    out
}

impl<W: Wire> Circuit<'_, W> {
    /// Divides numbers within ±2¹²⁶ by `2^shift`. It rounds up or down at random, without bias.
    pub async fn cut(&mut self, mut shares: Vec<u128>, mut shift: u32) -> Result<Vec<u128>> {
        while shift > 0 {
            let step = shift.min(u64::BITS);
            let lift = if self.leads() { LIFT } else { 0 };
            shares.iter_mut().for_each(|share| *share = share.wrapping_add(lift));
            let Masked { open, mask } = self.mask(&shares).await?;
            shares = self.deal(mask.len(), || mask.iter().map(|r| (r >> step).wrapping_neg()).collect()).await?;
            let tops = self.deal(mask.len(), || mask.iter().map(|r| (r >> 127) as u64).collect()).await?;
            for ((share, open), top) in shares.iter_mut().zip(open).zip(tops) {
                // The sum with the mask has wrapped around if the mask's top bit is set, and its own is not.
                let wrapped = (u128::from(top) * (1 - (open >> 127))) << (128 - step);
                let known = if lift > 0 { (open >> step).wrapping_sub(LIFT >> step) } else { 0 };
                *share = share.wrapping_add(wrapped).wrapping_add(known);
            }
            shift -= step;
        }
        Ok(shares)
    }

    /// Turns the terms of a product into shares.
    pub(super) async fn finish(&mut self, terms: Vec<u128>, shift: u32) -> Result<Vec<u128>> {
        if shift == 0 { self.settle(terms).await } else { self.cut(terms, shift).await }
    }

    /// Masks two factors in one exchange, and applies `product` to them.
    async fn with_factors(
        &mut self,
        [left, right]: [&[u128]; 2],
        product: impl FnOnce(Factor, Factor) -> Vec<u128>,
    ) -> Result<Vec<u128>> {
        if std::ptr::eq(left, right) {
            let masked = self.mask(left).await?.negated();
            return Ok(product(masked.left(left, 0..left.len()), masked.right(0..left.len())));
        }
        let masked = self.mask(&[left, right].concat()).await?.negated();
        Ok(product(masked.left(left, 0..left.len()), masked.right(left.len()..left.len() + right.len())))
    }

    /// Entry by entry. The right factor is repeated as often as it fits into the left one.
    pub async fn multiply(&mut self, left: &[u128], right: &[u128], shift: u32) -> Result<Vec<u128>> {
        let (mut out, length) = (vec![0; left.len()], right.len().max(1));
        let product = |left: Factor, right: Factor| {
            for (left, right) in left.into_iter().zip(right) {
                out.chunks_mut(length).zip(left.chunks(length)).for_each(|(out, left)| add_products(out, left, right));
            }
            out
        };
        let terms = self.with_factors([left, right], product).await?;
        self.finish(terms, shift).await
    }

    /// `left · rightᵀ`, for matrices with rows of that length.
    pub async fn cross(&mut self, left: &[u128], right: &[u128], length: usize, shift: u32) -> Result<Vec<u128>> {
        let terms = self.with_factors([left, right], |left, right| inner_products(left, right, length)).await?;
        self.finish(terms, shift).await
    }
}
