//! All parties' columns `A`. Each is opened once, under a mask that its owner draws, and then serves in every product.

use std::ops::Range;

use super::exchange::{Circuit, Masked};
use super::word::{add, add_inner_products, add_multiple, add_products};
use crate::block::chunks;
use crate::error::Result;
use crate::shares::{Kind, Wire};

/// The entries of `W·A` that are in memory together.
const MOST_WEIGHTED: usize = 1 << 17;

pub struct Table {
    pub rows: usize,
    /// This party's columns, and the place of the first among all.
    own: Vec<Vec<u128>>,
    first: usize,
    /// All columns under their masks, or at the helper the masks.
    open: Vec<Vec<u128>>,
}

impl Table {
    pub fn width(&self) -> usize {
        self.open.len()
    }

    /// The two parts of the left factor in Beaver's formula, each with the place of its first column.
    fn parts(&self) -> [(usize, &[Vec<u128>]); 2] {
        [(self.first, &self.own), (0, &self.open)]
    }

    /// Adds the terms of `Aᵀ·V` on some rows, for the columns of `V` in both parts. `wanted` picks entries.
    fn add_cross(
        &self,
        out: &mut [u128],
        rows: Range<usize>,
        right: [Vec<&[u128]>; 2],
        wanted: impl Fn(usize, usize) -> bool,
    ) {
        for ((first, columns), right) in self.parts().into_iter().zip(right) {
            let left: Vec<_> = columns.iter().map(|column| &column[rows.clone()]).collect();
            add_inner_products(&mut out[first * right.len()..], &left, &right, |i, j| wanted(first + i, j));
        }
    }

    /// The terms of some columns of `W·A` on some rows.
    fn weighted(&self, weights: &Masked<u128>, columns: Range<usize>, rows: Range<usize>) -> Vec<u128> {
        let mut out = vec![0; columns.len() * rows.len()];
        for ((first, own), right) in self.parts().into_iter().zip(weights.right(rows.clone())) {
            for (j, column) in (first..).zip(own).filter(|(j, _)| columns.contains(j)) {
                add_products(&mut out[(j - columns.start) * rows.len()..], &column[rows.clone()], right);
            }
        }
        out
    }
}

/// Copies the upper triangle to the lower one.
fn mirrored(mut matrix: Vec<u128>, size: usize) -> Vec<u128> {
    (0..size).for_each(|i| (0..i).for_each(|j| matrix[i * size + j] = matrix[j * size + i]));
    matrix
}

impl<W: Wire> Circuit<'_, W> {
    /// Takes every party's number of columns, and this one's columns.
    pub async fn table(&mut self, rows: usize, widths: &[usize], own: Vec<Vec<u128>>) -> Result<Table> {
        let (index, mut open) = (self.member.index, vec![Vec::new(); widths.len()]);
        for at in 0..widths.iter().copied().max().unwrap_or_default() {
            self.wire.check()?;
            if let Some(column) = own.get(at) {
                let mut masked = self.stream(index).draw(rows);
                add(&mut masked, column);
                self.send(&self.member.cast.others(index), Kind::Masked, &masked);
                open[index].push(masked);
            }
            for party in (0..widths.len()).filter(|&party| party != index && at < widths[party]) {
                let is_drawn = self.is_helper();
                open[party].push(if is_drawn {
                    self.stream(party).draw(rows)
                } else {
                    self.receive(party, Kind::Masked, rows).await?
                });
            }
        }
        Ok(Table { rows, own, first: widths[..index].iter().sum(), open: open.into_iter().flatten().collect() })
    }

    /// `A·x`.
    pub async fn scores(&mut self, table: &Table, x: &[u128], shift: u32) -> Result<Vec<u128>> {
        let (masked, mut out) = (self.mask(x).await?.negated(), vec![0; table.rows]);
        for ((first, columns), right) in table.parts().into_iter().zip(masked.right(0..x.len())) {
            columns.iter().zip(first..).for_each(|(column, j)| add_multiple(&mut out, right[j], column));
        }
        self.finish(out, shift).await
    }

    /// `Aᵀ·v`.
    pub async fn correlate(&mut self, table: &Table, v: &[u128], shift: u32) -> Result<Vec<u128>> {
        let (masked, mut out) = (self.mask(v).await?.negated(), vec![0; table.width()]);
        table.add_cross(&mut out, 0..table.rows, masked.right(0..v.len()).map(|own| vec![own]), |_, _| true);
        self.finish(out, shift).await
    }

    /// Some columns of `W·A`, one after another.
    pub async fn weighted(
        &mut self,
        table: &Table,
        weights: &[u128],
        columns: Range<usize>,
        shift: u32,
    ) -> Result<Vec<u128>> {
        let masked = self.mask(weights).await?.negated();
        self.finish(table.weighted(&masked, columns, 0..table.rows), shift).await
    }

    /// `AᵀWA`, with one shift of `W·A` and one of the result.
    pub async fn gram(&mut self, table: &Table, weights: &[u128], shifts: [u32; 2]) -> Result<Vec<u128>> {
        let (size, masked) = (table.width(), self.mask(weights).await?.negated());
        let mut out = vec![0; size * size];
        for rows in chunks(0..table.rows, (MOST_WEIGHTED / size).max(1)) {
            let weighted = self.finish(table.weighted(&masked, 0..size, rows.clone()), shifts[0]).await?;
            let right = self.mask(&weighted).await?.negated();
            let right = right.right(0..weighted.len()).map(|own| own.chunks(rows.len()).collect());
            table.add_cross(&mut out, rows, right, |i, j| i <= j);
        }
        Ok(mirrored(self.finish(out, shifts[1]).await?, size))
    }

    /// `AᵀA`, for which no row travels again. With `a + R` and `b + S` open, `aᵀb = (a + R)ᵀb − Rᵀ(b + S) + RᵀS`.
    pub async fn moments(&mut self, table: &Table, widths: &[usize], shift: u32) -> Result<Vec<u128>> {
        let owners: Vec<usize> = widths.iter().enumerate().flat_map(|(party, &width)| vec![party; width]).collect();
        let (size, own, mut out) =
            (table.width(), table.first..table.first + table.own.len(), vec![0; table.width().pow(2)]);
        for rows in chunks(0..table.rows, (MOST_WEIGHTED / size).max(1)) {
            self.wire.check()?;
            let mut left: Vec<&[u128]> = table.open.iter().map(|column| &column[rows.clone()]).collect();
            if self.is_helper() {
                add_inner_products(&mut out, &left, &left, |i, j| owners[i] < owners[j]);
                continue;
            }
            let negated = |(values, open): (&Vec<u128>, &&[u128])| {
                values[rows.clone()].iter().zip(*open).map(|(value, open)| value.wrapping_sub(*open)).collect()
            };
            let masks: Vec<Vec<u128>> = table.own.iter().zip(&left[own.clone()]).map(negated).collect();
            let masks: Vec<&[u128]> = masks.iter().map(Vec::as_slice).collect();
            add_inner_products(&mut out[own.start * size..], &masks, &left, |_, j| j >= own.end);
            left[own.clone()].iter_mut().zip(&table.own).for_each(|(out, values)| *out = &values[rows.clone()]);
            add_inner_products(&mut out, &left, &left, |i, j| own.contains(&j) && i <= j);
        }
        Ok(mirrored(self.finish(out, shift).await?, size))
    }
}
